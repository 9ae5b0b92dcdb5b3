//! What a worker tells its manager. Any of its threads may.

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    os::{fd::AsFd, unix::net::UnixStream},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, send, sendmsg};
use scaler_protocol::{Encoder, Message, RunId};
use scaler_shared_memory::{Desk, Segment};

use crate::wire;

/// How long to let the manager empty a full ring.
const PAUSE: Duration = Duration::from_micros(100);

pub struct Reporter {
    socket: UnixStream,
    desk: Arc<Desk>,
    /// Holding it makes this thread the ring's one writer.
    record: Mutex<Vec<u8>>,
}

impl Reporter {
    pub(crate) fn new(socket: UnixStream, desk: Arc<Desk>) -> Self {
        Self { socket, desk, record: Mutex::default() }
    }

    /// Reports a small result. `next` is [`Inbox::next_number`](crate::Inbox::next_number).
    pub fn returned(&self, run: RunId, duration_ns: u64, value: &[u8], next: u64) {
        self.write(|record| wire::put_returned(record, run, duration_ns, value));
        if self.desk.needs_waking(next) {
            self.ring();
        }
    }

    pub fn send(&self, message: impl Into<Message>) {
        self.write(|record| wire::put_messages(record, &mut Encoder::default(), &[message.into()]));
        self.ring();
    }

    /// Passes the object that the next outcome names.
    pub fn hand_over(&self, segment: &Segment) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        let descriptors = [segment.file().as_fd()];
        ancillary.push(SendAncillaryMessage::ScmRights(&descriptors));
        let sent = || sendmsg(&self.socket, &[IoSlice::new(&[0])], &mut ancillary, SendFlags::NOSIGNAL);
        Ok(rustix::io::retry_on_intr(sent).map(drop)?)
    }

    fn write(&self, encode: impl FnOnce(&mut Vec<u8>)) {
        let mut record = self.record.lock();
        record.clear();
        encode(&mut record);
        while !self.desk.write(&record) {
            self.ring();
            std::thread::sleep(PAUSE);
        }
    }

    /// A full socket already holds wake-ups, and a closed one shows when the worker next reads.
    fn ring(&self) {
        let _ = send(&self.socket, &[0], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
    }
}
