//! The options for logs, and the subscriber that they set up.

mod ini;
mod line;
mod sinks;

use std::{fmt, path::PathBuf};

use tracing::level_filters::LevelFilter;

use crate::{
    Error,
    options::{
        Settings, defaulted, list, optional, options,
        syntax::{FILE, PATH, Syntax, choice},
    },
};
use sinks::{Destination, Sinks};

const STANDARD_OUTPUT: &str = "/dev/stdout";
const STANDARD_ERROR: &str = "/dev/stderr";

const LEVEL: Syntax<LogLevel> = choice!("LEVEL":
    "CRITICAL" => LogLevel::Critical,
    "ERROR" => LogLevel::Error,
    "WARNING" => LogLevel::Warning,
    "INFO" => LogLevel::Info,
    "DEBUG" => LogLevel::Debug,
);
const FORMAT: Syntax<LogFormat> = choice!("FORMAT": "text" => LogFormat::Text, "json" => LogFormat::Json);

/// The least severe events that are logged. Displays as Python's name for it.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum LogLevel {
    Debug,
    Info,
    Warning,
    Error,
    /// Only the error that ends the process, which goes to standard error at every level.
    Critical,
}

impl LogLevel {
    fn filter(self) -> LevelFilter {
        match self {
            Self::Debug => LevelFilter::DEBUG,
            Self::Info => LevelFilter::INFO,
            Self::Warning => LevelFilter::WARN,
            Self::Error => LevelFilter::ERROR,
            Self::Critical => LevelFilter::OFF,
        }
    }
}

impl fmt::Display for LogLevel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_uppercase())
    }
}

/// How an event is written. Either way it takes one line.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

options! {
    /// Where logs go, and how much of them.
    pub struct Logging {
        /// The least severe events to log.
        level: LogLevel = defaulted("logging_level", LEVEL, "INFO").short("ll"),
        /// The files to append the log to. Missing directories are created.
        paths: Vec<PathBuf> = list("logging_paths", PATH, STANDARD_OUTPUT).short("lp"),
        /// A file in the format of Python's `logging.config.fileConfig`, whose root level and stream and file
        /// handlers replace the level and the paths. Its formatters do not apply.
        config_file: Option<PathBuf> = optional("logging_config_file", FILE).short("lcf"),
        /// Write each event as a line of text, or as a JSON object on a line.
        log_format: LogFormat = defaulted("log_format", FORMAT, "text"),
    }
    check = Self::check;
}

impl Default for Logging {
    fn default() -> Self {
        Self {
            level: LogLevel::Info,
            paths: vec![STANDARD_OUTPUT.into()],
            config_file: None,
            log_format: LogFormat::Text,
        }
    }
}

impl Logging {
    /// Opens the logs and makes them the destination of this process's `tracing` events, under the component's name.
    pub fn install(&self, component: &str) -> Result<(), Error> {
        tracing::subscriber::set_global_default(self.subscriber(component)?)
            .map_err(|_| Error::new("logging is already set up in this process"))
    }

    /// Opens the logs, for a process in which only some threads should write to them.
    pub fn subscriber(&self, component: &str) -> Result<impl tracing::Subscriber + Send + Sync + use<>, Error> {
        Sinks::open(&self.destinations()?, component, self.log_format).map(Sinks::into_subscriber)
    }

    fn destinations(&self) -> Result<Vec<Destination>, Error> {
        let destination = |path: &PathBuf| Destination { path: path.clone(), level: self.level, truncate: false };
        self.config_file.as_deref().map_or_else(|| Ok(self.paths.iter().map(destination).collect()), ini::read)
    }

    fn check(&self, settings: &Settings) -> Result<(), Error> {
        self.destinations().map(drop).map_err(|error| settings.invalid("logging_config_file", error))
    }
}
