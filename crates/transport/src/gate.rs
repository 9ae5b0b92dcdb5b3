//! Stands between a public stream and a private ZeroMQ socket, and lets through only what that socket can bear.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use scaler_protocol::limits::{FRAME_BYTES, HANDSHAKE_BYTES};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{
    LINGER,
    scanner::{Scanner, Violation},
};

const BUFFER_BYTES: usize = 256 << 10;
const COMMAND: u8 = 0b100;

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Debug, thiserror::Error)]
pub(crate) enum GateError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Violation(#[from] Violation),
}

/// What the gate tells the private socket about the peer, whatever the peer says of itself.
pub(crate) struct Pass {
    pub socket_type: &'static str,
    /// Chosen on this side, so that no peer can take another's place.
    pub identity: [u8; 16],
    /// Until this is set, the peer may send only enough for the handshake.
    pub trusted: Arc<AtomicBool>,
}

/// Runs until either side closes.
pub(crate) async fn relay(public: impl Stream, private: impl Stream, pass: Pass) -> Result<(), GateError> {
    let (mut from_peer, mut to_peer) = tokio::io::split(public);
    let (mut from_socket, mut to_socket) = tokio::io::split(private);
    let outbound = pump(&mut from_socket, &mut to_peer, |_| Ok(()));
    let inbound = async {
        let result = admit(&mut from_peer, &mut to_socket, &pass).await;
        // The socket reads the peer's last words, then closes its end, which ends the outbound half.
        let _ = to_socket.shutdown().await;
        result
    };
    tokio::pin!(outbound, inbound);
    tokio::select! {
        biased;
        result = &mut inbound => {
            let _ = tokio::time::timeout(LINGER, outbound).await;
            result
        }
        result = &mut outbound => {
            // A peer that has hung up may still have a goodbye waiting to be read.
            if result.is_err() { tokio::time::timeout(LINGER, inbound).await.unwrap_or(result) } else { result }
        }
    }
}

pub(crate) async fn admit(
    peer: &mut (impl AsyncRead + Unpin),
    socket: &mut (impl AsyncWrite + Unpin),
    pass: &Pass,
) -> Result<(), GateError> {
    let mut greeting = [0xff; 64];
    if peer.read_u8().await? != 0xff {
        return Err(Violation::Greeting.into());
    }
    peer.read_exact(&mut greeting[1..]).await?;
    socket.write_all(&greeting).await?;

    if peer.read_u8().await? != COMMAND {
        return Err(Violation::Greeting.into());
    }
    let length = peer.read_u8().await?;
    peer.read_exact(&mut [0; 255][..length.into()]).await?;
    socket.write_all(&ready_command(pass)).await?;

    let (mut scanner, mut untrusted_bytes) = (Scanner::default(), 0);
    pump(peer, socket, |bytes| {
        if pass.trusted.load(Ordering::Relaxed) {
            return scanner.scan(bytes, FRAME_BYTES as u64);
        }
        untrusted_bytes += bytes.len();
        if untrusted_bytes > HANDSHAKE_BYTES {
            return Err(Violation::Length(untrusted_bytes as u64, HANDSHAKE_BYTES as u64));
        }
        scanner.scan(bytes, HANDSHAKE_BYTES as u64)
    })
    .await
}

async fn pump(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    mut check: impl FnMut(&[u8]) -> Result<(), Violation>,
) -> Result<(), GateError> {
    let mut buffer = Vec::with_capacity(HANDSHAKE_BYTES);
    while from.read_buf(&mut buffer).await? > 0 {
        check(&buffer)?;
        to.write_all(&buffer).await?;
        to.flush().await?;
        if buffer.len() == buffer.capacity() && buffer.len() < BUFFER_BYTES {
            buffer = Vec::with_capacity(buffer.len() * 4);
        }
        buffer.clear();
    }
    Ok(())
}

fn ready_command(pass: &Pass) -> Vec<u8> {
    let mut command = [&[COMMAND, 0, 5][..], b"READY"].concat();
    for (name, value) in [("Socket-Type", pass.socket_type.as_bytes()), ("Identity", &pass.identity)] {
        command.push(name.len() as u8);
        command.extend(name.bytes().chain((value.len() as u32).to_be_bytes()).chain(value.iter().copied()));
    }
    command[1] = (command.len() - 2) as u8;
    command
}
