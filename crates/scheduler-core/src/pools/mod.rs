//! Pools: the containers that run an app's functions.
//!
//! A container is a resident task, which the scheduler submits as a client of its own. Once the user's code has
//! loaded, it joins as a manager that takes its pool's tasks alone. So placement, amounts, prefetch, retries and the
//! sizing of managers all apply to it as they are.

mod containers;
mod deadlock;
mod report;
mod sizing;

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use scaler_protocol::{
    Blueprint, Capability, Ending, Outcome, PeerId, Sizing, TaskId, app_of, limits::CONTAINERS, printable, stem_of,
};

use crate::{Scheduler, task::TaskKey};

/// Amounts that every manager has without saying so: thousandths of its slots, and places for containers.
const ROOM: &str = "\0room";
const PLACES: &str = "\0places";
const ROOM_PER_SLOT: i64 = 1000;

pub(crate) fn implied_resources(slots: u32) -> [Capability; 2] {
    [(ROOM, i64::from(slots.max(1)) * ROOM_PER_SLOT), (PLACES, CONTAINERS)]
        .map(|(name, amount)| Capability { name: name.into(), amount })
}

pub(crate) fn is_implied(capability: &Capability) -> bool {
    capability.name.starts_with('\0')
}

#[derive(Default)]
pub(crate) struct Pools {
    /// By stem.
    blueprints: BTreeMap<String, Rc<Blueprint>>,
    /// Those with containers, demand or trouble, by key.
    pools: BTreeMap<String, Pool>,
    pool_of_container: BTreeMap<TaskId, String>,
    last_container: u64,
    /// The task that seemed to be deadlocked at the last look, and when to look again.
    suspect: Option<TaskKey>,
    next_deadlock_check: Duration,
}

#[derive(Default)]
struct Pool {
    containers: BTreeMap<TaskId, Container>,
    /// HTTP requests, in flight or held.
    traffic: u32,
    /// The containers that have some of them.
    with_requests: Vec<TaskId>,
    /// How many containers in a row have failed, why the last did, and until when no more start.
    failures: u32,
    problem: String,
    paused_until: Duration,
    /// The last never joined, so none starts until a call or a request needs one.
    failed_to_start: bool,
}

struct Container {
    version: u64,
    /// Its connection, once it has joined.
    peer: Option<PeerId>,
    /// It takes no room, because its pool cannot do without it.
    essential: bool,
    /// It is on its way out, and whether that was its own doing.
    retiring: bool,
    quit: bool,
    /// When it last had work; once it is retiring and has none, it has a while to end.
    last_busy: Duration,
    runs_seen: u64,
    started: Duration,
    serves_http: bool,
}

impl Pools {
    pub fn exist(&self) -> bool {
        !(self.blueprints.is_empty() && self.pools.is_empty())
    }

    fn blueprint(&self, pool: &str) -> Option<&Rc<Blueprint>> {
        self.blueprints.get(stem_of(pool))
    }

    pub fn refusal(&self, id: TaskId, pool: &str) -> Option<Outcome> {
        self.blueprint(pool).is_none().then(|| stopped(id, pool))
    }
}

fn sizing_of(blueprint: &Blueprint, pool: &str) -> Sizing {
    let own = blueprint.resized.get(pool).copied();
    own.unwrap_or_else(|| match blueprint.resized.get(&blueprint.stem).copied().unwrap_or(blueprint.sizing) {
        sizing if pool == blueprint.stem => sizing,
        // Only the pool of the default parameters is kept warm unasked.
        sizing => Sizing { min_containers: 0, buffer_containers: 0, ..sizing },
    })
}

fn stopped(id: TaskId, pool: &str) -> Outcome {
    let text = format!("{} is not running: its app has stopped, or no longer has it", printable(stem_of(pool)));
    Outcome::fault(id, Ending::Refused, &text)
}

impl Scheduler {
    /// Replaces an app's functions. With none, the app stops, and its unfinished calls fail.
    pub fn set_app(&mut self, app: &str, blueprints: Vec<Blueprint>) {
        self.open_own_client();
        let before: Vec<_> = self.pools.blueprints.extract_if(.., |stem, _| app_of(stem) == app).collect();
        self.pools.blueprints.extend(blueprints.into_iter().map(|new| (new.stem.clone(), Rc::new(new))));
        for (stem, old) in before {
            let new = self.pools.blueprints.get(&stem).map(|new| new.version);
            if new.is_none() {
                self.fail_tasks(|spec, _| stem_of(spec.served_by()) == stem, &stopped(TaskId(0), &stem));
            }
            let changed =
                self.pools.pools.iter_mut().filter(|(key, _)| stem_of(key) == stem && new != Some(old.version));
            for (_, pool) in changed {
                (pool.failures, pool.problem, pool.paused_until, pool.failed_to_start) = Default::default();
            }
        }
        // No call that comes after this may reach the old code.
        self.size_pools();
        self.demand_changed = true;
    }

    /// How many HTTP requests a pool has, in flight or held, and which containers have some.
    pub fn set_traffic(&mut self, key: &str, requests: u32, with_requests: Vec<TaskId>) {
        if self.pools.blueprint(key).is_some() || self.pools.pools.contains_key(key) {
            let pool = self.pools.pools.entry(key.into()).or_default();
            (pool.traffic, pool.with_requests) = (requests, with_requests);
            self.demand_changed = true;
        }
    }

    /// Ends the unfinished tasks that match. It looks at every task, so it is for rare events.
    fn fail_tasks(&mut self, matches: impl Fn(&scaler_protocol::Spec, &crate::task::State) -> bool, outcome: &Outcome) {
        let mut doomed = Vec::new();
        for (&client, state) in &self.clients {
            let entries = state.tasks.iter().filter(|(_, entry)| !entry.is_done());
            doomed.extend(
                entries.filter(|(_, e)| matches(&e.group.spec, &e.state)).map(|(task, _)| TaskKey { client, task }),
            );
        }
        doomed.into_iter().for_each(|key| self.finish(key, outcome.clone(), None));
    }
}
