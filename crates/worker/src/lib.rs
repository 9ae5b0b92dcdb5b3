//! A worker's end of its link to the manager. Tasks come over a socket; reports go back through the desk's ring, and
//! the socket carries only wake-ups and the descriptors of large results.

#![cfg(target_os = "linux")]

mod inbox;
mod reporter;
pub mod wire;

use std::{fs::File, io, os::unix::net::UnixStream, sync::Arc};

pub use inbox::{Inbox, Next};
pub use reporter::Reporter;
use scaler_shared_memory::Desk;

/// Both halves of the link, from the two descriptors that a new worker is given.
pub fn connect(socket: UnixStream, desk: &File) -> io::Result<(Inbox, Reporter)> {
    let desk = Arc::new(Desk::open(desk)?);
    Ok((Inbox::new(socket.try_clone()?, desk.clone()), Reporter::new(socket, desk)))
}
