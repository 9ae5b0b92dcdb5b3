//! Turns calls into tasks, in order, each once storage has its objects.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use scaler_protocol::{Ending, Input, Outcome, Task, TaskId, Tasks, Value};

use super::{Action, Graph, Ledger, Work};
use crate::{Call, Finished, Payload, Source, Upload};

/// Why a call cannot be sent.
enum Obstacle {
    Uploading,
    Doomed(Finished),
}

impl Ledger {
    /// Has storage take or confirm it, unless that is done or under way. Returns whether it is there.
    pub fn upload(&mut self, upload: &Arc<Upload>) -> bool {
        let (id, is_stored) = (upload.object.id, upload.confirmed.load(Relaxed) == self.epoch);
        if !is_stored && !self.refusals.contains_key(&id) && self.uploading.insert(id, upload.clone()).is_none() {
            self.actions.push(Action::Put(upload.clone()));
        }
        is_stored
    }

    pub(super) fn send_outbox(&mut self) {
        let mut tasks = Vec::with_capacity(self.outbox.len().min(4096));
        while let Some(&id) = self.outbox.front() {
            if let Some(pending) = self.pending.get_mut(id).filter(|pending| !pending.sent) {
                if let Work::Call(call) = &pending.work
                    && call.is_plain()
                {
                    tasks.push(Task::new(id, call.function.spec.clone(), call.arguments.value()));
                    pending.sent = true;
                } else if !self.try_to_send(id, &mut tasks) {
                    break;
                }
            }
            self.outbox.pop_front();
        }
        if self.outbox.is_empty() {
            self.refusals.clear();
        }
        if !tasks.is_empty() {
            self.actions.push(Action::Send(Tasks { tasks }.into()));
        }
    }

    /// False if it has to wait for an upload.
    fn try_to_send(&mut self, id: TaskId, tasks: &mut Vec<Task>) -> bool {
        let Some(mut pending) = self.pending.remove(id) else { return true };
        let result = match &mut pending.work {
            Work::Call(call) => self.resolve(id, call, TaskId(0)).map(|task| {
                tasks.push(task);
                pending.sent = true;
            }),
            Work::Store(upload) => self
                .check(&Payload::Own(upload.clone()))
                .and(Err(Obstacle::Doomed(Outcome::new(id, Ending::Returned, Value::default()).into()))),
            Work::Node(graph) => {
                let graph = graph.clone();
                self.pending.insert(id, pending);
                return self.try_to_send_graph(&graph, tasks);
            }
        };
        self.pending.insert(id, pending);
        match result {
            Ok(()) => {}
            Err(Obstacle::Uploading) => return false,
            Err(Obstacle::Doomed(finished)) => self.finish(id, finished),
        }
        true
    }

    fn check(&mut self, payload: &Payload) -> Result<(), Obstacle> {
        match payload {
            Payload::Inline(_) => {}
            Payload::Foreign(object) => drop(self.foreign.insert(object.id)),
            Payload::Own(upload) if self.upload(upload) => {}
            Payload::Own(upload) => {
                let refusal = self.refusals.get(&upload.object.id).cloned();
                return Err(refusal.map_or(Obstacle::Uploading, |refusal| Obstacle::Doomed(refusal.into())));
            }
        }
        Ok(())
    }

    /// The task for a call. `first` is the id of the first node of its graph.
    fn resolve(&mut self, id: TaskId, call: &Call, first: TaskId) -> Result<Task, Obstacle> {
        let mut task = Task::new(id, call.function.spec.clone(), call.arguments.value());
        let mut result = Ok(());
        // Every upload is started before any is waited for.
        let mut note = |checked: Result<(), Obstacle>| {
            if checked.is_err() && !matches!(result, Err(Obstacle::Doomed(_))) {
                result = checked;
            }
        };
        call.payloads().for_each(|payload| note(self.check(payload)));
        task.inputs.reserve_exact(call.inputs.len());
        for source in &call.inputs {
            task.inputs.push(match source {
                Source::Value(payload) => Input::of_value(payload.value()),
                Source::Node(index) => Input::of_task(TaskId(first.0 + *index as u64)),
                Source::Future(slot) => match slot.get() {
                    None => Input::of_task(slot.id),
                    Some(finished) if finished.outcome.ending == Ending::Returned => {
                        let payload = self.payload_of(finished);
                        note(self.check(&payload));
                        task.derived = true;
                        Input::of_value(payload.value())
                    }
                    Some(failed) => {
                        let outcome = Outcome { attempts: 0, duration_ns: 0, ..failed.outcome.clone() };
                        return Err(Obstacle::Doomed(Finished { outcome, ..failed.clone() }));
                    }
                },
            });
        }
        match task.refusal_for_size() {
            Some(refusal) => Err(Obstacle::Doomed(refusal.into())),
            None => result.map(|()| task),
        }
    }

    /// A result that the scheduler has let go of. A large one goes back to storage, for as long as it is held here.
    fn payload_of(&self, finished: &Finished) -> Payload {
        let Some(download) = &finished.download else { return Payload::Inline(finished.outcome.value.inline().into()) };
        let name = || "an earlier task's result".into();
        Payload::Own(
            download.upload.get_or_init(|| Upload::of_copy(download.bytes.clone(), name(), &self.accounts)).clone(),
        )
    }

    /// Sends the nodes that unfinished outputs need. An output that has been delivered is passed by value, unless it
    /// came from a hidden node: that one may be computed again, and no result may mix two runs of it.
    fn try_to_send_graph(&mut self, graph: &Graph, tasks: &mut Vec<Task>) -> bool {
        let id_of = |index: usize| TaskId(graph.first.0 + index as u64);
        let is_output: Vec<_> = (0..graph.calls.len()).map(|index| self.pending.get(id_of(index)).is_some()).collect();
        let delivered = graph.delivered();
        let mut is_needed = is_output.clone();
        for (index, call) in graph.calls.iter().enumerate().rev() {
            if is_needed[index] {
                call.nodes().filter(|node| !delivered.contains_key(node)).for_each(|node| is_needed[node] = true);
            }
        }

        let (start, mut is_uploading) = (tasks.len(), false);
        let mut doomed = std::collections::BTreeMap::<usize, Finished>::new();
        for (index, call) in graph.calls.iter().enumerate().filter(|(index, _)| is_needed[*index]) {
            let resolved = match call.nodes().find_map(|node| doomed.get(&node)) {
                Some(failure) => Err(Obstacle::Doomed(failure.clone())),
                None if delivered.is_empty() => self.resolve(id_of(index), call, graph.first),
                None => self.resolve(id_of(index), &call.reading(&delivered), graph.first),
            };
            match resolved {
                Ok(task) => tasks.push(Task { silent: !is_output[index], ..task }),
                Err(Obstacle::Uploading) => is_uploading = true,
                Err(Obstacle::Doomed(failure)) => drop(doomed.insert(index, failure)),
            }
        }
        if is_uploading {
            tasks.truncate(start);
            return false;
        }
        for task in &tasks[start..] {
            match self.pending.get_mut(task.id) {
                Some(pending) => pending.sent = true,
                None => self.releases.push(task.id),
            }
        }
        doomed.into_iter().for_each(|(index, failure)| self.finish(id_of(index), failure));
        true
    }
}
