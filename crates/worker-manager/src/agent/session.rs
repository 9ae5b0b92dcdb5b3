//! The agent's dealings with the scheduler, across reconnections.

use std::{sync::Arc, time::Duration};

use rustc_hash::FxHashSet;
use scaler_protocol::{
    Capacity, ClientId, Ending, Join, Message, Outcome, Results, Returned, RunId, Spec, Task, Value, printable,
};

use super::{Agent, Machine, worker::Stage};

/// A cancelled task has this long to end by itself, which spares a warm process when tasks are short.
const CANCEL_GRACE: Duration = Duration::from_millis(50);
/// Prefetched tasks go back once they would take this long for each slot.
const HOARDING: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Session {
    Away,
    Joining,
    Joined(ClientId),
}

impl<M: Machine> Agent<M> {
    /// Joins, with the runs that an earlier connection started.
    pub fn on_connected(&mut self, round_trip: Duration) {
        self.on_disconnected();
        (self.session, self.pace.round_trip, self.capacity) = (Session::Joining, round_trip, Capacity::default());
        let running = self.workers.iter().flat_map(|worker| &worker.offered).map(|(_, task)| task);
        let held = running.chain(self.transfers.finished()).map(|task| {
            let spec = Arc::new(Spec { function: Value::default(), modules: Value::default(), ..(*task.spec).clone() });
            Task { run: task.run, derived: task.derived, ..Task::new(task.id, spec, Value::default()) }
        });
        self.machine.send(Join { held: held.collect(), ..self.settings.join.clone() }.into());
    }

    /// Running tasks go on. The scheduler places the rest again.
    pub fn on_disconnected(&mut self) {
        self.session = Session::Away;
        self.outcomes.clear();
        self.retract_all();
        self.withdraw(|_| true);
        // A scheduler takes a new manager's size to be 0, and states only changes.
        self.on_scale(0);
    }

    pub fn on_message(&mut self, message: Message) {
        match message {
            Message::Opened(opened) => {
                self.session = Session::Joined(opened.scheduler);
                self.deliver_unsent();
                for index in 0..self.workers.len() {
                    if self.workers[index].running().is_some() {
                        self.announce(index);
                    }
                }
            }
            Message::Tasks(body) => self.on_tasks(body.tasks),
            Message::Cancel(body) => self.on_cancel(&body.ids.into_iter().map(RunId).collect()),
            Message::Recall(recall) => {
                if self.backlog.len() < recall.count as usize {
                    self.retract_all();
                }
                let ids = self.give_up_last(recall.count as usize);
                self.send(Returned { ids });
            }
            Message::Scale(scale) => self.on_scale(scale.workers),
            _ => {}
        }
    }

    fn on_tasks(&mut self, tasks: Vec<Task>) {
        for task in tasks {
            if task.spec.runtime == self.settings.runtime {
                self.enqueue(task);
                continue;
            }
            let (wanted, Join { name, host, .. }) = (printable(&task.spec.runtime), &self.settings.join);
            let text = format!(
                "the task was made by {wanted}, but worker manager {name} on {host} runs {}; use the same version on \
                 both, or point the manager's --python at it",
                self.settings.runtime
            );
            self.outcomes.push(Outcome::fault(task.run, Ending::Refused, &text));
        }
    }

    fn on_cancel(&mut self, runs: &FxHashSet<RunId>) {
        let is_cancelled = |task: &Task| runs.contains(&task.run);
        for index in 0..self.workers.len() {
            if self.workers[index].offered.iter().any(|(_, task)| is_cancelled(task)) {
                self.retract(index);
                let worker = &mut self.workers[index];
                if let Some((_, task)) = worker.offered.back().filter(|(_, task)| is_cancelled(task)) {
                    worker.sentence.get_or_insert((self.now + CANCEL_GRACE, Outcome::cancelled(task.run)));
                }
            }
        }
        let withdrawn = self.withdraw(is_cancelled);
        self.outcomes.extend(withdrawn.into_iter().map(Outcome::cancelled));
    }

    fn retract_all(&mut self) {
        (0..self.workers.len()).for_each(|index| self.retract(index));
    }

    fn give_up_last(&mut self, count: usize) -> Vec<RunId> {
        let tasks = self.backlog.take_last(count);
        tasks.iter().for_each(|task| self.unpin_objects_of(task));
        tasks.iter().map(|task| task.run).collect()
    }

    /// Anything but an outcome matters only to the current connection.
    pub(super) fn send(&mut self, message: impl Into<Message>) {
        if let Session::Joined(_) = self.session {
            self.machine.send(message.into());
        }
    }

    fn wanted_capacity(&self) -> Capacity {
        if self.draining {
            return Capacity { slots: 0, prefetch: 0, draining: true };
        }
        // A process that replaces another is ready in a moment, so its slot counts.
        let ready = self.workers.iter().filter(|worker| worker.stage == Stage::Ready).count() as u32;
        let kept = if self.pool.problem.is_empty() { self.capacity.slots } else { 0 };
        let slots = self.pool.target.min(ready.max(kept));
        let is_stalled = self.workers.iter().filter(|w| w.is_active() && w.overdue).count() >= slots as usize;
        let most = self.settings.join.queue_size as usize;
        Capacity {
            slots,
            prefetch: if is_stalled { 0 } else { self.pace.prefetch().min(most) as u32 },
            draining: false,
        }
    }

    /// The runs that would start sooner elsewhere, or never here.
    fn surplus_runs(&mut self, capacity: Capacity) -> Vec<RunId> {
        if capacity.draining || capacity.slots == 0 {
            self.retract_all();
            return self.withdraw(|_| true);
        }
        if self.backlog.is_empty() && self.transfers.unstarted() == 0 {
            return Vec::new();
        }
        let blocked_depth = self.occupancy().blocked_depth(capacity.slots);
        let mut runs = blocked_depth
            .map_or_else(Vec::new, |depth| self.withdraw(|task| task.spec.depth <= depth && !task.spec.resident));

        let for_each_slot =
            if capacity.prefetch == 0 { 0 } else { self.pace.tasks_in(HOARDING).max(capacity.prefetch as usize) };
        let kept = (capacity.slots as usize).saturating_mul(for_each_slot + 1).saturating_sub(self.active());
        runs.extend(self.give_up_last(self.backlog.len().saturating_sub(kept)));
        runs
    }

    pub(super) fn tell_scheduler(&mut self) {
        if !matches!(self.session, Session::Joined(_)) {
            return;
        }
        let capacity = self.wanted_capacity();
        if std::mem::replace(&mut self.capacity, capacity) != capacity {
            self.send(capacity);
        }
        if !self.outcomes.is_empty() {
            let room = self.outcomes.len();
            let outcomes = std::mem::replace(&mut self.outcomes, Vec::with_capacity(room));
            self.send(Results { outcomes });
        }
        let ids = self.surplus_runs(capacity);
        if !ids.is_empty() {
            self.send(Returned { ids });
        }
    }
}
