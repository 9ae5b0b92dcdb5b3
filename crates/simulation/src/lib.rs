//! Runs the real scheduler core, manager agents and client ledgers on a simulated clock and network.
//!
//! A seed decides the cluster, the tasks, the order of every event and every fault, so it replays a failure. Links
//! break, and workers, managers, clients, storage and the scheduler crash. Then the faults stop, and every task must
//! have exactly one outcome, the right one, with nothing left behind.

mod client;
mod job;
mod machine;
mod network;
mod storage;
mod world;

/// What one seed did. Equal seeds give equal summaries.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Summary {
    pub steps: u64,
    pub tasks: u64,
    pub runs: u64,
    pub faults: u64,
}

/// Panics at the first broken promise.
pub fn simulate(seed: u64) -> Summary {
    world::World::new(seed).run()
}
