//! Reads the destinations of the root logger from a file written for Python's `logging.config.fileConfig`.

use std::path::Path;

use ini::{Ini, ParseOption, Properties};

use super::{LEVEL, STANDARD_ERROR, STANDARD_OUTPUT, sinks::Destination};
use crate::{Error, LogLevel, encoding, error::quoted, options::syntax::canonical};

pub(super) fn read(path: &Path) -> Result<Vec<Destination>, Error> {
    let text = encoding::read_text(path)?;
    // Python takes quotes and backslashes literally, and continues a value on an indented line.
    let dialect = ParseOption {
        enabled_quote: false,
        enabled_escape: false,
        enabled_indented_mutiline_value: true,
        ..ParseOption::default()
    };
    let ini = Ini::load_from_str_opt(&text, dialect).map_err(|error| {
        Error::new(format_args!("this is not an INI file: {}", error.msg))
            .at(format_args!("{}, line {}", path.display(), error.line))
            .hint("write it as for Python's logging.config.fileConfig")
    })?;
    destinations(&ini).map_err(|error| error.at(path.display()))
}

fn destinations(ini: &Ini) -> Result<Vec<Destination>, Error> {
    let root = section(ini, "logger_root")?;
    let loggers = section(ini, "loggers").map(|loggers| names(loggers, "keys")).unwrap_or_default();
    for name in loggers.into_iter().filter(|name| *name != "root") {
        // Other named loggers belong to Python libraries, which these processes do not run.
        let logger = section(ini, &format!("logger_{name}"))?;
        if value(logger, "qualname").is_some_and(|qualname| qualname.split('.').next() == Some("scaler")) {
            return Err(Error::new(format_args!(
                "[logger_{name}] cannot be honoured: all events go to the root logger"
            ))
            .hint("move its level and handlers to [logger_root]"));
        }
    }
    let root_level = level(root, LogLevel::Warning).map_err(|error| error.at("[logger_root]"))?;
    let mut destinations = Vec::new();
    for name in names(root, "handlers") {
        let name = format!("handler_{name}");
        let handler = handler(section(ini, &name)?, root_level).map_err(|error| error.at(format_args!("[{name}]")))?;
        destinations.extend(handler);
    }
    Ok(destinations)
}

fn handler(handler: &Properties, root_level: LogLevel) -> Result<Option<Destination>, Error> {
    let level = level(handler, LogLevel::Debug)?.max(root_level);
    let (positional, keywords) = (items(value(handler, "args")), items(value(handler, "kwargs")));
    let argument = |index: usize, keyword: &str| {
        let named = keywords.chunks_exact(2).find(|pair| literal(pair[0]).is_ok_and(|name| name == keyword));
        positional.get(index).copied().or(named.map(|pair| pair[1]))
    };
    let class = value(handler, "class").unwrap_or_default();
    let (path, truncate) = match class.trim_start_matches("logging.") {
        "NullHandler" => return Ok(None),
        "StreamHandler" => match argument(0, "stream") {
            Some("sys.stdout") => (STANDARD_OUTPUT, false),
            Some("sys.stderr" | "None") | None => (STANDARD_ERROR, false),
            Some(stream) => {
                let cause = format!("the stream {} cannot be honoured", quoted(stream));
                return Err(Error::new(cause).hint("use sys.stdout or sys.stderr"));
            }
        },
        "FileHandler" => {
            let path = argument(0, "filename")
                .ok_or_else(|| Error::new("it names no file").hint("add `args = ('scaler.log', 'a')`"))?;
            (literal(path)?, argument(1, "mode").map(literal).transpose()?.is_some_and(|mode| mode.starts_with('w')))
        }
        _ => {
            return Err(Error::new(format_args!("the class {} cannot be honoured", quoted(class)))
                .hint("use StreamHandler or FileHandler; logrotate's copytruncate can rotate the file"));
        }
    };
    Ok(Some(Destination { path: path.into(), level, truncate }))
}

fn section<'a>(ini: &'a Ini, name: &str) -> Result<&'a Properties, Error> {
    let mut sections = ini.iter().filter(|(found, _)| found.is_some_and(|found| canonical(found) == canonical(name)));
    sections.next().map(|(_, section)| section).ok_or_else(|| {
        Error::new(format_args!("there is no [{name}]")).hint("write it as for Python's logging.config.fileConfig")
    })
}

fn value<'a>(section: &'a Properties, key: &str) -> Option<&'a str> {
    section.iter().find(|(found, _)| canonical(found) == key).map(|(_, value)| value.trim())
}

fn names<'a>(section: &'a Properties, key: &str) -> Vec<&'a str> {
    value(section, key).unwrap_or_default().split(',').map(str::trim).filter(|name| !name.is_empty()).collect()
}

fn level(section: &Properties, default: LogLevel) -> Result<LogLevel, Error> {
    match value(section, "level").map(str::to_uppercase).as_deref() {
        None => Ok(default),
        Some("NOTSET") => Ok(LogLevel::Debug),
        Some("WARN") => Ok(LogLevel::Warning),
        Some("FATAL") => Ok(LogLevel::Critical),
        Some(name) => (LEVEL.parse)(name),
    }
}

/// The items of a Python tuple, or the keys and values of a dict in turn.
fn items(source: Option<&str>) -> Vec<&str> {
    let source = source.unwrap_or_default();
    let inner = source.strip_prefix(['(', '[', '{']).and_then(|rest| rest.strip_suffix([')', ']', '}']));
    let mut quote = None;
    let is_separator = |character| {
        match quote {
            Some(opening) if opening == character => quote = None,
            None if matches!(character, '\'' | '"') => quote = Some(character),
            _ => {}
        }
        quote.is_none() && matches!(character, ',' | ':')
    };
    inner.unwrap_or(source).split(is_separator).map(str::trim).filter(|item| !item.is_empty()).collect()
}

/// The text of a Python string that needs no evaluation or interpolation.
fn literal(source: &str) -> Result<&str, Error> {
    let inside = |quote| source.strip_prefix(quote)?.strip_suffix(quote).filter(|text: &&str| !text.contains(quote));
    inside('\'').or_else(|| inside('"')).filter(|text| !text.contains('\\') && !text.contains("%(")).ok_or_else(|| {
        Error::new(format_args!("{} cannot be honoured: only Python could evaluate it", quoted(source)))
            .hint("write a plain string in quotes")
    })
}
