//! What both monitors share: the feed of reports, and what a series of them says about rates, time left and health.

mod apps;
mod failures;
mod feed;
mod figures;
mod observation;
mod progress;
#[cfg(any(test, feature = "simulation"))]
mod simulation;
mod verdict;
mod workers;

pub use apps::{Collection, app_rows, collection_rows, pool_rows};
pub use failures::{FailureGroup, group_failures};
pub use feed::{Feed, FeedError, FeedEvent};
pub use figures::{grouped, offers, rate, short_duration};
pub use observation::{Observation, Sample};
pub use progress::Progress;
#[cfg(any(test, feature = "simulation"))]
pub use simulation::Simulation;
pub use verdict::{Activity, Verdict};
pub use workers::{Filter, WorkerOrder, WorkerRow, natural_key, worker_rows};
