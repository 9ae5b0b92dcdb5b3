//! Sizes each pool: a container for each input that could be running, within its bounds and the cluster's room.

use std::{collections::BTreeMap, time::Duration};

use scaler_protocol::{Blueprint, Sizing, Stance, TaskId};

use super::{Container, Pool, ROOM_PER_SLOT, sizing_of};
use crate::{Scheduler, manager::Manager};

/// How long a retiring container with no calls and no requests has for its exit hooks.
const EXIT_GRACE: Duration = Duration::from_secs(60);
const QUITTING: Duration = Duration::from_secs(1);
/// How long a container must have been idle to lose its place to other work.
const YIELDING_IDLENESS: Duration = Duration::from_millis(100);

/// A pool's ready tasks.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub tasks: u64,
    pub depth: u16,
}

/// The depth that a task must exceed for this container's calls to be waiting for it, if all of its slots are waiting.
pub(super) fn blocked_at(manager: &Manager) -> Option<i32> {
    let waiting = manager.runs.values().filter(|run| run.stance != Stance::Working);
    let depths: Vec<_> =
        waiting.map(|run| if run.stance == Stance::Waiting { run.group.spec.depth.into() } else { -1 }).collect();
    depths.iter().copied().max().filter(|_| depths.len() >= manager.capacity.slots as usize)
}

impl Scheduler {
    pub(super) fn backlogs(&self) -> BTreeMap<String, Backlog> {
        let mut backlogs = BTreeMap::<_, Backlog>::new();
        for (_, lane) in self.ready.lanes().filter(|(t, lane)| !t.is_paused() && !lane.spec.served_by().is_empty()) {
            let backlog = backlogs.entry(lane.spec.pool.clone()).or_default();
            *backlog = Backlog { tasks: backlog.tasks + lane.len, depth: backlog.depth.max(lane.spec.depth) };
        }
        backlogs
    }

    pub(crate) fn size_pools(&mut self) {
        self.take_container_outcomes();
        let backlogs = self.backlogs();
        let warm = self.pools.blueprints.values().flat_map(|blueprint| {
            let keys = blueprint.resized.keys().chain([&blueprint.stem]);
            keys.filter(|key| blueprint.has_plain_pool || **key != blueprint.stem)
        });
        for key in warm.chain(backlogs.keys()) {
            if !self.pools.pools.contains_key(key) {
                self.pools.pools.insert(key.clone(), Pool::default());
            }
        }
        let slots: u64 = self.fleet.hosts().map(|(_, manager)| u64::from(self.worker_limit(manager))).sum();
        for key in self.pools.pools.keys().cloned().collect::<Vec<_>>() {
            self.watch_containers(&key);
            if let Some(blueprint) = self.pools.blueprint(&key).cloned() {
                self.size_pool(&key, &blueprint, backlogs.get(&key).copied().unwrap_or_default(), slots);
            }
        }
        let blueprints = &self.pools.blueprints;
        self.pools.pools.retain(|key, pool| {
            let is_of_interest = pool.traffic > 0 || pool.paused_until > self.now || blueprints.contains_key(key);
            !pool.containers.is_empty() || is_of_interest && blueprints.contains_key(scaler_protocol::stem_of(key))
        });
        self.make_room();
        self.break_deadlock(&backlogs);
    }

    /// Notes which containers have worked, and retires those that have no future.
    fn watch_containers(&mut self, key: &str) {
        let current = self.pools.blueprint(key).map(|blueprint| (blueprint.version, blueprint.overlaps));
        let ids: Vec<_> = self.pools.pools[key].containers.keys().copied().collect();
        for id in ids {
            let host = self.host_of(id);
            let is_evicted = host.and_then(|(peer, _)| self.fleet.get(peer)).is_some_and(|host| host.capacity.draining);
            let has_requests = self.pools.pools[key].with_requests.contains(&id);
            let Some(container) = self.pools.pools.get_mut(key).and_then(|pool| pool.containers.get_mut(&id)) else {
                continue;
            };
            let manager = container.peer.and_then(|peer| self.fleet.get(peer));
            if let Some(manager) = manager.filter(|m| !m.runs.is_empty() || m.runs_given != container.runs_seen) {
                (container.last_busy, container.runs_seen) = (self.now, manager.runs_given);
            }
            if container.retiring && has_requests {
                container.last_busy = self.now;
            }
            let is_leaving = container.peer.is_some() && manager.is_none_or(|manager| manager.capacity.draining);
            container.quit |= is_leaving && !container.retiring;
            let is_overdue = container.retiring && self.now >= container.last_busy + EXIT_GRACE;
            let has_lost_host = container.peer.is_some() && host.is_none();
            let stays = current.is_some_and(|(version, overlaps)| {
                version == container.version || overlaps && container.peer.is_some()
            });
            let stance = if manager.and_then(blocked_at).is_some() { Stance::Waiting } else { Stance::Working };
            if let Some((manager, run)) = host.and_then(|(peer, run)| Some((self.fleet.get_mut(peer)?, run))) {
                manager.set_stance(run, stance);
            }
            if is_overdue || has_lost_host {
                self.kill_container(id);
            } else if !stays || is_evicted || is_leaving {
                self.retire(id);
            }
        }
    }

    fn size_pool(&mut self, key: &str, blueprint: &Blueprint, backlog: Backlog, slots: u64) {
        let (pool, sizing) = (&self.pools.pools[key], sizing_of(blueprint, key));
        let staying = || pool.containers.iter().filter(|(_, container)| !container.retiring);
        let (current, outdated): (Vec<_>, Vec<_>) = staying().partition(|(_, c)| c.version == blueprint.version);
        let managers = || staying().filter_map(|(_, container)| self.manager_of(container));
        let blocked: Vec<_> = managers().filter_map(blocked_at).collect();
        let inputs = backlog.tasks + managers().map(|manager| manager.runs.len() as u64).sum::<u64>();
        let for_traffic = match blueprint.target_cpu {
            0.0 => u64::from(pool.traffic).div_ceil(blueprint.target_inputs.max(1).into()),
            target => (managers().map(|m| m.report.usage.cpu_percent).sum::<f32>() / 100.0 / target).ceil() as u64,
        };
        let busy = inputs.div_ceil(blueprint.target_inputs.max(1).into()) + for_traffic;
        let floor = u64::from(sizing.min_containers).max((!outdated.is_empty()).into());
        let fitting = (slots * ROOM_PER_SLOT as u64 / u64::from(blueprint.room.max(1))).max(1) + blocked.len() as u64;
        let most = sizing.max_containers.map_or(u64::MAX, u64::from);
        let wanted = (busy.min(fitting) + u64::from(sizing.buffer_containers)).max(floor).min(most) as usize;

        // Calls that all of the containers are waiting for get another at once.
        let serving = current.iter().filter(|(_, container)| container.peer.is_some()).count();
        let placed =
            current.iter().filter(|(id, container)| container.essential || self.host_of(**id).is_some()).count();
        let is_stuck =
            backlog.tasks > 0 && blocked.len() == placed && blocked.iter().all(|at| *at < backlog.depth.into());
        let essentials =
            (floor.max(1) as usize + sizing.buffer_containers as usize).saturating_sub(placed).max(is_stuck.into());
        let is_unasked = busy == 0 && pool.failed_to_start;
        let has_caller = inputs + u64::from(pool.traffic) > 0 && current.is_empty() && !blueprint.perpetual;
        // How a container ends decides how long its successor waits.
        let is_ending = |container: &Container| container.quit && self.now < container.last_busy + QUITTING;
        let awaits_end = blueprint.perpetual && pool.containers.values().any(is_ending);
        let may_start = has_caller || !is_unasked && !awaits_end && self.now >= pool.paused_until;
        let present = if blueprint.overlaps { current.len() } else { pool.containers.len() };
        let allowed = if may_start { most.saturating_sub(present as u64) as usize } else { 0 };

        let unplaced = current.iter().rev().filter(|(id, _)| self.host_of(**id).is_none());
        let unplaced: Vec<_> = unplaced.map(|(id, container)| (**id, container.essential)).collect();
        // One that waits for room gives way to one that needs none.
        let replaced = unplaced.iter().filter(|(_, essential)| !essential).take(essentials).map(|(id, _)| *id);
        let mut leaving: Vec<_> = replaced.collect();
        let (kept, allowed) = (current.len() - leaving.len(), allowed + leaving.len());
        let starts = wanted.saturating_sub(kept).min(allowed);
        if kept > wanted {
            leaving.extend(unplaced.iter().map(|(id, _)| *id).take(kept - wanted));
            let unused = Vec::from_iter(current.iter().rev().filter(|(_, c)| self.has_idled(c, &sizing)));
            let count = unused.len().min((kept - wanted).saturating_sub(unplaced.len()));
            // Requests spread over more containers than they need, so one that has none goes in place of one that has.
            let is_free = |c| self.manager_of(c).is_some_and(|manager| manager.runs.is_empty());
            let others = current.iter().rev().filter(|(_, c)| !self.has_idled(c, &sizing) && is_free(c));
            let mut candidates = Vec::from_iter(unused.into_iter().chain(others).map(|(id, _)| **id));
            candidates.sort_by_key(|id| pool.with_requests.contains(id));
            leaving.extend(candidates.into_iter().take(count));
        }
        if serving >= wanted.min(floor.max(1) as usize) {
            leaving.extend(outdated.iter().map(|(id, _)| **id));
        }
        let in_use: Vec<_> = current.iter().take(for_traffic as usize).map(|(id, _)| **id).collect();

        let pool = self.pools.pools.entry(key.into()).or_default();
        in_use.iter().for_each(|id| pool.containers.get_mut(id).into_iter().for_each(|c| c.last_busy = self.now));
        leaving.into_iter().for_each(|id| self.retire(id));
        for index in 0..starts {
            let essential = index < essentials;
            self.launch(
                key,
                blueprint,
                essential,
                if essential { backlog.depth.max((is_stuck && placed > 0).into()) } else { 0 },
            );
        }
    }

    fn has_idled(&self, container: &Container, sizing: &Sizing) -> bool {
        container.peer.is_some() && self.now > container.last_busy + Duration::from_millis(sizing.scaledown_ms)
    }

    /// For each kind of task that lacks amounts, retires the longest idle of the containers that hold them.
    fn make_room(&mut self) {
        let mut yielding = Vec::new();
        for (_, lane) in self.ready.lanes().filter(|(_, lane)| !lane.spec.capabilities.is_empty()) {
            let holds_what_it_lacks = |id: TaskId| {
                let Some((host, run)) = self.host_of(id).and_then(|(peer, run)| Some((self.fleet.get(peer)?, run)))
                else {
                    return false;
                };
                let held = &host.runs[&run].group.spec.capabilities;
                host.could_ever_run(&lane.spec)
                    && host
                        .lacking(&lane.spec)
                        .any(|need| held.iter().any(|own| own.name == need.name && own.amount > 0))
            };
            let mut candidates = Vec::new();
            for (key, pool) in self.pools.pools.iter().filter(|(key, _)| **key != lane.spec.pool) {
                let least = self.pools.blueprint(key).map_or(0, |blueprint| sizing_of(blueprint, key).min_containers);
                let is_spare =
                    pool.containers.values().filter(|container| !container.retiring).count() > least as usize;
                let holders = pool
                    .containers
                    .iter()
                    .filter(|(id, _)| holds_what_it_lacks(**id) && !pool.with_requests.contains(id));
                let is_idle =
                    |c: &Container| is_spare && c.peer.is_some() && self.now >= c.last_busy + YIELDING_IDLENESS;
                let leaves = |c: &Container| c.retiring && self.manager_of(c).is_none_or(|m| m.runs.is_empty());
                candidates.extend(
                    holders.filter(|(_, c)| leaves(c) || is_idle(c)).map(|(id, c)| (!c.retiring, c.last_busy, *id)),
                );
            }
            yielding.extend(candidates.into_iter().min().map(|(.., id)| id));
        }
        yielding.into_iter().for_each(|id| self.retire(id));
    }
}
