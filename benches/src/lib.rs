//! Drives the scheduler's core with simulated clients and managers, which answer at once.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use scaler_protocol::{
    Capacity, ClientId, Ending, Join, Message, Open, Outcome, PeerId, Release, Results, Spec, Task, TaskId, Tasks,
};
use scaler_scheduler_core::{Command, Scheduler, Settings};

/// What the Python client makes of one small integer.
pub const PAYLOAD: &[u8] = b"(\x01\0i\x07\0\0\0";
/// How many messages the daemon hands over before it flushes.
const MESSAGES_PER_TURN: usize = 64;
const FIRST_CLIENT: u64 = 1 << 32;

pub fn tasks(spec: &Arc<Spec>, ids: std::ops::Range<u64>) -> Message {
    Tasks { tasks: ids.map(|id| Task::new(TaskId(id), spec.clone(), PAYLOAD.into())).collect() }.into()
}

pub fn results(tasks: &[Task]) -> Message {
    Results { outcomes: tasks.iter().map(|task| Outcome::new(task.run, Ending::Returned, PAYLOAD.into())).collect() }
        .into()
}

pub fn introduction(number: u64, slots: u32, prefetch: u32) -> [Message; 2] {
    let join = Join { name: format!("m{number}"), max_workers: slots, queue_size: 1000, ..Join::default() };
    [join.into(), Capacity { slots, prefetch, draining: false }.into()]
}

pub struct Rig {
    scheduler: Scheduler,
    now: Duration,
    specs: Vec<Arc<Spec>>,
    next_task: u64,
    inbox: VecDeque<(PeerId, Message)>,
}

impl Rig {
    pub fn new(clients: u64) -> Self {
        let mut scheduler = Scheduler::new(Settings::default());
        let ids = (FIRST_CLIENT..FIRST_CLIENT + clients).map(ClientId);
        ids.clone().for_each(|client| scheduler.on_message(PeerId(client.0), Open { client, retention_ms: 0 }.into()));
        let specs = ids.map(|client| Arc::new(Spec { client, tenant: client, ..Spec::default() })).collect();
        Self { scheduler, now: Duration::ZERO, specs, next_task: 1, inbox: VecDeque::new() }
    }

    pub fn add_managers(&mut self, count: u64, slots: u32, prefetch: u32) {
        for number in 0..count {
            introduction(number, slots, prefetch)
                .into_iter()
                .for_each(|m| self.scheduler.on_message(PeerId(number), m));
        }
    }

    /// Each client submits this many.
    pub fn submit(&mut self, count: u64) {
        let end = self.next_task + count;
        for spec in &self.specs {
            for first in (self.next_task..end).step_by(4096) {
                self.scheduler.on_message(PeerId(spec.client.0), tasks(spec, first..end.min(first + 4096)));
            }
        }
        self.next_task = end;
    }

    /// Runs until this many have been delivered.
    pub fn complete(&mut self, count: u64) {
        let mut delivered = 0;
        while delivered < count {
            self.now += Duration::from_micros(100);
            self.scheduler.set_time(self.now);
            for (peer, message) in self.inbox.drain(..self.inbox.len().min(MESSAGES_PER_TURN)) {
                self.scheduler.on_message(peer, message);
            }
            for command in self.scheduler.flush() {
                match command {
                    Command::Send(manager, Message::Tasks(body)) => {
                        self.inbox.push_back((manager, results(&body.tasks)))
                    }
                    Command::Send(client, Message::Results(body)) => {
                        delivered += body.outcomes.len() as u64;
                        let ids = body.outcomes.iter().map(|outcome| TaskId(outcome.id)).collect();
                        self.inbox.push_back((client, Release { ids }.into()));
                    }
                    _ => {}
                }
            }
        }
    }
}

pub fn own_memory_bytes() -> u64 {
    scaler_host::private_memory_bytes(std::process::id()).unwrap_or(0)
}
