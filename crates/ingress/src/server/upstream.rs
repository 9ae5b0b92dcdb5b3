//! One replica as the ingress sees it, with its kept-alive connections.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use http_body_util::{Either, Empty};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use scaler_shared_memory::machine_id;
use scaler_transport::Stream;
use tokio::{
    sync::{mpsc, watch},
    task::spawn_local,
    time::{Instant, sleep_until, timeout},
};

use super::tunnel::Tunnel;
use crate::wire::{Registration, Socket, ToReplica};

const CONNECT_PATIENCE: Duration = Duration::from_secs(15);
/// A process that is ending may accept a connection just after it has broken one.
const DYING: Duration = Duration::from_millis(100);
/// How long a connection may lie idle. A user's server closes its own when it likes, after 2 s in gunicorn, and a
/// request that crosses with that is lost. The servers that we run on Unix sockets never do.
const IDLE_ON_A_PORT: Duration = Duration::from_secs(1);
const IDLE_ON_A_UNIX_SOCKET: Duration = Duration::from_secs(60);

pub(super) type RequestBody = Either<Incoming, Empty<Bytes>>;
pub(super) type Sender = http1::SendRequest<RequestBody>;

pub(super) struct Upstream {
    pub pool: Rc<str>,
    pub container: u64,
    pub is_serving: Cell<bool>,
    pub in_flight: Cell<u32>,
    /// When it was last chosen, so that equally busy replicas take turns.
    pub last_turn: Cell<u64>,
    concurrency: u32,
    servers: Vec<Server>,
    tunnel: Rc<Tunnel>,
    say: mpsc::UnboundedSender<ToReplica>,
    leaving: Cell<bool>,
    /// It gets no request until the next tick.
    resting: Cell<bool>,
    doubted_until: Cell<Option<Instant>>,
    lost: watch::Sender<bool>,
}

struct Server {
    endpoint: String,
    socket: Socket,
    is_direct: bool,
    /// With the time when each expires, soonest first.
    idle: RefCell<Vec<(Sender, Instant)>>,
}

impl Upstream {
    pub fn new(registration: Registration, tunnel: Rc<Tunnel>, say: mpsc::UnboundedSender<ToReplica>) -> Self {
        let is_local = !registration.machine.is_empty() && registration.machine == machine_id();
        let server = |(endpoint, socket): (String, Socket)| Server {
            endpoint,
            is_direct: is_local && socket.is_within_reach(),
            socket,
            idle: RefCell::default(),
        };
        Self {
            pool: registration.pool.into(),
            container: registration.container,
            is_serving: Cell::new(false),
            in_flight: Cell::new(0),
            last_turn: Cell::new(0),
            concurrency: registration.concurrency,
            servers: registration.sockets.into_iter().map(server).collect(),
            tunnel,
            say,
            leaving: Cell::new(false),
            resting: Cell::new(false),
            doubted_until: Cell::new(None),
            lost: watch::Sender::new(false),
        }
    }

    pub fn is_direct(&self) -> bool {
        self.servers.iter().all(|server| server.is_direct)
    }

    pub fn has_room(&self) -> bool {
        self.in_flight.get() < self.concurrency && self.is_serving.get() && !self.leaving.get() && !self.resting.get()
    }

    pub fn socket_of(&self, endpoint: &str) -> Option<usize> {
        self.servers.iter().position(|server| server.endpoint == endpoint)
    }

    pub fn say(&self, message: ToReplica) {
        let _ = self.say.send(message);
    }

    pub fn leave(&self) {
        self.leaving.set(true);
        self.say_if_drained();
    }

    pub fn say_if_drained(&self) {
        if self.leaving.get() && self.in_flight.get() == 0 {
            self.say(ToReplica::Drained);
        }
    }

    /// Breaks off its requests.
    pub fn lose(&self) {
        self.lost.send_replace(true);
    }

    /// Runs `work`, unless or until the replica is lost.
    pub fn attend<F: Future + 'static>(&self, work: F) {
        let mut lost = self.lost.subscribe();
        spawn_local(async move {
            tokio::select! {
                biased;
                _ = work => {}
                Ok(_) = lost.wait_for(|lost| *lost) => {}
            }
        });
    }

    /// One of its servers has failed a new connection.
    pub fn rest(&self, socket: usize) {
        if !self.resting.replace(true) {
            self.say(ToReplica::Check { socket });
        }
    }

    /// It has broken off a request, so it may be ending.
    pub fn doubt(&self) {
        self.doubted_until.set(Some(Instant::now() + DYING));
    }

    /// A request that an ending process accepts is lost, while one that it refuses goes to another replica.
    pub async fn wait_out_doubt(&self) {
        if let Some(end) = self.doubted_until.get().filter(|end| *end > Instant::now()) {
            sleep_until(end).await;
        }
    }

    pub fn tick(&self) {
        self.resting.set(false);
        let now = Instant::now();
        self.servers.iter().for_each(|server| server.idle.borrow_mut().retain(|(_, expiry)| *expiry > now));
    }

    pub fn reuse(&self, socket: usize) -> Option<Sender> {
        let mut idle = self.servers[socket].idle.borrow_mut();
        std::iter::from_fn(|| idle.pop()).map(|(sender, _)| sender).find(Sender::is_ready)
    }

    pub fn keep(&self, socket: usize, sender: Sender) {
        let server = &self.servers[socket];
        let lifetime = if matches!(server.socket, Socket::Port(_)) { IDLE_ON_A_PORT } else { IDLE_ON_A_UNIX_SOCKET };
        server.idle.borrow_mut().push((sender, Instant::now() + lifetime));
    }

    pub async fn connect(&self, socket: usize) -> Option<Sender> {
        let Ok(Some(stream)) = timeout(CONNECT_PATIENCE, self.open(socket)).await else {
            self.rest(socket);
            return None;
        };
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.ok()?;
        self.attend(connection.with_upgrades());
        Some(sender)
    }

    async fn open(&self, socket: usize) -> Option<Box<dyn Stream>> {
        let server = &self.servers[socket];
        if server.is_direct {
            return server.socket.connect().await.ok();
        }
        tokio::select! {
            stream = self.tunnel.call_back(|ticket| self.say(ToReplica::Dial { ticket, socket })) => stream,
            () = self.say.closed() => None,
        }
    }
}
