//! The port that replicas dial: to register, and to carry HTTP where the ingress cannot reach them.

use std::{cell::RefCell, io, net::SocketAddr, rc::Rc, time::Duration};

use rustc_hash::FxHashMap;
use scaler_protocol::{Role, printable, random_u64, truncated};
use scaler_transport::{Credentials, Incoming, Stream, tunnel};
use tokio::sync::{mpsc, oneshot};

use super::{pools::Pools, upstream::Upstream};
use crate::wire::{self, Opening, Registration, ToIngress, ToReplica};

const OPENING_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Tunnel {
    credentials: Credentials,
    pools: Rc<Pools>,
    /// By ticket. Tickets are random, so that the answer to an earlier scheduler's cannot be taken for another.
    expected: RefCell<FxHashMap<u64, oneshot::Sender<Box<dyn Stream>>>>,
}

impl Tunnel {
    pub fn new(credentials: Credentials, pools: Rc<Pools>) -> Rc<Self> {
        Rc::new(Self { credentials, pools, expected: RefCell::default() })
    }

    /// Waits for the data connection that brings the ticket which `ask` sends.
    pub async fn call_back(&self, ask: impl FnOnce(u64)) -> Option<Box<dyn Stream>> {
        let (ticket, (sender, receiver)) = (random_u64(), oneshot::channel());
        self.expected.borrow_mut().retain(|_, sender| !sender.is_closed());
        self.expected.borrow_mut().insert(ticket, sender);
        ask(ticket);
        receiver.await.ok()
    }

    pub async fn serve(self: Rc<Self>, incoming: Incoming) {
        let origin = incoming.origin;
        let mut stream = match tunnel::admit(incoming, Role::Scheduler, self.credentials.clone()).await {
            Ok(stream) => stream,
            Err(error) => return tracing::debug!("a connection from {origin} to the replicas' port ended: {error}"),
        };
        match tokio::time::timeout(OPENING_PATIENCE, wire::receive(&mut stream)).await {
            Ok(Ok(Opening::Control(registration))) => self.attend(stream, registration, origin).await,
            Ok(Ok(Opening::Data { ticket })) => {
                self.expected.borrow_mut().remove(&ticket).map(|request| request.send(stream));
            }
            _ => {}
        }
    }

    async fn attend(self: Rc<Self>, stream: Box<dyn Stream>, registration: Registration, origin: SocketAddr) {
        let (say, mut outbox) = mpsc::unbounded_channel();
        let replica = Rc::new(Upstream::new(registration, self.clone(), say));
        let name = format!("a replica of {} at {}", printable(truncated(&replica.pool, 200)), origin.ip());
        tracing::info!("{name} is reached {}", if replica.is_direct() { "directly" } else { "through the tunnel" });
        replica.say(ToReplica::Registered);
        self.pools.add(&replica);
        let ending = wire::converse(stream, &mut outbox, |message| match message {
            ToIngress::Leave => replica.leave(),
            ToIngress::Undialled { ticket } => drop(self.expected.borrow_mut().remove(&ticket)),
        })
        .await;
        self.pools.remove(&replica);
        if ending.kind() == io::ErrorKind::TimedOut {
            tracing::warn!("{name} has fallen silent");
            replica.lose();
        }
    }
}
