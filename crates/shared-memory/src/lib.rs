//! Memory that processes on one machine share: sealed objects, and the desk between a manager and each worker.

#[cfg(target_os = "linux")]
mod desk;
#[cfg(target_os = "linux")]
mod filling;
#[allow(unsafe_code)]
mod mapping;
#[cfg(target_os = "linux")]
mod pages;
mod platform;
mod segment;

#[cfg(target_os = "linux")]
pub use desk::Desk;
pub use mapping::PrivateCopy;
#[cfg(target_os = "linux")]
pub use pages::Wear;
pub use platform::machine_id;
pub use segment::{Draft, Segment};
