//! The task stream: recent runs by worker, merged to what a screen can tell apart.

use std::collections::{HashMap, HashSet, VecDeque};

use scaler_monitor::{Filter, natural_key};
use scaler_protocol::{Span, Status};
use serde::Serialize;

/// Into how many steps a lane is divided. Runs that end within one share a mark.
const STEPS: u64 = 500;

/// A bounded history of finished runs, and when each present run was first seen.
pub(crate) struct Timeline {
    spans: VecDeque<Span>,
    capacity: usize,
    /// By worker: how many tasks it had finished before its present one, and when that was first reported.
    running: HashMap<String, (u64, u64)>,
}

/// One worker's row.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Lane<'a> {
    worker: &'a str,
    marks: Vec<Mark>,
    /// The run in progress.
    running: Option<Mark>,
}

/// Start and end in milliseconds, the function's index, how many runs it stands for, and whether any failed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct Mark(f64, u64, usize, u64, bool);

/// The lanes of some workers, and the functions to which their marks refer.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Lanes<'a> {
    functions: Vec<&'a str>,
    lanes: Vec<Lane<'a>>,
}

impl Timeline {
    pub fn new(capacity: usize) -> Self {
        Self { spans: VecDeque::new(), capacity, running: HashMap::new() }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    pub fn record(&mut self, status: &Status) {
        self.spans.extend(status.spans.iter().cloned());
        self.spans.drain(..self.spans.len().saturating_sub(self.capacity));
        let busy = status.workers.iter().filter(|worker| matches!(&*worker.state, "running" | "waiting"));
        let running = busy.map(|worker| {
            let same_run = self.running.get(&worker.name).filter(|(finished, _)| *finished == worker.finished);
            (worker.name.clone(), same_run.copied().unwrap_or((worker.finished, status.time_ms)))
        });
        self.running = running.collect();
    }

    /// The runs that ended after this time.
    pub fn since(&self, from_ms: u64) -> impl Iterator<Item = &Span> {
        self.spans.range(self.spans.partition_point(|span| span.end_ms <= from_ms)..)
    }

    /// The time before which runs have been forgotten, if any have.
    pub fn horizon_ms(&self) -> Option<u64> {
        self.spans.front().filter(|_| self.spans.len() == self.capacity).map(|span| span.end_ms)
    }

    /// Those that exist now, and those that have left since finishing a run after this time.
    pub fn workers<'a>(&'a self, status: &'a Status, from_ms: u64, filter: &Filter) -> Vec<&'a str> {
        let present = status.workers.iter().map(|worker| &*worker.name);
        let names: HashSet<_> = present.chain(self.since(from_ms).map(|span| &*span.worker)).collect();
        let mut names = Vec::from_iter(names.into_iter().filter(|name| !name.is_empty() && filter.admits([name])));
        names.sort_by_cached_key(|name| natural_key(name));
        names
    }

    pub fn lanes<'a>(&'a self, status: &'a Status, from_ms: u64, workers: &[&'a str]) -> Lanes<'a> {
        let mut lanes = Vec::from_iter(workers.iter().map(|&worker| Lane { worker, ..Lane::default() }));
        let rows: HashMap<_, _> = workers.iter().copied().zip(0..).collect();
        let (mut functions, mut indexes) = (Vec::new(), HashMap::new());
        let mut index_of = |name: &'a str| {
            *indexes.entry(name).or_insert_with(|| {
                functions.push(name);
                functions.len() - 1
            })
        };
        let step_ms = status.time_ms.saturating_sub(from_ms).div_ceil(STEPS).max(1);
        for span in self.since(from_ms) {
            let Some(&row) = rows.get(&*span.worker) else { continue };
            let start_ms = span.end_ms as f64 - (span.duration_ns / 1000) as f64 / 1e3;
            lanes[row].add(Mark(start_ms, span.end_ms, index_of(&span.function), 1, span.failed), step_ms);
        }
        for worker in &status.workers {
            let (Some(&row), Some(&(_, seen_ms))) = (rows.get(&*worker.name), self.running.get(&worker.name)) else {
                continue;
            };
            // A manager reports less often than runs end, so a run that ended since then is the one that it meant.
            let lane = &mut lanes[row];
            if lane.marks.last().is_none_or(|&Mark(_, end_ms, ..)| end_ms <= seen_ms) && seen_ms < status.time_ms {
                lane.running = Some(Mark(seen_ms as f64, status.time_ms, index_of(&worker.function), 1, false));
            }
        }
        Lanes { functions, lanes }
    }
}

impl Lane<'_> {
    /// A shared mark is named after the run that began it, unless a later one is longer than all before or failed.
    fn add(&mut self, mark: Mark, step_ms: u64) {
        let Mark(start_ms, end_ms, function, _, failed) = mark;
        match self.marks.last_mut() {
            Some(last) if last.1 / step_ms == end_ms / step_ms => {
                let renames = failed || !last.4 && end_ms as f64 - start_ms > last.1 as f64 - last.0;
                let function = if renames { function } else { last.2 };
                *last = Mark(last.0.min(start_ms), end_ms, function, last.3 + 1, last.4 || failed);
            }
            _ => self.marks.push(mark),
        }
    }
}

#[cfg(test)]
mod tests {
    use scaler_protocol::WorkerStatus;

    use super::*;

    fn span(end_ms: u64) -> Span {
        Span { end_ms, duration_ns: 1_000_000, function: "f".into(), worker: "w".into(), failed: end_ms == 777 }
    }

    #[test]
    fn a_flood_of_runs_becomes_a_bounded_lane_that_loses_neither_count_nor_failure() {
        let status = Status { time_ms: 20_000, spans: (1..=20_000).map(span).collect(), ..Status::default() };
        let mut timeline = Timeline::new(50_000);
        timeline.record(&status);

        let marks = &timeline.lanes(&status, 0, &["w"]).lanes[0].marks;

        assert_eq!(marks.len() as u64, STEPS + 1);
        assert_eq!(marks.iter().map(|mark| mark.3).sum::<u64>(), 20_000);
        assert_eq!(marks.iter().filter(|mark| mark.4).count(), 1);
    }

    #[test]
    fn the_oldest_runs_are_forgotten() {
        let mut timeline = Timeline::new(10);
        timeline.record(&Status { spans: (1..=25).map(span).collect(), ..Status::default() });
        assert_eq!((timeline.since(0).count(), timeline.horizon_ms()), (10, Some(16)));
    }

    #[test]
    fn a_long_run_shows_until_it_ends() {
        let worker = WorkerStatus { name: "w".into(), state: "running".into(), ..WorkerStatus::default() };
        let mut timeline = Timeline::new(10);
        let running = [(1000, vec![]), (9000, vec![]), (10_000, vec![span(9500)])].map(|(time_ms, spans)| {
            let status = Status { time_ms, spans, workers: vec![worker.clone()], ..Status::default() };
            timeline.record(&status);
            timeline.lanes(&status, 0, &["w"]).lanes[0].running
        });
        assert_eq!(running, [None, Some(Mark(1000.0, 9000, 0, 1, false)), None]);
    }
}
