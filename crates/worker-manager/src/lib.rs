//! The native worker manager: the agent for all of one machine's workers. No user code runs in it.

pub mod agent;
mod cache;
mod container;
mod daemon;
mod gpus;
mod interpreter;
mod native;
mod process;
mod reports;
mod setup;
mod template;

use std::{io, path::PathBuf, time::Duration};

pub use container::Container;
pub use daemon::Manager;
pub use interpreter::installed_python;
use scaler_protocol::Address;
use scaler_transport::LinkError;

/// What a manager learns from a program that embeds it, and never from its options.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    /// The scheduler's private endpoint.
    pub shortcut: Option<String>,
    /// The program's `sys.path`.
    pub python_path: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ManagerError {
    #[error("cannot run {0}: {1}\n  hint: point --python at an interpreter that has scaler-rs installed")]
    NoPython(PathBuf, io::Error),
    #[error(
        "{0} could not load the worker runtime\n  hint: install scaler-rs for that interpreter, or point --python at \
         one that has it"
    )]
    NoRuntime(PathBuf),
    #[error(
        "{0} has scaler-rs {1}, but this command is {own}\n  hint: install the same version for both",
        own = env!("CARGO_PKG_VERSION")
    )]
    OtherVersion(PathBuf, String),
    #[error(
        "this manager is to offer gpu={offered}, but can see {visible}: {cause}\n  hint: lower `gpu` in --resources, \
         or start it where it can see more GPUs"
    )]
    HiddenGpus { offered: i64, visible: usize, cause: String },
    #[error("{0}")]
    NoWorkers(String),
    #[error("cannot join the scheduler at {0}: {1}")]
    Refused(Address, LinkError),
    #[error("the scheduler at {0} has been away for {1:?}: {2}\n  hint: start it, or raise --death-timeout-seconds")]
    Abandoned(Address, Duration, LinkError),
}
