//! One dialled connection: a DEALER behind its own gate, from the first packet to the end of the handshake.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, channel::mpsc};
use tokio::{net::TcpStream, task::JoinSet};
use zeromq::{DealerSocket, Socket, SocketEvent, SocketRecv, SocketSend};

use crate::{
    HANDSHAKE_DEADLINE, LinkError, LinkOptions,
    channel::{Channel, decode_alone, encode_alone},
    gate::{self, GateError, Pass, Stream},
    handshake::{Introduction, Step},
    private, socket_options, tls,
};

pub(crate) struct Connection {
    socket: DealerSocket,
    events: mpsc::Receiver<SocketEvent>,
    /// Dropping it closes the public stream.
    gate: JoinSet<Result<(), GateError>>,
    pub channel: Channel,
    pub round_trip: Duration,
}

impl Connection {
    pub async fn dial(options: &LinkOptions) -> Result<Self, LinkError> {
        let attempt = async {
            let mut connection = Self::open(options).await?;
            connection.introduce(options).await?;
            Ok(connection)
        };
        tokio::time::timeout(HANDSHAKE_DEADLINE, attempt).await.unwrap_or(Err(LinkError::Silent(HANDSHAKE_DEADLINE)))
    }

    async fn open(options: &LinkOptions) -> Result<Self, LinkError> {
        let mut socket = DealerSocket::with_options(socket_options());
        let events = socket.monitor();
        let mut gate = JoinSet::new();
        let connected = match &options.shortcut {
            Some(endpoint) if endpoint.strip_prefix("ipc://").is_some_and(|path| std::fs::metadata(path).is_ok()) => {
                socket.connect(endpoint).await
            }
            _ => {
                let public = open_public(options).await?;
                let (listener, endpoint) = private::listen().map_err(unreachable)?;
                let listener = private::Listener::from_std(listener).map_err(unreachable)?;
                // A server may speak at length as soon as it has welcomed us, so the limit is that of a frame.
                let pass = Pass { socket_type: "ROUTER", identity: [1; 16], trusted: Arc::new(AtomicBool::new(true)) };
                gate.spawn(async move {
                    let (private, _) = listener.accept().await?;
                    drop(listener);
                    gate::relay(public, private, pass).await
                });
                socket.connect(&endpoint.for_zeromq()).await
            }
        };
        if connected.is_err() {
            return Err(match gate.join_next().await {
                Some(Ok(Err(GateError::Violation(violation)))) => LinkError::Garbled(violation.to_string()),
                _ => LinkError::Unanswered,
            });
        }
        Ok(Self { socket, events, gate, channel: Channel::default(), round_trip: Duration::MAX })
    }

    async fn introduce(&mut self, options: &LinkOptions) -> Result<(), LinkError> {
        let mut introduction = Introduction::new(options.role, options.service, options.patience);
        let mut frame = encode_alone(introduction.hello.clone());
        loop {
            let sent = Instant::now();
            self.send(frame);
            let message = decode_alone(&self.receive().await?).map_err(LinkError::Garbled)?;
            self.round_trip = self.round_trip.min(sent.elapsed());
            match introduction.on_message(message, &options.credentials())? {
                Step::Reply(proof) => frame = encode_alone(proof),
                Step::Done { peer_patience } => {
                    self.channel = Channel::new(options.heartbeat_interval, peer_patience);
                    return Ok(());
                }
            }
        }
    }

    /// Credit keeps the socket's queue short, so this never has to wait. A broken connection shows in `receive`.
    pub fn send(&mut self, frame: Vec<u8>) {
        let _ = self.socket.send(frame.into()).now_or_never();
    }

    pub async fn receive(&mut self) -> Result<Bytes, LinkError> {
        loop {
            tokio::select! {
                biased;
                message = self.socket.recv() => {
                    return message.ok().and_then(|parts| parts.get(0).cloned()).ok_or(LinkError::Closed);
                }
                event = self.events.next() => if matches!(event, None | Some(SocketEvent::Disconnected(_))) {
                    self.gate.abort_all();
                    return Err(LinkError::Closed);
                }
            }
        }
    }
}

pub(crate) async fn open_public(options: &LinkOptions) -> Result<Box<dyn Stream>, LinkError> {
    let address = options.address.dialable();
    let stream = TcpStream::connect((address.host.as_str(), address.port)).await.map_err(unreachable)?;
    // Dialling an unused local port often enough ends with the kernel connecting the socket to itself.
    if stream.local_addr().ok() == stream.peer_addr().ok() {
        return Err(unreachable(std::io::ErrorKind::ConnectionRefused.into()));
    }
    stream.set_nodelay(true).map_err(unreachable)?;
    if address.tls {
        return Ok(Box::new(tls::connect(stream, &address.host, &options.credentials).await?));
    }
    Ok(Box::new(stream))
}

fn unreachable(error: std::io::Error) -> LinkError {
    LinkError::Unreachable(error.to_string())
}
