//! What passes between callers and the client's thread.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    time::Instant,
};

use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use scaler_protocol::{Message, TaskId};

use crate::{
    Accounts, Call, ClientError, Sink, Slot, Stream, Ticket, Upload,
    ledger::{Graph, Load, News, Scope},
};

/// Past any of these, callers should wait for tasks to finish.
const UNFINISHED_TASKS: u64 = 4 << 20;
const INLINE_BYTES: u64 = 1 << 30;
const STORED_BYTES: u64 = 4 << 30;
/// Stored arguments hold up no fewer tasks than this, so that huge ones can still fill a cluster.
const TASKS_WITH_STORED_BYTES: u64 = 1024;
/// How much text may wait to be shown. More is dropped.
const TEXT_BYTES: usize = 64 << 20;

pub(crate) type Answer = mpsc::Sender<Result<Message, ClientError>>;

pub(crate) enum Request {
    Submit(TaskId, Call, Sink, Scope),
    Graph(Arc<Graph>, Scope),
    Upload(Arc<Upload>),
    Store(Arc<Upload>, Arc<Slot>, Scope),
    Cancel(TaskId),
    CancelStream(Arc<Stream>),
    /// The slot is finished once that is done.
    CancelScope(Scope, Arc<Slot>),
    /// A message that the scheduler answers.
    Ask(Box<(Message, Answer)>),
    State(Box<scaler_protocol::Request>, Arc<Ticket>),
    Close,
}

/// For the client's user to read.
#[derive(Debug, PartialEq)]
pub enum Text {
    Stdout(TaskId, String),
    Stderr(TaskId, String),
    Warning(String),
}

#[derive(Default)]
pub(crate) struct Inbox {
    pub requests: Vec<Request>,
    /// The client's thread will look soon without being woken.
    pub polled: bool,
    pub closed: Option<ClientError>,
    load: Load,
}

#[derive(Default)]
pub(crate) struct Announcements {
    pub observed: Vec<TaskId>,
    pub texts: Vec<Text>,
    pub text_bytes: usize,
    pub closed: bool,
}

#[derive(Default)]
pub(crate) struct Mailbox {
    pub accounts: Arc<Accounts>,
    pub inbox: Mutex<Inbox>,
    pub connected: OnceLock<Result<(), ClientError>>,
    pub announcements: Mutex<Announcements>,
    pub announced: Condvar,
    pub manager_names: Mutex<FxHashMap<u32, String>>,
    /// Some caller waits for congestion to ease.
    pub throttled: AtomicBool,
    sleepers: Mutex<()>,
    awakening: Condvar,
}

impl Inbox {
    pub fn is_congested(&self) -> bool {
        let Load { tasks, inline_bytes, stored_bytes } = self.load;
        tasks > UNFINISHED_TASKS
            || inline_bytes > INLINE_BYTES
            || stored_bytes > STORED_BYTES && tasks > TASKS_WITH_STORED_BYTES
    }
}

impl Mailbox {
    /// Returns whether the caller should wait before it posts more.
    #[inline]
    pub fn post(&self, request: Request) -> Result<bool, ClientError> {
        let mut inbox = self.inbox.lock();
        if let Some(error) = &inbox.closed {
            return Err(error.clone());
        }
        let mut must_wake = inbox.requests.is_empty() && !inbox.polled;
        match &request {
            Request::Submit(_, call, ..) => inbox.load.add(call),
            _ => must_wake |= std::mem::take(&mut inbox.polled),
        }
        inbox.requests.push(request);
        let is_congested = inbox.is_congested();
        drop(inbox);
        if must_wake {
            self.accounts.wake.notify_one();
        }
        Ok(is_congested)
    }

    /// How many calls have been submitted singly and have yet to end.
    pub fn unfinished(&self) -> u64 {
        self.inbox.lock().load.tasks
    }

    pub fn wait_until(&self, deadline: Instant, mut condition: impl FnMut() -> bool) -> bool {
        let mut inbox = self.inbox.lock();
        if !inbox.requests.is_empty() && std::mem::take(&mut inbox.polled) {
            self.accounts.wake.notify_one();
        }
        drop(inbox);
        let mut sleepers = self.sleepers.lock();
        while !condition() {
            if self.awakening.wait_until(&mut sleepers, deadline).timed_out() {
                return condition();
            }
        }
        true
    }

    pub fn wake_sleepers(&self) {
        drop(self.sleepers.lock());
        self.awakening.notify_all();
    }

    pub fn publish(&self, News { awaited, mut observed, finished }: News) {
        if finished.tasks > 0 {
            let load = &mut self.inbox.lock().load;
            load.tasks -= finished.tasks;
            load.inline_bytes -= finished.inline_bytes;
            load.stored_bytes -= finished.stored_bytes;
        }
        if awaited || self.throttled.swap(false, Relaxed) {
            self.wake_sleepers();
        }
        if !observed.is_empty() {
            self.announcements.lock().observed.append(&mut observed);
            self.announced.notify_all();
        }
    }

    pub fn show(&self, text: Text) {
        let (Text::Stdout(_, body) | Text::Stderr(_, body) | Text::Warning(body)) = &text;
        let mut announcements = self.announcements.lock();
        if announcements.text_bytes < TEXT_BYTES {
            announcements.text_bytes += body.len();
            announcements.texts.push(text);
            self.announced.notify_all();
        }
    }
}
