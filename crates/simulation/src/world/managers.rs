//! Simulated managers: the real agent, and the worker processes and transfers that it sets going.

use std::time::Duration;

use fastrand::Rng;
use scaler_protocol::{
    Capability, Ending, Join, ManagerReport, Object, ObjectId, Outcome, PeerId, Stance, Task, Value,
};
use scaler_worker_manager::agent::{Agent, Settings, WorkerNumber};

use super::World;
use crate::{
    client::{RUNTIME, SimulatedClient},
    job::{self, Answer, Job},
    machine::{Report, Running, SimulatedMachine, Transfer},
    network::Packet,
    storage::Stored,
};

pub struct SimulatedManager {
    settings: Settings,
    agent: Agent<SimulatedMachine>,
    peer: Option<PeerId>,
    is_draining: bool,
    reported_problem: String,
}

impl SimulatedManager {
    /// The first can run any task.
    pub fn random(index: usize, rng: &mut Rng) -> Self {
        let mut offer = |name: &str, amount| {
            Vec::from_iter((index == 0 || rng.bool()).then(|| Capability { name: name.into(), amount }))
        };
        let join = Join {
            name: format!("m{index}"),
            capabilities: offer("special", -1),
            resources: offer("gpu", 2),
            dynamic: rng.bool(),
            max_workers: rng.u32(1..=3),
            queue_size: rng.u32(1..20),
            ..Join::default()
        };
        Self::new(Settings {
            join,
            runtime: RUNTIME.into(),
            cooldown: Duration::from_millis(rng.u64(..500)),
            task_timeout: None,
            max_tasks_per_worker: (rng.u8(..5) == 0).then(|| rng.u64(1..6)),
            single_use: false,
        })
    }

    fn new(settings: Settings) -> Self {
        let agent = Agent::new(settings.clone(), SimulatedMachine::default());
        Self { settings, agent, peer: None, is_draining: false, reported_problem: String::new() }
    }

    pub fn is_idle(&self) -> bool {
        self.agent.is_idle() && self.agent.machine.cache.is_empty()
    }

    pub fn is_at_rest(&self) -> bool {
        let join = &self.settings.join;
        self.agent.machine.processes.len() == if join.dynamic { 0 } else { join.max_workers as usize }
    }

    pub fn kill_a_worker(&mut self, rng: &mut Rng) {
        rng.choice(self.agent.machine.processes.values_mut()).into_iter().for_each(|process| process.is_doomed = true);
    }

    pub fn drain(&mut self) {
        self.is_draining = true;
        self.agent.drain();
    }

    fn collect_reports(&mut self) {
        for number in self.agent.machine.processes.keys().copied().collect::<Vec<_>>() {
            while let Some(report) = self.agent.machine.processes.get_mut(&number).and_then(|p| p.reports.pop_front()) {
                match report {
                    Report::Ready => self.agent.on_worker_ready(number),
                    Report::Stance(run, stance) => self.agent.on_worker_stance(number, run, stance),
                    Report::Outcome(outcome) => self.agent.on_worker_outcome(number, outcome),
                    Report::Exit => {
                        self.agent.on_worker_exit(number, "died");
                        self.agent.machine.processes.remove(&number);
                    }
                }
            }
        }
    }
}

impl World {
    pub(super) fn restart_manager(&mut self, index: usize, on_purpose: bool) {
        let fresh = SimulatedManager::new(self.managers[index].settings.clone());
        let old = std::mem::replace(&mut self.managers[index], fresh);
        self.network.hang_up(old.peer, on_purpose);
        for process in old.agent.machine.processes.into_values() {
            process.running.and_then(|running| running.nested).into_iter().for_each(|id| self.end_client(id, false));
        }
    }

    pub(super) fn step_manager(&mut self, index: usize) {
        let manager = &mut self.managers[index];
        if manager.is_draining && (manager.agent.is_idle() || self.rng.u8(..) == 0) {
            return self.restart_manager(index, true);
        }
        if self.rng.bool() {
            let number = self.rng.choice(manager.agent.machine.processes.keys()).copied();
            return number.into_iter().for_each(|number| self.step_worker(index, number));
        }
        manager.agent.set_time(self.now);
        // A worker may report at any moment, so the agent can act on news that is already stale.
        if self.rng.u8(..4) > 0 {
            manager.collect_reports();
        }
        if manager.peer.is_none() && self.scheduler.is_some() {
            manager.peer = Some(self.network.connect());
            manager.reported_problem.clear();
            manager.agent.on_connected(Duration::from_micros(self.rng.u64(..3000)));
        } else if self.rng.u8(..3) == 0 {
            self.step_transfer(index);
        } else {
            match self.network.receive(manager.peer) {
                Some(Packet::Message(message)) => manager.agent.on_message(message),
                Some(Packet::End { .. }) => {
                    self.network.hang_up(manager.peer.take(), false);
                    manager.agent.on_disconnected();
                }
                None => {}
            }
        }
        let manager = &mut self.managers[index];
        manager.agent.flush();
        if manager.agent.problem() != manager.reported_problem {
            manager.reported_problem = manager.agent.problem().into();
            let report = ManagerReport { problem: manager.reported_problem.clone(), ..ManagerReport::default() };
            manager.agent.machine.outgoing.push(report.into());
        }
        manager.agent.machine.outgoing.drain(..).for_each(|message| self.network.send_up(manager.peer, message));
    }

    fn step_transfer(&mut self, index: usize) {
        let agent = &mut self.managers[index].agent;
        match agent.machine.transfers.pop_front() {
            Some(Transfer::Fetch(id)) => match self.storage.get(id) {
                Some(bytes) => {
                    agent.machine.cache.entry(id).and_modify(|(_, cached)| *cached = Some(bytes));
                    agent.on_object_fetched(id);
                }
                None => agent.on_object_unavailable(id, None),
            },
            Some(Transfer::Store { id, holder, owner }) => {
                let bytes = agent.machine.read(&Value::Stored(Object { id, size: 0 }));
                self.storage.0.insert(id, Stored { bytes, holder, owner });
                agent.on_result_stored(id, Ok(()));
            }
            None => {}
        }
    }

    fn step_worker(&mut self, index: usize, number: WorkerNumber) {
        let machine = &mut self.managers[index].agent.machine;
        if machine.processes[&number].has_exited {
            return;
        }
        let Some(mut process) = machine.processes.remove(&number) else { return };
        if process.is_doomed && self.rng.bool() || !process.has_started && self.is_hostile && self.rng.u8(..30) == 0 {
            process.has_exited = true;
            process.reports.push_back(Report::Exit);
            process
                .running
                .take()
                .and_then(|running| running.nested)
                .into_iter()
                .for_each(|id| self.end_client(id, false));
        } else if !process.has_started {
            process.has_started = self.rng.u8(..3) == 0;
            process.reports.extend(process.has_started.then_some(Report::Ready));
        } else if let Some(running) = process.running.take() {
            process.running = self.advance(index, running, &mut process.reports);
        } else {
            process.running = process.claim().map(|task| begin(task, machine, &mut self.summary.runs));
        }
        self.managers[index].agent.machine.processes.insert(number, process);
    }

    /// Returns the task unless it has ended.
    fn advance(&mut self, index: usize, mut running: Running, reports: &mut impl Extend<Report>) -> Option<Running> {
        let run = running.task.run;
        match running.nested {
            None if running.job.children > 0 => {
                let mut client = SimulatedClient::new(self.new_id(), Some(&running.task.spec));
                (0..running.job.children).for_each(|_| client.submit(&running.job.child()));
                running.nested = Some(client.id);
                self.clients.insert(client.id, client);
                reports.extend([Report::Stance(
                    run,
                    if self.rng.u8(..4) == 0 { Stance::Parked } else { Stance::Waiting },
                )]);
                return Some(running);
            }
            Some(id) if !self.clients[&id].is_finished() => return Some(running),
            Some(id) => {
                running.answer.sum = running.answer.sum.wrapping_add(self.clients[&id].verify());
                self.end_client(id, true);
                reports.extend([Report::Stance(run, Stance::Working)]);
            }
            None => {}
        }
        let bytes = job::encode(&running.answer);
        let value = if running.job.is_large {
            let object = Object { id: ObjectId { origin: 0, serial: self.new_id().0 }, size: bytes.len() as u64 };
            self.managers[index].agent.machine.cache.insert(object.id, (1, Some(bytes)));
            Value::Stored(object)
        } else {
            bytes[..].into()
        };
        let ending = if running.job.raises { Ending::Raised } else { Ending::Returned };
        let duration_ns = if self.rng.u8(..40) == 0 { 50_000_000 } else { 100_000 };
        reports.extend([Report::Outcome(Outcome { duration_ns, ..Outcome::new(run, ending, value) })]);
        None
    }
}

fn begin(task: Task, machine: &SimulatedMachine, runs: &mut u64) -> Running {
    *runs += 1;
    let job: Job = job::decode(&machine.read(&task.arguments));
    let mut answer =
        Answer { sum: job.number, family: job.family, runs: [(task.id.0, *runs)].into(), mixes_runs: false };
    task.inputs.iter().for_each(|input| answer.absorb(job::decode(&machine.read(&input.value))));
    Running { task, job, answer, nested: None }
}
