//! The listening end of links: a ROUTER on a private endpoint, and a gate for each public connection.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};
use scaler_protocol::{Address, Farewell, Goodbye, Message, PeerId, Role, printable};
use tokio::{
    task::{AbortHandle, JoinSet},
    time::Interval,
};
use zeromq::ZmqMessage;

use crate::{
    BindError, Credentials, HANDSHAKE_DEADLINE, Incoming, LINGER, Listener, TICK,
    channel::{Channel, decode_alone, encode_alone},
    gate::{self, GateError, Pass},
    handshake::{Reception, Verdict},
    private,
    routers::{Arrival, Generation, Routers},
    ticker,
};

/// How many waiting frames one call of `next` takes, so that replies and heartbeats get their turn.
const FRAMES_PER_TURN: usize = 64;
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// Starts every identity that a gate assigns. The library's own are version 4 UUIDs, which never do.
const GATED: [u8; 8] = *b"scaler\0\0";

/// What to serve, and how much silence to bear.
#[derive(Clone, Debug)]
pub struct ServerOptions {
    pub service: Role,
    pub credentials: Credentials,
    pub manager_patience: Duration,
    /// For every other peer.
    pub patience: Duration,
}

impl ServerOptions {
    pub fn new(service: Role, credentials: Credentials) -> Self {
        let patience = Duration::from_secs(60);
        Self { service, credentials, manager_patience: patience, patience }
    }

    pub(crate) fn patience_with(&self, role: Role) -> Duration {
        if role == Role::Manager { self.manager_patience } else { self.patience }
    }
}

/// Why a peer is gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Departure {
    /// It said goodbye.
    Left,
    Broken,
    Silent,
}

#[derive(Debug, PartialEq)]
pub enum ServerEvent {
    /// A peer has authenticated.
    Arrived(PeerId, Role),
    Message(PeerId, Message),
    Departed(PeerId, Departure),
}

struct Peer {
    generation: Generation,
    identity: Bytes,
    origin: Option<SocketAddr>,
    gate: Option<(AbortHandle, Arc<AtomicBool>)>,
    stage: Stage,
}

enum Stage {
    Handshake { reception: Reception, age: Duration },
    Admitted { channel: Box<Channel>, patience: Duration },
}

/// Serves any number of [`Link`](crate::Link)s.
pub struct Server {
    options: ServerOptions,
    siblings: Vec<(Role, Address)>,
    listener: Listener,
    /// After an error such as running out of descriptors, accepting pauses until the next tick.
    accepting: bool,
    routers: Routers,
    turn: usize,
    gates: JoinSet<PeerId>,
    peers: FxHashMap<PeerId, Peer>,
    by_identity: FxHashMap<Bytes, PeerId>,
    unflushed: FxHashSet<PeerId>,
    next_peer: u64,
    ticker: Interval,
}

impl Server {
    pub async fn bind(address: &Address, options: ServerOptions) -> Result<Self, BindError> {
        let listener = Listener::bind(address, &options.credentials).await?;
        let routers = Routers::bind().map_err(|error| BindError::Private(error.to_string()))?;
        Ok(Self {
            options,
            siblings: Vec::new(),
            listener,
            accepting: true,
            routers,
            turn: 0,
            gates: JoinSet::new(),
            peers: FxHashMap::default(),
            by_identity: FxHashMap::default(),
            unflushed: FxHashSet::default(),
            next_peer: 0,
            ticker: ticker(),
        })
    }

    /// Where it listens, with the real port if it was asked for any.
    pub fn address(&self) -> &Address {
        self.listener.address()
    }

    /// The private endpoint, by which this user's processes on this machine may skip the gate but not the handshake.
    pub fn shortcut(&self) -> String {
        self.routers.shortcut()
    }

    /// Tells peers that dial this server for another service where that one is.
    pub fn refer(&mut self, service: Role, address: Address) {
        self.siblings.push((service, address));
    }

    /// Queues a message. One for a peer that has gone is dropped.
    pub fn send(&mut self, peer: PeerId, message: impl Into<Message>) {
        if let Some(Peer { stage: Stage::Admitted { channel, .. }, .. }) = self.peers.get_mut(&peer) {
            channel.push(message.into());
            self.unflushed.insert(peer);
        }
    }

    /// Whether the peer has yet to take what it was sent.
    pub fn is_backlogged(&self, peer: PeerId) -> bool {
        matches!(self.peers.get(&peer), Some(Peer { stage: Stage::Admitted { channel, .. }, .. }) if channel.is_backlogged())
    }

    /// Sends each peer as much of its queue as its credit allows.
    pub fn flush(&mut self) {
        for id in self.unflushed.drain() {
            if let Some(Peer { generation, identity, stage: Stage::Admitted { channel, .. }, .. }) =
                self.peers.get_mut(&id)
            {
                while let Some(frame) = channel.next_frame() {
                    self.routers.send(*generation, identity, frame);
                }
            }
        }
    }

    /// Says goodbye to one peer and closes its connection. No event follows.
    pub fn dismiss(&mut self, id: PeerId, farewell: Farewell, reason: &str) {
        let Some(mut peer) = self.forget(id) else { return };
        let goodbye = Goodbye { farewell, reason: reason.into() };
        let frame = match &mut peer.stage {
            Stage::Handshake { .. } => encode_alone(goodbye),
            Stage::Admitted { channel, .. } => channel.last_frame(goodbye),
        };
        self.routers.send(peer.generation, &peer.identity, frame);
        if let Some((gate, _)) = peer.gate {
            tokio::spawn(async move {
                tokio::time::sleep(LINGER).await;
                gate.abort();
            });
        }
    }

    /// Sends what is queued and says goodbye to every peer, waiting a moment at most.
    pub async fn close(mut self) {
        self.flush();
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            self.dismiss(id, Farewell::Leaving, "");
        }
        let hung_up = async {
            tokio::task::yield_now().await;
            while !self.gates.is_empty() {
                tokio::select! {
                    _ = self.gates.join_next() => {}
                    _ = self.routers.next(0) => {}
                }
            }
        };
        let _ = tokio::time::timeout(LINGER / 4, hung_up).await;
    }

    /// Serves until something happens, then adds all that is waiting to `events`. Cancelling it loses nothing.
    pub async fn next(&mut self, events: &mut Vec<ServerEvent>) {
        while events.is_empty() {
            tokio::select! {
                biased;
                _ = self.ticker.tick() => self.on_tick(events),
                accepted = self.listener.accept(), if self.accepting => self.on_accept(accepted),
                Some(ended) = self.gates.join_next() => if let Ok(id) = ended {
                    self.depart(id, Departure::Broken, events);
                },
                arrival = self.routers.next(self.turn) => self.on_arrival(arrival, events),
            }
            if events.is_empty() {
                self.flush();
            }
        }
    }

    fn on_arrival(&mut self, arrival: Arrival, events: &mut Vec<ServerEvent>) {
        self.turn = self.turn.wrapping_add(1);
        match arrival {
            Arrival::Frame(generation, first) => {
                self.on_frame(&first, events);
                for _ in 1..FRAMES_PER_TURN {
                    let Some(message) = self.routers.try_receive(generation) else { break };
                    self.on_frame(&message, events);
                }
            }
            Arrival::Disconnected(identity) => {
                if let Some(&id) = self.by_identity.get(&identity) {
                    self.depart(id, Departure::Broken, events);
                }
            }
            Arrival::Nothing => {}
        }
    }

    fn on_accept(&mut self, accepted: io::Result<Incoming>) {
        let incoming = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection on {}: {error}", self.address());
                self.accepting = false;
                return;
            }
        };
        let origin = incoming.origin;
        let mut identity = [0; 16];
        identity[..8].copy_from_slice(&GATED);
        identity[8..].copy_from_slice(&self.next_peer.to_be_bytes());
        let (generation, endpoint) = self.routers.admit();
        let id = self.enrol(generation, Bytes::copy_from_slice(&identity), Some(origin));
        let trusted = Arc::new(AtomicBool::new(false));
        let pass = Pass { socket_type: "DEALER", identity, trusted: trusted.clone() };
        let gate = self.gates.spawn(async move {
            match run_gate(incoming, &endpoint, pass).await {
                Err(GateError::Violation(violation)) => {
                    tracing::warn!("closed a connection from {origin}: {violation}")
                }
                Err(GateError::Io(error)) => tracing::debug!("a connection from {origin} ended: {error}"),
                Ok(()) => {}
            }
            id
        });
        self.peers.entry(id).and_modify(|peer| peer.gate = Some((gate, trusted)));
    }

    fn enrol(&mut self, generation: Generation, identity: Bytes, origin: Option<SocketAddr>) -> PeerId {
        let id = PeerId(self.next_peer);
        self.next_peer += 1;
        self.by_identity.insert(identity.clone(), id);
        let stage = Stage::Handshake { reception: Reception::default(), age: Duration::ZERO };
        self.peers.insert(id, Peer { generation, identity, origin, gate: None, stage });
        id
    }

    fn on_frame(&mut self, parts: &ZmqMessage, events: &mut Vec<ServerEvent>) {
        let (Some(identity), Some(frame)) = (parts.get(0), parts.get(1)) else { return };
        let id = match self.by_identity.get(identity) {
            Some(id) => *id,
            None if identity.starts_with(&GATED) || !matches!(decode_alone(frame), Ok(Message::Hello(_))) => return,
            None => self.enrol(Generation::default(), identity.clone(), None),
        };
        let Some(Peer { stage: Stage::Admitted { channel, .. }, .. }) = self.peers.get_mut(&id) else {
            return self.on_handshake(id, frame, events);
        };
        self.unflushed.insert(id);
        match channel.receive(frame) {
            Ok(messages) => {
                for message in messages {
                    if let Message::Goodbye(_) = message {
                        return self.depart(id, Departure::Left, events);
                    }
                    events.push(ServerEvent::Message(id, message));
                }
            }
            Err(cause) => {
                tracing::warn!("closed a connection: {}", printable(&cause));
                self.dismiss(id, Farewell::Refused, &cause);
                events.push(ServerEvent::Departed(id, Departure::Broken));
            }
        }
    }

    fn on_handshake(&mut self, id: PeerId, frame: &[u8], events: &mut Vec<ServerEvent>) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let Stage::Handshake { reception, .. } = &mut peer.stage else { return };
        let verdict = match decode_alone(frame) {
            Ok(message) => reception.on_message(message, &self.options, &self.siblings),
            Err(reason) => Verdict::Refuse(Goodbye { farewell: Farewell::Refused, reason }),
        };
        match verdict {
            Verdict::Continue(challenge) => self.routers.send(peer.generation, &peer.identity, encode_alone(challenge)),
            Verdict::Admit { welcome, role, peer_patience } => {
                if let Some((_, trusted)) = &peer.gate {
                    trusted.store(true, Ordering::Relaxed);
                }
                self.routers.send(peer.generation, &peer.identity, encode_alone(welcome));
                let channel = Box::new(Channel::new(HEARTBEAT_INTERVAL, peer_patience));
                peer.stage = Stage::Admitted { channel, patience: self.options.patience_with(role) };
                events.push(ServerEvent::Arrived(id, role));
            }
            Verdict::Refuse(Goodbye { farewell, reason }) => {
                if let Some(origin) = peer.origin.filter(|_| farewell != Farewell::Misdialled) {
                    tracing::warn!("refused a connection from {origin}: {}", printable(&reason));
                }
                self.dismiss(id, farewell, &reason);
            }
        }
    }

    fn on_tick(&mut self, events: &mut Vec<ServerEvent>) {
        self.accepting = true;
        let mut overdue = Vec::new();
        for (id, peer) in &mut self.peers {
            let is_overdue = match &mut peer.stage {
                Stage::Handshake { age, .. } => {
                    *age += TICK;
                    *age > HANDSHAKE_DEADLINE
                }
                Stage::Admitted { channel, patience } => {
                    self.unflushed.insert(*id);
                    channel.tick() > *patience
                }
            };
            overdue.extend(is_overdue.then_some(*id));
        }
        for id in overdue {
            self.depart(id, Departure::Silent, events);
        }
    }

    fn depart(&mut self, id: PeerId, departure: Departure, events: &mut Vec<ServerEvent>) {
        let Some(mut peer) = self.forget(id) else { return };
        if let Some((gate, _)) = &peer.gate {
            gate.abort();
        }
        if let Stage::Admitted { channel, .. } = &mut peer.stage {
            if peer.gate.is_none() {
                // With no gate to close, the peer has to be asked to hang up.
                let goodbye = Goodbye { farewell: Farewell::Dropped, reason: "the connection has ended".into() };
                self.routers.send(peer.generation, &peer.identity, channel.last_frame(goodbye));
            }
            events.push(ServerEvent::Departed(id, departure));
        }
    }

    fn forget(&mut self, id: PeerId) -> Option<Peer> {
        let peer = self.peers.remove(&id)?;
        self.by_identity.remove(&peer.identity);
        Some(peer)
    }
}

async fn run_gate(incoming: Incoming, endpoint: &private::Endpoint, pass: Pass) -> Result<(), GateError> {
    gate::relay(incoming.open().await?, endpoint.connect().await?, pass).await
}
