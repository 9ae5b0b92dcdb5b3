//! The latest report, with what was learnt from those before it.

use std::collections::{HashMap, VecDeque};

use scaler_protocol::{FunctionStatus, Status, TaskCounts};
use serde::Serialize;

use crate::progress::{self, Pace, Progress};

/// A quarter of an hour, at the default report interval.
const SAMPLES: usize = 900;
/// Over less time than this, a rate is mostly noise.
const LEAST_SAMPLE_MS: u64 = 200;

/// The cluster over the interval that ended at `time_ms`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    pub time_ms: u64,
    /// Tasks that succeeded or failed.
    pub per_second: f64,
    pub failed_per_second: f64,
    pub pending: u64,
    pub workers: usize,
    pub desired_workers: u64,
    pub stored_bytes: u64,
}

/// What is known of one run of a scheduler. A report from another run starts it afresh.
#[derive(Debug, Default)]
pub struct Observation {
    status: Status,
    samples: VecDeque<Sample>,
    /// The time and the counts from which the next sample is measured.
    sampled: Option<(u64, TaskCounts)>,
    paces: HashMap<String, Pace>,
    functions: Vec<Progress>,
    /// All tasks as if they were of one function. Functions take turns, so their own rates do not add up to its.
    whole: Option<Progress>,
    whole_pace: Pace,
}

impl Observation {
    /// Whether this report comes from the same run of the scheduler as the last.
    pub fn continues_into(&self, status: &Status) -> bool {
        self.sampled.is_some() && status.instance == self.status.instance && status.time_ms >= self.status.time_ms
    }

    pub fn observe(&mut self, status: Status) {
        let previous_ms = self.continues_into(&status).then_some(self.status.time_ms);
        if previous_ms.is_none() {
            *self = Self::default();
        }
        self.status = status;
        self.take_sample();
        self.follow_whole(previous_ms);
        self.follow_functions(previous_ms);
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Oldest first.
    pub fn samples(&self) -> &VecDeque<Sample> {
        &self.samples
    }

    /// Those with pending tasks first, then by name.
    pub fn functions(&self) -> &[Progress] {
        &self.functions
    }

    /// Tasks that have yet to end.
    pub fn pending(&self) -> u64 {
        let TaskCounts { waiting, queued, running, .. } = self.status.tasks;
        waiting.saturating_add(queued).saturating_add(running)
    }

    /// Tasks finished each second, smoothed.
    pub fn per_second(&self) -> Option<f64> {
        self.whole.as_ref()?.per_second
    }

    /// Until the tasks submitted so far have ended.
    pub fn seconds_left(&self) -> Option<f64> {
        progress::seconds_left(&self.functions, self.whole.as_ref()?, self.status.tasks.running)
    }

    /// How many whole seconds before the latest report this time was.
    pub fn age_seconds(&self, time_ms: u64) -> f64 {
        (self.status.time_ms.saturating_sub(time_ms) / 1000) as f64
    }

    fn take_sample(&mut self) {
        let Status { time_ms, tasks, ref workers, ref managers, ref storage, .. } = self.status;
        let (then_ms, then) = *self.sampled.get_or_insert((time_ms, tasks));
        if time_ms - then_ms < LEAST_SAMPLE_MS {
            return;
        }
        let rate = |now: u64, then: u64| now.saturating_sub(then) as f64 * 1e3 / (time_ms - then_ms) as f64;
        let sample = Sample {
            time_ms,
            per_second: rate(tasks.success, then.success) + rate(tasks.failed, then.failed),
            failed_per_second: rate(tasks.failed, then.failed),
            pending: self.pending(),
            workers: workers.len(),
            desired_workers: managers.iter().map(|manager| u64::from(manager.desired)).sum(),
            stored_bytes: storage.memory_bytes.saturating_add(storage.spilled_bytes),
        };
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        self.sampled = Some((time_ms, tasks));
    }

    fn follow_whole(&mut self, previous_ms: Option<u64>) {
        let TaskCounts { success, failed, canceled, .. } = self.status.tasks;
        let busy_ns = self.status.functions.iter().map(|function| function.busy_ns).fold(0, u64::saturating_add);
        let all = FunctionStatus { name: String::new(), pending: self.pending(), success, failed, canceled, busy_ns };
        self.whole = Some(self.whole_pace.observe(&all, previous_ms, self.status.time_ms));
    }

    fn follow_functions(&mut self, previous_ms: Option<u64>) {
        let mut earlier = std::mem::take(&mut self.paces);
        self.functions.clear();
        for function in &self.status.functions {
            let known = earlier.remove(&function.name).filter(|pace| pace.continues_into(function));
            let mut pace = known.unwrap_or_else(|| Pace::starting_at(previous_ms.unwrap_or(0)));
            self.functions.push(pace.observe(function, previous_ms, self.status.time_ms));
            self.paces.insert(function.name.clone(), pace);
        }
        // A function speeds up as others finish, so none takes longer than the whole.
        let whole = self.seconds_left().unwrap_or(f64::INFINITY);
        for seconds in self.functions.iter_mut().filter_map(|progress| progress.seconds_left.as_mut()) {
            *seconds = seconds.min(whole);
        }
        self.functions.sort_by_cached_key(|Progress { function, .. }| (function.pending == 0, function.name.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Simulation;

    #[test]
    fn a_restarted_scheduler_starts_the_history_again() {
        let mut observation = Simulation::new(4).observed_for(5);
        assert_eq!(observation.samples().len(), 4);

        observation.observe(Status { instance: "another".into(), time_ms: 60_000, ..Status::default() });

        assert_eq!((observation.samples().len(), observation.per_second()), (0, None));
    }

    #[test]
    fn functions_that_take_turns_keep_the_time_left_true() {
        // One worker runs tasks of a second each, twenty of one function and then twenty of the other.
        let mut observation = Observation::default();
        for second in 0..=55 {
            let first = second.min(20) + u64::saturating_sub(second, 40);
            let functions = [("a", first), ("b", second - first)].map(|(name, success)| {
                let (name, pending, busy_ns) = (name.into(), 100 - success, success * 1_000_000_000);
                FunctionStatus { name, pending, success, busy_ns, ..FunctionStatus::default() }
            });
            let tasks = TaskCounts { queued: 200 - second, success: second, ..TaskCounts::default() };
            observation.observe(Status {
                time_ms: second * 1000,
                tasks,
                functions: functions.into(),
                ..Status::default()
            });
        }
        assert_eq!((observation.per_second(), observation.seconds_left().map(f64::round)), (Some(1.0), Some(145.0)));
    }

    #[test]
    fn the_history_is_bounded() {
        assert_eq!(Simulation::new(1).observed_for(SAMPLES + 50).samples().len(), SAMPLES);
    }

    #[test]
    fn reports_in_quick_succession_make_one_sample() {
        let mut observation = Observation::default();
        for (time_ms, success) in [(0, 0), (1, 9), (1000, 10)] {
            let tasks = TaskCounts { success, ..TaskCounts::default() };
            observation.observe(Status { time_ms, tasks, ..Status::default() });
        }
        assert_eq!(Vec::from_iter(observation.samples().iter().map(|sample| sample.per_second)), [10.0]);
    }
}
