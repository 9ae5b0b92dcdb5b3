//! What a user gave for one component's options, as text, and where each was given.

use std::{collections::HashMap, fmt::Display};

use scaler_protocol::Address;

use super::{Component, Definition, ManagerType, syntax::Shape};
use crate::Error;

#[derive(Clone)]
pub(crate) enum Origin {
    CommandLine,
    /// Such as `stack.toml, line 9`.
    File(String),
}

pub(crate) struct Settings {
    pub component: &'static Component,
    pub manager_type: Option<&'static ManagerType>,
    pub definitions: Vec<Definition>,
    /// Where the component as a whole is described.
    pub origin: Origin,
    values: HashMap<&'static str, (Vec<String>, Origin)>,
}

impl Settings {
    pub fn new(component: &'static Component, manager_type: Option<&'static ManagerType>) -> Self {
        let definitions = component.definitions(manager_type);
        Self { component, manager_type, definitions, origin: Origin::CommandLine, values: HashMap::new() }
    }

    /// Gives an option its value, unless a stronger source, which comes earlier, already has.
    pub fn offer(&mut self, key: &'static str, texts: Vec<String>, origin: Origin) {
        self.values.entry(key).or_insert((texts, origin));
    }

    pub fn has(&self, key: &str) -> bool {
        self.values.contains_key(key)
    }

    pub fn is_flag(&self, key: &str) -> bool {
        matches!(self.values.get(key), Some((_, Origin::CommandLine)))
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.values.get(key)?.0.last().map(String::as_str)
    }

    pub fn parse<T>(&self, key: &str, parse: fn(&str) -> Result<T, Error>) -> Result<Option<Vec<T>>, Error> {
        let values = self.values.get(key).map(|(texts, _)| texts.iter().map(|text| parse(text)).collect());
        values.transpose().map_err(|error| self.invalid(key, error))
    }

    /// An option's name, as a flag or as a key, whichever way the user is writing options.
    pub fn name(&self, key: &str) -> String {
        match (self.origin_of(key), self.definitions.iter().find(|definition| definition.key == key)) {
            (Origin::CommandLine, Some(definition)) => format!("`{}`", definition.flag()),
            _ => format!("`{key}`"),
        }
    }

    /// Blames an option's value.
    pub fn invalid(&self, key: &str, error: Error) -> Error {
        self.locate(key, error.at(format_args!("invalid {}", self.name(key))))
    }

    /// An error at the place where an option was given.
    pub fn error(&self, key: &str, cause: impl Display) -> Error {
        self.locate(key, Error::new(cause))
    }

    pub fn missing(&self, key: &str) -> Error {
        let Component { command, .. } = self.component;
        let took_address = |list: &&Definition| {
            self.is_flag(list.key) && self.text(list.key).is_some_and(|last| last.parse::<Address>().is_ok())
        };
        if let Some(list) = self.definitions.iter().filter(|other| other.shape == Shape::List).find(took_address) {
            return Error::new(format_args!("{} took the address as one of its values", self.name(list.key)))
                .hint("put the address before the options");
        }
        match self.origin {
            Origin::CommandLine => Error::new(format_args!("{} is missing", self.name(key))).hint(format_args!(
                "give it on the command line, or as `{key}` in a file named by `--config`; see `{command} -h`"
            )),
            Origin::File(_) => self
                .error(key, format_args!("{} lacks `{key}`", self.component.header()))
                .hint(format_args!("add a line `{key} = …`; see `{command} -h`")),
        }
    }

    /// A command line that gives the same settings with no file, secrets aside.
    pub fn arguments(&self) -> Vec<String> {
        let manager_type = self.manager_type.map(|manager_type| manager_type.name.into());
        manager_type.into_iter().chain(self.flags(|definition| definition.variable.is_none())).collect()
    }

    /// The secrets that were given, each with its environment variable.
    pub fn secrets(&self) -> Vec<(&'static str, String)> {
        let given = |definition: &Definition| Some((definition.variable?, self.text(definition.key)?.into()));
        self.definitions.iter().filter_map(given).collect()
    }

    /// The arguments that give the chosen options their values.
    pub fn flags(&self, is_chosen: impl Fn(&Definition) -> bool) -> Vec<String> {
        let mut arguments = Vec::new();
        for definition in self.definitions.iter().filter(|definition| is_chosen(definition)) {
            let Some((texts, _)) = self.values.get(definition.key) else { continue };
            let flag = definition.flag();
            match definition.shape {
                _ if definition.positional => arguments.extend_from_slice(texts),
                Shape::Switch if !texts.iter().any(|text| text.trim().eq_ignore_ascii_case("true")) => {}
                Shape::Switch => arguments.push(flag),
                Shape::List if texts.is_empty() => arguments.push(flag),
                _ => arguments.extend(texts.iter().map(|text| format!("{flag}={text}"))),
            }
        }
        arguments
    }

    fn origin_of(&self, key: &str) -> &Origin {
        self.values.get(key).map_or(&self.origin, |(_, origin)| origin)
    }

    fn locate(&self, key: &str, error: Error) -> Error {
        match self.origin_of(key) {
            Origin::CommandLine => error,
            Origin::File(place) => error.at(place),
        }
    }
}
