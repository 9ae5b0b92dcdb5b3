//! The messages of the link itself: `protocol/link.capnp`.

use crate::record::records;
pub use crate::schema::link_capnp::{Farewell, Role};

records! { link_capnp:
    /// Opens the handshake.
    Hello {
        version: u32 as scalar,
        role: Role as choice,
        service: Role as choice,
        nonce: Vec<u8> as data,
        patience_ms: u32 as scalar,
    }
    /// The server's nonce.
    Challenge { nonce: Vec<u8> as data }
    /// The dialler's proof of the token.
    Proof { mac: Vec<u8> as data }
    /// The server's proof of the token.
    Welcome { mac: Vec<u8> as data, patience_ms: u32 as scalar }
    /// The last message on a connection.
    Goodbye { farewell: Farewell as choice, reason: String as text }
    /// A piece of a long frame.
    Fragment { data: Vec<u8> as data, last: bool as scalar }
}

impl Role {
    /// What people call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Manager => "worker manager",
            Self::Monitor => "monitor",
            Self::Scheduler => "scheduler",
            Self::Storage => "object storage server",
        }
    }
}
