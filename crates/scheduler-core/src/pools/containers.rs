//! A container's life: its launch, its joining, its retirement and its end.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use scaler_protocol::{
    Blueprint, Capability, Capacity, Ending, Outcome, PeerId, Retire, RunId, Spec, Task, TaskId, Value, printable,
    stem_of,
};

use super::{Container, PLACES, ROOM};
use crate::{
    Command, Scheduler,
    manager::Manager,
    task::{State, TaskKey},
};

/// The connection of the scheduler's own client, which no server has.
const OWN_PEER: PeerId = PeerId(u64::MAX);
/// A container that ends by itself sooner than this is not replaced at once, unless it has had calls.
const SETTLED: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LAST_PAUSE: Duration = Duration::from_secs(30);

impl Scheduler {
    pub(super) fn open_own_client(&mut self) {
        if !self.clients.contains_key(&self.settings.instance) {
            self.on_open(OWN_PEER, self.settings.instance);
            self.commands.pop();
            // No container of an earlier scheduler may be taken for one of this one's.
            self.pools.last_container = (self.settings.instance.0 >> 17 | 1) << 16;
        }
    }

    pub(super) fn launch_key(&self, task: TaskId) -> TaskKey {
        TaskKey { client: self.settings.instance, task }
    }

    /// The manager that a container's process is on, and its run there.
    pub(super) fn host_of(&self, id: TaskId) -> Option<(PeerId, RunId)> {
        match self.entry(self.launch_key(id))?.state {
            State::Assigned(peer, run) => Some((peer, run)),
            _ => None,
        }
    }

    pub(super) fn manager_of(&self, container: &Container) -> Option<&Manager> {
        self.fleet.get(container.peer?)
    }

    pub(super) fn launch(&mut self, pool: &str, blueprint: &Blueprint, essential: bool, depth: u16) {
        let spec = Arc::new(self.launch_spec(pool, blueprint, essential, depth));
        self.pools.last_container += 1;
        let (id, now) = (TaskId(self.pools.last_container), self.now);
        let version = blueprint.version;
        let container = Container {
            version,
            peer: None,
            essential,
            retiring: false,
            quit: false,
            last_busy: now,
            runs_seen: 0,
            started: now,
            serves_http: blueprint.overlaps,
        };
        self.pools.pools.entry(pool.into()).or_default().containers.insert(id, container);
        self.pools.pool_of_container.insert(id, pool.into());
        let group = self.new_group(&spec);
        self.submit(self.settings.instance, Task::new(id, spec, Value::default()), group);
    }

    /// With the first of the blueprint's needs that is free now, or else that some manager has.
    pub(super) fn launch_spec(&self, pool: &str, blueprint: &Blueprint, essential: bool, depth: u16) -> Spec {
        let spec = |needs: &BTreeMap<String, i64>| {
            let implied = [(PLACES, 1), (ROOM, if essential { 0 } else { blueprint.room.into() })];
            let needs = needs.iter().map(|(name, amount)| (&**name, *amount)).chain(implied);
            Spec {
                client: self.settings.instance,
                tenant: self.settings.instance,
                name: blueprint.stem.clone(),
                function: blueprint.launcher[..].into(),
                runtime: blueprint.runtime.clone(),
                capabilities: needs.map(|(name, amount)| Capability { name: name.into(), amount }).collect(),
                // Its pool's calls wait for it, so it does not wait behind other work.
                priority: if essential { i32::MAX } else { 0 },
                depth,
                pool: pool.into(),
                resident: true,
                ..Spec::default()
            }
        };
        let lack = |spec: &Spec| {
            let able = self.fleet.hosts().filter(|(_, manager)| manager.could_ever_run(spec));
            able.map(|(_, manager)| u8::from(manager.amounts_allow(spec) == Some(0))).min().unwrap_or(u8::MAX)
        };
        blueprint.needs.iter().map(spec).min_by_key(lack).unwrap_or_else(|| spec(&BTreeMap::new()))
    }

    pub(crate) fn on_container_joined(&mut self, peer: PeerId) {
        let Some(join) = self.fleet.get(peer).filter(|manager| manager.is_container()).map(|m| &m.join) else { return };
        let version = self.pools.blueprint(&join.pool).map(|blueprint| blueprint.version);
        let pool = self.pools.pools.get_mut(&join.pool);
        let found = pool.and_then(|pool| {
            Some((pool.containers.get_mut(&join.container)?, (&mut pool.problem, &mut pool.failed_to_start)))
        });
        match found.filter(|(container, _)| container.peer.is_none()) {
            Some((container, (problem, failed_to_start)))
                if !container.retiring && Some(container.version) == version =>
            {
                (container.peer, container.last_busy) = (Some(peer), self.now);
                (*problem, *failed_to_start) = Default::default();
                self.commands
                    .extend(container.serves_http.then(|| Command::Serving(join.pool.clone(), join.container, true)));
            }
            found => {
                found.into_iter().for_each(|(container, _)| (container.peer, container.retiring) = (Some(peer), true));
                self.dismiss_container(peer);
            }
        }
    }

    /// It finishes its calls and ends. One that has yet to join is stopped as it is.
    pub(super) fn retire(&mut self, id: TaskId) {
        let pool = self.pools.pool_of_container.get(&id).and_then(|key| self.pools.pools.get_mut(key));
        let Some(container) = pool.and_then(|pool| pool.containers.get_mut(&id)).filter(|c| !c.retiring) else {
            return;
        };
        (container.retiring, container.last_busy) = (true, self.now);
        self.commands.extend(
            container.serves_http.then(|| Command::Serving(self.pools.pool_of_container[&id].clone(), id, false)),
        );
        match container.peer {
            Some(peer) => self.dismiss_container(peer),
            None => self.kill_container(id),
        }
    }

    pub(super) fn kill_container(&mut self, id: TaskId) {
        self.finish(self.launch_key(id), Outcome::cancelled(id), None);
    }

    fn dismiss_container(&mut self, peer: PeerId) {
        self.fleet.set_capacity(peer, Capacity { slots: 0, prefetch: 0, draining: true });
        self.send(peer, Retire { name: String::new() });
    }

    pub(crate) fn take_container_outcomes(&mut self) {
        let own = self.clients.get_mut(&self.settings.instance);
        for outcome in own.map(|own| std::mem::take(&mut own.outcomes)).unwrap_or_default() {
            let id = TaskId(outcome.id);
            self.on_container_ended(id, &outcome);
            self.release(self.launch_key(id));
            self.demand_changed = true;
        }
        self.commands.retain(|command| !matches!(command, Command::Send(OWN_PEER, _)));
    }

    fn on_container_ended(&mut self, id: TaskId, outcome: &Outcome) {
        let Some(key) = self.pools.pool_of_container.remove(&id) else { return };
        let blueprint = self.pools.blueprint(&key).cloned();
        let Some(pool) = self.pools.pools.get_mut(&key) else { return };
        let Some(container) = pool.containers.remove(&id) else { return };
        self.commands.extend(container.serves_http.then(|| Command::Serving(key.clone(), id, false)));
        let is_current = blueprint.as_ref().is_some_and(|blueprint| blueprint.version == container.version);
        // A container that was lost with its machine says nothing of the next.
        if container.retiring && !container.quit || !is_current || outcome.ending == Ending::ManagerLost {
            return container.peer.into_iter().for_each(|peer| self.dismiss_container(peer));
        }
        let is_perpetual = blueprint.is_some_and(|blueprint| blueprint.perpetual);
        pool.failed_to_start = container.peer.is_none() && !is_perpetual;
        let has_worked = container.runs_seen > 0
            || !is_perpetual && outcome.ending == Ending::Returned
            || self.now >= container.started + SETTLED;
        if container.peer.is_some() && has_worked {
            pool.failures = 0;
        } else {
            pool.paused_until = self.now + FIRST_PAUSE.saturating_mul(1 << pool.failures.min(16)).min(LAST_PAUSE);
            pool.failures += 1;
        }
        if outcome.ending == Ending::Returned {
            return;
        }
        let cause = outcome.text().trim_end().rsplit('\n').next().unwrap_or_default().to_owned();
        let is_alone = pool.containers.values().all(|other| other.peer.is_none() || other.retiring);
        pool.problem.clone_from(&cause);
        if container.peer.is_none() && is_alone {
            pool.traffic = 0;
        }
        self.statistics.record(self.now, stem_of(&key), "a container".into(), outcome);
        self.note(format!("a container of {} failed: {}", printable(stem_of(&key)), printable(&cause)));
        if container.peer.is_none() && is_alone {
            self.commands.push(Command::PoolFailed(key.clone()));
            let failure = Outcome { attempts: 0, duration_ns: 0, ..outcome.clone() };
            self.fail_tasks(|spec, state| spec.served_by() == key && matches!(state, State::Ready), &failure);
        }
    }
}
