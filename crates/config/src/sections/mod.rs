//! The options of each command, a struct apiece.

mod capabilities;
mod gui;
mod manager;
mod native;
mod policy;
mod scheduler;
mod security;
mod storage;
mod top;

pub use gui::{GuiConfig, WebAddress};
pub use manager::{Concurrency, ManagerConfig, ManagerKind};
pub use native::{Mode, NativeConfig};
pub use scheduler::SchedulerConfig;
pub use security::Security;
pub use storage::{StorageConfig, StorageLimits};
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
