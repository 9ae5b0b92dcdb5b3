//! Moving one object, which works alike in both directions.

use std::io;

use scaler_protocol::{Chunk, Have, Message, Object, Pull, Unavailable, limits::CHUNK_BYTES};
use scaler_shared_memory::{Segment, machine_id};

/// How much of one object is asked for ahead of what has arrived.
const WINDOW_BYTES: u64 = 4 * CHUNK_BYTES as u64;

/// The bytes of an object, on the side that has them.
pub trait Content: Send + Sync {
    fn object(&self) -> Object;
    /// Where this machine's processes can open it, if they can.
    fn path(&self) -> Option<String>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

impl Content for Segment {
    fn object(&self) -> Object {
        self.object()
    }

    fn path(&self) -> Option<String> {
        self.path()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }
}

pub(crate) fn offer(content: &dyn Content) -> Have {
    let path = content.path().unwrap_or_default();
    Have { object: content.object(), machine: machine_id().into(), path, ..Have::default() }
}

pub(crate) fn answer(content: &dyn Content, Pull { id, offset }: Pull) -> Message {
    let mut data = vec![0; content.object().size.saturating_sub(offset).min(CHUNK_BYTES as u64) as usize];
    match content.read_at(&mut data, offset) {
        Ok(()) => Chunk { id, offset, data }.into(),
        Err(error) => Unavailable { id, reason: error.to_string() }.into(),
    }
}

/// The offered object without a copy, if it is on this machine and within reach.
pub(crate) fn open_shared(have: &Have) -> Option<Segment> {
    let is_here = !have.path.is_empty() && !have.machine.is_empty() && have.machine == machine_id();
    is_here.then(|| Segment::open(&have.path, have.object).ok()).flatten()
}

/// The receiver's count of an object that comes in chunks.
pub(crate) struct Pulling {
    object: Object,
    asked: u64,
    received: u64,
}

impl Pulling {
    pub fn new(object: Object) -> Self {
        Self { object, asked: 0, received: 0 }
    }

    pub fn next_pull(&mut self) -> Option<Pull> {
        let offset = self.asked;
        (offset < self.object.size && offset - self.received < WINDOW_BYTES).then(|| {
            self.asked += CHUNK_BYTES as u64;
            Pull { id: self.object.id, offset }
        })
    }

    /// Whether this is the next chunk. Any other answers an attempt that was abandoned.
    pub fn accept(&mut self, chunk: &Chunk) -> bool {
        let expected = (self.object.size - self.received).min(CHUNK_BYTES as u64);
        let is_next = chunk.offset == self.received && chunk.offset < self.asked && chunk.data.len() as u64 == expected;
        self.received += if is_next { expected } else { 0 };
        is_next
    }

    pub fn is_complete(&self) -> bool {
        self.received == self.object.size
    }
}
