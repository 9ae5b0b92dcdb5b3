//! Runs that outlive the connection of their client or manager, or the scheduler itself.
//!
//! A client that reconnects submits its unfinished tasks again. Where a run of one is still going or has just ended,
//! the task adopts it instead of starting over. A run that read other tasks' results is never adopted: those may be
//! computed again, and no result may mix two runs of one task.

use std::time::Duration;

use rustc_hash::FxHashMap;
use scaler_protocol::{ClientId, Ending, FreeOwned, Outcome, PeerId, RunId};

use crate::{
    Command, Scheduler,
    lifecycle::Origin,
    task::{State, TaskKey},
};

/// How long a vanished client's runs go on. A client whose connection merely broke is back well within it.
const CLIENT_GRACE: Duration = Duration::from_secs(1);
/// How long the runs that a manager brings wait for their clients, which may be slower to find a new scheduler.
const REJOIN_GRACE: Duration = Duration::from_secs(3);
/// How long a vanished client's objects are kept.
const OBJECT_GRACE: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(crate) struct Orphans {
    pub runs: FxHashMap<TaskKey, Orphan>,
    /// Vanished clients, and when their objects go.
    pub absentees: FxHashMap<ClientId, Duration>,
}

pub(crate) struct Orphan {
    pub manager: PeerId,
    pub run: RunId,
    pub outcome: Option<Outcome>,
    deadline: Duration,
}

impl Orphans {
    /// The run is gone without a result.
    pub fn forget_run(&mut self, key: TaskKey, run: RunId) {
        if self.runs.get(&key).is_some_and(|orphan| orphan.run == run) {
            self.runs.remove(&key);
        }
    }
}

impl Scheduler {
    /// The run's client has gone.
    pub(crate) fn orphan_run(&mut self, peer: PeerId, id: RunId, for_good: bool) {
        let Some(run) = self.fleet.get_mut(peer).and_then(|manager| manager.runs.get_mut(&id)) else { return };
        run.attached = false;
        if for_good { self.cancel_run(peer, id.0) } else { self.shelter(peer, id, CLIENT_GRACE) }
    }

    /// A manager has brought a run from an earlier connection.
    pub(crate) fn offer_held_run(&mut self, peer: PeerId, id: RunId) {
        let Some(key) = self.fleet.get(peer).map(|manager| manager.runs[&id].key) else { return };
        match self.entry(key).map(|entry| &entry.state) {
            None | Some(State::Ready) => {
                self.shelter(peer, id, REJOIN_GRACE);
                self.adopt(key);
            }
            Some(_) => self.cancel_run(peer, id.0),
        }
    }

    fn shelter(&mut self, manager: PeerId, id: RunId, grace: Duration) {
        let Some(run) = self.fleet.get(manager).map(|manager| &manager.runs[&id]) else { return };
        if run.derived || self.orphans.runs.contains_key(&run.key) {
            return self.cancel_run(manager, id.0);
        }
        self.orphans.runs.insert(run.key, Orphan { manager, run: id, outcome: None, deadline: self.now + grace });
    }

    pub(crate) fn keep_orphaned_outcome(&mut self, key: TaskKey, run: RunId, outcome: Outcome) {
        match self.orphans.runs.get_mut(&key).filter(|orphan| orphan.run == run) {
            Some(orphan) if outcome.ending == Ending::Returned => orphan.outcome = Some(outcome),
            _ => {
                self.orphans.forget_run(key, run);
                self.discard(&outcome.value);
            }
        }
    }

    /// Gives a ready task the run that an earlier connection started for it, if there is one.
    pub(crate) fn adopt(&mut self, key: TaskKey) {
        if self.orphans.runs.is_empty() {
            return;
        }
        let entry = self.clients.get_mut(&key.client).and_then(|client| client.tasks.get_mut(key.task));
        let Some(entry) = entry.filter(|entry| matches!(entry.state, State::Ready) && !entry.derived) else { return };
        let Some(Orphan { manager, run, outcome, .. }) = self.orphans.runs.remove(&key) else { return };
        self.ready.withdraw(&entry.group.spec);
        entry.state = State::Assigned(manager, run);
        match outcome {
            Some(outcome) => self.finish(key, outcome, Some(Origin { manager, output_bytes: 0 })),
            None => {
                let run = self.fleet.get_mut(manager).and_then(|manager| manager.runs.get_mut(&run));
                run.into_iter().for_each(|run| run.attached = true);
            }
        }
    }

    pub(crate) fn free_objects_of(&mut self, owner: ClientId, at_once: bool) {
        if at_once {
            self.commands.push(Command::ToStorage(FreeOwned { owner }.into()));
        } else {
            self.orphans.absentees.insert(owner, self.now + OBJECT_GRACE);
        }
    }

    /// Storage has objects that this scheduler holds for these clients.
    pub fn on_storage_owners(&mut self, owners: &[ClientId]) {
        for owner in owners.iter().filter(|owner| !self.clients.contains_key(owner)) {
            self.orphans.absentees.entry(*owner).or_insert(self.now + OBJECT_GRACE);
        }
    }

    pub(crate) fn expire_orphans(&mut self) {
        let now = self.now;
        let expired: Vec<_> = self.orphans.runs.extract_if(|_, orphan| orphan.deadline <= now).collect();
        for (_, orphan) in expired {
            match orphan.outcome {
                Some(outcome) => self.discard(&outcome.value),
                None => self.cancel_run(orphan.manager, orphan.run.0),
            }
        }
        let absent: Vec<_> = self.orphans.absentees.extract_if(|_, deadline| *deadline <= now).collect();
        for (owner, _) in absent {
            if !self.clients.contains_key(&owner) {
                self.free_objects_of(owner, true);
            }
        }
    }
}
