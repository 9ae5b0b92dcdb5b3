//! The tasks that a worker has been offered.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, Read},
    os::unix::net::UnixStream,
    sync::Arc,
    time::Duration,
    vec,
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

    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.socket.get_ref().set_read_timeout(Some(timeout))
    }

    /// The next task of the latest offer that has not been taken back. It must then be reported on.
    pub fn claim(&mut self) -> Option<Task> {
        self.tasks.find(|_| {
            self.next_number += 1;
            self.desk.claim(self.next_number - 1)
        })
    }

    /// Whether `claim` has nothing left to try.
    pub fn is_empty(&self) -> bool {
        self.tasks.len() == 0
    }

    /// An object of the task that was claimed last. The manager keeps it until that task is reported on.
    pub fn open(&self, object: Object) -> io::Result<Segment> {
        Segment::open(self.paths.get(&object.id).ok_or(io::ErrorKind::NotFound)?, object)
    }

    /// Waits for the next offer.
    pub fn receive(&mut self) -> io::Result<Next> {
        use io::ErrorKind::{ConnectionReset, Interrupted, UnexpectedEof, WouldBlock};
        match self.read_offer() {
            Ok(()) => Ok(Next::Offer),
            Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Ok(Next::Lull),
            Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset) => Ok(Next::End),
            Err(error) => Err(error),
        }
    }

    fn read_offer(&mut self) -> io::Result<()> {
        self.socket.fill_buf()?;
        let mut header = [0; wire::HEADER_BYTES];
        self.read_through_lulls(&mut header)?;
        let mut record = header.to_vec();
        record.resize(wire::record_bytes(header), 0);
        self.read_through_lulls(&mut record[wire::HEADER_BYTES..])?;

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

    fn read_through_lulls(&mut self, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.socket.read(buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => buffer = &mut buffer[count..],
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
