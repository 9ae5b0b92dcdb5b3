//! All that the server knows of the cluster, and whether that is current.

use std::time::{Duration, Instant};

use scaler_monitor::{FeedEvent, Observation};
use scaler_protocol::Address;
use serde::Serialize;

use crate::timeline::Timeline;

/// After how many missed reports the scheduler counts as stale.
const STALE_REPORTS: u32 = 5;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case", tag = "state", content = "cause")]
pub(crate) enum Connection {
    Connecting,
    Live,
    /// Connected, but reports are overdue.
    Stale,
    Down(String),
}

pub(crate) struct Watch {
    pub address: Address,
    pub observation: Observation,
    pub timeline: Timeline,
    report_interval: Duration,
    last_report: Option<Instant>,
    outage: Option<String>,
}

impl Watch {
    pub fn new(address: Address, report_interval: Duration, spans: usize) -> Self {
        let (observation, timeline) = (Observation::default(), Timeline::new(spans));
        Self { address, observation, timeline, report_interval, last_report: None, outage: None }
    }

    pub fn on_feed(&mut self, event: FeedEvent, now: Instant) {
        match event {
            FeedEvent::Down(error) => {
                // Attempts to reconnect fail twice a second, and only a mistake that needs the user is news.
                let cause = error.to_string();
                if self.outage.as_ref().is_none_or(|known| error.is_permanent() && *known != cause) {
                    tracing::warn!("cannot watch {}, and will keep trying: {cause}", self.address);
                }
                self.outage = Some(cause);
            }
            FeedEvent::Report(status) => {
                if self.outage.take().is_some() | self.last_report.replace(now).is_none() {
                    tracing::info!("watching {}", self.address);
                }
                if !self.observation.continues_into(&status) {
                    self.timeline.clear();
                }
                self.timeline.record(&status);
                self.observation.observe(*status);
            }
        }
    }

    pub fn has_report(&self) -> bool {
        self.last_report.is_some()
    }

    pub fn connection(&self, now: Instant) -> Connection {
        match (&self.outage, self.last_report) {
            (Some(cause), _) => Connection::Down(cause.clone()),
            (None, None) => Connection::Connecting,
            (None, Some(then)) if now - then > self.report_interval.saturating_mul(STALE_REPORTS) => Connection::Stale,
            (None, Some(_)) => Connection::Live,
        }
    }
}

#[cfg(test)]
impl Watch {
    /// After these reports, which all arrive now.
    pub fn after(reports: impl IntoIterator<Item = scaler_protocol::Status>) -> Self {
        let mut watch = Self::new("tcp://127.0.0.1:2347".parse().unwrap(), Duration::from_secs(1), 50_000);
        reports.into_iter().for_each(|status| watch.on_feed(FeedEvent::Report(status.into()), Instant::now()));
        watch
    }
}

#[cfg(test)]
mod tests {
    use scaler_transport::LinkError;

    use super::*;

    #[test]
    fn the_connection_is_live_only_while_reports_arrive() {
        let (mut watch, start) = (Watch::after([]), Instant::now());
        let later = |seconds| start + Duration::from_secs(seconds);
        assert_eq!(watch.connection(start), Connection::Connecting);

        watch.on_feed(FeedEvent::Report(Box::default()), start);
        assert_eq!([watch.connection(later(5)), watch.connection(later(6))], [Connection::Live, Connection::Stale]);

        watch.on_feed(FeedEvent::Down(LinkError::Closed), later(7));
        assert_eq!(watch.connection(later(7)), Connection::Down("the connection closed".into()));

        watch.on_feed(FeedEvent::Report(Box::default()), later(8));
        assert_eq!(watch.connection(later(8)), Connection::Live);
    }
}
