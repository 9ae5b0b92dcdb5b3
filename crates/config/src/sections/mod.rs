//! The options of each command, a struct apiece.

mod aws;
mod capabilities;
mod gui;
mod launching;
mod manager;
mod native;
mod policy;
mod scheduler;
mod security;
mod slurm;
mod storage;
mod symphony;
mod top;

pub use gui::{GuiConfig, WebAddress};
pub use launching::{LaunchConfig, Pacing};
pub use manager::{Concurrency, ManagerConfig, ManagerKind};
pub use native::{Mode, NativeConfig};
pub use scheduler::SchedulerConfig;
pub use security::Security;
pub use storage::{StorageConfig, StorageLimits};
pub use symphony::SymphonyConfig;
pub use top::TopConfig;

use crate::Component;

/// Every command that a file can configure.
pub const COMPONENTS: &[&Component] = &[
    SchedulerConfig::COMPONENT,
    StorageConfig::COMPONENT,
    ManagerConfig::COMPONENT,
    TopConfig::COMPONENT,
    GuiConfig::COMPONENT,
];
