//! The scheduler's reports, from a link that reconnects and that finds the monitor port when given another.

use std::time::Duration;

use scaler_protocol::{Address, Message, Role, Status};
use scaler_transport::{Credentials, Link, LinkError, LinkEvent, LinkOptions};

/// A healthy scheduler is silent for two seconds between heartbeats, so less than this would blame it wrongly.
const LEAST_PATIENCE: Duration = Duration::from_secs(5);

/// What the feed has to say.
#[derive(Debug)]
pub enum FeedEvent {
    /// The latest report. Any that waited ahead of it have left it their spans.
    Report(Box<Status>),
    /// The connection ended, or an attempt at one failed. Another attempt follows.
    Down(LinkError),
}

/// No report came.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    #[error("cannot watch {0}: {1}")]
    Refused(Address, LinkError),
    #[error(
        "no report from {0} in {1:?}: {2}\n  hint: give the monitor address that the scheduler logs when it starts, \
         by default two ports above its own"
    )]
    TimedOut(Address, Duration, String),
}

/// A subscription to one scheduler's reports.
pub struct Feed {
    /// With the address that the user gave.
    options: LinkOptions,
    link: Link,
    /// Whether the link has connected since it was made.
    has_connected: bool,
}

impl Feed {
    /// Starts dialling. A connection that is silent for `patience` counts as lost.
    pub fn new(address: Address, credentials: Credentials, patience: Duration) -> Self {
        let options = LinkOptions::new(address, Role::Monitor, Role::Monitor, credentials);
        let options = LinkOptions { patience: patience.max(LEAST_PATIENCE), ..options };
        Self { link: Link::new(options.clone()), options, has_connected: false }
    }

    /// The address in use: the given one, or the one that its server referred to.
    pub fn address(&self) -> &Address {
        self.link.address()
    }

    /// Cancelling it loses nothing.
    pub async fn next(&mut self) -> FeedEvent {
        loop {
            match self.link.next().await {
                LinkEvent::Up => self.has_connected = true,
                LinkEvent::Messages(messages) => {
                    if let Some(status) = latest_report(messages) {
                        return FeedEvent::Report(status);
                    }
                }
                // Only the given address may refer, so two servers that name each other cannot keep this spinning.
                LinkEvent::Down(LinkError::Misdialled { instead: Some(monitor), .. }) if self.may_follow(&monitor) => {
                    self.dial(monitor.as_seen_through(&self.options.address));
                }
                LinkEvent::Down(error) => {
                    // A scheduler that restarts may put its monitor elsewhere.
                    if self.has_connected && *self.address() != self.options.address {
                        self.dial(self.options.address.clone());
                    }
                    return FeedEvent::Down(error);
                }
            }
        }
    }

    /// Waits for a report, giving up early on a mistake that dialling again will not mend.
    pub async fn first_report(&mut self, timeout: Duration) -> Result<Box<Status>, FeedError> {
        let mut cause = "it does not answer".to_owned();
        let attempts = async {
            loop {
                match self.next().await {
                    FeedEvent::Report(status) => break Ok(status),
                    FeedEvent::Down(error) if error.is_permanent() => break Err(error),
                    FeedEvent::Down(error) => cause = error.to_string(),
                }
            }
        };
        match tokio::time::timeout(timeout, attempts).await {
            Ok(result) => result.map_err(|error| FeedError::Refused(self.address().clone(), error)),
            Err(_) => Err(FeedError::TimedOut(self.address().clone(), timeout, cause)),
        }
    }

    /// Says goodbye.
    pub async fn close(self) {
        self.link.close().await;
    }

    fn dial(&mut self, address: Address) {
        (self.link, self.has_connected) = (Link::new(LinkOptions { address, ..self.options.clone() }), false);
    }

    fn may_follow(&self, monitor: &Address) -> bool {
        let given = &self.options.address;
        self.address() == given && monitor.as_seen_through(given) != *given
    }
}

fn latest_report(messages: Vec<Message>) -> Option<Box<Status>> {
    let reports = messages.into_iter().filter_map(|message| match message {
        Message::Status(status) => Some(status),
        _ => None,
    });
    reports.reduce(|mut earlier, mut later| {
        earlier.spans.append(&mut later.spans);
        later.spans = earlier.spans;
        later
    })
}
