//! One launch, and where it stands.

use std::time::Duration;

pub(super) struct Launch {
    /// The service's own id. One that is adopted from the scheduler's report has none until it is listed.
    pub id: Option<String>,
    pub workers: u32,
    pub phase: Phase,
    pub created: Duration,
    /// Until then, its absence from a list may only mean that the service is slow to show it.
    pub has_been_listed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Phase {
    /// Waiting for the service to find it a machine, with any reason why that will not happen soon.
    Queued {
        reason: String,
    },
    Starting {
        deadline: Duration,
    },
    Serving {
        busy: bool,
    },
    /// Finishing its tasks, after which it exits.
    Draining,
    /// It had joined, and may yet come back.
    Missing {
        deadline: Duration,
    },
    /// To be terminated.
    Doomed,
    /// The service has agreed to end it, and is asked again if it has not by the deadline.
    Ending {
        deadline: Duration,
    },
}

impl Launch {
    pub fn new(id: Option<String>, workers: u32, phase: Phase, now: Duration) -> Self {
        Self { id, workers, phase, created: now, has_been_listed: false }
    }

    pub fn is_pending(&self) -> bool {
        matches!(self.phase, Phase::Queued { .. } | Phase::Starting { .. })
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.phase, Phase::Serving { .. } | Phase::Draining)
    }

    /// Whether it takes tasks, or is expected to.
    pub fn is_capacity(&self) -> bool {
        self.is_pending() || matches!(self.phase, Phase::Serving { .. } | Phase::Missing { .. })
    }

    /// Whether it counts towards the limit.
    pub fn is_paid_for(&self) -> bool {
        !matches!(self.phase, Phase::Ending { .. })
    }

    /// The lowest goes first when there are too many. None for a launch that is not to be given up.
    pub fn worth(&self) -> Option<u8> {
        match self.phase {
            Phase::Queued { .. } => Some(0),
            Phase::Starting { .. } => Some(1),
            Phase::Serving { busy: false } => Some(2),
            _ => None,
        }
    }
}
