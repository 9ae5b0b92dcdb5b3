//! Status for monitors and clients: the core's own, and what only the daemon can measure.

use scaler_host::Meter;
use scaler_protocol::{Count, Message, PeerId, Status};
use scaler_transport::ServerEvent;

use crate::Daemon;

/// Messages by type.
#[derive(Default)]
pub(crate) struct Traffic(Vec<(&'static str, u64)>);

impl Traffic {
    pub fn count(&mut self, message: &Message) {
        let (name, items) = (message.name(), message.items() as u64);
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, count)) => *count += items,
            None => self.0.push((name, items)),
        }
    }

    fn counts(&self) -> Vec<Count> {
        self.0.iter().map(|(name, count)| Count { name: (*name).into(), count: *count }).collect()
    }
}

#[derive(Default)]
pub(crate) struct Reports {
    pub sent: Traffic,
    pub received: Traffic,
    meter: Meter,
    monitors: Vec<PeerId>,
}

impl Daemon {
    pub(crate) fn status(&self) -> Status {
        Status {
            scheduler: self.reports.meter.usage(std::process::id()),
            sent: self.reports.sent.counts(),
            received: self.reports.received.counts(),
            storage: self.storage.status.clone(),
            durable: self.state.summary.clone(),
            ..self.core.status()
        }
    }

    pub(crate) fn on_monitor_events(&mut self, events: &mut Vec<ServerEvent>) {
        for event in events.drain(..) {
            match event {
                ServerEvent::Arrived(peer, _) => {
                    self.reports.monitors.push(peer);
                    self.monitor.send(peer, self.status());
                }
                ServerEvent::Departed(peer, _) => self.reports.monitors.retain(|monitor| *monitor != peer),
                ServerEvent::Message(..) => {}
            }
        }
        self.monitor.flush();
    }

    pub(crate) fn report(&mut self) {
        self.reports.meter.measure(std::iter::empty());
        self.storage.ask_for_status();
        let spans = self.core.take_spans();
        if self.reports.monitors.is_empty() {
            return;
        }
        let status = Status { spans, ..self.status() };
        for &peer in &self.reports.monitors {
            if !self.monitor.is_backlogged(peer) {
                self.monitor.send(peer, status.clone());
            }
        }
        self.monitor.flush();
    }
}
