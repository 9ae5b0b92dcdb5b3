//! What simulated tasks do, and what their results say about where they came from.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A task's arguments.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Job {
    /// It returns this plus its inputs and its children.
    pub number: u64,
    pub raises: bool,
    pub is_large: bool,
    /// It submits this many children, each with one fewer, and waits for them.
    pub children: u64,
    /// Results may be compared only within a family: one graph, or one client's futures.
    pub family: u64,
}

impl Job {
    pub fn child(&self) -> Self {
        Self { number: 1, children: self.children - 1, is_large: self.is_large, ..Self::default() }
    }

    /// What it adds to its inputs.
    pub fn total(&self) -> u64 {
        self.number + if self.children == 0 { 0 } else { self.children * self.child().total() }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Answer {
    pub sum: u64,
    pub family: u64,
    /// For each task that went into it, which run that was.
    pub runs: BTreeMap<u64, u64>,
    pub mixes_runs: bool,
}

impl Answer {
    pub fn absorb(&mut self, input: Self) {
        self.sum = self.sum.wrapping_add(input.sum);
        self.mixes_runs |= input.mixes_runs;
        for (task, run) in input.runs.into_iter().filter(|_| input.family == self.family) {
            self.mixes_runs |= *self.runs.entry(task).or_insert(run) != run;
        }
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap()
}

pub fn decode<T: for<'a> Deserialize<'a>>(bytes: &[u8]) -> T {
    serde_json::from_slice(bytes).unwrap()
}
