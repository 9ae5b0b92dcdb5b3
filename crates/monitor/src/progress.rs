//! How far each function has got, how fast it goes, and when it will finish.

use std::collections::VecDeque;

use scaler_protocol::FunctionStatus;
use serde::Serialize;

/// A rate is measured over this long, or for slow tasks over the last few reports that saw any finish.
const WINDOW_MS: u64 = 10_000;
const LEAST_MARKS: usize = 5;
/// Added to each task's own time, so that even one too quick to measure counts as work.
const OVERHEAD_SECONDS: f64 = 1e-5;

/// One function's counts, and what its recent past implies.
#[derive(Clone, Debug, Serialize)]
pub struct Progress {
    #[serde(flatten)]
    pub function: FunctionStatus,
    /// Tasks finished since the function last had none pending, so that a second job starts from zero.
    pub done: u64,
    pub per_second: Option<f64>,
    pub mean_seconds: Option<f64>,
    /// For the tasks submitted so far, at the present rate.
    pub seconds_left: Option<f64>,
    /// Seconds of work done each second.
    #[serde(skip)]
    speed: Option<f64>,
}

impl Progress {
    /// From 0 to 1.
    pub fn fraction(&self) -> f64 {
        let pending = self.function.pending as f64;
        if pending == 0.0 { 1.0 } else { self.done as f64 / (self.done as f64 + pending) }
    }
}

/// What must be remembered of a function between reports.
#[derive(Debug, Default)]
pub(crate) struct Pace {
    finished: u64,
    busy_ns: u64,
    pending: u64,
    finished_before_job: u64,
    /// When it was last known to have no work.
    idle_ms: u64,
    /// Times, and by each how many tasks had finished and how long they had run.
    marks: VecDeque<(u64, u64, u64)>,
}

impl Pace {
    /// Whether these counts can follow those seen so far. The scheduler may forget a function and count it afresh.
    pub fn continues_into(&self, function: &FunctionStatus) -> bool {
        finished(function) >= self.finished
    }

    /// For a function that was absent from the report at this time.
    pub fn starting_at(idle_ms: u64) -> Self {
        Self { idle_ms, ..Self::default() }
    }

    /// Takes in a report made at `now_ms`. The first report has no `previous_ms`, and so gives no rate.
    pub fn observe(&mut self, function: &FunctionStatus, previous_ms: Option<u64>, now_ms: u64) -> Progress {
        let finished = finished(function);
        let runs = function.success.saturating_add(function.failed);
        let mean_seconds = (runs > 0).then(|| function.busy_ns as f64 / 1e9 / runs as f64);

        if self.pending == 0 && (function.pending > 0 || finished > self.finished) {
            self.finished_before_job = self.finished;
        }
        if let Some(previous_ms) = previous_ms.filter(|_| finished > self.finished) {
            if self.marks.is_empty() {
                // Time spent queued behind other functions says nothing about this one's rate.
                let began_ms = previous_ms.saturating_sub((mean_seconds.unwrap_or(0.0) * 1e3) as u64);
                self.marks.push_back((began_ms.max(self.idle_ms), self.finished, self.busy_ns));
            }
            self.marks.push_back((now_ms, finished, function.busy_ns));
            while self.marks.len() > LEAST_MARKS && now_ms.saturating_sub(self.marks[1].0) >= WINDOW_MS {
                self.marks.pop_front();
            }
        } else if function.pending == 0 {
            self.marks.clear();
        }
        if function.pending == 0 {
            self.idle_ms = now_ms;
        }
        (self.finished, self.busy_ns, self.pending) = (finished, function.busy_ns, function.pending);

        let first = self.marks.front().filter(|(then_ms, ..)| *then_ms < now_ms);
        let rates = first.map(|&(then_ms, then_finished, then_busy_ns)| {
            let (tasks, seconds) = (finished.saturating_sub(then_finished) as f64, (now_ms - then_ms) as f64 / 1e3);
            let work = function.busy_ns.saturating_sub(then_busy_ns) as f64 / 1e9 + tasks * OVERHEAD_SECONDS;
            (tasks / seconds, work / seconds)
        });
        let (per_second, speed) = rates.unzip();
        Progress {
            function: function.clone(),
            done: finished.saturating_sub(self.finished_before_job),
            per_second,
            mean_seconds,
            speed,
            seconds_left: per_second.filter(|_| function.pending > 0).map(|rate| function.pending as f64 / rate),
        }
    }
}

fn finished(function: &FunctionStatus) -> u64 {
    function.success.saturating_add(function.failed).saturating_add(function.canceled)
}

/// When all pending tasks will be done: the work that is left, over the rate at which work is getting done.
///
/// A function that has yet to finish a task is taken to cost the mean of the others.
pub(crate) fn seconds_left(functions: &[Progress], whole: &Progress, running: u64) -> Option<f64> {
    let means: Vec<_> = functions.iter().filter_map(|progress| progress.mean_seconds).collect();
    let typical = (!means.is_empty()).then(|| means.iter().sum::<f64>() / means.len() as f64)?;
    let cost = |progress: &Progress| progress.mean_seconds.unwrap_or(typical) + OVERHEAD_SECONDS;
    let work: f64 = functions.iter().map(|progress| progress.function.pending as f64 * cost(progress)).sum();
    let speed = whole.speed.unwrap_or(running as f64);
    (work > 0.0 && speed > 0.0).then(|| work / speed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reports a second apart, each with its pending and finished tasks, which all take `task_ms`.
    fn after(task_ms: u64, reports: impl IntoIterator<Item = (u64, u64)>) -> Progress {
        let mut pace = Pace::default();
        let observed = reports.into_iter().zip(0u64..).map(|((pending, success), second)| {
            let busy_ns = success * task_ms * 1_000_000;
            let function = FunctionStatus { pending, success, busy_ns, ..FunctionStatus::default() };
            pace.observe(&function, second.checked_sub(1).map(|previous| previous * 1000), second * 1000)
        });
        observed.collect::<Vec<_>>().pop().unwrap()
    }

    #[test]
    fn one_report_gives_no_rate() {
        let progress = after(1, [(50, 50)]);
        assert_eq!((progress.per_second, progress.seconds_left, progress.fraction()), (None, None, 0.5));
    }

    #[test]
    fn the_rate_forgets_an_earlier_speed() {
        let finished = (0..=30).map(|second: u64| second.min(10) * 100 + second.saturating_sub(10) * 10);
        let progress = after(1, finished.map(|finished| (1500 - finished, finished)));
        assert_eq!((progress.per_second, progress.seconds_left), (Some(10.0), Some(30.0)));
    }

    #[test]
    fn slow_tasks_have_a_rate_between_their_endings() {
        let progress = after(60_000, (0..=150).map(|second| (10 - second / 60, second / 60)));
        assert_eq!(progress.per_second, Some(2.0 / 150.0));
    }

    #[test]
    fn time_spent_behind_other_functions_does_not_count() {
        let progress = after(0, std::iter::repeat_n((100, 0), 60).chain([(80, 20)]));
        assert_eq!(progress.seconds_left, Some(4.0));
    }

    #[test]
    fn a_second_job_starts_from_zero() {
        let progress = after(1, [(100, 0), (0, 100), (0, 100), (75, 125)]);
        assert_eq!((progress.done, progress.fraction()), (25, 0.25));
    }

    #[test]
    fn slow_tasks_in_the_queue_outweigh_quick_ones_that_are_running() {
        let quick = after(10, [(200, 0), (100, 100)]);
        let slow = after(1000, [(20, 1), (20, 1)]);
        assert_eq!(seconds_left(&[quick.clone(), slow], &quick, 4).map(f64::round), Some(21.0));
    }
}
