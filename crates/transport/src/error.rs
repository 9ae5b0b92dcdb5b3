//! Why a server cannot start, or a link is down.

use std::{io, time::Duration};

use scaler_protocol::{Address, Farewell, Goodbye, printable};

/// A server could not start listening.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("cannot listen on {0}: the address is already in use\n  hint: stop what uses it, or choose another port")]
    Taken(Address),
    #[error("cannot listen on {0}: {1}\n  hint: give an address of this machine, or 0.0.0.0 for all of them")]
    Listen(Address, io::Error),
    #[error("cannot serve {0}: {1}")]
    Tls(Address, String),
    #[error("cannot create a private socket: {0}\n  hint: set TMPDIR to a directory that you can write to")]
    Private(String),
}

/// A connection could not be made, or has ended.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum LinkError {
    #[error("{0}")]
    Unreachable(String),
    #[error("the connection closed")]
    Closed,
    #[error("the server closed the connection before the handshake; check that both use tcp:// or both tls://")]
    Unanswered,
    #[error("it was silent for {0:?}")]
    Silent(Duration),
    #[error("it dropped the connection: {0}")]
    Dropped(String),
    #[error("it stopped")]
    Left,
    #[error("it does not speak this protocol: {0}")]
    Garbled(String),
    #[error("{0}")]
    Tls(String),
    #[error(
        "authentication failed: {0}\n  hint: run `scaler token` on the scheduler's machine, and set SCALER_TOKEN or \
         SCALER_TOKEN_FILE here"
    )]
    Unauthorized(String),
    #[error(
        "authentication failed: it did not prove that it has our token\n  hint: if it runs with --no-auth, pass \
         --no-auth here too, or set SCALER_NO_AUTH=1"
    )]
    Unproven,
    #[error("it refused the connection: {0}")]
    Refused(String),
    #[error("it is not the {expected}{}", .instead.as_ref().map_or(String::new(), |at| format!(", which is at {at}")))]
    Misdialled { expected: &'static str, instead: Option<Address> },
}

impl LinkError {
    /// Whether the cause is a mistake that dialling again will not mend.
    pub fn is_permanent(&self) -> bool {
        matches!(
            self,
            Self::Tls(_) | Self::Unauthorized(_) | Self::Unproven | Self::Refused(_) | Self::Misdialled { .. }
        )
    }

    pub(crate) fn from_goodbye(goodbye: &Goodbye, expected: &'static str) -> Self {
        let reason = printable(&goodbye.reason);
        match goodbye.farewell {
            Farewell::Leaving => Self::Left,
            Farewell::Dropped => Self::Dropped(reason),
            Farewell::Refused => Self::Refused(reason),
            Farewell::Unauthorized => Self::Unauthorized(reason),
            Farewell::Misdialled => Self::Misdialled { expected, instead: reason.parse().ok() },
        }
    }
}
