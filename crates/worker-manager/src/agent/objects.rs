//! Tasks that wait for their objects to arrive, and results that wait for storage or for a scheduler.

use std::collections::{BTreeMap, VecDeque};

use scaler_protocol::{ClientId, Ending, ObjectId, Outcome, RunId, Task};

use super::{Agent, Machine, session::Session};

#[derive(Default)]
pub(super) struct Transfers {
    /// Tasks whose objects there is no room for yet. Every other task that the agent holds has its objects pinned.
    unadmitted: VecDeque<Task>,
    /// Each with the number of objects that it lacks.
    fetching: BTreeMap<RunId, (Task, usize)>,
    waiters: BTreeMap<ObjectId, Vec<RunId>>,
    /// Each with the scheduler that it is being stored for.
    storing: BTreeMap<ObjectId, (Task, Outcome, ClientId)>,
    /// Finished while there was no scheduler.
    unsent: Vec<(Task, Outcome)>,
}

impl Transfers {
    pub fn is_empty(&self) -> bool {
        self.unstarted() == 0 && self.storing.is_empty() && self.unsent.is_empty()
    }

    pub fn unstarted(&self) -> usize {
        self.unadmitted.len() + self.fetching.len()
    }

    pub fn finished(&self) -> impl Iterator<Item = &Task> {
        self.storing.values().map(|(task, ..)| task).chain(self.unsent.iter().map(|(task, _)| task))
    }
}

impl<M: Machine> Agent<M> {
    pub(super) fn enqueue(&mut self, task: Task) {
        if task.has_objects() { self.transfers.unadmitted.push_back(task) } else { self.backlog.push_back(task) }
    }

    pub(super) fn admit_fetches(&mut self) {
        while !self.transfers.unadmitted.is_empty()
            && (self.machine.has_room_for_objects()
                || self.active() + self.backlog.len() + self.transfers.fetching.len() < self.pool.target as usize)
            && let Some(task) = self.transfers.unadmitted.pop_front()
        {
            let absent: Vec<_> = task.objects().filter(|object| !self.machine.pin(*object)).collect();
            absent.iter().for_each(|object| self.transfers.waiters.entry(object.id).or_default().push(task.run));
            match absent.len() {
                0 => self.backlog.push_back(task),
                count => drop(self.transfers.fetching.insert(task.run, (task, count))),
            }
        }
    }

    pub fn on_object_fetched(&mut self, object: ObjectId) {
        for run in self.transfers.waiters.remove(&object).unwrap_or_default() {
            match self.transfers.fetching.remove(&run) {
                Some((task, 1)) => self.backlog.push_back(task),
                Some((task, count)) => drop(self.transfers.fetching.insert(run, (task, count - 1))),
                None => {}
            }
        }
    }

    /// With no reason, storage does not have it.
    pub fn on_object_unavailable(&mut self, object: ObjectId, reason: Option<&str>) {
        for run in self.transfers.waiters.remove(&object).unwrap_or_default() {
            let Some((task, _)) = self.transfers.fetching.remove(&run) else { continue };
            let failed = |reason| Outcome::fault(run, Ending::StorageFailed, reason);
            self.conclude(task, reason.map_or_else(|| Outcome::object_lost(run, object), failed));
        }
    }

    #[inline]
    pub(super) fn unpin_objects_of(&mut self, task: &Task) {
        if task.has_objects() {
            task.objects().for_each(|object| self.machine.unpin(object.id));
        }
    }

    /// Lets go of the tasks that no worker has been offered and that match, and returns their runs.
    pub(super) fn withdraw(&mut self, matches: impl Fn(&Task) -> bool) -> Vec<RunId> {
        let mut pinned = self.backlog.take_if(&matches);
        let fetching = std::mem::take(&mut self.transfers.fetching);
        for (run, (task, count)) in fetching {
            if matches(&task) { pinned.push(task) } else { self.transfers.fetching.extend([(run, (task, count))]) }
        }
        pinned.iter().for_each(|task| self.unpin_objects_of(task));
        let mut runs: Vec<_> = pinned.iter().map(|task| task.run).collect();
        self.transfers.unadmitted.retain(|task| {
            runs.extend(matches(task).then_some(task.run));
            !matches(task)
        });
        runs
    }

    /// The run of a task with pinned objects is over.
    #[inline]
    pub(super) fn conclude(&mut self, task: Task, outcome: Outcome) {
        self.unpin_objects_of(&task);
        self.deliver(task, outcome);
    }

    #[inline]
    fn deliver(&mut self, task: Task, outcome: Outcome) {
        match (self.session, outcome.value.object()) {
            (Session::Joined(_), None) => self.outcomes.push(outcome),
            (Session::Joined(scheduler), Some(object)) => {
                self.machine.store(object.id, scheduler, task.spec.client);
                self.transfers.storing.insert(object.id, (task, outcome, scheduler));
            }
            _ => self.transfers.unsent.push((task, outcome)),
        }
    }

    pub(super) fn deliver_unsent(&mut self) {
        std::mem::take(&mut self.transfers.unsent).into_iter().for_each(|(task, outcome)| self.deliver(task, outcome));
    }

    pub fn on_result_stored(&mut self, object: ObjectId, result: Result<(), &str>) {
        let Some((task, outcome, holder)) = self.transfers.storing.remove(&object) else { return };
        match result {
            Ok(()) if self.session != Session::Joined(holder) => return self.deliver(task, outcome),
            Ok(()) => self.outcomes.push(outcome),
            Err(reason) => {
                let text = format!("the task's result could not be stored: {reason}");
                self.deliver(task, Outcome::fault(outcome.id, Ending::StorageFailed, &text));
            }
        }
        self.machine.unpin(object);
    }
}
