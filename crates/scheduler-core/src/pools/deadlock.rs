//! Fails a call that only the containers that wait for it could run.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use scaler_protocol::{Ending, Outcome, Stance, TaskId, printable, stem_of};

use super::{sizing::Backlog, sizing_of};
use crate::{
    Scheduler,
    manager::Manager,
    task::{Entry, State, TaskKey},
};

/// A call is failed when two looks this far apart both find it stuck.
const INTERVAL: Duration = Duration::from_millis(500);

fn waits_for_own_tasks(manager: &Manager) -> bool {
    let waiting = manager.runs.values().filter(|run| run.stance == Stance::Waiting).count();
    waiting > 0 && waiting >= manager.capacity.slots as usize
}

impl Scheduler {
    pub(super) fn break_deadlock(&mut self, backlogs: &BTreeMap<String, Backlog>) {
        if self.now < self.pools.next_deadlock_check {
            return;
        }
        self.pools.next_deadlock_check = self.now + INTERVAL;
        let containers = self.pools.pools.values().flat_map(|pool| &pool.containers);
        let waiting = containers.filter(|(_, container)| self.manager_of(container).is_some_and(waits_for_own_tasks));
        let stuck: BTreeSet<_> = waiting.map(|(id, _)| *id).collect();
        let is_possible = backlogs.iter().any(|(pool, backlog)| backlog.depth > 0 && self.is_full_of(pool, &stuck));
        let victim = is_possible.then(|| self.deepest_stuck_task(stuck)).flatten();
        let earlier = std::mem::replace(&mut self.pools.suspect, victim);
        let Some((key, entry)) = victim.filter(|_| earlier == victim).and_then(|key| Some((key, self.entry(key)?)))
        else {
            return;
        };
        let text = format!(
            "this call of {} can never run: its pool is at max_containers, and every container is running a call that \
             waits for it; raise max_containers, or call it with local()",
            printable(stem_of(&entry.group.spec.pool))
        );
        self.finish(key, Outcome::fault(key.task, Ending::Refused, &text), None);
    }

    /// Whether the pool may have no more containers, and has none but these.
    fn is_full_of(&self, key: &str, stuck: &BTreeSet<TaskId>) -> bool {
        let most = self.pools.blueprint(key).and_then(|blueprint| sizing_of(blueprint, key).max_containers);
        self.pools.pools.get(key).zip(most).is_some_and(|(pool, most)| {
            pool.containers.len() >= most as usize && pool.containers.keys().all(|id| stuck.contains(id))
        })
    }

    /// A container is freed from suspicion if any task that came from it can go on, which may free others in turn.
    fn deepest_stuck_task(&self, mut stuck: BTreeSet<TaskId>) -> Option<TaskKey> {
        let mut tasks = Vec::new();
        for (&client, state) in &self.clients {
            let entries = state.tasks.iter().filter(|(_, e)| !e.is_done() && stuck.contains(&e.group.spec.origin));
            tasks.extend(entries.map(|(task, entry)| (TaskKey { client, task }, entry)));
        }
        stuck = tasks.iter().map(|(_, entry)| entry.group.spec.origin).collect();
        loop {
            let moving = tasks.iter().filter(|(_, entry)| self.can_go_on(entry, &stuck));
            let freed: BTreeSet<_> = moving.map(|(_, entry)| entry.group.spec.origin).collect();
            if freed.is_empty() {
                let queued = tasks.iter().filter(|(_, entry)| matches!(entry.state, State::Ready));
                return queued.max_by_key(|(key, entry)| (entry.group.spec.depth, *key)).map(|(key, _)| *key);
            }
            stuck.retain(|id| !freed.contains(id));
            tasks.retain(|(_, entry)| stuck.contains(&entry.group.spec.origin));
        }
    }

    fn can_go_on(&self, entry: &Entry, stuck: &BTreeSet<TaskId>) -> bool {
        match entry.state {
            State::Ready => !self.is_full_of(entry.group.spec.served_by(), stuck),
            State::Assigned(peer, run) => self.fleet.get(peer).is_none_or(|manager| match manager.is_container() {
                true => !stuck.contains(&manager.join.container),
                false => manager.runs.get(&run).is_none_or(|run| run.stance != Stance::Waiting),
            }),
            State::Waiting(_) => false,
            State::Delayed(_) | State::Done(_) => true,
        }
    }
}
