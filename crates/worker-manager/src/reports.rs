//! Hands the agent what workers and storage have reported.

use scaler_object_storage::RemoteEvent;
use scaler_protocol::{Decoder, Ending, Message, Outcome};
use scaler_worker::wire::{self, Record};

use crate::{
    agent::{Agent, Machine, WorkerNumber},
    native::Native,
};

impl Agent<Native> {
    /// Empties every worker's ring.
    pub(crate) fn collect_reports(&mut self, buffer: &mut Vec<u8>) {
        let mut next = 0;
        while let Some((&number, process)) = self.machine.processes.by_number.range(next..).next() {
            next = number + 1;
            // A worker can outrun the template that forked it, and must not be reported without its process id.
            if self.machine.processes.awaits_pid(process) {
                continue;
            }

            process.desk.read(buffer);
            let (mut bytes, mut decoder) = (&buffer[..], Decoder::default());
            while !bytes.is_empty() {
                match wire::take(&mut bytes, &mut decoder) {
                    Ok(Record::Returned(outcome)) => self.on_worker_outcome(number, outcome),
                    Ok(Record::Messages(messages)) => messages.into_iter().for_each(|m| self.on_report(number, m)),
                    Err(error) => {
                        tracing::warn!("worker {number} has corrupted its reports: {error}");
                        self.machine.kill(number);
                        break;
                    }
                }
            }
        }
    }

    fn on_report(&mut self, number: WorkerNumber, message: Message) {
        match message {
            Message::Capacity(_) => {
                self.on_worker_ready(number);
                // A container's workers are threads, which the status does not list.
                let processes = &mut self.machine.processes;
                processes.has_unreported_worker |=
                    processes.by_number.get(&number).is_some_and(|process| process.pid.is_some());
            }
            Message::Notice(notice) => {
                self.machine
                    .processes
                    .by_number
                    .entry(number)
                    .and_modify(|process| process.complaint = Some(notice.text));
            }
            Message::Progress(progress) => self.on_worker_stance(number, progress.run, progress.stance),
            Message::Output(output) => self.on_worker_output(number, output),
            Message::Results(results) => {
                for outcome in results.outcomes {
                    let outcome = self.take_result(number, outcome);
                    self.on_worker_outcome(number, outcome);
                }
            }
            _ => {}
        }
    }

    /// Puts a large result in the cache, pinned.
    fn take_result(&mut self, number: WorkerNumber, outcome: Outcome) -> Outcome {
        let Native { processes, cache, .. } = &mut self.machine;
        let Some((object, process)) = outcome.value.object().zip(processes.by_number.get_mut(&number)) else {
            return outcome;
        };
        match process.take_result(object) {
            Ok(segment) => {
                cache.pin(object);
                cache.fill(object.id, Some(segment));
                outcome
            }
            Err(error) => {
                let text = format!("the worker manager could not take the task's result: {error}");
                Outcome::fault(outcome.id, Ending::StorageFailed, &text)
            }
        }
    }

    pub(crate) fn on_storage_event(&mut self, event: RemoteEvent) {
        let cache = &mut self.machine.cache;
        match event {
            RemoteEvent::Stored(id) => self.on_result_stored(id, Ok(())),
            RemoteEvent::Refused(id, reason) => {
                cache.forget(id);
                self.on_result_stored(id, Err(&reason));
            }
            RemoteEvent::Fetched(segment) => {
                let id = segment.object().id;
                cache.fill(id, Some(segment));
                self.on_object_fetched(id);
            }
            RemoteEvent::Missing(id) => {
                cache.fill(id, None);
                self.on_object_unavailable(id, None);
            }
            RemoteEvent::Unfetched(id, reason) => {
                cache.fill(id, None);
                self.on_object_unavailable(id, Some(&reason));
            }
            RemoteEvent::Freed(ids) => ids.into_iter().for_each(|id| cache.forget(id)),
            RemoteEvent::Interrupted => cache.forget_all(),
        }
    }
}
