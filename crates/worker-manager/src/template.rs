//! The small Python process that forks, kills and reaps the workers: `python/scaler/_worker/template.py`.
//!
//! Each packet is a line of words. It is sent `spawn NUMBER DEVICES` with the worker's socket and desk, and
//! `kill NUMBER`. It sends `hello VERSION RUNTIME`, `started NUMBER PID` and `ended NUMBER CAUSE`. When its socket
//! closes it kills every worker and exits.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, OwnedFd},
        unix::process::{CommandExt, ExitStatusExt},
    },
    process::Command,
    task::{Context, Poll, ready},
    time::Duration,
};

use rustix::net::{
    AddressFamily, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recv,
    sendmsg, socketpair,
};
use rustix::process::Signal;
use tokio::{io::unix::AsyncFd, process::Child};

use crate::agent::WorkerNumber;

pub(crate) enum TemplateEvent {
    Hello { version: String, runtime: String },
    Started(WorkerNumber, u32),
    Ended(WorkerNumber, String),
    Died,
}

pub(crate) struct Template {
    /// A container stands in for the template itself.
    child: Option<Child>,
    socket: AsyncFd<OwnedFd>,
    unsent: VecDeque<(String, Vec<OwnedFd>)>,
}

impl Template {
    pub fn start(mut command: Command) -> io::Result<Self> {
        let (ours, theirs) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        // In a group of its own, it is spared the Ctrl-C that asks the manager to drain.
        command.stdin(theirs).process_group(0);
        Self::over(ours, Some(tokio::process::Command::from(command).spawn()?))
    }

    #[allow(deprecated, reason = "`AsyncFd` is sound over a descriptor that it owns")]
    pub fn over(socket: OwnedFd, child: Option<Child>) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&socket, true)?;
        Ok(Self { child, socket: AsyncFd::new(socket)?, unsent: VecDeque::new() })
    }

    pub fn spawn(&mut self, worker: WorkerNumber, devices: &[u32], descriptors: [OwnedFd; 2]) {
        let devices: Vec<_> = devices.iter().map(ToString::to_string).collect();
        self.unsent.push_back((format!("spawn {worker} {}", devices.join(",")), descriptors.into()));
    }

    pub fn kill(&mut self, worker: WorkerNumber) {
        self.unsent.push_back((format!("kill {worker}"), Vec::new()));
    }

    /// Sends what is queued, and waits for an event.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<TemplateEvent> {
        while let Some((text, descriptors)) = self.unsent.front()
            && let Poll::Ready(Ok(mut guard)) = self.socket.poll_write_ready(context)
        {
            if guard.try_io(|socket| send_packet(socket, text, descriptors)).is_ok() {
                self.unsent.pop_front();
            }
        }
        loop {
            let Ok(mut guard) = ready!(self.socket.poll_read_ready(context)) else { return TemplateEvent::Died.into() };
            let mut packet = [0; 1024];
            match guard.try_io(|socket| Ok(recv(socket, &mut packet, RecvFlags::empty())?.0)) {
                Ok(Ok(count)) => {
                    return parse(&String::from_utf8_lossy(&packet[..count])).unwrap_or(TemplateEvent::Died).into();
                }
                Ok(Err(_)) => return TemplateEvent::Died.into(),
                Err(_would_block) => {}
            }
        }
    }

    /// Returns once it has ended the workers, or has had a moment in which to: true if something else had killed it.
    pub async fn stop(self) -> bool {
        drop(self.socket);
        let Some(mut child) = self.child else { return false };
        let Ok(status) = tokio::time::timeout(Duration::from_secs(2), child.wait()).await else {
            let _ = child.kill().await;
            return false;
        };
        status.is_ok_and(|status| status.signal() == Some(Signal::KILL.as_raw()))
    }
}

fn send_packet(socket: &impl AsFd, text: &str, descriptors: &[OwnedFd]) -> io::Result<usize> {
    let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        ancillary.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    Ok(sendmsg(socket, &[IoSlice::new(text.as_bytes())], &mut ancillary, SendFlags::NOSIGNAL)?)
}

fn parse(packet: &str) -> Option<TemplateEvent> {
    let mut words = packet.splitn(3, ' ');
    Some(match (words.next()?, words.next()?, words.next()?) {
        ("hello", version, runtime) => TemplateEvent::Hello { version: version.into(), runtime: runtime.into() },
        ("started", worker, pid) => TemplateEvent::Started(worker.parse().ok()?, pid.parse().ok()?),
        ("ended", worker, cause) => TemplateEvent::Ended(worker.parse().ok()?, cause.into()),
        _ => return None,
    })
}
