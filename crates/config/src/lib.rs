//! What the commands are told: flags over a TOML file over defaults, from one definition of each option.
//!
//! `sections` holds the definitions, a struct for each command; `options` is the mechanism that turns such a struct
//! into flags, TOML keys, help and reference documentation.

mod encoding;
mod error;
mod listeners;
mod logging;
mod options;
mod ready;
mod sections;
mod stack;

pub use error::{Error, exit_with, exit_with_usage};
pub use logging::{LogFormat, LogLevel, Logging};
pub use options::{Component, options_reference};
pub use ready::{READY_MESSAGE, READY_SOCKET_VARIABLE, announce_ready};
pub use sections::{
    COMPONENTS, Concurrency, GuiConfig, LaunchConfig, ManagerConfig, ManagerKind, Mode, NativeConfig, Pacing,
    SchedulerConfig, Security, StorageConfig, StorageLimits, SymphonyConfig, TopConfig, WebAddress,
};
pub use stack::{CommandLines, Stack};
