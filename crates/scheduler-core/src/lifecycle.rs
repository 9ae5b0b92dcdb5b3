//! A task's way from submission to release, and what each step means for the tasks linked to it.

use std::{rc::Rc, time::Duration};

use scaler_protocol::{Cancel, ClientId, Ending, Input, ManagerName, Message, Outcome, PeerId, Spec, Task, TaskId};

use crate::{
    Command, Scheduler,
    ready::Position,
    task::{Done, Entry, Group, Links, State, TaskKey},
};

/// What a delivered result costs the scheduler beyond its bytes.
const RESULT_OVERHEAD_BYTES: u64 = 128;

impl Scheduler {
    pub(crate) fn entry(&self, key: TaskKey) -> Option<&Entry> {
        self.clients.get(&key.client)?.tasks.get(key.task)
    }

    pub(crate) fn entry_mut(&mut self, key: TaskKey) -> Option<&mut Entry> {
        self.clients.get_mut(&key.client)?.tasks.get_mut(key.task)
    }

    pub(crate) fn submit(&mut self, client: ClientId, task: Task, group: Rc<Group>) {
        let key = TaskKey { client, task: task.id };
        let mut doom = self.refusal(task.id, &group.spec);
        let Some(tasks) = self.clients.get_mut(&client).map(|client| &mut client.tasks) else { return };
        if tasks.get(task.id).is_some() {
            return;
        }
        let (mut inputs, mut missing) = (task.inputs, 0);
        for input in &mut inputs {
            let Some(id) = input.dependency() else { continue };
            let Some(source) = tasks.get_mut(id) else {
                let text = format!("it reads task {}, which was never submitted or was released", id.0);
                doom = Some(Outcome::fault(task.id, Ending::Refused, &text));
                *input = Input::default();
                continue;
            };
            let links = source.links.get_or_insert_default();
            links.unfinished_readers += 1;
            match &source.state {
                State::Done(done) if done.ending == Ending::Returned => {}
                State::Done(done) => {
                    let inherited = Outcome::new(task.id, done.ending, source.value.clone());
                    doom = Some(Outcome { detail: done.detail.clone(), ..inherited });
                }
                _ => {
                    links.readers.push(task.id);
                    missing += 1;
                }
            }
        }

        group.tallies().for_each(|tally| tally.add_pending());
        let is_ready = missing == 0 && doom.is_none();
        if is_ready {
            self.ready.push(&group, key, Position::Back);
        } else {
            self.statistics.waiting += 1;
        }
        let entry = Entry {
            group,
            state: if is_ready { State::Ready } else { State::Waiting(missing) },
            value: task.arguments,
            derived: task.derived || inputs.iter().any(|input| input.dependency().is_some()),
            links: (!inputs.is_empty()).then(|| Box::new(Links { inputs, ..Links::default() })),
            held: true,
            silent: task.silent,
            times_raised: 0,
            times_crashed: 0,
        };
        tasks.insert(task.id, entry);
        match doom {
            Some(outcome) => self.finish(key, outcome, None),
            None => self.adopt(key),
        }
    }

    fn refusal(&self, id: TaskId, spec: &Spec) -> Option<Outcome> {
        if !spec.pool.is_empty() {
            return self.pools.refusal(id, &spec.pool);
        }
        let limit = self.settings.max_waiting?;
        (self.ready.len + self.fleet.assigned >= self.fleet.queue_room.saturating_add(limit)).then(|| {
            let text = format!(
                "every worker's queue is full and {limit} more tasks are waiting, which is the scheduler's \
                 --max-number-of-tasks-waiting"
            );
            Outcome::fault(id, Ending::QueueFull, &text)
        })
    }

    /// Puts an assigned task, whose run is over, back at the head of its queue.
    pub(crate) fn requeue(&mut self, key: TaskKey) {
        if let Some(entry) = self.clients.get_mut(&key.client).and_then(|client| client.tasks.get_mut(key.task)) {
            entry.state = State::Ready;
            self.ready.push(&entry.group, key, Position::Front);
        }
    }

    /// As `requeue`, after a pause.
    pub(crate) fn requeue_at(&mut self, key: TaskKey, due: Duration) {
        if let Some(entry) = self.entry_mut(key) {
            entry.state = State::Delayed(due);
            self.statistics.waiting += 1;
            self.delayed.insert((due, key));
        }
    }

    pub(crate) fn requeue_delayed(&mut self) {
        while let Some(&(due, key)) = self.delayed.first().filter(|(due, _)| *due <= self.now) {
            self.delayed.remove(&(due, key));
            self.statistics.waiting -= 1;
            self.demand_changed = true;
            self.requeue(key);
        }
    }

    /// Ends a task, then each dependent that fails with it and each input that nothing wants any more.
    pub(crate) fn finish(&mut self, key: TaskKey, outcome: Outcome, origin: Option<Origin>) {
        let mut consequences = Vec::new();
        self.finish_one(key, outcome, origin, &mut consequences);
        while let Some((task, outcome)) = consequences.pop() {
            self.finish_one(TaskKey { task, ..key }, outcome, None, &mut consequences);
        }
    }

    fn finish_one(
        &mut self,
        key: TaskKey,
        mut outcome: Outcome,
        origin: Option<Origin>,
        consequences: &mut Vec<(TaskId, Outcome)>,
    ) {
        let Some(client) = self.clients.get_mut(&key.client) else { return };
        let Some(entry) = client.tasks.get_mut(key.task).filter(|entry| !entry.is_done()) else { return };
        outcome.id = key.task.0;
        let deliver = entry.held && !entry.silent;
        let output_bytes = origin.map_or(0, |origin| origin.output_bytes);
        let bytes = outcome.value.size().saturating_add(RESULT_OVERHEAD_BYTES + u64::from(output_bytes));
        let unread_bytes = if deliver { bytes.try_into().unwrap_or(u32::MAX) } else { 0 };
        entry.group.tenant.unread_bytes.update(|unread| unread + u64::from(unread_bytes));
        self.statistics.count_ending(&entry.group, outcome.ending, outcome.duration_ns);
        if let Some(object) = outcome.value.object() {
            *self.objects.entry(object.id).or_default() += 1;
        }

        let home = origin.map(|origin| origin.manager);
        if let Some(peer) = home.filter(|_| deliver) {
            let was_counted = matches!(outcome.ending, Ending::Raised | Ending::Crashed | Ending::ManagerLost);
            let attempts = entry.times_raised.saturating_add(entry.times_crashed).saturating_add((!was_counted).into());
            (outcome.manager, outcome.attempts) = (peer.0 as u32, attempts.try_into().unwrap_or(u16::MAX));
            if client.managers.insert(peer) {
                let name = self.fleet.get(peer).map_or_else(String::new, |manager| manager.join.name.clone());
                self.commands.push(Command::Send(client.peer, ManagerName { manager: outcome.manager, name }.into()));
            }
        }
        let done = Done { ending: outcome.ending, detail: outcome.detail.clone(), home, unread_bytes };
        entry.value = outcome.value.clone();
        let mut abandoned_run = None;
        match std::mem::replace(&mut entry.state, State::Done(done)) {
            State::Waiting(_) => self.statistics.waiting -= 1,
            State::Delayed(due) => self.statistics.waiting -= u64::from(self.delayed.remove(&(due, key))),
            State::Ready => self.ready.withdraw(&entry.group.spec),
            State::Assigned(manager, run) if origin.is_none() => abandoned_run = Some((manager, run)),
            State::Assigned(..) | State::Done(_) => {}
        }
        let is_wanted = entry.is_wanted();
        let links = entry.links.as_mut().map(|l| (std::mem::take(&mut l.inputs), std::mem::take(&mut l.readers)));
        let inherited = (links.is_some() && outcome.ending != Ending::Returned).then(|| Outcome {
            duration_ns: 0,
            attempts: 0,
            ..outcome.clone()
        });
        if deliver {
            if client.outcomes.is_empty() {
                self.clients_with_outcomes.push(key.client);
            }
            client.outcomes.push(outcome);
        }

        if let Some((peer, run)) = abandoned_run
            && let Some(abandoned) = self.fleet.get_mut(peer).and_then(|manager| manager.runs.get_mut(&run))
        {
            abandoned.attached = false;
            self.cancel_run(peer, run.0);
        }
        if let Some((inputs, readers)) = links {
            match inherited {
                Some(failure) => consequences.extend(readers.into_iter().map(|reader| (reader, failure.clone()))),
                None => readers.into_iter().rev().for_each(|task| self.on_input_ready(TaskKey { task, ..key })),
            }
            for task in inputs.iter().filter_map(Input::dependency) {
                if self.on_reader_done(TaskKey { task, ..key }) {
                    consequences.push((task, Outcome::cancelled(task)));
                }
            }
        }
        if !is_wanted {
            self.forget(key);
        }
    }

    pub(crate) fn cancel_run(&mut self, peer: PeerId, run: u64) {
        if let Some(Command::Send(last, Message::Cancel(cancel))) = self.commands.last_mut()
            && *last == peer
        {
            return cancel.ids.push(run);
        }
        self.send(peer, Cancel { ids: vec![run] });
    }

    fn on_input_ready(&mut self, key: TaskKey) {
        match self.entry_mut(key).map(|entry| &mut entry.state) {
            Some(State::Waiting(1)) => {
                self.statistics.waiting -= 1;
                self.requeue(key);
            }
            Some(State::Waiting(missing)) => *missing = missing.saturating_sub(1),
            _ => {}
        }
    }

    /// Returns whether the task is unfinished and now unwanted, so that it should be cancelled.
    fn on_reader_done(&mut self, key: TaskKey) -> bool {
        let Some(entry) = self.entry_mut(key) else { return false };
        entry.links.get_or_insert_default().unfinished_readers -= 1;
        self.forget_if_unwanted(key)
    }

    pub(crate) fn release(&mut self, key: TaskKey) {
        let Some(entry) = self.entry_mut(key) else { return };
        entry.held = false;
        if let State::Done(done) = &mut entry.state {
            let bytes = std::mem::take(&mut done.unread_bytes);
            entry.group.tenant.unread_bytes.update(|unread| unread - u64::from(bytes));
        }
        if self.forget_if_unwanted(key) {
            self.finish(key, Outcome::cancelled(key.task), None);
        }
    }

    /// Returns whether it is unwanted but has to be cancelled first.
    fn forget_if_unwanted(&mut self, key: TaskKey) -> bool {
        let Some(entry) = self.entry(key).filter(|entry| !entry.is_wanted()) else { return false };
        let is_done = entry.is_done();
        if is_done {
            self.forget(key);
        }
        !is_done
    }

    /// Drops a finished task, and its result with the last task that holds it.
    pub(crate) fn forget(&mut self, key: TaskKey) {
        let entry = self.clients.get_mut(&key.client).and_then(|client| client.tasks.remove(key.task));
        if let Some(object) = entry.and_then(|entry| entry.value.object()) {
            self.drop_object(object.id);
        }
    }

    pub(crate) fn drop_object(&mut self, id: scaler_protocol::ObjectId) {
        let Some(holders) = self.objects.get_mut(&id) else { return };
        *holders -= 1;
        if *holders == 0 {
            self.objects.remove(&id);
            self.unwanted_objects.push(id);
        }
    }
}

/// The run that an outcome came from, which is already over.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub manager: PeerId,
    pub output_bytes: u32,
}
