//! Runs one component's process, and reports when it is ready and when it has ended.

use std::{
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{self, SocketAddr},
    },
    path::Path,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use scaler_config::{READY_MESSAGE, READY_SOCKET_VARIABLE};
use tokio::{net::UnixDatagram, process::Command, sync::mpsc, task::JoinSet, time::timeout};
use uuid::Uuid;

use crate::{
    console::{Console, Stream},
    plan::Member,
    tether,
};

/// How long to wait for the last output of a process whose descendants keep its pipes open.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub enum News {
    Ready,
    Ended(io::Result<ExitStatus>),
}

/// A process that was started.
pub struct Child {
    signals: mpsc::Sender<Signal>,
}

impl Child {
    /// Starts the member's command from `directory`. Its news goes to `reports`, after `index`.
    pub fn start(
        member: &Member,
        index: usize,
        directory: &Path,
        console: &Console,
        reports: mpsc::Sender<(usize, News)>,
    ) -> io::Result<Self> {
        let (socket_name, socket) = readiness_socket()?;
        let mut process = Command::from(tether::command(&directory.join(member.role.command())))
            .args(&member.arguments)
            .envs(member.secrets.iter().cloned())
            .env(READY_SOCKET_VARIABLE, socket_name)
            // In a group of its own it misses the terminal's Ctrl-C, so the launcher decides who stops first.
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let pid = process.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)).ok_or(io::ErrorKind::NotFound)?;
        let mut relays = JoinSet::new();
        if let (Some(output), Some(errors)) = (process.stdout.take(), process.stderr.take()) {
            relays.spawn(console.voice(member).relay(output, Stream::Output));
            relays.spawn(console.voice(member).relay(errors, Stream::Errors));
        }

        let (signals, mut requests) = mpsc::channel(4);
        tokio::spawn(async move {
            let mut message = [0; 256];
            // Only this task reaps the process, so it never signals an id that has been reused.
            let status = loop {
                tokio::select! {
                    biased;
                    Some(signal) = requests.recv() => drop(kill_process(pid, signal)),
                    Ok(length) = socket.recv(&mut message) => {
                        if message[..length] == *READY_MESSAGE {
                            let _ = reports.send((index, News::Ready)).await;
                        }
                    }
                    status = process.wait() => break status,
                }
            };
            // Whatever it left running goes too. Usually there is nothing, which is an error to ignore.
            let _ = kill_process_group(pid, Signal::KILL);
            // Its own account of a failure comes before the launcher's.
            let _ = timeout(LAST_WORDS, async { while relays.join_next().await.is_some() {} }).await;
            relays.detach_all();
            let _ = reports.send((index, News::Ended(status))).await;
        });
        Ok(Self { signals })
    }

    /// Does nothing once the process has ended.
    pub fn signal(&self, signal: Signal) {
        let _ = self.signals.try_send(signal);
    }
}

/// An abstract name leaves no file behind.
fn readiness_socket() -> io::Result<(String, UnixDatagram)> {
    let name = format!("scaler-{}", Uuid::new_v4().simple());
    let socket = net::UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    socket.set_nonblocking(true)?;
    Ok((format!("@{name}"), UnixDatagram::from_std(socket)?))
}
