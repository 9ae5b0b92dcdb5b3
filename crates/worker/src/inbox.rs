//! The tasks that a worker has been offered.

use std::{
    collections::HashMap,
    io::{self, BufReader, ErrorKind, Read},
    os::unix::net::UnixStream,
    sync::Arc,
    time::Duration,
    vec,
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
};
use scaler_protocol::{Decoder, Message, Object, ObjectId, Task};
use scaler_shared_memory::{Desk, Segment};

use crate::wire::{self, Record};

#[derive(Debug, PartialEq)]
pub enum Next {
    Offer,
    /// Nothing came within the timeout.
    Lull,
    /// The manager wants this worker to end, or has gone.
    End,
}

pub struct Inbox {
    socket: BufReader<UnixStream>,
    desk: Arc<Desk>,
    decoder: Decoder,
    /// What is left of the latest offer, and where its objects are.
    tasks: vec::IntoIter<Task>,
    paths: HashMap<ObjectId, String>,
    next_number: u64,
}

impl Inbox {
    pub(crate) fn new(socket: UnixStream, desk: Arc<Desk>) -> Self {
        let (socket, decoder) = (BufReader::new(socket), Decoder::default());
        Self { socket, desk, decoder, tasks: Vec::new().into_iter(), paths: HashMap::new(), next_number: 0 }
    }

    /// The next task of the latest offer that has not been taken back. It must then be reported on.
    #[inline]
    pub fn claim(&mut self) -> Option<Task> {
        self.tasks.find(|_| {
            self.next_number += 1;
            self.desk.claim(self.next_number - 1)
        })
    }

    /// The number that follows that of the task claimed last.
    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    /// An object of the task that was claimed last. The manager keeps it until that task is reported on.
    pub fn open(&self, object: Object) -> io::Result<Segment> {
        Segment::open(self.paths.get(&object.id).ok_or(ErrorKind::NotFound)?, object)
    }

    /// Waits for the next offer.
    pub fn receive(&mut self, timeout: Duration) -> io::Result<Next> {
        if self.socket.buffer().is_empty() {
            // A blocking read would also be woken whenever the manager takes a byte from this socket.
            let mut readable = [PollFd::new(self.socket.get_ref(), PollFlags::IN)];
            match poll(&mut readable, Timespec::try_from(timeout).ok().as_ref()) {
                Ok(0) | Err(Errno::INTR) => return Ok(Next::Lull),
                ready => ready?,
            };
        }
        match self.read_offer() {
            Ok(()) => Ok(Next::Offer),
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                Ok(Next::End)
            }
            Err(error) => Err(error),
        }
    }

    fn read_offer(&mut self) -> io::Result<()> {
        let mut header = [0; wire::HEADER_BYTES];
        self.socket.read_exact(&mut header)?;
        let mut record = header.to_vec();
        record.resize(wire::record_bytes(header), 0);
        self.socket.read_exact(&mut record[wire::HEADER_BYTES..])?;

        self.paths.clear();
        if let Record::Messages(messages) = wire::take(&mut &record[..], &mut self.decoder)? {
            for message in messages {
                match message {
                    Message::Have(have) => drop(self.paths.insert(have.object.id, have.path)),
                    Message::Tasks(body) => self.tasks = body.tasks.into_iter(),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
