//! The vocabulary of the scenarios. Every step checks every invariant.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use scaler_protocol::*;
use scaler_scheduler_core::{Command, Scheduler, Settings};

pub const CLIENT: PeerId = PeerId(1000);

pub struct TestCluster {
    pub scheduler: Scheduler,
    now: Duration,
    last_task: u64,
    managers: u64,
    /// What each manager has been given and has not reported on, in order.
    assigned: BTreeMap<PeerId, Vec<Task>>,
    pub outcomes: Vec<Outcome>,
    /// All else that the scheduler has asked for.
    pub commands: Vec<Command>,
}

pub fn spec() -> Spec {
    Spec { client: ClientId(CLIENT.0), tenant: ClientId(CLIENT.0), crash_retries: 2, ..Spec::default() }
}

pub fn needing(name: &str, amount: i64) -> Spec {
    Spec { capabilities: vec![Capability { name: name.into(), amount }], ..spec() }
}

impl TestCluster {
    pub fn new(settings: Settings) -> Self {
        let (assigned, outcomes, commands) = Default::default();
        let scheduler = Scheduler::new(settings);
        let mut cluster =
            Self { scheduler, now: Duration::ZERO, last_task: 0, managers: 0, assigned, outcomes, commands };
        cluster.connect(CLIENT);
        cluster
    }

    /// One manager.
    pub fn with_workers(slots: u32, prefetch: u32) -> (Self, PeerId) {
        let mut cluster = Self::new(Settings::default());
        let manager = cluster.add_manager(Join::default(), slots, prefetch);
        (cluster, manager)
    }

    pub fn connect(&mut self, peer: PeerId) {
        self.tell(peer, Open { client: ClientId(peer.0), retention_ms: 0 });
    }

    pub fn add_manager(&mut self, join: Join, slots: u32, prefetch: u32) -> PeerId {
        self.managers += 1;
        let peer = PeerId(self.managers);
        self.tell(peer, Join { max_workers: join.max_workers.max(slots), queue_size: 1000, ..join });
        self.tell(peer, Capacity { slots, prefetch, draining: false });
        peer
    }

    pub fn tell(&mut self, peer: PeerId, message: impl Into<Message>) {
        self.scheduler.on_message(peer, message.into());
        self.wait(Duration::from_millis(10));
    }

    pub fn lose(&mut self, peer: PeerId) {
        self.assigned.remove(&peer);
        self.scheduler.on_departure(peer, false);
        self.wait(Duration::ZERO);
    }

    pub fn wait(&mut self, time: Duration) {
        self.now += time;
        self.scheduler.set_time(self.now);
        for command in self.scheduler.flush() {
            match command {
                Command::Send(peer, Message::Tasks(body)) => self.assigned.entry(peer).or_default().extend(body.tasks),
                Command::Send(_, Message::Results(body)) => self.outcomes.extend(body.outcomes),
                other => self.commands.push(other),
            }
        }
        self.scheduler.check_invariants();
    }

    pub fn submit_reading(&mut self, spec: Spec, reads: &[TaskId]) -> TaskId {
        self.last_task += 1;
        let (id, peer) = (TaskId(self.last_task), PeerId(spec.client.0));
        let inputs = reads.iter().copied().map(Input::of_task).collect();
        self.tell(peer, Tasks { tasks: vec![Task { inputs, ..Task::new(id, Arc::new(spec), Value::default()) }] });
        id
    }

    pub fn submit<const N: usize>(&mut self, spec: &Spec) -> [TaskId; N] {
        [(); N].map(|()| self.submit_reading(spec.clone(), &[]))
    }

    pub fn tasks_of(&self, manager: PeerId) -> Vec<TaskId> {
        self.assigned.get(&manager).into_iter().flatten().map(|task| task.id).collect()
    }

    pub fn run_of(&self, id: TaskId) -> (PeerId, Task) {
        let mut runs = self.assigned.iter().flat_map(|(peer, tasks)| tasks.iter().map(|task| (*peer, task.clone())));
        runs.find(|(_, task)| task.id == id).expect("the task is assigned")
    }

    pub fn start(&mut self, id: TaskId, stance: Stance) {
        let (manager, task) = self.run_of(id);
        self.tell(manager, Progress { run: task.run, worker: 1, stance });
    }

    pub fn end(&mut self, id: TaskId, ending: Ending, value: Value) {
        let (manager, task) = self.run_of(id);
        self.assigned.entry(manager).or_default().retain(|other| other.id != id);
        self.tell(manager, Results { outcomes: vec![Outcome::new(task.run, ending, value)] });
    }

    pub fn finish(&mut self, id: TaskId) {
        self.end(id, Ending::Returned, Value::default());
    }

    pub fn ending(&self, id: TaskId) -> Option<(Ending, u16)> {
        let endings: Vec<_> = self.outcomes.iter().filter(|outcome| outcome.id == id.0).collect();
        assert!(endings.len() <= 1, "{id:?} has two outcomes");
        endings.first().map(|outcome| (outcome.ending, outcome.attempts))
    }

    pub fn was_sent(&self, peer: PeerId, message: impl Into<Message>) -> bool {
        self.commands.contains(&Command::Send(peer, message.into()))
    }

    /// The size that it was last asked to have.
    pub fn desired(&self, manager: PeerId) -> u32 {
        let size = self.commands.iter().rev().find_map(|command| match command {
            Command::Send(peer, Message::Scale(scale)) if *peer == manager => Some(scale.workers),
            _ => None,
        });
        size.unwrap_or(0)
    }
}
