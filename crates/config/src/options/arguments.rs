//! Reads a command line, and lays it over the file that it names.

use std::{env, ffi::OsString, path::Path};

use clap::ArgMatches;

use super::{
    Component, Definition, Document, ManagerType, Options, Origin, Settings, Table,
    help::{CONFIG, Purpose},
    syntax::Shape,
};
use crate::{
    Error,
    error::{alternatives, exit_with_usage, quoted},
};

/// The option that tells a file's managers apart.
const MANAGER_ID: &str = "worker_manager_id";

enum Stop {
    /// Help or the version was asked for.
    Answer(clap::Error),
    Mistake(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Mistake(error)
    }
}

pub(crate) fn load_or_exit<T: Options>(component: &'static Component) -> T {
    read(component, env::args_os().skip(1).collect()).unwrap_or_else(|stop| match stop {
        Stop::Answer(answer) => answer.exit(),
        Stop::Mistake(error) => exit_with_usage(&error),
    })
}

pub(crate) fn load<T: Options>(component: &'static Component, arguments: Vec<OsString>) -> Result<T, Error> {
    read(component, arguments).map_err(|stop| match stop {
        Stop::Answer(_) => Error::new("the arguments ask for help or the version, not for a configuration"),
        Stop::Mistake(error) => error,
    })
}

fn read<T: Options>(component: &'static Component, mut arguments: Vec<OsString>) -> Result<T, Stop> {
    let manager_type = take_type(component, &mut arguments)?;
    let mut settings = Settings::new(component, manager_type);
    let command = [component.command].into_iter().chain(manager_type.map(|manager_type| manager_type.name));
    let command: Vec<_> = command.collect();
    let see_help = format!("`{} -h` lists the options", command.join(" "));
    let arguments = lengthen(arguments, &settings.definitions, &see_help)?;
    let matches = component
        .clap(Purpose::Parsing)
        .try_get_matches_from(command.into_iter().map(OsString::from).chain(arguments))
        .map_err(|error| if error.use_stderr() { restyle(&error, &see_help).into() } else { Stop::Answer(error) })?;
    let matches = matches.subcommand().map_or(&matches, |(_, matches)| matches);

    offer_flags(matches, &mut settings);
    if let Some(path) = matches.get_one::<String>(CONFIG) {
        let document = Document::read(Path::new(path))?;
        if let Some(table) = select_table(&document, &settings)? {
            table.apply(&mut settings)?;
        }
        (component.inherit)(&document, &mut settings);
    }
    Ok(T::read(&settings)?)
}

/// Removes the manager's type, which is first or follows some flags.
fn take_type(component: &Component, arguments: &mut Vec<OsString>) -> Result<Option<&'static ManagerType>, Stop> {
    if component.types.is_empty() {
        return Ok(None);
    }
    let find = |argument: &OsString| component.find_type(&argument.to_string_lossy());
    if let Some(first) = arguments.first().filter(|first| !first.as_encoded_bytes().starts_with(b"-")) {
        find(first).map_err(|error| error.at("invalid `TYPE`"))?;
    }
    if let Some(index) = arguments.iter().position(|argument| find(argument).is_ok()) {
        return Ok(Some(find(&arguments.remove(index))?));
    }
    let line = [component.command.into()].into_iter().chain(arguments.drain(..));
    match component.clap(Purpose::Parsing).try_get_matches_from(line) {
        Err(answer) if !answer.use_stderr() => Err(Stop::Answer(answer)),
        _ => {
            let names = alternatives(component.types.iter().map(|known| quoted(known.name)));
            Err(Error::new("`TYPE` is missing").hint(format_args!("start with {names}")).into())
        }
    }
}

/// Replaces each short flag of several letters, which clap would read as several flags, with its long flag.
fn lengthen(mut arguments: Vec<OsString>, definitions: &[Definition], see_help: &str) -> Result<Vec<OsString>, Error> {
    for argument in arguments.iter_mut().take_while(|argument| *argument != "--") {
        let Some(text) = argument.to_str().and_then(|text| text.strip_prefix('-')) else { continue };
        let (letters, value) = text.split_at(text.find('=').unwrap_or(text.len()));
        if letters.len() < 2 || !letters.bytes().all(|letter| letter.is_ascii_alphabetic()) {
            continue;
        }
        let Some(definition) = definitions.iter().find(|definition| definition.shorts.contains(&letters)) else {
            let shorts = definitions.iter().flat_map(|definition| &definition.shorts).map(|short| format!("-{short}"));
            let flags: Vec<_> = shorts.chain(definitions.iter().map(Definition::flag)).collect();
            let flag = format!("-{letters}");
            let error = Error::new(format_args!("unknown flag {}", quoted(&flag))).hint(see_help);
            return Err(error.suggest(&flag, flags.iter().map(String::as_str)));
        };
        *argument = format!("{}{value}", definition.flag()).into();
    }
    Ok(arguments)
}

/// Gives clap's complaint the form of our own.
fn restyle(error: &clap::Error, see_help: &str) -> Error {
    let text = error.to_string().replace('\'', "`");
    let cause = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
    match text.lines().find_map(|line| line.trim().strip_prefix("tip: a similar argument exists: ")) {
        Some(flag) => Error::new(cause).hint(format_args!("did you mean {flag}?")),
        None => Error::new(cause).hint(see_help),
    }
}

fn offer_flags(matches: &ArgMatches, settings: &mut Settings) {
    for Definition { key, shape, .. } in settings.definitions.clone() {
        let texts = match shape {
            Shape::Switch => matches.get_flag(key).then(|| vec!["true".into()]),
            _ => matches.get_many(key).map(|texts| texts.cloned().collect()),
        };
        if let Some(texts) = texts {
            settings.offer(key, texts, Origin::CommandLine);
        }
    }
}

/// The component's section. Among several managers, the type picks one, and then the id.
fn select_table<'a>(document: &'a Document, settings: &Settings) -> Result<Option<&'a Table>, Error> {
    let mut tables = document.tables(settings.component);
    let Some(wanted) = settings.manager_type else { return Ok(tables.next()) };
    let is_wanted = |table: &&Table| matches!(table.manager_type(), Ok(Some(found)) if found.name == wanted.name);
    let (candidates, others): (Vec<_>, Vec<_>) = tables.partition(is_wanted);
    match candidates[..] {
        // A table with a mistaken type may be the one that was meant.
        [] => return others.iter().try_for_each(|table| table.manager_type().map(drop)).map(|()| None),
        [table] => return Ok(Some(table)),
        _ => {}
    }
    let id = settings.text(MANAGER_ID).map(str::trim);
    let chosen = candidates.iter().find(|table| id.is_some() && table.text(MANAGER_ID) == id);
    chosen.map(|table| Some(*table)).ok_or_else(|| {
        let ids: Vec<_> = candidates.iter().filter_map(|table| table.text(MANAGER_ID)).map(quoted).collect();
        let cause = match id {
            Some(id) => format!("no `{}` manager has the id {}", wanted.name, quoted(id)),
            None => format!("there are {} `{}` managers", candidates.len(), wanted.name),
        };
        let hint = if ids.is_empty() {
            format!("give each a `{MANAGER_ID}`, and pick one with `--worker-manager-id`")
        } else {
            format!("pick one with `--worker-manager-id`: {}", alternatives(ids))
        };
        Error::new(cause).at(&document.label).hint(hint)
    })
}
