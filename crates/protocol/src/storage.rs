//! The messages of object storage: `protocol/storage.capnp`.

use std::{
    fmt,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering},
    },
};

use crate::{ClientId, random_u64, record::records};

records! { storage_capnp:
    /// Names an object for ever: its bytes never change.
    #[derive(Copy, Default, Eq, Hash, Ord, PartialOrd)]
    ObjectId { origin: u64 as scalar, serial: u64 as scalar }
    /// A value in object storage.
    #[derive(Copy, Default, Eq, Hash)]
    Object { id: ObjectId as record, size: u64 as scalar }
    /// The sender has this object's bytes.
    #[derive(Default)]
    Have {
        object: Object as record,
        holder: ClientId as scalar,
        owner: ClientId as scalar,
        machine: String as text,
        path: String as text,
    }
    /// Starts a download.
    Want { id: ObjectId as record }
    /// Asks for one chunk.
    Pull { id: ObjectId as record, offset: u64 as scalar }
    /// Answers a [`Pull`].
    Chunk { id: ObjectId as record, offset: u64 as scalar, data: Vec<u8> as data }
    /// An upload is whole.
    Stored { id: ObjectId as record }
    /// An object is unknown, or an upload refused.
    Unavailable { id: ObjectId as record, reason: String as text }
    /// Deletes objects.
    Free { ids: Vec<ObjectId> as list }
    /// The clients that a scheduler holds objects for.
    Owners { ids: Vec<ClientId> as scalars }
    /// Deletes a client's objects.
    FreeOwned { owner: ClientId as scalar }
}

impl ObjectId {
    /// An id that no other object has.
    pub fn fresh() -> Self {
        static ORIGIN: LazyLock<u64> = LazyLock::new(random_u64);
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        // A forked child inherits both statics, so its process id sets it apart.
        let origin = *ORIGIN ^ u64::from(std::process::id());
        Self { origin, serial: SERIAL.fetch_add(1, Ordering::Relaxed) }
    }

    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.origin) << 64 | u128::from(self.serial)).to_be_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let number = u128::from_be_bytes(bytes.try_into().ok()?);
        Some(Self { origin: (number >> 64) as u64, serial: number as u64 })
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}-{}", self.origin, self.serial)
    }
}
