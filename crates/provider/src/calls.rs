//! What a provider is asked and what it answers, as lines of JSON: `python/scaler/providers/_host.py`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "call", rename_all = "snake_case")]
pub(crate) enum Call {
    List,
    Launch {
        name: String,
        workers: u32,
    },
    Terminate {
        ids: Vec<String>,
    },
    /// Nothing is left running, so what the launches shared can go.
    Close,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(tag = "reply", rename_all = "snake_case")]
pub(crate) enum Reply {
    Listed {
        instances: Vec<Instance>,
        workers_per_launch: u32,
    },
    Launched {
        id: String,
    },
    Done,
    /// The service said no, and did nothing.
    Refused {
        error: String,
    },
    /// The call may or may not have taken effect.
    Failed {
        error: String,
    },
}

/// A launch, as the service sees it.
#[derive(Clone, Debug, Deserialize, PartialEq)]
pub(crate) struct Instance {
    pub id: String,
    pub name: String,
    pub state: State,
    /// Why it is stuck in the queue, or why it ended.
    pub reason: String,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Queued,
    Running,
    Ended,
}
