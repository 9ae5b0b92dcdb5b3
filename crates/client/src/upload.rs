//! Large values on their way to object storage, and the copies kept in case it loses them.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use scaler_object_storage::Content;
use scaler_protocol::{Object, ObjectId};
use scaler_shared_memory::{PrivateCopy, Segment};
use tokio::sync::Notify;

/// How much of what it has sent a client keeps, so that it can send it again.
const KEPT_BYTES: u64 = 1 << 30;
/// Past either of these waiting to be uploaded, callers should wait.
const FRESH_OBJECTS: u64 = 64;
const FRESH_BYTES: u64 = 512 << 20;

/// What all of one client's uploads share.
#[derive(Default)]
pub struct Accounts {
    kept_bytes: AtomicU64,
    fresh_objects: AtomicU64,
    fresh_bytes: AtomicU64,
    dropped: Mutex<Vec<ObjectId>>,
    /// Wakes the client's thread.
    pub(crate) wake: Notify,
}

impl Accounts {
    pub(crate) fn is_congested(&self) -> bool {
        let objects = self.fresh_objects.load(Relaxed);
        objects > FRESH_OBJECTS || objects > 1 && self.fresh_bytes.load(Relaxed) > FRESH_BYTES
    }

    /// The objects that nothing refers to any more.
    pub fn take_dropped(&self) -> Vec<ObjectId> {
        std::mem::take(&mut self.dropped.lock())
    }
}

enum Holding {
    /// Storage has yet to take it, and may do so without a copy.
    Fresh(Segment),
    Kept(Arc<PrivateCopy>),
    Nothing,
}

/// An object that this client holds in storage until the last reference to it goes.
pub struct Upload {
    pub object: Object,
    /// What errors call it.
    pub name: String,
    /// The ledger's epoch when storage last confirmed it.
    pub(crate) confirmed: AtomicU64,
    holding: Mutex<Holding>,
    accounts: Arc<Accounts>,
}

impl Upload {
    pub(crate) fn of_segment(segment: Segment, name: String, accounts: &Arc<Accounts>) -> Arc<Self> {
        let object = segment.object();
        accounts.fresh_objects.fetch_add(1, Relaxed);
        accounts.fresh_bytes.fetch_add(object.size, Relaxed);
        Self::new(object, name, Holding::Fresh(segment), accounts)
    }

    pub fn of_copy(bytes: Arc<PrivateCopy>, name: String, accounts: &Arc<Accounts>) -> Arc<Self> {
        let object = Object { id: ObjectId::fresh(), size: bytes.len() as u64 };
        accounts.kept_bytes.fetch_add(object.size, Relaxed);
        Self::new(object, name, Holding::Kept(bytes), accounts)
    }

    fn new(object: Object, name: String, holding: Holding, accounts: &Arc<Accounts>) -> Arc<Self> {
        Arc::new(Self {
            object,
            name,
            confirmed: AtomicU64::new(0),
            holding: holding.into(),
            accounts: accounts.clone(),
        })
    }

    /// Copies it out, if this client has kept it.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<()> {
        self.read_at(buffer, 0)
    }

    pub(crate) fn belongs_to(&self, accounts: &Arc<Accounts>) -> bool {
        Arc::ptr_eq(&self.accounts, accounts)
    }

    pub(crate) fn can_be_sent(&self) -> bool {
        !matches!(*self.holding.lock(), Holding::Nothing)
    }

    /// Storage has answered, so the descriptor can go. The bytes stay if the budget allows or storage lacks them.
    pub(crate) fn settle(&self, is_stored: bool) {
        let mut holding = self.holding.lock();
        let Holding::Fresh(segment) = &*holding else { return };
        let keeps = !is_stored || self.accounts.kept_bytes.load(Relaxed) + self.object.size <= KEPT_BYTES;
        let kept = keeps.then(|| segment.load().ok()).flatten();
        self.accounts.kept_bytes.fetch_add(if kept.is_some() { self.object.size } else { 0 }, Relaxed);
        self.uncount(&std::mem::replace(
            &mut *holding,
            kept.map_or(Holding::Nothing, |kept| Holding::Kept(kept.into())),
        ));
    }

    fn uncount(&self, holding: &Holding) {
        match holding {
            Holding::Fresh(_) => {
                self.accounts.fresh_objects.fetch_sub(1, Relaxed);
                self.accounts.fresh_bytes.fetch_sub(self.object.size, Relaxed);
            }
            Holding::Kept(_) => drop(self.accounts.kept_bytes.fetch_sub(self.object.size, Relaxed)),
            Holding::Nothing => {}
        }
    }
}

impl Content for Upload {
    fn object(&self) -> Object {
        self.object
    }

    fn path(&self) -> Option<String> {
        if let Holding::Fresh(segment) = &*self.holding.lock() { segment.path() } else { None }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &*self.holding.lock() {
            Holding::Fresh(segment) => segment.read_at(buffer, offset),
            Holding::Kept(bytes) => io::Read::read_exact(&mut bytes.get(offset as usize..).unwrap_or_default(), buffer),
            Holding::Nothing => Err(io::ErrorKind::NotFound.into()),
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.uncount(&self.holding.lock());
        self.accounts.dropped.lock().push(self.object.id);
        self.accounts.wake.notify_one();
    }
}
