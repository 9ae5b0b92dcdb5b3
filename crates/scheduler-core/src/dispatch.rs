//! Gives ready tasks to managers, and takes prefetched ones back.

use scaler_protocol::{IdMap, Input, Outcome, PeerId, Recall, Task, Tasks};

use crate::{
    Scheduler,
    manager::Run,
    ready::{Lane, Level, Share, same_lane},
    task::{Entry, State, TaskKey},
};

/// The most tasks that a tenant places in one turn.
const QUANTUM: u64 = 256;

/// What a round of dispatch leaves to be done once the queues are whole again.
#[derive(Default)]
struct Round {
    recipients: Vec<PeerId>,
    placed: u64,
    oversized: Vec<(TaskKey, Outcome)>,
}

impl Scheduler {
    pub(crate) fn dispatch(&mut self) {
        if self.ready.len == 0 || self.fleet.open_count() == 0 {
            return;
        }
        self.fleet.retain_reservations(|spec| self.ready.has_active_lane(spec));
        let mut round = Round::default();
        let mut levels = std::mem::take(&mut self.ready.levels);
        let mut emptied = Vec::new();
        for (priority, level) in &mut levels {
            self.dispatch_level(level, &mut round);
            emptied.extend(level.shares.is_empty().then_some(*priority));
            if self.fleet.open_count() == 0 {
                break;
            }
        }
        for priority in emptied {
            levels.remove(&priority);
        }
        self.ready.levels = levels;
        self.ready.len -= round.placed;

        for peer in round.recipients {
            if let Some(tasks) = self.fleet.get_mut(peer).map(|manager| std::mem::take(&mut manager.outgoing)) {
                self.send(peer, Tasks { tasks });
            }
        }
        round.oversized.into_iter().for_each(|(key, refusal)| self.finish(key, refusal, None));
    }

    fn dispatch_level(&mut self, level: &mut Level, round: &mut Round) {
        let mut stuck = Vec::new();
        while self.fleet.open_count() > 0
            && let Some(tenant) = level.next_turn()
        {
            let Some(share) = level.shares.get_mut(&tenant) else { continue };
            let placed = !share.tenant.is_paused() && self.dispatch_share(share, round);
            if share.lanes.is_empty() {
                level.shares.remove(&tenant);
            } else if placed {
                level.rotation.push_back(tenant);
            } else {
                stuck.push(tenant);
            }
        }
        for tenant in stuck.into_iter().rev() {
            level.rotation.push_front(tenant);
        }
    }

    /// Places one quantum from the first lane that can be placed.
    fn dispatch_share(&mut self, share: &mut Share, round: &mut Round) -> bool {
        for index in 0..share.lanes.len() {
            let Some((peer, room)) = self.fleet.best(&share.lanes[index].spec) else {
                self.fleet.reserve(&share.lanes[index].spec);
                continue;
            };
            let mut lane = share.lanes.remove(index);
            self.fleet.retain_reservations(|reserved| !same_lane(reserved, &lane.spec));
            self.dispatch_lane(&mut lane, peer, room, round);
            if lane.len > 0 {
                share.enqueue_lane(lane);
            }
            return true;
        }
        false
    }

    fn dispatch_lane(&mut self, lane: &mut Lane, peer: PeerId, room: u64, round: &mut Round) {
        // Idle slots are filled one at a time, so that a few long tasks spread evenly.
        let has_idle_slot = self.fleet.get(peer).is_some_and(|manager| manager.idle_slots(lane.spec.depth) > 0);
        let even_share = lane.len.div_ceil(self.fleet.open_count() as u64);
        let mut quantum = if has_idle_slot { 1 } else { room.min(even_share).min(QUANTUM) };
        while quantum > 0 && lane.len > 0 {
            let Some(key) = lane.queue.pop_front() else {
                round.placed += std::mem::take(&mut lane.len);
                break;
            };
            if self.assign(key, peer, round) {
                quantum -= 1;
                lane.len -= 1;
                round.placed += 1;
            }
        }
        self.fleet.refresh(peer);
    }

    /// False if the task is no longer ready.
    fn assign(&mut self, key: TaskKey, usual: PeerId, round: &mut Round) -> bool {
        let Some(tasks) = self.clients.get_mut(&key.client).map(|client| &mut client.tasks) else { return false };
        let Some(entry) = tasks.get(key.task).filter(|entry| matches!(entry.state, State::Ready)) else { return false };
        let (inputs, home) = resolve(tasks, entry.inputs());
        let Some(entry) = tasks.get_mut(key.task) else { return false };
        let spec = entry.group.spec.clone();
        let is_free = |home: &PeerId| {
            self.fleet.get(*home).is_some_and(|manager| manager.idle_slots(spec.depth) > 0)
                && self.fleet.room(*home, &spec) > 0
        };
        let peer = home.filter(is_free).unwrap_or(usual);

        let run = self.next_run;
        self.next_run.0 = run.0.wrapping_add(1);
        let (silent, derived) = (entry.silent, entry.derived);
        let task = Task { id: key.task, run, spec, silent, derived, arguments: entry.value.clone(), inputs };
        let refusal = task.refusal_for_size();
        let Some(manager) = self.fleet.get_mut(peer).filter(|_| refusal.is_none()) else {
            entry.state = State::Waiting(0);
            self.statistics.waiting += 1;
            round.oversized.extend(refusal.map(|refusal| (key, refusal)));
            return true;
        };
        entry.state = State::Assigned(peer, run);
        let group = entry.group.clone();
        manager.add_run(run, Run::new(key, group, true, derived));
        if manager.outgoing.is_empty() {
            round.recipients.push(peer);
        }
        manager.outgoing.push(task);
        self.fleet.assigned += 1;
        if peer != usual {
            self.fleet.refresh(peer);
        }
        true
    }

    /// Asks for prefetched work back where a like manager has nothing to do.
    pub(crate) fn rebalance(&mut self) {
        let clients = &self.clients;
        self.ready.prune(|key| {
            let entry = clients.get(&key.client).and_then(|client| client.tasks.get(key.task));
            entry.is_some_and(|entry| matches!(entry.state, State::Ready))
        });
        if !self.settings.rebalance {
            return;
        }
        let overloaded =
            self.fleet.iter().filter(|(_, manager)| !manager.recalling && self.fleet.has_idle_twin(manager));
        let surpluses = overloaded.map(|(peer, m)| (peer, m.active().saturating_sub(m.capacity.slots.into())));
        for (peer, surplus) in surpluses.filter(|(_, surplus)| *surplus > 0).collect::<Vec<_>>() {
            if let Some(manager) = self.fleet.get_mut(peer) {
                manager.recalling = true;
            }
            self.send(peer, Recall { count: surplus.div_ceil(2) as u32 });
        }
    }
}

/// A task's inputs as values, and the manager that made the largest stored one.
fn resolve(tasks: &IdMap<Entry>, inputs: &[Input]) -> (Vec<Input>, Option<PeerId>) {
    let mut largest = (0, None);
    let values = inputs.iter().map(|input| {
        let Some(source) = input.dependency().and_then(|id| tasks.get(id)) else { return input.clone() };
        if let (Some(object), State::Done(done)) = (source.value.object(), &source.state) {
            largest = largest.max((object.size, done.home));
        }
        Input::of_value(source.value.clone())
    });
    (values.collect(), largest.1)
}
