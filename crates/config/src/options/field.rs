//! Declares a struct whose fields are options.

use std::env;

use super::{
    Settings,
    syntax::{self, Shape, Syntax},
};
use crate::Error;

/// All that flags, files and documentation need to know about an option.
#[derive(Clone, Default)]
pub(crate) struct Definition {
    pub key: &'static str,
    /// Other keys, which are long flags too.
    pub aliases: Vec<&'static str>,
    /// Flags after one dash, of any length.
    pub shorts: Vec<&'static str>,
    pub positional: bool,
    pub value_name: &'static str,
    pub shape: Shape,
    pub choices: &'static [&'static str],
    /// What holds when the option is absent, for people.
    pub default: Option<&'static str>,
    pub help: String,
    /// For a secret, the environment variable that takes it to a child process in place of a flag.
    pub variable: Option<&'static str>,
}

impl Definition {
    pub fn long(&self) -> String {
        self.key.replace('_', "-")
    }

    /// How a command line names it.
    pub fn flag(&self) -> String {
        if self.positional { self.key.to_uppercase() } else { format!("--{}", self.long()) }
    }
}

/// A struct made by [`options!`].
pub(crate) trait Options: Sized + 'static {
    fn definitions() -> Vec<Definition>;
    fn read(settings: &Settings) -> Result<Self, Error>;
}

type Reader<T> = Box<dyn FnOnce(&Settings) -> Result<T, Error>>;

/// The options behind one field of a struct, and how they give its value.
pub(crate) struct Field<T> {
    definitions: Vec<Definition>,
    reader: Reader<T>,
}

/// An option that must be given.
pub(crate) fn required<T>(key: &'static str, syntax: Syntax<T>) -> Field<T> {
    optional(key, syntax).then(move |value, settings| value.ok_or_else(|| settings.missing(key)))
}

/// An option that is `None` unless given.
pub(crate) fn optional<T>(key: &'static str, syntax: Syntax<T>) -> Field<Option<T>> {
    let Syntax { value_name, shape, choices, parse } = syntax;
    Field {
        definitions: vec![Definition { key, value_name, shape, choices, ..Definition::default() }],
        reader: Box::new(move |settings| Ok(settings.parse(key, parse)?.and_then(|mut values| values.pop()))),
    }
}

/// An option whose default is written as a user would write it.
pub(crate) fn defaulted<T>(key: &'static str, syntax: Syntax<T>, default: &'static str) -> Field<T> {
    let parse = syntax.parse;
    optional(key, syntax).otherwise(default).then(move |value, _| value.map_or_else(|| parse(default), Ok))
}

/// An option that takes several values, with one by default.
pub(crate) fn list<T>(key: &'static str, syntax: Syntax<T>, default: &'static str) -> Field<Vec<T>> {
    let parse = syntax.parse;
    Field {
        definitions: defaulted(key, Syntax { shape: Shape::List, ..syntax }, default).definitions,
        reader: Box::new(move |settings| settings.parse(key, parse)?.map_or_else(|| Ok(vec![parse(default)?]), Ok)),
    }
}

/// A flag without a value; in a file, `true` or `false`.
pub(crate) fn switch(key: &'static str) -> Field<bool> {
    optional(key, syntax::SWITCH).then(|value, _| Ok(value.unwrap_or(false)))
}

/// All the options of another struct.
pub(crate) fn group<T: Options>() -> Field<T> {
    Field { definitions: T::definitions(), reader: Box::new(T::read) }
}

/// A value with no option of its own.
pub(crate) fn computed<T: 'static>(reader: fn(&Settings) -> Result<T, Error>) -> Field<T> {
    Field { definitions: Vec::new(), reader: Box::new(reader) }
}

impl<T: Default + 'static> Field<Option<T>> {
    pub fn or_empty(self) -> Field<T> {
        self.then(|value, _| Ok(value.unwrap_or_default()))
    }
}

impl Field<Option<String>> {
    /// Never written on a child's command line: the child reads `variable`.
    pub fn secret(self, variable: &'static str) -> Self {
        self.edit(|definition| definition.variable = Some(variable))
            .then(move |value, _| Ok(value.or_else(|| env::var(variable).ok())))
    }
}

impl<T: 'static> Field<T> {
    pub fn short(self, short: &'static str) -> Self {
        self.edit(|definition| definition.shorts.push(short))
    }

    pub fn alias(self, alias: &'static str) -> Self {
        self.edit(|definition| definition.aliases.push(alias))
    }

    /// Given on the command line without a flag. A command has one such option.
    pub fn positional(self) -> Self {
        self.edit(|definition| definition.positional = true)
    }

    /// Says what holds when the option is absent.
    pub fn otherwise(self, default: &'static str) -> Self {
        self.edit(|definition| definition.default = Some(default))
    }

    /// Turns the value into another, or refuses it.
    pub fn then<U>(self, convert: impl FnOnce(T, &Settings) -> Result<U, Error> + 'static) -> Field<U> {
        let Self { definitions, reader } = self;
        Field { definitions, reader: Box::new(move |settings| convert(reader(settings)?, settings)) }
    }

    /// Its definitions, with these lines as the help of any that has none.
    pub fn documented(mut self, lines: &[&str]) -> Vec<Definition> {
        for definition in self.definitions.iter_mut().filter(|definition| definition.help.is_empty()) {
            definition.help = lines.concat().trim().into();
        }
        self.definitions
    }

    pub fn read(self, settings: &Settings) -> Result<T, Error> {
        (self.reader)(settings)
    }

    fn edit(mut self, edit: impl Fn(&mut Definition)) -> Self {
        self.definitions.iter_mut().for_each(edit);
        self
    }
}

/// Declares a struct whose fields are each `name: Type = field`, where `field` is a [`Field`] and the doc comment is
/// the option's help. Options under `ignored`, each `_ = field`, are validated and dropped. `check` refuses
/// contradictions.
macro_rules! options {
    (
        $(#[$meta:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $help:literal])* $field:ident: $type:ty = $source:expr,)*
        }
        $(ignored { $($(#[doc = $ignored_help:literal])* _ = $ignored:expr,)* })?
        $(check = $check:path;)?
    ) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $visibility struct $name {
            $($(#[doc = $help])* pub $field: $type,)*
        }

        impl $crate::options::Options for $name {
            fn definitions() -> Vec<$crate::options::Definition> {
                [
                    $($crate::options::Field::<$type>::documented($source, &[$($help),*]),)*
                    $($($ignored.documented(&[$($ignored_help),*]),)*)?
                ]
                .concat()
            }

            fn read(settings: &$crate::options::Settings) -> Result<Self, $crate::Error> {
                let options = Self { $($field: $crate::options::Field::<$type>::read($source, settings)?,)* };
                $($($ignored.read(settings)?;)*)?
                $($check(&options, settings)?;)?
                Ok(options)
            }
        }
    };
}
pub(crate) use options;
