//! The vocabulary that every process shares: typed messages, their Cap'n Proto encoding, addresses and limits.
//!
//! The schemas in `protocol/` are the contract, and document each field.

mod address;
mod blueprint;
mod codec;
mod id_map;
mod ids;
pub mod limits;
mod link;
mod message;
mod monitor;
mod occupancy;
mod policy;
mod record;
mod state;
mod storage;
mod tasks;
mod text;
mod value;

pub use address::{Address, AddressError};
pub use blueprint::{Blueprint, Sizing, app_of, stem_of};
pub use codec::{DecodeError, Decoder, Encoder, Frame};
pub use id_map::IdMap;
pub use ids::{ClientId, PeerId, RunId, TaskId, random_u64};
pub use link::*;
pub use message::Message;
pub use monitor::*;
pub use occupancy::Occupancy;
pub use policy::{ScalingPolicy, WaterfallRule};
pub use state::*;
pub use storage::*;
pub use tasks::*;
pub use text::{decode_text, human_bytes, printable, truncated};
pub use value::{Blob, Value};

/// Peers with different versions refuse each other in the handshake.
pub const PROTOCOL_VERSION: u32 = 1;

#[allow(clippy::all, clippy::undocumented_unsafe_blocks, unsafe_code, unused)]
mod schema {
    capnp::generated_code!(pub mod link_capnp);
    capnp::generated_code!(pub mod monitor_capnp);
    capnp::generated_code!(pub mod state_capnp);
    capnp::generated_code!(pub mod storage_capnp);
    capnp::generated_code!(pub mod tasks_capnp);
}
