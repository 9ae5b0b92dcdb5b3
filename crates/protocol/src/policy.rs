//! The ways in which the scheduler sizes dynamic managers.

/// Capabilities are honoured under every policy.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum ScalingPolicy {
    /// Dynamic managers are never asked for workers.
    No,
    /// One worker for each runnable task, spread over the managers that can run it: `vanilla` and `capability`.
    #[default]
    Vanilla,
    /// The first dynamic manager fills first and never shrinks; the others follow demand.
    FixedElastic,
    /// Managers fill in the order of their rules' priorities, and empty in the reverse order.
    Waterfall(Vec<WaterfallRule>),
}

/// One line of a `waterfall_v1` policy.
#[derive(Clone, Debug, PartialEq)]
pub struct WaterfallRule {
    /// Lower numbers fill first.
    pub priority: i32,
    pub manager: String,
    /// With none, the manager's own limit holds.
    pub max_workers: Option<u32>,
}
