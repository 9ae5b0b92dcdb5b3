//! The whole simulated cluster: what happens next, what goes wrong, and what must hold at the end.

mod managers;

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use scaler_protocol::{ClientId, ScalingPolicy, WaterfallRule};
use scaler_scheduler_core::{Command, Scheduler, Settings};

use self::managers::SimulatedManager;
use crate::{
    Summary,
    client::SimulatedClient,
    network::{Network, Packet},
    storage::Storage,
};

/// With no faults, this many steps is a hang.
const PATIENCE_STEPS: u64 = 400_000;
/// A client tries only so often for lost objects, and a long absence loses them too.
const STORAGE_LOSSES: u32 = 3;

pub struct World {
    rng: Rng,
    now: Duration,
    settings: Settings,
    /// With the time at which it started.
    scheduler: Option<(Scheduler, Duration)>,
    network: Network,
    storage: Storage,
    managers: Vec<SimulatedManager>,
    clients: BTreeMap<ClientId, SimulatedClient>,
    last_id: u64,
    is_hostile: bool,
    storage_losses: u32,
    summary: Summary,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let count = rng.usize(1..=3);
        let rule = |index| WaterfallRule { priority: index as i32, manager: format!("m{index}"), max_workers: Some(2) };
        let scaling = match rng.u8(..4) {
            0 => ScalingPolicy::FixedElastic,
            1 => ScalingPolicy::Waterfall((0..count).map(rule).collect()),
            _ => ScalingPolicy::Vanilla,
        };
        let mut world = Self {
            managers: (0..count).map(|index| SimulatedManager::random(index, &mut rng)).collect(),
            settings: Settings { scaling, rebalance: rng.u8(..5) > 0, ..Settings::default() },
            rng,
            now: Duration::ZERO,
            scheduler: None,
            network: Network::default(),
            storage: Storage::default(),
            clients: BTreeMap::new(),
            last_id: 0,
            is_hostile: true,
            storage_losses: 0,
            summary: Summary::default(),
        };
        for _ in 0..world.rng.u8(1..=2) {
            let id = world.new_id();
            world.clients.insert(id, SimulatedClient::new(id, None));
        }
        world
    }

    fn new_id(&mut self) -> ClientId {
        self.last_id += 1;
        ClientId(self.last_id << 32)
    }

    pub fn run(mut self) -> Summary {
        let (steps, calm) = (self.rng.u32(300..3000), self.rng.u32(30..600));
        for _ in 0..steps {
            if self.rng.u32(..calm) == 0 {
                self.fault();
            }
            let roots = self.clients.values_mut().filter(|client| !client.is_nested());
            for client in roots.filter(|client| client.submitted() < 60) {
                if self.rng.u8(..50) == 0 {
                    (0..self.rng.u8(1..4)).for_each(|_| client.act(&mut self.rng));
                }
            }
            self.step();
        }
        self.is_hostile = false;
        self.settle("a task never ends", |world| world.clients.values().all(SimulatedClient::is_finished));
        self.settle("a task, a slot or a pin has leaked", |world| {
            world.scheduler.as_ref().is_some_and(|(scheduler, _)| scheduler.is_empty())
                && world.managers.iter().all(SimulatedManager::is_idle)
                && !world.clients.values().any(SimulatedClient::is_nested)
        });
        for id in self.clients.keys().copied().collect::<Vec<_>>() {
            self.clients[&id].verify();
            self.end_client(id, true);
        }
        let never_shrinks = self.settings.scaling == ScalingPolicy::FixedElastic;
        self.settle("an object or a worker has leaked", |world| {
            world.storage.0.is_empty() && (never_shrinks || world.managers.iter().all(SimulatedManager::is_at_rest))
        });
        self.summary
    }

    fn settle(&mut self, complaint: &str, is_settled: impl Fn(&Self) -> bool) {
        let end = self.summary.steps + PATIENCE_STEPS;
        while !is_settled(self) {
            assert!(self.summary.steps < end, "{complaint}: {:#?}", self.scheduler.as_ref().map(|(s, _)| s.status()));
            self.step();
        }
    }

    fn step(&mut self) {
        self.summary.steps += 1;
        self.now += Duration::from_micros(if self.rng.u8(..) == 0 { 100_000 } else { self.rng.u64(..300) });
        match self.rng.u8(..10) {
            0 | 1 => self.step_scheduler(),
            2..=4 => {
                let Some(client) = self.rng.choice(self.clients.values_mut()) else { return };
                client.step(&mut self.rng, &mut self.network, &mut self.storage, self.scheduler.is_some());
            }
            _ => {
                let index = self.rng.usize(..self.managers.len());
                self.step_manager(index);
            }
        }
    }

    fn step_scheduler(&mut self) {
        let Some((scheduler, started)) = &mut self.scheduler else {
            if self.rng.u8(..20) == 0 {
                self.settings.instance = self.new_id();
                self.scheduler = Some((Scheduler::new(self.settings.clone()), self.now));
            }
            return;
        };
        scheduler.set_time(self.now - *started);
        let mut ended = Vec::new();
        for (peer, pipe) in &mut self.network.to_scheduler {
            for _ in 0..self.rng.u8(..3) {
                match pipe.packets.pop_front() {
                    Some(Packet::Message(message)) => scheduler.on_message(*peer, message),
                    Some(Packet::End { on_purpose }) => {
                        scheduler.on_departure(*peer, on_purpose);
                        ended.push(*peer);
                    }
                    None => {}
                }
            }
        }
        ended.into_iter().for_each(|peer| self.network.dismiss(peer));
        if self.rng.u8(..50) == 0 {
            let instance = self.settings.instance;
            scheduler.on_storage_owners(&self.storage.owners(instance));
            self.storage.0.retain(|_, stored| stored.holder == instance || self.clients.contains_key(&stored.holder));
        }
        for command in scheduler.flush() {
            match command {
                Command::Send(peer, message) => {
                    self.network.to_peer.get_mut(&peer).into_iter().for_each(|pipe| pipe.send(message.clone()));
                }
                Command::ToStorage(message) => self.storage.on_message(&message),
                Command::Dismiss(peer, _) => self.network.dismiss(peer),
                Command::Log(_) | Command::PoolFailed(_) | Command::Serving(..) | Command::Stop => {}
            }
        }
        scheduler.check_invariants();
    }

    fn end_client(&mut self, id: ClientId, on_purpose: bool) {
        if let Some(client) = self.clients.remove(&id) {
            self.summary.tasks += client.submitted();
            self.network.hang_up(client.peer, on_purpose);
        }
    }

    fn fault(&mut self) {
        self.summary.faults += 1;
        let manager = self.rng.usize(..self.managers.len());
        match self.rng.u8(..16) {
            0..=4 => {
                let peer = self.rng.choice(self.network.to_peer.keys()).copied();
                peer.into_iter().for_each(|peer| self.network.cut(peer, &mut self.rng));
            }
            5..=7 => self.managers[manager].kill_a_worker(&mut self.rng),
            8 | 9 => self.restart_manager(manager, false),
            10 => self.managers[manager].drain(),
            11 | 12 => {
                self.scheduler = None;
                for peer in self.network.to_peer.keys().copied().collect::<Vec<_>>() {
                    self.network.cut(peer, &mut self.rng);
                }
                self.network.to_scheduler.clear();
            }
            13 | 14 if self.storage_losses < STORAGE_LOSSES => {
                self.storage_losses += 1;
                self.storage.0.clear();
                // A client does not always notice.
                if self.rng.bool() {
                    self.clients.values_mut().for_each(|client| client.ledger.on_storage_interrupted());
                }
            }
            _ => {
                let roots: Vec<_> = self.clients.values().filter(|c| !c.is_nested()).map(|client| client.id).collect();
                if let [_, second] = roots[..] {
                    self.end_client(second, false);
                }
            }
        }
    }
}
