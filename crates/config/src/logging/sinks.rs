//! Writes each event to every destination whose level admits it.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::fd::AsFd,
    path::PathBuf,
};

use tracing::{Event, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer,
    layer::{Context, SubscriberExt},
};

use super::{STANDARD_ERROR, STANDARD_OUTPUT, line};
use crate::{Error, LogFormat, LogLevel};

pub(super) struct Destination {
    pub path: PathBuf,
    pub level: LogLevel,
    pub truncate: bool,
}

impl Destination {
    fn open(&self) -> io::Result<File> {
        // Opening these by name fails on a socket, and on a pipe that another user made.
        match self.path.to_str() {
            Some(STANDARD_OUTPUT) => return Ok(io::stdout().as_fd().try_clone_to_owned()?.into()),
            Some(STANDARD_ERROR) => return Ok(io::stderr().as_fd().try_clone_to_owned()?.into()),
            _ => {}
        }
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let file = File::options().create(true).append(true).open(&self.path)?;
        if self.truncate && file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        Ok(file)
    }
}

pub(super) struct Sinks {
    component: String,
    format: LogFormat,
    files: Vec<(LevelFilter, File)>,
}

impl Sinks {
    pub fn open(destinations: &[Destination], component: &str, format: LogFormat) -> Result<Self, Error> {
        let files = destinations.iter().map(|destination| match destination.open() {
            Ok(file) => Ok((destination.level.filter(), file)),
            Err(cause) => Err(Error::new(format_args!("cannot log to {}: {cause}", destination.path.display()))
                .hint("log to a file that this user can write, or to /dev/stdout")),
        });
        Ok(Self { component: component.into(), format, files: files.collect::<Result<_, _>>()? })
    }

    pub fn into_subscriber(self) -> impl Subscriber + Send + Sync {
        let most_verbose = self.files.iter().map(|(level, _)| *level).max().unwrap_or(LevelFilter::OFF);
        tracing_subscriber::registry().with(self).with(most_verbose)
    }
}

impl<S: Subscriber> Layer<S> for Sinks {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let line = line::render(event, &self.component, self.format);
        for (level, file) in &self.files {
            if event.metadata().level() <= level {
                // One write keeps the line whole among other writers. A full disk or a closed pipe loses the line,
                // and must not stop the cluster.
                let _ = (&*file).write_all(line.as_bytes());
            }
        }
    }
}
