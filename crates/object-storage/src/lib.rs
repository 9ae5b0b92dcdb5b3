//! Object storage, for values too large to travel inside a task: the [`StorageServer`], and the [`Remote`] end that
//! clients and managers use. `protocol/storage.capnp` describes what passes between them.

mod remote;
#[cfg(target_os = "linux")]
mod server;
#[cfg(target_os = "linux")]
mod shelves;
#[cfg(target_os = "linux")]
mod spill;
mod transfer;

pub use remote::{Remote, RemoteEvent};
#[cfg(target_os = "linux")]
pub use server::StorageServer;
#[cfg(target_os = "linux")]
pub use shelves::Limits;
pub use transfer::Content;
