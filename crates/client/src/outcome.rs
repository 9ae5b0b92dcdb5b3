//! Where outcomes land: a slot for one task, or a stream for many.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU8, Ordering::SeqCst},
};

use parking_lot::Mutex;
use scaler_protocol::{Ending, Outcome, TaskId, Value};
use scaler_shared_memory::PrivateCopy;

use crate::Upload;

const DONE: u8 = 1;
/// A thread is blocked on it.
const AWAITED: u8 = 2;
/// Its end is to be announced.
const OBSERVED: u8 = 4;

/// A large result.
pub struct Download {
    pub bytes: Arc<PrivateCopy>,
    /// The same bytes in storage again, once a later task has read them.
    pub(crate) upload: OnceLock<Arc<Upload>>,
}

/// How a task ended.
#[derive(Clone)]
pub struct Finished {
    pub outcome: Outcome,
    pub download: Option<Arc<Download>>,
}

impl From<Outcome> for Finished {
    #[inline]
    fn from(outcome: Outcome) -> Self {
        Self { outcome, download: None }
    }
}

/// Whom a delivery has to be told to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Interest {
    pub awaited: bool,
    pub observed: bool,
}

/// Holds one task's outcome. The first to arrive is the only one.
pub struct Slot {
    pub id: TaskId,
    flags: AtomicU8,
    finished: OnceLock<Finished>,
}

impl Slot {
    pub fn new(id: TaskId) -> Arc<Self> {
        Arc::new(Self { id, flags: AtomicU8::new(0), finished: OnceLock::new() })
    }

    /// For a value that the caller has without running anything.
    pub fn already_returned(id: TaskId) -> Arc<Self> {
        let slot = Self::new(id);
        slot.finish(Outcome::new(id, Ending::Returned, Value::default()).into());
        slot
    }

    #[inline]
    pub fn get(&self) -> Option<&Finished> {
        self.finished.get()
    }

    /// The condition with which to wait for it.
    pub fn is_done_or_wake_me(&self) -> bool {
        self.flags.fetch_or(AWAITED, SeqCst);
        self.get().is_some()
    }

    /// Asks for its id to be announced when it ends. False if it has ended already.
    pub fn observe(&self) -> bool {
        self.flags.fetch_or(OBSERVED, SeqCst) & DONE == 0
    }

    /// None if it had ended already.
    pub(crate) fn finish(&self, finished: Finished) -> Option<Interest> {
        self.finished.set(finished).ok()?;
        let flags = self.flags.fetch_or(DONE, SeqCst);
        Some(Interest { awaited: flags & AWAITED != 0, observed: flags & OBSERVED != 0 })
    }
}

/// Gathers the outcomes of many tasks as they come, each with the index that its caller gave it.
#[derive(Default)]
pub struct Stream(Mutex<Arrivals>);

#[derive(Default)]
struct Arrivals {
    finished: Vec<(u64, Finished)>,
    awaited: bool,
}

impl Stream {
    /// Exchanges an empty buffer for what has arrived.
    pub fn take(&self, buffer: &mut Vec<(u64, Finished)>) {
        std::mem::swap(&mut self.0.lock().finished, buffer);
    }

    /// The condition with which to wait for it.
    pub fn has_news_or_wake_me(&self) -> bool {
        let mut arrivals = self.0.lock();
        arrivals.awaited = arrivals.finished.is_empty();
        !arrivals.awaited
    }
}

pub enum Sink {
    Slot(Arc<Slot>),
    Stream(Arc<Stream>, u64),
}

impl Sink {
    #[inline]
    pub(crate) fn deliver(&self, finished: Finished) -> Interest {
        match self {
            Self::Slot(slot) => slot.finish(finished).unwrap_or_default(),
            Self::Stream(stream, index) => {
                let mut arrivals = stream.0.lock();
                arrivals.finished.push((*index, finished));
                Interest { awaited: std::mem::take(&mut arrivals.awaited), observed: false }
            }
        }
    }
}
