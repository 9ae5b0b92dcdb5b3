//! A container's end of the tunnel: it stays registered, dials out when it is asked to, and leaves without loss.

use std::{io, rc::Rc, sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use scaler_protocol::{Address, Role};
use scaler_shared_memory::machine_id;
use scaler_transport::{Credentials, LinkError, LinkOptions, tunnel};
use tokio::{
    sync::{mpsc, watch},
    task::spawn_local,
    time::sleep,
};

use crate::wire::{self, Opening, Registration, Socket, ToIngress, ToReplica};

const REDIAL: Duration = Duration::from_millis(100);
/// A server that refuses this many connections in a row, `REDIAL` apart, has ended.
const REFUSALS: u32 = 20;
const RELAY_BYTES: usize = 64 << 10;

/// Serves from its own thread. Dropping it breaks off whatever it carries.
pub struct Replica {
    leave: watch::Sender<bool>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    registered: bool,
    left: bool,
    /// Why the last attempt to register failed.
    obstacle: Option<LinkError>,
    /// The endpoint whose server has ended.
    broken: Option<String>,
}

impl Progress {
    fn note(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }
}

impl Replica {
    /// `sockets` are named by endpoint, and must be listening. Together they get `concurrency` requests at once.
    pub fn start(
        ingress: Address,
        credentials: Credentials,
        pool: String,
        container: u64,
        concurrency: u32,
        sockets: Vec<(String, Socket)>,
    ) -> io::Result<Self> {
        let (leave, leaving) = watch::channel(false);
        let progress = Arc::<Progress>::default();
        let driver = Driver {
            link: LinkOptions::new(ingress, Role::Client, Role::Scheduler, credentials),
            registration: Registration { pool, container, machine: machine_id().into(), concurrency, sockets },
            progress: progress.clone(),
        };
        crate::spawn_thread("scaler-replica", move || Rc::new(driver).run(leaving))?;
        Ok(Self { leave, progress })
    }

    pub fn wait_until_registered(&self, patience: Duration) -> Result<(), LinkError> {
        let mut state = self.progress.state.lock();
        let is_trying = |state: &mut State| !state.registered && !state.obstacle.iter().any(LinkError::is_permanent);
        self.progress.changed.wait_while_for(&mut state, is_trying, patience);
        if state.registered { Ok(()) } else { Err(state.obstacle.clone().unwrap_or(LinkError::Silent(patience))) }
    }

    /// Returns the name of an endpoint whose server has ended, or nothing once the replica has left.
    pub fn wait_until_broken(&self) -> Option<String> {
        let mut state = self.progress.state.lock();
        self.progress.changed.wait_while(&mut state, |state| !state.left && state.broken.is_none());
        state.broken.clone().filter(|_| !state.left)
    }

    /// Takes no more requests, and returns whether those that it has ended in time.
    pub fn leave(&self, patience: Duration) -> bool {
        self.leave.send_replace(true);
        let mut state = self.progress.state.lock();
        self.progress.changed.wait_while_for(&mut state, |state| !state.left, patience);
        let drained = std::mem::replace(&mut state.left, true);
        self.progress.changed.notify_all();
        drained
    }
}

struct Driver {
    link: LinkOptions,
    registration: Registration,
    progress: Arc<Progress>,
}

impl Driver {
    async fn run(self: Rc<Self>, mut leaving: watch::Receiver<bool>) {
        let mut owner = leaving.clone();
        let registering = async {
            while !*leaving.borrow() {
                let obstacle = self.register(&mut leaving).await;
                self.progress.note(|state| state.obstacle = Some(obstacle));
                sleep(REDIAL).await;
            }
            self.progress.note(|state| state.left = true);
        };
        tokio::select! {
            () = registering => {}
            _ = owner.wait_for(|_| false) => {}
        }
    }

    /// Lasts for one control connection.
    async fn register(self: &Rc<Self>, leaving: &mut watch::Receiver<bool>) -> LinkError {
        let mut stream = match tunnel::dial(&self.link).await {
            Ok(stream) => stream,
            Err(error) => return error,
        };
        if wire::send(&mut stream, &Opening::Control(self.registration.clone())).await.is_err() {
            return LinkError::Closed;
        }
        let (say, mut outbox) = mpsc::unbounded_channel();
        let conversation = wire::converse(stream, &mut outbox, |message| match message {
            ToReplica::Registered => self.progress.note(|state| state.registered = true),
            ToReplica::Dial { ticket, socket } => drop(spawn_local(self.clone().relay(ticket, socket, say.clone()))),
            ToReplica::Check { socket } => drop(spawn_local(self.clone().check(socket))),
            ToReplica::Drained => self.progress.note(|state| state.left = true),
        });
        tokio::pin!(conversation);
        tokio::select! {
            _ = &mut conversation => return LinkError::Closed,
            _ = leaving.wait_for(|leaving| *leaving) => drop(say.send(ToIngress::Leave)),
        }
        conversation.await;
        LinkError::Closed
    }

    async fn relay(self: Rc<Self>, ticket: u64, socket: usize, say: mpsc::UnboundedSender<ToIngress>) {
        let ends = async {
            let server = self.registration.sockets.get(socket)?.1.connect().await.ok()?;
            let mut ingress = tunnel::dial(&self.link).await.ok()?;
            wire::send(&mut ingress, &Opening::Data { ticket }).await.ok()?;
            Some((server, ingress))
        };
        match ends.await {
            Some((mut server, mut ingress)) => drop(
                tokio::io::copy_bidirectional_with_sizes(&mut server, &mut ingress, RELAY_BYTES, RELAY_BYTES).await,
            ),
            None => drop(say.send(ToIngress::Undialled { ticket })),
        }
    }

    async fn check(self: Rc<Self>, socket: usize) {
        let Some((endpoint, socket)) = self.registration.sockets.get(socket) else { return };
        for _ in 0..REFUSALS {
            if !socket.connect().await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
                return;
            }
            sleep(REDIAL).await;
        }
        self.progress.note(|state| state.broken = Some(endpoint.clone()));
    }
}
