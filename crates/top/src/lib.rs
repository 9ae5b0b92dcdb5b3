//! `scaler_top`: what a cluster is doing, in the terminal.

mod app;
mod apps;
mod frame;
mod overview;
mod pages;
mod panel;
mod plain;
mod sheet;
mod sheets;
mod terminal;

use std::io::{self, IsTerminal, Write};

pub use app::{App, Request};
pub use frame::draw;
pub use plain::snapshot;
use scaler_config::TopConfig;
use scaler_monitor::{Feed, FeedError, Observation};
use scaler_transport::TokenError;

/// Why `scaler_top` stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Token(#[from] TokenError),
    #[error(transparent)]
    Feed(#[from] FeedError),
    #[error("cannot use the terminal: {0}\n  hint: --once prints a snapshot instead")]
    Terminal(io::Error),
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// Shows the cluster until the user quits, or prints it if there is no terminal or the options say so.
pub fn run(config: &TopConfig) -> Result<(), Error> {
    let credentials = config.security.dialling_credentials()?;
    let result = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut feed = Feed::new(config.monitor_address.clone(), credentials, config.timeout);
        let result = show(&mut feed, config).await;
        feed.close().await;
        result
    });
    match result {
        // A reader such as `head` has seen enough.
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

async fn show(feed: &mut Feed, config: &TopConfig) -> Result<(), Error> {
    let mut status = feed.first_report(config.timeout).await?;
    scaler_config::announce_ready();
    if config.json {
        loop {
            writeln!(io::stdout(), "{}", plain::json(&status)?)?;
            if config.once {
                return Ok(());
            }
            status = feed.first_report(config.timeout).await?;
        }
    }
    let mut observation = Observation::default();
    observation.observe(*status);
    if config.once || !io::stdout().is_terminal() {
        return Ok(io::stdout().write_all(snapshot(feed.address(), &observation).as_bytes())?);
    }
    let mut app = App::new(feed.address().clone(), observation);
    app.colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    terminal::interact(app, feed).await.map_err(Error::Terminal)
}
