//! Every unfinished task of one client, as a state machine with no I/O and no clock.
//!
//! The scheduler forgets a client whose connection ends, so each new connection is sent all that is unfinished. A
//! lost object is mended in the same way, by starting a new connection.

mod arrivals;
mod graph;
mod outbox;

use std::{collections::VecDeque, sync::Arc};

use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::{Cancel, Ending, IdMap, Message, ObjectId, Outcome, Release, TaskId};

use self::arrivals::Arrivals;
pub use self::graph::Graph;
use crate::{Accounts, Call, Finished, Payload, Sink, Stream, Upload};

/// A part of a client whose tasks can be cancelled together.
pub type Scope = u64;

/// What the driver must do, in order.
pub enum Action {
    Send(Message),
    Put(Arc<Upload>),
    Get(ObjectId),
    /// Abandon the connection to the scheduler for a new one.
    Reconnect,
}

pub enum Work {
    Call(Call),
    /// One requested node of a graph.
    Node(Arc<Graph>),
    /// No task: it ends when this is in storage.
    Store(Arc<Upload>),
}

struct Pending {
    work: Work,
    sink: Sink,
    scope: Scope,
    /// Whether the current connection has been given it.
    sent: bool,
    losses: u8,
}

/// What unfinished tasks weigh.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub tasks: u64,
    pub inline_bytes: u64,
    pub stored_bytes: u64,
}

impl Load {
    /// Only a call's own arguments count, since many calls may share an input.
    #[inline]
    pub(crate) fn add(&mut self, call: &Call) {
        self.tasks += 1;
        match &call.arguments {
            Payload::Inline(blob) => self.inline_bytes += blob.len() as u64,
            stored => self.stored_bytes += stored.size(),
        }
    }
}

/// What has happened that callers may care about.
#[derive(Default)]
pub struct News {
    /// Some blocked thread can go on.
    pub awaited: bool,
    pub observed: Vec<TaskId>,
    pub finished: Load,
}

pub struct Ledger {
    accounts: Arc<Accounts>,
    pending: IdMap<Pending>,
    /// To be sent, in order.
    outbox: VecDeque<TaskId>,
    connected: bool,
    /// Counts the times that storage may have lost objects.
    epoch: u64,
    uploading: FxHashMap<ObjectId, Arc<Upload>>,
    /// Uploads that failed, remembered until the tasks in the outbox have been told.
    refusals: FxHashMap<ObjectId, Outcome>,
    arrivals: Arrivals,
    foreign: FxHashSet<ObjectId>,
    /// Replays for lost objects since a task last succeeded.
    fruitless_replays: u8,
    must_replay: bool,
    cancels: Vec<u64>,
    releases: Vec<TaskId>,
    unreleased_bytes: u64,
    actions: Vec<Action>,
    pub news: News,
}

impl Ledger {
    pub fn new(accounts: Arc<Accounts>) -> Self {
        Self {
            accounts,
            pending: IdMap::default(),
            outbox: VecDeque::new(),
            connected: false,
            epoch: 1,
            uploading: FxHashMap::default(),
            refusals: FxHashMap::default(),
            arrivals: Arrivals::default(),
            foreign: FxHashSet::default(),
            fruitless_replays: 0,
            must_replay: false,
            cancels: Vec::new(),
            releases: Vec::new(),
            unreleased_bytes: 0,
            actions: Vec::new(),
            news: News::default(),
        }
    }

    pub fn unfinished(&self) -> usize {
        self.pending.len()
    }

    #[inline]
    pub fn submit(&mut self, id: TaskId, work: Work, sink: Sink, scope: Scope) {
        self.pending.insert(id, Pending { work, sink, scope, sent: false, losses: 0 });
        self.outbox.push_back(id);
    }

    /// Ends a task as cancelled, unless it has ended. The scheduler passes that on to its dependents.
    pub fn cancel(&mut self, id: TaskId) {
        let Some(pending) = self.pending.get(id) else { return };
        self.cancels.extend(pending.sent.then_some(id.0));
        self.finish(id, Outcome::cancelled(id).into());
    }

    pub fn cancel_stream(&mut self, stream: &Arc<Stream>) {
        self.cancel_if(|pending| matches!(&pending.sink, Sink::Stream(other, _) if Arc::ptr_eq(other, stream)));
    }

    pub fn cancel_scope(&mut self, scope: Scope) {
        self.cancel_if(|pending| pending.scope == scope);
    }

    fn cancel_if(&mut self, matches: impl Fn(&Pending) -> bool) {
        let ids: Vec<_> = self.pending.iter().filter(|(_, pending)| matches(pending)).map(|(id, _)| id).collect();
        ids.into_iter().for_each(|id| self.cancel(id));
    }

    /// Ends every task in this way, when there is no scheduler to tell.
    pub fn abandon(&mut self, ending: Ending, text: &str) {
        let outcome = Outcome::fault(0u64, ending, text);
        for id in self.pending.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.finish(id, Outcome { id: id.0, ..outcome.clone() }.into());
        }
        self.outbox.clear();
    }

    #[inline]
    fn finish(&mut self, id: TaskId, finished: Finished) {
        let Some(Pending { work, sink, sent, .. }) = self.pending.remove(id) else { return };
        if sent {
            self.releases.push(id);
            self.unreleased_bytes += finished.outcome.value.size() + 64;
        }
        if let Work::Call(call) = &work {
            self.news.finished.add(call);
        }
        let interest = sink.deliver(finished);
        self.news.awaited |= interest.awaited;
        self.news.observed.extend(interest.observed.then_some(id));
    }

    /// A scheduler has accepted this client, and knows none of its tasks.
    pub fn on_connected(&mut self) {
        self.on_disconnected();
        self.connected = true;
        self.epoch += 1;
    }

    pub fn on_disconnected(&mut self) {
        self.must_replay = false;
        self.cancels.clear();
        self.releases.clear();
        if std::mem::take(&mut self.connected) {
            self.arrivals.abandon();
            self.outbox = self.pending.iter().map(|(id, _)| id).collect();
            for id in &self.outbox {
                self.pending.get_mut(*id).into_iter().for_each(|pending| pending.sent = false);
            }
        }
    }

    /// Whether a later `flush` has something to send that is in no hurry.
    pub fn owes_releases(&self) -> bool {
        !self.releases.is_empty()
    }

    /// Returns what is to be done. A few small releases wait for company unless `thoroughly` is set.
    pub fn flush(&mut self, thoroughly: bool) -> Vec<Action> {
        if self.must_replay {
            self.fruitless_replays = self.fruitless_replays.saturating_add(1);
            self.on_disconnected();
            self.actions.push(Action::Reconnect);
        }
        if self.connected {
            if !self.cancels.is_empty() {
                self.actions.push(Action::Send(Cancel { ids: std::mem::take(&mut self.cancels) }.into()));
            }
            self.send_outbox();
            let has_company = !self.actions.is_empty() || self.unreleased_bytes > 64 << 10;
            if self.owes_releases() && (thoroughly || has_company) {
                self.unreleased_bytes = 0;
                self.actions.push(Action::Send(Release { ids: std::mem::take(&mut self.releases) }.into()));
            }
        }
        if self.pending.is_empty() {
            self.foreign.clear();
        }
        std::mem::take(&mut self.actions)
    }
}
