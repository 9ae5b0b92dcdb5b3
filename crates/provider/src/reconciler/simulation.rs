//! A service and a scheduler on a simulated clock, which misbehave as a seed decides.

use std::time::Duration;

use scaler_protocol::ManagerStatus;

use super::{Policy, Reconciler};
use crate::{
    calls::{Call, Instance, Reply, State},
    names::Tag,
};

const STEP: Duration = Duration::from_millis(500);
pub const COOLDOWN: u64 = 30;
pub const STARTUP_TIMEOUT: u64 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Boot {
    #[default]
    Joins,
    StaysQueued(&'static str),
    Hangs,
    Dies,
}

#[derive(Debug)]
pub struct Machine {
    pub name: String,
    pub workers: u32,
    pub boot: Boot,
    pub launched: Duration,
    pub busy: bool,
    pub draining: bool,
    /// Its manager has exited. It costs money until it is terminated.
    pub exited: bool,
    pub ended: bool,
}

pub struct World {
    pub reconciler: Reconciler,
    pub machines: Vec<Machine>,
    pub calls: Vec<Call>,
    pub now: Duration,
    pub boot: Boot,
    /// How long a launch is absent from lists.
    pub list_lag: Duration,
    /// The answer to every launch.
    pub refusal: Option<&'static str>,
    /// Of a hundred calls, how many fail. Half of those take effect all the same.
    pub failure_percent: u8,
    pub loses_launch_replies: bool,
    pub is_idempotent: bool,
    pub scheduler_is_up: bool,
    pub random: fastrand::Rng,
    policy: Policy,
    desired: u32,
    reply: Option<Reply>,
}

impl World {
    /// Each launch runs four workers.
    pub fn new(max_workers: u32, seed: u64) -> Self {
        let policy = Policy {
            tag: Tag::new("grid", &"tcp://head:1".parse().unwrap(), ""),
            max_workers,
            max_launches: u32::MAX,
            cooldown: Duration::from_secs(COOLDOWN),
            startup_timeout: Duration::from_secs(STARTUP_TIMEOUT),
            poll_interval: Duration::from_secs(2),
        };
        let mut world = Self {
            reconciler: Reconciler::new(policy.clone(), seed),
            machines: Vec::new(),
            calls: Vec::new(),
            now: Duration::ZERO,
            boot: Boot::Joins,
            list_lag: Duration::ZERO,
            refusal: None,
            failure_percent: 0,
            loses_launch_replies: false,
            is_idempotent: true,
            scheduler_is_up: false,
            random: fastrand::Rng::with_seed(seed),
            policy,
            desired: 0,
            reply: None,
        };
        world.set_scheduler(true);
        world
    }

    pub fn want(&mut self, workers: u32) {
        self.desired = workers.min(self.policy.max_workers);
        if self.scheduler_is_up {
            self.reconciler.handle_scale(self.desired);
        }
    }

    pub fn set_scheduler(&mut self, is_up: bool) {
        self.scheduler_is_up = is_up;
        if is_up {
            self.reconciler.handle_connected();
            self.want(self.desired);
        } else {
            self.reconciler.handle_disconnected();
        }
    }

    pub fn restart_reconciler(&mut self) {
        (self.reconciler, self.reply) = (Reconciler::new(self.policy.clone(), self.random.u64(..)), None);
        self.reconciler.set_time(self.now);
        self.set_scheduler(self.scheduler_is_up);
    }

    /// The size of each machine that costs money.
    pub fn sizes(&self) -> Vec<u32> {
        self.machines.iter().filter(|machine| !machine.ended).map(|machine| machine.workers).collect()
    }

    pub fn connected(&self) -> impl Iterator<Item = &Machine> {
        let has_booted = |machine: &Machine| machine.boot == Boot::Joins && self.now >= machine.launched + STEP * 6;
        self.machines.iter().filter(move |machine| has_booted(machine) && !machine.ended && !machine.exited)
    }

    pub fn launch_calls(&self) -> usize {
        self.calls.iter().filter(|call| matches!(call, Call::Launch { .. })).count()
    }

    pub fn run(&mut self, seconds: u64) {
        (0..seconds * 2).for_each(|_| self.step());
    }

    fn step(&mut self) {
        self.now += STEP;
        self.reconciler.set_time(self.now);
        for machine in &mut self.machines {
            machine.exited |= machine.draining && !machine.busy;
            machine.ended |= machine.boot == Boot::Dies;
        }
        self.reply.take().into_iter().for_each(|reply| self.reconciler.handle_reply(reply));
        if self.scheduler_is_up {
            let status = |machine: &Machine| ManagerStatus {
                name: machine.name.clone(),
                slots: if machine.draining { 0 } else { machine.workers },
                assigned: machine.busy.into(),
                draining: machine.draining,
                ..ManagerStatus::default()
            };
            self.reconciler.handle_launched(&Vec::from_iter(self.connected().map(status)));
        }
        self.reply = self.reconciler.poll_call().map(|call| self.answer(call));
        for name in self.reconciler.poll_retirements().into_iter().filter(|_| self.scheduler_is_up) {
            self.machines.iter_mut().filter(|machine| machine.name == name).for_each(|one| one.draining = true);
        }
    }

    fn answer(&mut self, call: Call) -> Reply {
        self.calls.push(call.clone());
        let is_lost = self.loses_launch_replies && matches!(call, Call::Launch { .. });
        let fails = self.random.u8(..100) < self.failure_percent;
        let reply = (!fails || self.random.bool()).then(|| self.perform(call));
        reply.filter(|_| !fails && !is_lost).unwrap_or(Reply::Failed { error: "timed out".into() })
    }

    fn perform(&mut self, call: Call) -> Reply {
        match call {
            Call::List => {
                let shown = self.machines.iter().enumerate().filter(|(_, m)| self.now >= m.launched + self.list_lag);
                Reply::Listed { instances: shown.map(instance).collect(), workers_per_launch: 4 }
            }
            Call::Launch { name, workers } => {
                if let Some(error) = self.refusal {
                    return Reply::Refused { error: error.into() };
                }
                let earlier = self.machines.iter().position(|machine| self.is_idempotent && machine.name == name);
                let index = earlier.unwrap_or_else(|| {
                    let (boot, launched, no) = (self.boot, self.now, false);
                    let machine =
                        Machine { name, workers, boot, launched, busy: no, draining: no, exited: no, ended: no };
                    self.machines.push(machine);
                    self.machines.len() - 1
                });
                Reply::Launched { id: index.to_string() }
            }
            Call::Terminate { ids } => {
                ids.iter().for_each(|id| self.machines[id.parse::<usize>().unwrap()].ended = true);
                Reply::Done
            }
            Call::Close => Reply::Done,
        }
    }
}

fn instance((index, machine): (usize, &Machine)) -> Instance {
    let (state, reason) = match machine.boot {
        Boot::Dies => (State::Ended, "no such image"),
        _ if machine.ended => (State::Ended, ""),
        Boot::StaysQueued(reason) => (State::Queued, reason),
        Boot::Joins | Boot::Hangs => (State::Running, ""),
    };
    Instance { id: index.to_string(), name: machine.name.clone(), state, reason: reason.into() }
}
