//! The client: submits tasks, and sees each to exactly one outcome across reconnections and lost objects.
//!
//! Functions, arguments and results are opaque bytes. All I/O runs on one thread of the client's own, and callers
//! block only in [`Client::wait_until`].

mod call;
mod client;
mod driver;
mod helm;
pub mod ledger;
mod mailbox;
mod outcome;
mod requests;
mod upload;

use std::time::Duration;

pub use call::{Call, Function, Payload, Source};
pub use client::{Client, Options, Reply};
pub use mailbox::Text;
pub use outcome::{Download, Finished, Sink, Slot, Stream};
pub use requests::Ticket;
use scaler_protocol::Address;
use scaler_transport::LinkError;
pub use upload::{Accounts, Upload};

#[derive(Clone, Debug, thiserror::Error)]
pub enum ClientError {
    #[error(
        "no scheduler answered at {0} within {1:?}: {2}\n  hint: check the address, and that the scheduler is running"
    )]
    Unreachable(Address, Duration, LinkError),
    #[error("cannot connect to the scheduler at {0}: {1}")]
    Refused(Address, LinkError),
    #[error("lost the scheduler at {0}: {1}")]
    Disconnected(Address, LinkError),
    #[error("the cluster at {0} has been shut down")]
    ShutDown(Address),
    #[error("the client is disconnected; create a new one")]
    Closed,
    #[error("the scheduler is protected, so clients cannot shut it down; stop its process instead")]
    Protected,
}
