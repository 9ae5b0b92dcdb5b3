//! Managers: their arrival, what they report, and their departure.

use std::time::Duration;

use scaler_protocol::{
    Capacity, Ending, Join, Message, Outcome, Output, PeerId, Progress, RunId, Spec, printable, worker_name,
};

use crate::{
    Command, Scheduler,
    lifecycle::Origin,
    manager::Run,
    task::{Entry, TaskKey},
};

impl Scheduler {
    pub(crate) fn on_join(&mut self, peer: PeerId, mut join: Join) {
        let held = std::mem::take(&mut join.held);
        if join.pool.is_empty() {
            self.note(format!("worker manager {} joined from {}", printable(&join.name), printable(&join.host)));
        }
        let tier = self.tier_of(peer, &join);
        self.fleet.add(peer, join, tier);
        self.send(peer, self.opened());
        self.on_container_joined(peer);
        for task in held {
            let key = TaskKey { client: task.spec.client, task: task.id };
            let (group, derived) = (self.new_group(&task.spec), task.derived);
            let Some(manager) = self.fleet.get_mut(peer).filter(|m| !m.runs.contains_key(&task.run)) else { continue };
            manager.add_run(task.run, Run::new(key, group, false, derived));
            self.fleet.assigned += 1;
            self.offer_held_run(peer, task.run);
        }
    }

    /// False if managers have no business sending it.
    pub(crate) fn on_manager_message(&mut self, peer: PeerId, message: Message) -> bool {
        match message {
            Message::Results(body) => body.outcomes.into_iter().for_each(|outcome| self.on_outcome(peer, outcome)),
            Message::Returned(body) => self.on_returned(peer, &body.ids),
            Message::Capacity(capacity) => self.on_capacity(peer, capacity),
            Message::Progress(progress) => self.on_progress(peer, &progress),
            Message::Output(output) => self.on_output(peer, output),
            Message::Retire(retire) => self.on_retire(peer, retire),
            Message::ManagerReport(report) => {
                self.fleet.get_mut(peer).into_iter().for_each(|manager| manager.report = report.clone());
            }
            _ => return false,
        }
        self.fleet.refresh(peer);
        true
    }

    fn on_capacity(&mut self, peer: PeerId, mut capacity: Capacity) {
        let Some(manager) = self.fleet.get(peer) else { return };
        if manager.is_container() && manager.capacity.draining {
            capacity = manager.capacity;
        } else if !manager.is_container() && capacity.draining && !manager.capacity.draining {
            self.note(format!("worker manager {} is draining", printable(&manager.join.name)));
        }
        self.fleet.set_capacity(peer, capacity);
    }

    fn on_progress(&mut self, peer: PeerId, progress: &Progress) {
        let Some(manager) = self.fleet.get_mut(peer) else { return };
        manager.runs.entry(progress.run).and_modify(|run| run.worker = Some(progress.worker));
        if manager.runs.get(&progress.run).is_some_and(|run| !run.group.spec.resident) {
            manager.set_stance(progress.run, progress.stance);
        }
    }

    fn on_output(&mut self, peer: PeerId, output: Output) {
        let run = self.fleet.get_mut(peer).and_then(|manager| manager.runs.get_mut(&RunId(output.id)));
        let Some(run) = run.filter(|run| run.attached) else { return };
        run.output_bytes = run.output_bytes.saturating_add(output.text.len() as u32);
        let key = run.key;
        self.send(self.clients[&key.client].peer, Output { id: key.task.0, ..output });
    }

    fn take_run(&mut self, peer: PeerId, id: RunId) -> Option<Run> {
        let run = self.fleet.get_mut(peer)?.take_run(id)?;
        self.fleet.assigned -= 1;
        Some(run)
    }

    fn on_returned(&mut self, peer: PeerId, ids: &[RunId]) {
        self.fleet.get_mut(peer).into_iter().for_each(|manager| manager.recalling = false);
        for id in ids.iter().rev() {
            match self.take_run(peer, *id) {
                Some(run) if run.attached => self.requeue(run.key),
                Some(run) => self.orphans.forget_run(run.key, *id),
                None => {}
            }
        }
    }

    fn on_outcome(&mut self, peer: PeerId, outcome: Outcome) {
        let id = RunId(outcome.id);
        let Some(run) = self.take_run(peer, id) else { return self.discard(&outcome.value) };
        if !run.group.spec.resident && self.statistics.wants_record_of(&outcome) {
            let worker = worker_name(self.fleet.get(peer).map_or("", |manager| &manager.join.name), outcome.worker);
            self.statistics.record(self.now, &run.group.spec.name, worker, &outcome);
        }
        if run.attached {
            self.conclude(run.key, outcome, Origin { manager: peer, output_bytes: run.output_bytes });
        } else {
            self.keep_orphaned_outcome(run.key, id, outcome);
        }
    }

    /// Tries the task again if its options allow, and otherwise ends it.
    pub(crate) fn conclude(&mut self, key: TaskKey, mut outcome: Outcome, origin: Origin) {
        if outcome.ending != Ending::Returned
            && let Some(entry) = self.entry_mut(key)
        {
            if deserves_another_try(entry, outcome.ending) {
                let delay = retry_delay(entry, outcome.ending);
                self.discard(&outcome.value);
                return if delay.is_zero() { self.requeue(key) } else { self.requeue_at(key, self.now + delay) };
            }
            if matches!(outcome.ending, Ending::Crashed | Ending::ManagerLost) && entry.times_crashed > 1 {
                let text = format!("{}, on the last of {} attempts", outcome.text(), entry.times_crashed);
                outcome = Outcome { worker: outcome.worker, ..Outcome::fault(outcome.id, outcome.ending, &text) };
            }
        }
        self.finish(key, outcome, Some(origin));
    }

    pub(crate) fn drop_manager(&mut self, peer: PeerId, on_purpose: bool) {
        let Some(manager) = self.fleet.get(peer) else { return };
        let name = printable(&manager.join.name);
        let (is_container, host) = (manager.is_container(), printable(&manager.join.host));
        let (ending, text) = match is_container {
            true => (Ending::Crashed, format!("the process of container {name} on {host} ended during the call")),
            false => (Ending::ManagerLost, format!("worker manager {name} on {host} was lost while running the task")),
        };
        // With no more tasks than slots, all were running, even those too young to have been reported.
        let all_were_running = manager.active() <= manager.capacity.slots.into();
        let mut runs: Vec<_> = manager.runs.keys().copied().collect();
        runs.sort_unstable();
        let verb = if on_purpose { "left" } else { "was lost" };
        if !is_container {
            self.note(format!("worker manager {name} {verb}, holding {} tasks", runs.len()));
        }

        for id in runs.into_iter().rev() {
            let Some(run) = self.take_run(peer, id) else { continue };
            if !run.attached {
                self.orphans.forget_run(run.key, id);
            } else if !on_purpose && (all_were_running || run.worker.is_some()) {
                let outcome = Outcome::fault(id, ending, &text);
                self.conclude(run.key, outcome, Origin { manager: peer, output_bytes: 0 });
            } else {
                self.requeue(run.key);
            }
        }
        self.fleet.remove(peer);
        for client in self.clients.values_mut() {
            client.managers.remove(&peer);
        }
    }

    /// Tells the operator, in the log and the monitors.
    pub(crate) fn note(&mut self, text: String) {
        self.statistics.record_event(self.now, text.clone());
        self.commands.push(Command::Log(text));
    }
}

fn deserves_another_try(entry: &mut Entry, ending: Ending) -> bool {
    let (failures, allowed) = match ending {
        // The task adopted a run that had been cancelled on an earlier connection.
        Ending::Cancelled => return true,
        Ending::Raised => (&mut entry.times_raised, entry.group.spec.retries),
        Ending::TimedOut if !entry.group.spec.pool.is_empty() => (&mut entry.times_raised, entry.group.spec.retries),
        Ending::Crashed | Ending::ManagerLost => (&mut entry.times_crashed, entry.group.spec.crash_retries),
        _ => return false,
    };
    *failures = failures.saturating_add(1);
    *failures <= allowed
}

fn retry_delay(entry: &Entry, ending: Ending) -> Duration {
    let Spec { retry_delay_ms, retry_backoff, retry_delay_max_ms, .. } = *entry.group.spec;
    if !matches!(ending, Ending::Raised | Ending::TimedOut) {
        return Duration::ZERO;
    }
    let growth = f64::from(retry_backoff).powi(entry.times_raised.min(1000) as i32 - 1);
    Duration::from_millis(((f64::from(retry_delay_ms) * growth) as u64).min(retry_delay_max_ms.into()))
}
