//! The manager's end of its link to one worker process.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, IoSliceMut},
    mem::MaybeUninit,
    net::Shutdown,
    os::{fd::OwnedFd, unix::net::UnixStream},
    task::{Context, Poll},
};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, recvmsg, send};
use scaler_protocol::{Encoder, Message, Object};
use scaler_shared_memory::{Desk, Segment};
use scaler_worker::wire;
use tokio::io::{Interest, unix::AsyncFd};

pub(crate) struct Process {
    /// Known once the template has forked it.
    pub pid: Option<u32>,
    pub desk: Desk,
    /// What it said about failing to start.
    pub complaint: Option<String>,
    socket: AsyncFd<UnixStream>,
    /// A second registration, only while the socket is full: one for writing would wake the manager at every read.
    blocked: Option<AsyncFd<UnixStream>>,
    hung_up: bool,
    encoder: Encoder,
    unsent: VecDeque<u8>,
    results: VecDeque<OwnedFd>,
}

#[allow(deprecated, reason = "`AsyncFd` is sound over a descriptor that it owns")]
impl Process {
    /// With the socket and the desk that the worker is to be given.
    pub fn new() -> io::Result<(Self, [OwnedFd; 2])> {
        let (ours, theirs) = UnixStream::pair()?;
        let (desk, file) = Desk::create()?;
        let process = Self {
            pid: None,
            desk,
            complaint: None,
            socket: AsyncFd::with_interest(ours, Interest::READABLE)?,
            blocked: None,
            hung_up: false,
            encoder: Encoder::default(),
            unsent: VecDeque::new(),
            results: VecDeque::new(),
        };
        Ok((process, [theirs.into(), file.into()]))
    }

    pub fn send(&mut self, messages: &[Message]) {
        let mut bytes = Vec::from(std::mem::take(&mut self.unsent));
        wire::put_messages(&mut bytes, &mut self.encoder, messages);
        self.unsent = bytes.into();
        self.write();
    }

    /// The worker exits when it reads the end of its tasks.
    pub fn dismiss(&self) {
        let _ = self.socket.get_ref().shutdown(Shutdown::Write);
    }

    fn write(&mut self) {
        while !self.unsent.is_empty() {
            match send(&self.socket, self.unsent.as_slices().0, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Ok(count) => drop(self.unsent.drain(..count)),
                Err(rustix::io::Errno::AGAIN) => return,
                // It has died, which the template will report.
                Err(_) => break,
            }
        }
        self.unsent.clear();
        self.unsent.shrink_to(1 << 20);
        self.blocked = None;
    }

    /// Ready when the worker has asked for attention. It also sends what did not fit in the socket before.
    pub fn poll_bell(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if !self.unsent.is_empty() && self.blocked.is_none() {
            let copy = self.socket.get_ref().try_clone();
            self.blocked = copy.and_then(|copy| AsyncFd::with_interest(copy, Interest::WRITABLE)).ok();
        }
        while let Some(Poll::Ready(Ok(mut guard))) = self.blocked.as_ref().map(|fd| fd.poll_write_ready(context)) {
            guard.clear_ready();
            self.write();
        }
        if self.hung_up {
            return Poll::Pending;
        }
        let Poll::Ready(Ok(mut guard)) = self.socket.poll_read_ready(context) else { return Poll::Pending };
        guard.clear_ready();
        self.read();
        Poll::Ready(())
    }

    fn read(&mut self) {
        let mut bells = [0; 256];
        loop {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut ancillary = RecvAncillaryBuffer::new(&mut space);
            let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
            let count = match recvmsg(&self.socket, &mut [IoSliceMut::new(&mut bells)], &mut ancillary, flags) {
                Ok(received) => received.bytes,
                Err(rustix::io::Errno::AGAIN) => return,
                Err(_) => 0,
            };
            let before = self.results.len();
            for message in ancillary.drain() {
                if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                    self.results.extend(descriptors);
                }
            }
            self.hung_up = count == 0;
            // A descriptor cuts a read short, so only a short read without one shows that the socket is empty.
            if count < bells.len() && self.results.len() == before {
                return;
            }
        }
    }

    /// The large result that the worker passed before it reported the outcome that names it.
    pub fn take_result(&mut self, object: Object) -> io::Result<Segment> {
        if self.results.is_empty() {
            self.read();
        }
        let descriptor = self.results.pop_front().ok_or_else(|| io::Error::other("too many open files"))?;
        Segment::from_file(File::from(descriptor), object)
    }
}
