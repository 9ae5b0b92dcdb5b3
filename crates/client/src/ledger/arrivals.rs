//! What comes back from the scheduler and from storage.

use std::sync::{Arc, OnceLock, atomic::Ordering::Relaxed};

use scaler_protocol::{Ending, ObjectId, Outcome, TaskId, human_bytes};
use scaler_shared_memory::PrivateCopy;

use super::{Action, Ledger};
use crate::{Download, Finished};

/// How often a task is sent again for a lost object, and how often in a row the client tries that to no avail.
const REPLAYS: u8 = 10;

impl Ledger {
    #[inline]
    pub fn on_outcome(&mut self, outcome: Outcome) {
        let id = TaskId(outcome.id);
        if !self.connected {
            return;
        }
        match outcome.value.object() {
            None if outcome.ending == Ending::ObjectLost => self.on_loss(outcome),
            None => self.conclude(outcome.into()),
            Some(_) if self.pending.get(id).is_none() => {}
            Some(object) => {
                self.actions.extend((!self.downloading.contains_key(&object.id)).then_some(Action::Get(object.id)));
                self.downloading.entry(object.id).or_default().push(outcome);
            }
        }
    }

    #[inline]
    fn conclude(&mut self, finished: Finished) {
        if finished.outcome.ending == Ending::Returned {
            self.fruitless_replays = 0;
        }
        self.finish(TaskId(finished.outcome.id), finished);
    }

    fn on_loss(&mut self, outcome: Outcome) {
        let Some(pending) = self.pending.get_mut(TaskId(outcome.id)) else { return };
        pending.losses += 1;
        let is_foreign = ObjectId::from_bytes(outcome.value.inline()).is_some_and(|id| self.foreign.contains(&id));
        if is_foreign || pending.losses.max(self.fruitless_replays) > REPLAYS {
            self.conclude(outcome.into());
        } else {
            self.must_replay = true;
        }
    }

    pub fn on_fetched(&mut self, object: ObjectId, bytes: PrivateCopy) {
        let download = Arc::new(Download { bytes: bytes.into(), upload: OnceLock::new() });
        for outcome in self.downloading.remove(&object).unwrap_or_default() {
            self.conclude(Finished { outcome, download: Some(download.clone()) });
        }
    }

    /// With no reason, storage does not have it.
    pub fn on_unfetched(&mut self, object: ObjectId, reason: Option<&str>) {
        for Outcome { id, .. } in self.downloading.remove(&object).unwrap_or_default() {
            match reason {
                Some(reason) => self.conclude(Outcome::fault(id, Ending::StorageFailed, reason).into()),
                None => self.on_loss(Outcome::object_lost(id, object)),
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
