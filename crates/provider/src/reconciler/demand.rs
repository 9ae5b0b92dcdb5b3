//! How many workers the scheduler wants now, and the most that it has wanted lately.

use std::{collections::VecDeque, time::Duration};

#[derive(Default)]
pub(super) struct Demand {
    pub current: u32,
    /// Earlier sizes, the largest first, each with the time until which it counts.
    earlier: VecDeque<(u32, Duration)>,
}

impl Demand {
    /// The size that this one replaces counts towards the peak until `until`.
    pub fn set(&mut self, workers: u32, until: Duration) {
        let replaced = std::mem::replace(&mut self.current, workers);
        self.earlier.retain(|(earlier, _)| *earlier > replaced);
        self.earlier.push_back((replaced, until));
    }

    pub fn peak(&self, now: Duration) -> u32 {
        self.earlier.iter().find(|(_, until)| now < *until).map_or(0, |(workers, _)| *workers).max(self.current)
    }
}
