//! What the ingress and a replica say to each other, as frames of JSON on the tunnel port.

use std::{
    fs, io,
    net::{Ipv4Addr, Ipv6Addr},
    os::unix::fs::MetadataExt,
    time::Duration,
};

use scaler_transport::{
    Stream,
    tunnel::{read_frame, write_frame},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    sync::mpsc,
    time::timeout,
};

const FRAME_BYTES: usize = 1 << 20;
const BEAT: Duration = Duration::from_secs(1);
/// Silence is counted in beats, so a process that was itself suspended blames nobody when it wakes.
const SILENT_BEATS: u32 = 15;

/// Where one of a replica's servers listens.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Socket {
    Unix {
        path: String,
        inode: (u64, u64),
    },
    /// On loopback.
    Port(u16),
}

impl Socket {
    pub fn unix(path: &str) -> io::Result<Self> {
        Ok(Self::Unix { path: path.into(), inode: inode_of(path)? })
    }

    /// Whether this process, on the replica's machine, reaches it. Another user or PID namespace may not.
    pub(crate) fn is_within_reach(&self) -> bool {
        match self {
            Self::Unix { path, inode } => inode_of(path).is_ok_and(|found| found == *inode),
            Self::Port(_) => true,
        }
    }

    pub(crate) async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let port = match self {
            Self::Unix { path, .. } => return Ok(Box::new(UnixStream::connect(path).await?)),
            Self::Port(port) => *port,
        };
        let stream = match TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await {
            Ok(stream) => stream,
            Err(error) => TcpStream::connect((Ipv6Addr::LOCALHOST, port)).await.map_err(|_| error)?,
        };
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }
}

fn inode_of(path: &str) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|metadata| (metadata.dev(), metadata.ino()))
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Registration {
    pub pool: String,
    pub container: u64,
    pub machine: String,
    pub concurrency: u32,
    /// By the name of the endpoint.
    pub sockets: Vec<(String, Socket)>,
}

/// The first frame after the handshake.
#[derive(Deserialize, Serialize)]
pub(crate) enum Opening {
    /// A conversation follows.
    Control(Registration),
    /// HTTP follows. This answers the `Dial` with the same ticket.
    Data { ticket: u64 },
}

#[derive(Deserialize, Serialize)]
pub(crate) enum ToIngress {
    /// Send no more requests.
    Leave,
    /// The `Dial` with this ticket failed.
    Undialled { ticket: u64 },
}

#[derive(Deserialize, Serialize)]
pub(crate) enum ToReplica {
    Registered,
    /// Open a data connection, and join it to the socket at this index.
    Dial {
        ticket: u64,
        socket: usize,
    },
    /// The socket at this index refused a connection.
    Check {
        socket: usize,
    },
    /// It is leaving and has no request.
    Drained,
}

pub(crate) async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    write_frame(stream, &serde_json::to_vec(message)?).await
}

pub(crate) async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    Ok(serde_json::from_slice(&read_frame(stream, FRAME_BYTES).await?)?)
}

/// Carries messages both ways, and `null` as a heartbeat, until the connection ends. `TimedOut` means silence.
pub(crate) async fn converse<Said: Serialize, Heard: DeserializeOwned>(
    stream: impl Stream,
    outbox: &mut mpsc::UnboundedReceiver<Said>,
    mut hear: impl FnMut(Heard),
) -> io::Error {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let speaking = async {
        loop {
            send(&mut writer, &timeout(BEAT, outbox.recv()).await.ok().flatten()).await?;
        }
    };
    let listening = async {
        loop {
            tokio::select! {
                message = receive::<Option<Heard>>(&mut reader) => message?.into_iter().for_each(&mut hear),
                () = silence() => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
    };
    let Err::<std::convert::Infallible, _>(error) = tokio::select! {
        biased;
        ended = listening => ended,
        ended = speaking => ended,
    };
    error
}

async fn silence() {
    for _ in 0..SILENT_BEATS {
        tokio::time::sleep(BEAT).await;
    }
}
