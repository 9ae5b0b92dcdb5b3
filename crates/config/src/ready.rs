//! Tells whoever started this process that it is ready, by systemd's notification protocol.

use std::{
    env, io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    sync::Once,
};

/// Names the Unix datagram socket that listens for readiness. A leading `@` marks an abstract name.
pub const READY_SOCKET_VARIABLE: &str = "NOTIFY_SOCKET";
/// What a ready process sends there.
pub const READY_MESSAGE: &[u8] = b"READY=1";

/// Tells the launcher, or systemd under `Type=notify`, that this process is ready. Only the first call counts, and
/// with neither listening it does nothing.
pub fn announce_ready() {
    static ANNOUNCED: Once = Once::new();
    ANNOUNCED.call_once(|| {
        if let Ok(socket) = env::var(READY_SOCKET_VARIABLE)
            && let Err(cause) = notify(&socket)
        {
            tracing::warn!("cannot announce readiness on {READY_SOCKET_VARIABLE}={socket}: {cause}");
        }
    });
}

fn notify(socket: &str) -> io::Result<()> {
    let address = match socket.strip_prefix('@') {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_nonblocking(true)?;
    sender.send_to_addr(READY_MESSAGE, &address).map(drop)
}
