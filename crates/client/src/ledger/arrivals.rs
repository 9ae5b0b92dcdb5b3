//! What comes back from the scheduler and from storage.
//!
//! A task that reads others is not delivered while an earlier result is still downloading. That one may yet be lost
//! and computed again, and the two would then come from different runs.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
};

use rustc_hash::FxHashMap;
use scaler_protocol::{Ending, ObjectId, Outcome, TaskId, human_bytes};
use scaler_shared_memory::PrivateCopy;

use super::{Action, Ledger, Work};
use crate::{Download, Finished, Source};

/// How often a task is sent again for a lost object, and how often in a row the client tries that to no avail.
const REPLAYS: u8 = 10;

/// Outcomes that have arrived and cannot be delivered yet, each numbered by its arrival.
#[derive(Default)]
pub(super) struct Arrivals {
    count: u64,
    downloading: FxHashMap<ObjectId, Vec<(u64, Outcome)>>,
    incomplete: BTreeSet<u64>,
    held: BTreeMap<u64, Finished>,
}

impl Arrivals {
    /// The downloads go on, since they cannot be called off.
    pub fn abandon(&mut self) {
        self.downloading.values_mut().for_each(Vec::clear);
        self.incomplete.clear();
        self.held.clear();
    }
}

impl Ledger {
    #[inline]
    pub fn on_outcome(&mut self, outcome: Outcome) {
        if !self.connected {
            return;
        }
        self.arrivals.count += 1;
        let number = self.arrivals.count;
        match outcome.value.object() {
            None if outcome.ending == Ending::ObjectLost => self.on_loss(number, outcome),
            None if self.arrivals.incomplete.is_empty() => self.deliver(outcome.into()),
            None => self.complete(number, outcome.into()),
            Some(_) if self.pending.get(TaskId(outcome.id)).is_none() => {}
            Some(object) => {
                let Arrivals { downloading, incomplete, .. } = &mut self.arrivals;
                self.actions.extend((!downloading.contains_key(&object.id)).then_some(Action::Get(object.id)));
                downloading.entry(object.id).or_default().push((number, outcome));
                incomplete.insert(number);
            }
        }
    }

    fn complete(&mut self, number: u64, finished: Finished) {
        self.arrivals.incomplete.remove(&number);
        match self.pending.get(TaskId(finished.outcome.id)).map(|pending| &pending.work) {
            Some(Work::Call(call)) if call.inputs.iter().all(|input| matches!(input, Source::Value(_))) => {
                self.deliver(finished);
            }
            _ => drop(self.arrivals.held.insert(number, finished)),
        }
        let first_incomplete = self.arrivals.incomplete.first().copied().unwrap_or(u64::MAX);
        while let Some(held) = self.arrivals.held.first_entry().filter(|held| *held.key() < first_incomplete) {
            let finished = held.remove();
            self.deliver(finished);
        }
    }

    #[inline]
    fn deliver(&mut self, finished: Finished) {
        if finished.outcome.ending == Ending::Returned {
            self.fruitless_replays = 0;
        }
        self.finish(TaskId(finished.outcome.id), finished);
    }

    fn on_loss(&mut self, number: u64, outcome: Outcome) {
        let is_foreign = ObjectId::from_bytes(outcome.value.inline()).is_some_and(|id| self.foreign.contains(&id));
        match self.pending.get_mut(TaskId(outcome.id)) {
            Some(pending) if !is_foreign && pending.losses.max(self.fruitless_replays) < REPLAYS => {
                pending.losses += 1;
                self.must_replay = true;
            }
            _ => self.complete(number, outcome.into()),
        }
    }

    pub fn on_fetched(&mut self, object: ObjectId, bytes: PrivateCopy) {
        let download = Arc::new(Download { bytes: bytes.into(), upload: OnceLock::new() });
        for (number, outcome) in self.arrivals.downloading.remove(&object).unwrap_or_default() {
            self.complete(number, Finished { outcome, download: Some(download.clone()) });
        }
    }

    /// With no reason, storage does not have it.
    pub fn on_unfetched(&mut self, object: ObjectId, reason: Option<&str>) {
        for (number, Outcome { id, .. }) in self.arrivals.downloading.remove(&object).unwrap_or_default() {
            match reason {
                Some(reason) => self.complete(number, Outcome::fault(id, Ending::StorageFailed, reason).into()),
                None => self.on_loss(number, Outcome::object_lost(id, object)),
            }
        }
    }

    pub fn on_stored(&mut self, object: ObjectId, result: Result<(), &str>) {
        let Some(upload) = self.uploading.remove(&object) else { return };
        upload.settle(result.is_ok());
        let Err(reason) = result else { return upload.confirmed.store(self.epoch, Relaxed) };
        let name = format!("{} (object {object}, {})", upload.name, human_bytes(upload.object.size));
        let refusal = if upload.can_be_sent() {
            Outcome::fault(0u64, Ending::StorageFailed, &format!("cannot store {name}: {reason}"))
        } else {
            let text = format!("object storage has lost {name}, and the client had no room to keep a copy");
            Outcome::fault(0u64, Ending::ObjectLost, &text)
        };
        self.refusals.insert(object, refusal);
    }

    /// Storage may have lost what it had.
    pub fn on_storage_interrupted(&mut self) {
        self.epoch += 1;
    }
}
