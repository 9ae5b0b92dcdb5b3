//! The manager that launches other managers on a grid or a cloud, through a provider written in Python.

mod calls;
mod daemon;
mod names;
mod reconciler;
mod setup;
mod subprocess;

use std::time::Duration;

pub use daemon::run;
use scaler_protocol::Address;
use scaler_transport::LinkError;

#[derive(Debug, thiserror::Error)]
pub enum LaunchError {
    #[error("{0}")]
    NoProvider(String),
    #[error("cannot join the scheduler at {0}: {1}")]
    Refused(Address, LinkError),
    #[error("the scheduler at {0} has been away for {1:?}: {2}\n  hint: start it, or raise --death-timeout-seconds")]
    Abandoned(Address, Duration, LinkError),
    #[error(
        "launches whose names start with {tag} may still exist: {cause}\n  hint: start this manager again to have it \
         end them, or end them yourself"
    )]
    LeftBehind { tag: String, cause: String },
}
