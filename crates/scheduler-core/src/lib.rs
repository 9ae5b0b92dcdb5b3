//! The scheduler as a deterministic state machine: events and the time go in, [`Command`]s come out.
//!
//! A driver calls [`Scheduler::set_time`], hands over all that has arrived, then calls [`Scheduler::flush`] once.

mod clients;
mod dispatch;
mod explain;
mod fleet;
mod invariants;
mod launches;
mod lifecycle;
mod manager;
mod managers;
mod orphans;
mod pools;
mod ready;
mod scaling;
mod statistics;
mod status;
mod task;

use std::{collections::BTreeSet, time::Duration};

use rustc_hash::FxHashMap;
use scaler_protocol::{ClientId, Free, Message, ObjectId, PeerId, RunId, ScalingPolicy, Shutdown, TaskId, Value};

use crate::{
    clients::Client,
    fleet::Fleet,
    orphans::Orphans,
    pools::Pools,
    ready::Ready,
    statistics::Statistics,
    task::{TaskKey, Tenants},
};

/// How often slow duties run: balancing, warnings and clean-up. No task waits for them.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(250);

/// What the operator chose.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Random, and new at each start. Run ids count up from it, so that no earlier scheduler's can be mistaken.
    pub instance: ClientId,
    pub storage_address: String,
    pub object_retention: Duration,
    pub protected: bool,
    /// How many tasks may wait once every worker's queue is full.
    pub max_waiting: Option<u64>,
    pub rebalance: bool,
    pub scaling: ScalingPolicy,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            instance: ClientId(1),
            storage_address: String::new(),
            object_retention: Duration::from_secs(60),
            protected: false,
            max_waiting: None,
            rebalance: true,
            scaling: ScalingPolicy::default(),
        }
    }
}

/// What the driver must do, in order.
#[derive(Debug, PartialEq)]
pub enum Command {
    Send(PeerId, Message),
    ToStorage(Message),
    /// Close this connection, which the core has already forgotten.
    Dismiss(PeerId, &'static str),
    /// An event for the operator.
    Log(String),
    /// This pool has no container, and cannot start one.
    PoolFailed(String),
    /// Whether this container of this pool is to be given HTTP requests.
    Serving(String, TaskId, bool),
    /// A client has shut the cluster down.
    Stop,
}

/// The whole state of a scheduler.
pub struct Scheduler {
    settings: Settings,
    now: Duration,
    clients: FxHashMap<ClientId, Client>,
    client_by_peer: FxHashMap<PeerId, ClientId>,
    tenants: Tenants,
    spawner: Option<ClientId>,
    ready: Ready,
    /// The tasks that are to be tried again, and when.
    delayed: BTreeSet<(Duration, TaskKey)>,
    pools: Pools,
    fleet: Fleet,
    orphans: Orphans,
    /// How many finished tasks hold each stored result.
    objects: FxHashMap<ObjectId, u32>,
    statistics: Statistics,
    next_run: RunId,
    next_housekeeping: Duration,
    next_scaling: Duration,
    /// Whether demand may have changed since dynamic managers were last sized.
    demand_changed: bool,
    commands: Vec<Command>,
    clients_with_outcomes: Vec<ClientId>,
    unwanted_objects: Vec<ObjectId>,
}

impl Scheduler {
    pub fn new(settings: Settings) -> Self {
        Self {
            next_run: RunId(settings.instance.0),
            settings,
            now: Duration::ZERO,
            clients: FxHashMap::default(),
            client_by_peer: FxHashMap::default(),
            tenants: Tenants::default(),
            spawner: None,
            ready: Ready::default(),
            delayed: BTreeSet::new(),
            pools: Pools::default(),
            fleet: Fleet::default(),
            orphans: Orphans::default(),
            objects: FxHashMap::default(),
            statistics: Statistics::default(),
            next_housekeeping: HOUSEKEEPING_INTERVAL,
            next_scaling: Duration::ZERO,
            demand_changed: false,
            commands: Vec::new(),
            clients_with_outcomes: Vec::new(),
            unwanted_objects: Vec::new(),
        }
    }

    /// The time since the scheduler started.
    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// When `flush` should be called even if nothing arrives.
    pub fn deadline(&self) -> Duration {
        let scaling = self.has_anything_to_scale().then_some(self.next_scaling);
        let retry = self.delayed.first().map(|(due, _)| *due);
        scaling.into_iter().chain(retry).fold(self.next_housekeeping, Duration::min)
    }

    pub fn on_message(&mut self, peer: PeerId, message: Message) {
        self.demand_changed = true;
        let understood = if let Some(&client) = self.client_by_peer.get(&peer) {
            self.on_client_message(client, message)
        } else if self.fleet.get(peer).is_some() {
            self.on_manager_message(peer, message)
        } else {
            match message {
                Message::Open(open) => self.on_open(peer, open.client),
                Message::Join(join) => self.on_join(peer, *join),
                _ => return self.commands.push(Command::Dismiss(peer, "the first message must be Open or Join")),
            }
            true
        };
        if !understood {
            self.on_departure(peer, false);
            self.commands.push(Command::Dismiss(peer, "it sent a message that is not for its role"));
        }
    }

    /// A connection has ended: on purpose if the peer said goodbye.
    pub fn on_departure(&mut self, peer: PeerId, on_purpose: bool) {
        self.demand_changed = true;
        match self.client_by_peer.get(&peer) {
            Some(&client) => self.drop_client(client, on_purpose),
            None => self.drop_manager(peer, on_purpose),
        }
    }

    /// Places what can be placed, and returns all that is to be done: one batch of tasks or outcomes for each peer.
    pub fn flush(&mut self) -> Vec<Command> {
        if self.now >= self.next_housekeeping {
            self.next_housekeeping = self.now + HOUSEKEEPING_INTERVAL;
            self.expire_orphans();
            self.rebalance();
            self.warn_of_unplaceable_tasks();
            self.report_launches();
            self.tenants.prune();
            self.demand_changed |= self.pools.exist();
        }
        self.requeue_delayed();
        self.dispatch();
        if self.has_anything_to_scale() && self.now >= self.next_scaling {
            self.scale();
        }
        self.flush_outcomes();
        if !self.unwanted_objects.is_empty() {
            self.commands.push(Command::ToStorage(Free { ids: std::mem::take(&mut self.unwanted_objects) }.into()));
        }
        std::mem::take(&mut self.commands)
    }

    fn send(&mut self, peer: PeerId, message: impl Into<Message>) {
        self.commands.push(Command::Send(peer, message.into()));
    }

    /// Frees a result that no task ever came to hold.
    fn discard(&mut self, value: &Value) {
        self.unwanted_objects.extend(value.object().map(|object| object.id));
    }

    fn on_shutdown(&mut self, asker: PeerId) {
        if self.settings.protected {
            return self.send(asker, Shutdown { refused: true });
        }
        self.shut_down();
    }

    /// Tells every peer that the cluster is ending for good, so that none waits for it to return.
    pub fn shut_down(&mut self) {
        let peers: Vec<_> = self.client_by_peer.keys().copied().chain(self.fleet.peers()).collect();
        for peer in peers {
            self.send(peer, Shutdown { refused: false });
        }
        self.commands.push(Command::Stop);
    }
}
