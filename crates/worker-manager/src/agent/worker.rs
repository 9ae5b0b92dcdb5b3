//! What the agent knows of one worker process.

use std::{collections::VecDeque, time::Duration};

use scaler_protocol::{Outcome, Stance, Task};

use super::WorkerNumber;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    Starting,
    Ready,
    /// It has been dismissed or killed, and has yet to exit.
    Ending,
}

pub(super) struct Worker {
    pub number: WorkerNumber,
    pub stage: Stage,
    pub devices: Vec<u32>,
    /// Not yet reported on, oldest first, each with its number at the desk. The first is taken to be running.
    pub offered: VecDeque<(u64, Task)>,
    pub next_number: u64,
    /// How many of the last offered have yet to be sent.
    pub unsent: usize,
    /// When its running task started, or when it fell idle.
    pub since: Duration,
    /// Its task has lasted long, so the scheduler knows of it and nothing queues behind it.
    pub overdue: bool,
    pub stance: Stance,
    /// Its task has lent its slot, or has none.
    pub waiting: bool,
    /// Its task is a container, after which the process is of no use.
    pub resident: bool,
    /// When to kill it unless its last task has ended, and that task's outcome then.
    pub sentence: Option<(Duration, Outcome)>,
    pub finished: u64,
}

impl Worker {
    pub fn new(number: WorkerNumber, devices: Vec<u32>, now: Duration) -> Self {
        Self {
            number,
            stage: Stage::Starting,
            devices,
            offered: VecDeque::new(),
            next_number: 0,
            unsent: 0,
            since: now,
            overdue: false,
            stance: Stance::Working,
            waiting: false,
            resident: false,
            sentence: None,
            finished: 0,
        }
    }

    pub fn running(&self) -> Option<&Task> {
        self.offered.front().map(|(_, task)| task)
    }

    pub fn is_idle(&self) -> bool {
        self.offered.is_empty() && self.stage != Stage::Ending
    }

    /// Whether it could take this task as its only one.
    pub fn suits(&self, task: &Task) -> bool {
        self.is_idle() && !self.resident && (!task.spec.resident || self.next_number == 0)
    }

    /// Whether it occupies a slot.
    pub fn is_active(&self) -> bool {
        !self.offered.is_empty() && !self.waiting
    }

    pub fn push(&mut self, task: Task) {
        if task.spec.resident {
            (self.resident, self.waiting, self.stance) = (true, true, Stance::Parked);
        }
        self.offered.push_back((self.next_number, task));
        self.next_number += 1;
        self.unsent += 1;
    }
}
