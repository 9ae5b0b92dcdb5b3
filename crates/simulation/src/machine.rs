//! A simulated machine for the real agent to command.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use scaler_protocol::{ClientId, Message, Object, ObjectId, Outcome, RunId, Stance, Task, Value};
use scaler_worker_manager::agent::{Machine, WorkerNumber};

use crate::job::{Answer, Job};

pub enum Report {
    Ready,
    Stance(RunId, Stance),
    Outcome(Outcome),
    Exit,
}

pub struct Running {
    pub task: Task,
    pub job: Job,
    pub answer: Answer,
    /// The client of its children, once it has submitted them.
    pub nested: Option<ClientId>,
}

#[derive(Default)]
pub struct Process {
    pub has_started: bool,
    pub is_doomed: bool,
    pub has_exited: bool,
    pub running: Option<Running>,
    pub reports: VecDeque<Report>,
    offered: VecDeque<Task>,
    cursor: u64,
}

impl Process {
    pub fn claim(&mut self) -> Option<Task> {
        self.offered.pop_front().inspect(|_| self.cursor += 1)
    }
}

pub enum Transfer {
    Fetch(ObjectId),
    Store { id: ObjectId, holder: ClientId, owner: ClientId },
}

#[derive(Default)]
pub struct SimulatedMachine {
    pub outgoing: Vec<Message>,
    pub processes: BTreeMap<WorkerNumber, Process>,
    pub transfers: VecDeque<Transfer>,
    /// Each with its pins, and its bytes once they are here.
    pub cache: BTreeMap<ObjectId, (u32, Option<Vec<u8>>)>,
}

impl SimulatedMachine {
    pub fn read(&self, value: &Value) -> Vec<u8> {
        let cached = |object: Object| self.cache[&object.id].1.clone().expect("a task runs without its object");
        value.object().map_or_else(|| value.inline().into(), cached)
    }

    fn process(&mut self, worker: WorkerNumber) -> &mut Process {
        self.processes.get_mut(&worker).expect("the agent commands a worker that has gone")
    }
}

impl Machine for SimulatedMachine {
    fn send(&mut self, message: Message) {
        self.outgoing.push(message);
    }

    fn spawn(&mut self, worker: WorkerNumber, _devices: &[u32]) {
        assert!(self.processes.insert(worker, Process::default()).is_none());
    }

    fn offer(&mut self, worker: WorkerNumber, tasks: Vec<Task>, _unfinished: Range<u64>) {
        self.process(worker).offered.extend(tasks);
    }

    fn retract(&mut self, worker: WorkerNumber, end: u64) -> u64 {
        let process = self.process(worker);
        assert_eq!(process.cursor + process.offered.len() as u64, end, "the agent miscounts its offers");
        process.offered.clear();
        std::mem::replace(&mut process.cursor, end)
    }

    fn dismiss(&mut self, worker: WorkerNumber) {
        let process = self.process(worker);
        assert!(process.running.is_none() && process.offered.is_empty(), "a worker with tasks is dismissed");
        process.is_doomed = true;
    }

    fn kill(&mut self, worker: WorkerNumber) {
        self.process(worker).is_doomed = true;
    }

    fn pin(&mut self, object: Object) -> bool {
        let (pins, bytes) = self.cache.entry(object.id).or_default();
        *pins += 1;
        let is_coming =
            self.transfers.iter().any(|transfer| matches!(transfer, Transfer::Fetch(id) if *id == object.id));
        self.transfers.extend((bytes.is_none() && !is_coming).then_some(Transfer::Fetch(object.id)));
        bytes.is_some()
    }

    fn unpin(&mut self, object: ObjectId) {
        let (pins, _) = self.cache.get_mut(&object).expect("an object is unpinned more often than pinned");
        *pins -= 1;
        self.cache.retain(|_, (pins, _)| *pins > 0);
    }

    fn has_room_for_objects(&self) -> bool {
        self.cache.len() < 3
    }

    fn store(&mut self, id: ObjectId, holder: ClientId, owner: ClientId) {
        self.transfers.push_back(Transfer::Store { id, holder, owner });
    }
}
