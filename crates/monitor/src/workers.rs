//! The worker table: its rows, filtered and in order.

use std::{cmp::Reverse, collections::HashMap};

use scaler_protocol::{Status, Usage, WorkerStatus};
use serde::{Deserialize, Serialize};

/// Text that a row must contain, in any case. The empty filter admits all.
#[derive(Clone, Debug, Default)]
pub struct Filter(String);

impl Filter {
    pub fn new(text: &str) -> Self {
        Self(text.trim().to_lowercase())
    }

    pub fn admits(&self, fields: impl IntoIterator<Item = impl AsRef<str>>) -> bool {
        self.0.is_empty() || fields.into_iter().any(|field| field.as_ref().to_lowercase().contains(&self.0))
    }
}

/// A column to sort by: names ascend, and numbers descend.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum WorkerOrder {
    #[default]
    Name,
    AgentCpu,
    AgentRss,
    Cpu,
    Rss,
    Free,
    Sent,
    Queued,
    Finished,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct WorkerRow<'a> {
    #[serde(flatten)]
    pub worker: &'a WorkerStatus,
    /// What its manager consumes, which is the agent of all the workers of a machine.
    pub agent: Usage,
    /// The tasks that it holds, started or not.
    pub sent: u64,
}

/// The workers whose name, state or function passes the filter.
pub fn worker_rows<'a>(status: &'a Status, filter: &Filter, order: WorkerOrder, reversed: bool) -> Vec<WorkerRow<'a>> {
    let agents: HashMap<_, _> = status.managers.iter().map(|manager| (&manager.name, manager.usage)).collect();
    let mut rows: Vec<_> = (status.workers.iter())
        .filter(|worker| filter.admits([&worker.name, &worker.state, &worker.function]))
        .map(|worker| WorkerRow {
            worker,
            agent: agents.get(&worker.manager).copied().unwrap_or_default(),
            sent: u64::from(worker.queued) + u64::from(matches!(&*worker.state, "running" | "waiting")),
        })
        .collect();
    rows.sort_by_cached_key(|row| (Reverse(row.measure(order)), natural_key(&row.worker.name)));
    if reversed {
        rows.reverse();
    }
    rows
}

/// Sorts `node-2` before `node-10`, by putting its length ahead of each run of digits.
pub fn natural_key(name: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(name.len() + 8);
    for run in name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            key.extend([b'0', u8::try_from(run.len()).unwrap_or(u8::MAX)]);
        }
        key.extend(run);
    }
    key
}

impl WorkerRow<'_> {
    fn measure(&self, order: WorkerOrder) -> u64 {
        let permille = |usage: Usage| (usage.cpu_percent * 10.0).round() as u64;
        match order {
            WorkerOrder::Name => 0,
            WorkerOrder::AgentCpu => permille(self.agent),
            WorkerOrder::AgentRss => self.agent.rss_bytes,
            WorkerOrder::Cpu => permille(self.worker.usage),
            WorkerOrder::Rss => self.worker.usage.rss_bytes,
            WorkerOrder::Free => self.worker.free.into(),
            WorkerOrder::Sent => self.sent,
            WorkerOrder::Queued => self.worker.queued.into(),
            WorkerOrder::Finished => self.worker.finished,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(filter: &str, order: WorkerOrder, reversed: bool) -> Vec<String> {
        let worker = |(name, queued): (&str, _)| WorkerStatus { name: name.into(), queued, ..WorkerStatus::default() };
        let status = Status { workers: [("a/10", 1), ("B/1", 5), ("a/2", 1)].map(worker).into(), ..Status::default() };
        worker_rows(&status, &Filter::new(filter), order, reversed).iter().map(|row| row.worker.name.clone()).collect()
    }

    #[test]
    fn numbers_descend_and_ties_go_by_name() {
        assert_eq!(names("", WorkerOrder::Queued, false), ["B/1", "a/2", "a/10"]);
        assert_eq!(names("", WorkerOrder::Queued, true), ["a/10", "a/2", "B/1"]);
    }

    #[test]
    fn the_filter_ignores_case() {
        assert_eq!(names("b/", WorkerOrder::Name, false), ["B/1"]);
    }
}
