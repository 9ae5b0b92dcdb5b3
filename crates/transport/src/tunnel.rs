//! Plain byte streams, for HTTP, that open with the same handshake as a link.

use std::io;

use scaler_protocol::{Message, Role, limits::HANDSHAKE_BYTES};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{
    Credentials, HANDSHAKE_DEADLINE, Incoming, LinkError, LinkOptions, ServerOptions, Stream,
    channel::{decode_alone, encode_alone},
    connection::open_public,
    handshake::{Introduction, Reception, Step, Verdict},
};

/// Returns once both sides have proved the token.
pub async fn dial(options: &LinkOptions) -> Result<Box<dyn Stream>, LinkError> {
    within_deadline(async {
        let mut stream = open_public(options).await?;
        let mut introduction = Introduction::new(options.role, options.service, options.patience);
        send(&mut stream, introduction.hello.clone()).await?;
        while let Step::Reply(proof) = introduction.on_message(receive(&mut stream).await?, &options.credentials())? {
            send(&mut stream, proof).await?;
        }
        Ok(stream)
    })
    .await
}

/// The other side of [`dial`].
pub async fn admit(incoming: Incoming, service: Role, credentials: Credentials) -> Result<Box<dyn Stream>, LinkError> {
    let options =
        ServerOptions { service, credentials, manager_patience: HANDSHAKE_DEADLINE, patience: HANDSHAKE_DEADLINE };
    within_deadline(async {
        let mut stream = incoming.open().await.map_err(|error| LinkError::Tls(error.to_string()))?;
        let mut reception = Reception::default();
        loop {
            match reception.on_message(receive(&mut stream).await?, &options, &[]) {
                Verdict::Continue(challenge) => send(&mut stream, challenge).await?,
                Verdict::Admit { welcome, .. } => return send(&mut stream, welcome).await.map(|()| stream),
                Verdict::Refuse(goodbye) => {
                    send(&mut stream, goodbye.clone()).await?;
                    return Err(LinkError::Refused(goodbye.reason));
                }
            }
        }
    })
    .await
}

/// Writes the length in four bytes, then the bytes.
pub async fn write_frame(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(bytes.len() as u32).to_be_bytes(), bytes].concat()).await?;
    stream.flush().await
}

/// Reads nothing beyond the frame. Cancelling it loses the stream's place.
pub async fn read_frame(stream: &mut (impl AsyncRead + Unpin), limit_bytes: usize) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await? as usize;
    if length > limit_bytes {
        return Err(io::Error::new(io::ErrorKind::InvalidData, format!("a frame is longer than {limit_bytes} bytes")));
    }
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

async fn within_deadline<T>(handshake: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    tokio::time::timeout(HANDSHAKE_DEADLINE, handshake).await.unwrap_or(Err(LinkError::Silent(HANDSHAKE_DEADLINE)))
}

async fn send(stream: &mut impl Stream, message: impl Into<Message>) -> Result<(), LinkError> {
    write_frame(stream, &encode_alone(message)).await.map_err(|_| LinkError::Closed)
}

async fn receive(stream: &mut impl Stream) -> Result<Message, LinkError> {
    let frame = read_frame(stream, HANDSHAKE_BYTES).await.map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData => LinkError::Garbled(error.to_string()),
        _ => LinkError::Unanswered,
    })?;
    decode_alone(&frame).map_err(LinkError::Garbled)
}
