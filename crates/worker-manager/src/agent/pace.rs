//! How long tasks have been taking, and so how many to keep in hand.

use std::time::Duration;

/// How much work the manager keeps for each slot, beyond the round trip to the scheduler.
const MANAGER_RESERVE: Duration = Duration::from_millis(50);
/// How much work a worker is given at once. It covers the time until the manager next looks.
const WORKER_RESERVE: Duration = Duration::from_millis(24);
/// How many tasks the earlier mean counts for against new ones.
const INERTIA: u64 = 8;

#[derive(Default)]
pub(super) struct Pace {
    pub round_trip: Duration,
    mean_ns: Option<u64>,
    recent_ns: u64,
    recent_count: u64,
}

impl Pace {
    pub fn record(&mut self, duration_ns: u64) {
        self.recent_ns = self.recent_ns.saturating_add(duration_ns);
        self.recent_count += 1;
    }

    pub fn settle(&mut self) {
        let (total, count) = (std::mem::take(&mut self.recent_ns), std::mem::take(&mut self.recent_count));
        if let Some(recent) = total.checked_div(count) {
            let blend = |mean: u64| mean.saturating_mul(INERTIA).saturating_add(total) / (INERTIA + count);
            self.mean_ns = Some(self.mean_ns.map_or(recent, blend).max(1));
        }
    }

    /// How many tasks take this long. None do until one has been timed.
    pub fn tasks_in(&self, time: Duration) -> usize {
        self.mean_ns.map_or(0, |mean| (time.as_nanos() as u64 / mean) as usize)
    }

    /// A power of two, so that it seldom changes.
    pub fn prefetch(&self) -> usize {
        self.tasks_in(MANAGER_RESERVE + 2 * self.round_trip).checked_ilog2().map_or(0, |power| 1 << power)
    }

    pub fn batch(&self) -> usize {
        self.tasks_in(WORKER_RESERVE)
    }
}
