//! Authenticated, ordered, flow-controlled links: a [`Link`] dials a [`Server`].
//!
//! Both queue what they are given and never wait for a peer. Their owner calls `flush` once for each turn of its
//! loop, so whatever is waiting leaves as one batch. Each must stay on one single-threaded tokio runtime.

mod channel;
mod connection;
mod error;
mod gate;
mod handshake;
mod link;
mod listener;
mod private;
mod routers;
mod scanner;
mod server;
mod tls;
mod token;
pub mod tunnel;
mod vigil;

#[cfg(test)]
mod fuzz;

use std::{path::PathBuf, time::Duration};

pub use error::{BindError, LinkError};
pub use gate::Stream;
pub use link::{Link, LinkEvent, LinkOptions};
pub use listener::{Incoming, Listener};
#[cfg(target_os = "linux")]
pub use private::{Endpoint as PrivateEndpoint, listen as listen_privately};
pub use server::{Departure, Server, ServerEvent, ServerOptions};
pub use token::{Token, TokenError};
pub use vigil::Vigil;

/// Silence is counted in ticks, so a process that was itself suspended blames nobody when it wakes.
const TICK: Duration = Duration::from_millis(200);
/// How long a peer has in which to authenticate.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// How long a goodbye may take to leave.
const LINGER: Duration = Duration::from_secs(1);

/// What a process proves itself with, and whom it trusts.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// Proved to any peer that can check it, even with `no_auth`.
    pub token: Option<Token>,
    /// Accept peers that do not prove the token.
    pub no_auth: bool,
    /// A server's certificate chain. A dialler trusts it.
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// Further certificates that a dialler trusts.
    pub tls_ca: Option<PathBuf>,
}

/// Does ahead of time what a process's first link would: the library compiles a pattern to read endpoints with.
pub fn prepare() {
    let _ = "ipc://any".parse::<zeromq::Endpoint>();
    std::sync::LazyLock::force(&vigil::HAS_OTHER_CPUS);
}

fn ticker() -> tokio::time::Interval {
    let mut ticker = tokio::time::interval_at(tokio::time::Instant::now() + TICK, TICK);
    ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    ticker
}

fn socket_options() -> zeromq::SocketOptions {
    let mut options = zeromq::SocketOptions::default();
    options.read_buffer(2 << 10, 256 << 10, 2);
    options
}
