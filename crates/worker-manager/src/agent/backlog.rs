//! The tasks that are ready on this machine and with no worker: by priority, then deepest first.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
};

use scaler_protocol::Task;

/// The least goes first.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Rank(Reverse<i32>, Reverse<u16>);

impl Rank {
    pub fn of(task: &Task) -> Self {
        Self(Reverse(task.spec.priority), Reverse(task.spec.depth))
    }

    pub fn depth(self) -> u16 {
        self.1.0
    }
}

/// No lane is empty between turns.
#[derive(Default)]
pub(super) struct Backlog(pub BTreeMap<Rank, VecDeque<Task>>);

impl Backlog {
    pub fn len(&self) -> usize {
        self.0.values().map(VecDeque::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push_back(&mut self, task: Task) {
        self.0.entry(Rank::of(&task)).or_default().push_back(task);
    }

    pub fn push_front(&mut self, task: Task) {
        self.0.entry(Rank::of(&task)).or_default().push_front(task);
    }

    /// Removes the tasks that would run last, and returns them in the order in which they would have run.
    pub fn take_last(&mut self, count: usize) -> Vec<Task> {
        let mut taken: Vec<_> =
            self.0.values_mut().rev().flat_map(|lane| std::iter::from_fn(|| lane.pop_back())).take(count).collect();
        self.0.retain(|_, lane| !lane.is_empty());
        taken.reverse();
        taken
    }

    pub fn take_if(&mut self, mut is_taken: impl FnMut(&Task) -> bool) -> Vec<Task> {
        let mut taken = Vec::new();
        self.0.retain(|_, lane| {
            let (gone, kept): (VecDeque<_>, _) = lane.drain(..).partition(&mut is_taken);
            taken.extend(gone);
            *lane = kept;
            !lane.is_empty()
        });
        taken
    }
}
