//! A server's ROUTER, which is replaced from time to time.
//!
//! The ZeroMQ library keeps a few KiB for each peer that a socket has ever accepted. So one socket takes only so many,
//! and is dropped when the last of them has gone.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, channel::mpsc, future::select_all};
use zeromq::{RouterSocket, Socket, SocketEvent, SocketRecv, SocketSend, ZmqMessage};

use crate::{private, socket_options};

const PEERS_PER_SOCKET: u32 = 256;

/// Names one of the sockets. The first serves the shortcut, and stays.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Generation(u64);

struct Router {
    generation: Generation,
    socket: RouterSocket,
    events: mpsc::Receiver<SocketEvent>,
    /// Each gate holds it for as long as it runs.
    endpoint: Arc<private::Endpoint>,
    accepted: u32,
}

pub(crate) enum Arrival {
    Frame(Generation, ZmqMessage),
    Disconnected(Bytes),
    Nothing,
}

pub(crate) struct Routers(Vec<Router>);

impl Router {
    fn bind(generation: Generation) -> io::Result<Self> {
        let (listener, endpoint) = private::listen()?;
        let mut socket = RouterSocket::with_options(socket_options());
        let events = socket.monitor();
        // Adopting a socket that is already bound never waits.
        let bound = socket.bind_listener(listener).now_or_never().ok_or(io::ErrorKind::WouldBlock)?;
        bound.map_err(io::Error::other)?;
        Ok(Self { generation, socket, events, endpoint: Arc::new(endpoint), accepted: 0 })
    }

    async fn next(&mut self) -> Arrival {
        tokio::select! {
            biased;
            Some(event) = self.events.next() => match event {
                SocketEvent::Disconnected(identity) => Arrival::Disconnected(identity.into()),
                _ => Arrival::Nothing,
            },
            Ok(message) = self.socket.recv() => Arrival::Frame(self.generation, message),
            else => Arrival::Nothing,
        }
    }
}

impl Routers {
    pub fn bind() -> io::Result<Self> {
        Ok(Self(vec![Router::bind(Generation::default())?]))
    }

    pub fn shortcut(&self) -> String {
        self.0[0].endpoint.for_zeromq()
    }

    /// Where a new gate is to connect.
    pub fn admit(&mut self) -> (Generation, Arc<private::Endpoint>) {
        if let Some(full) = self.0.last().filter(|router| router.accepted >= PEERS_PER_SOCKET)
            && let Ok(next) = Router::bind(Generation(full.generation.0 + 1))
        {
            self.0
                .retain(|router| router.generation == Generation::default() || Arc::strong_count(&router.endpoint) > 1);
            self.0.push(next);
        }
        let last = self.0.len() - 1;
        let router = &mut self.0[last];
        router.accepted = router.accepted.saturating_add(1);
        (router.generation, router.endpoint.clone())
    }

    /// Cancelling it loses nothing.
    pub async fn next(&mut self, turn: usize) -> Arrival {
        if let [only] = &mut self.0[..] {
            return only.next().await;
        }
        // The first that is ready wins, so each takes its turn at being first.
        let start = turn % self.0.len();
        let (later, sooner) = self.0.split_at_mut(start);
        select_all(sooner.iter_mut().chain(later).map(|router| Box::pin(router.next()))).await.0
    }

    fn socket(&mut self, generation: Generation) -> Option<&mut RouterSocket> {
        self.0.iter_mut().find(|router| router.generation == generation).map(|router| &mut router.socket)
    }

    pub fn try_receive(&mut self, generation: Generation) -> Option<ZmqMessage> {
        self.socket(generation)?.recv().now_or_never()?.ok()
    }

    /// Credit keeps each peer's queue in the socket short, so this never has to wait. A peer that has gone is reported
    /// as an arrival.
    pub fn send(&mut self, generation: Generation, identity: &Bytes, frame: Vec<u8>) {
        let mut message = ZmqMessage::from(frame);
        message.push_front(identity.clone());
        let _ = self.socket(generation).and_then(|socket| socket.send(message).now_or_never());
    }
}
