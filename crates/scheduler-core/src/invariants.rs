//! What is true of the scheduler between any two calls. Tests and the simulation check it after each step.

use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::{ClientId, Ending, IdMap, Input, TaskId};

use crate::{
    Scheduler,
    ready::same_lane,
    task::{Entry, State, TaskKey},
};

impl Scheduler {
    /// Panics at the first invariant that does not hold. It takes time in proportion to the tasks.
    pub fn check_invariants(&self) {
        self.fleet.check_invariants();
        let (mut waiting, mut ready) = (0, 0);
        let mut objects = FxHashMap::default();
        let mut unread = FxHashMap::<ClientId, u64>::default();
        let queued: Vec<(_, FxHashSet<_>)> =
            self.ready.lanes().map(|(_, lane)| (&lane.spec, lane.queue.iter().collect())).collect();

        for (&client, state) in &self.clients {
            assert_eq!(self.client_by_peer.get(&state.peer), Some(&client));
            check_links(&state.tasks);
            for (task, entry) in state.tasks.iter() {
                let key = TaskKey { client, task };
                assert!(entry.is_wanted(), "{key:?} is kept, but nothing wants it");
                match &entry.state {
                    State::Waiting(_) => waiting += 1,
                    State::Delayed(due) => {
                        waiting += 1;
                        assert!(self.delayed.contains(&(*due, key)), "{key:?} will never be tried again");
                    }
                    State::Ready => {
                        ready += 1;
                        let lane = queued.iter().find(|(spec, _)| same_lane(spec, &entry.group.spec));
                        assert!(lane.is_some_and(|(_, keys)| keys.contains(&key)), "{key:?} is in no queue");
                    }
                    State::Assigned(peer, run) => {
                        let run = self.fleet.get(*peer).and_then(|manager| manager.runs.get(run));
                        assert!(run.is_some_and(|run| run.attached && run.key == key), "{key:?} has lost its run");
                    }
                    State::Done(done) => {
                        *unread.entry(entry.group.spec.tenant).or_default() += u64::from(done.unread_bytes);
                        entry.value.object().into_iter().for_each(|object| *objects.entry(object.id).or_insert(0) += 1);
                    }
                }
            }
        }
        assert_eq!(self.statistics.waiting, waiting);
        assert_eq!(self.ready.len, ready);
        assert_eq!(self.ready.lanes().map(|(_, lane)| lane.len).sum::<u64>(), ready);
        assert_eq!(self.objects, objects);
        self.check_runs(&unread);
    }

    fn check_runs(&self, unread: &FxHashMap<ClientId, u64>) {
        let mut assigned = FxHashMap::<ClientId, u64>::default();
        for (peer, manager) in self.fleet.iter() {
            for (id, run) in &manager.runs {
                *assigned.entry(run.group.spec.tenant).or_default() += 1;
                let state = self.entry(run.key).map(|entry| &entry.state);
                let is_counted_on = matches!(state, Some(State::Assigned(p, r)) if (*p, r) == (peer, id));
                assert_eq!(run.attached, is_counted_on, "{id:?} of {:?}", run.key);
            }
        }
        for (id, tenant) in self.tenants.iter() {
            assert_eq!(tenant.assigned.get(), assigned.get(&id).copied().unwrap_or(0));
            assert_eq!(tenant.unread_bytes.get(), unread.get(&id).copied().unwrap_or(0));
        }
        for (key, orphan) in self.orphans.runs.iter().filter(|(_, orphan)| orphan.outcome.is_none()) {
            let run = self.fleet.get(orphan.manager).and_then(|manager| manager.runs.get(&orphan.run));
            assert!(run.is_some_and(|run| !run.attached && run.key == *key), "the orphan of {key:?} is not running");
        }
    }

    /// Whether it holds no task, run or object.
    pub fn is_empty(&self) -> bool {
        self.clients.values().all(|client| client.tasks.is_empty())
            && self.fleet.assigned == 0
            && self.orphans.runs.is_empty()
            && self.objects.is_empty()
    }
}

fn check_links(tasks: &IdMap<Entry>) {
    let mut readers = FxHashMap::<TaskId, u32>::default();
    for (id, entry) in tasks.iter() {
        let mut missing = 0;
        for source in entry.inputs().iter().filter_map(Input::dependency) {
            *readers.entry(source).or_default() += 1;
            match tasks.get(source).map(|source| &source.state) {
                Some(State::Done(done)) => assert_eq!(done.ending, Ending::Returned, "{id:?} outlived {source:?}"),
                Some(_) => missing += 1,
                None => panic!("{id:?} reads {source:?}, which is gone"),
            }
        }
        let expected = if let State::Waiting(inputs) = entry.state { inputs.max(1) } else { 0 };
        assert_eq!(missing, expected, "{id:?} miscounts its missing inputs");
    }
    for (id, entry) in tasks.iter() {
        let counted = entry.links.as_ref().map_or(0, |links| links.unfinished_readers);
        assert_eq!(counted, readers.get(&id).copied().unwrap_or(0), "{id:?} miscounts its readers");
    }
}
