//! What has gone wrong, and how long to wait before launching again.

use std::time::Duration;

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LAST_BACKOFF: Duration = Duration::from_secs(300);

/// Each complaint stands until the same thing succeeds.
#[derive(Default)]
pub(super) struct Trouble {
    pub listing: Option<String>,
    pub launching: Option<String>,
    /// A launch was accepted, but never gave workers.
    pub starting: Option<String>,
    pub terminating: Option<String>,
    backoff: Duration,
    pub next_launch: Duration,
}

impl Trouble {
    /// Failures that arrive during one wait count as one.
    pub fn back_off(&mut self, now: Duration) {
        if now >= self.next_launch {
            self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LAST_BACKOFF);
            self.next_launch = now + self.backoff;
        }
    }

    pub fn on_launched(&mut self) {
        self.launching = None;
        self.forgive();
    }

    pub fn on_started(&mut self) {
        self.starting = None;
        self.forgive();
    }

    fn forgive(&mut self) {
        if self.launching.is_none() && self.starting.is_none() {
            (self.backoff, self.next_launch) = Default::default();
        }
    }

    pub fn first(&self) -> Option<&str> {
        [&self.listing, &self.launching, &self.starting, &self.terminating].into_iter().find_map(Option::as_deref)
    }
}
