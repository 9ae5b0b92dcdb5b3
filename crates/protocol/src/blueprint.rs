//! What the scheduler knows of an app's function: how to start its containers, and how many.
//!
//! A pool's key is its blueprint's stem, `APP/FUNCTION`, and for a class with parameters, `?` and those.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How many containers a pool has.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Sizing {
    pub min_containers: u32,
    pub max_containers: Option<u32>,
    pub buffer_containers: u32,
    pub scaledown_ms: u64,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Blueprint {
    pub stem: String,
    /// Containers of any other are replaced.
    pub version: u64,
    /// The function of the resident task that becomes a container, and what can read it.
    pub launcher: Vec<u8>,
    pub runtime: String,
    /// The capabilities of a container: the first of these that a manager has.
    pub needs: Vec<BTreeMap<String, i64>>,
    /// How many thousandths of a slot each container counts for, beyond those that the pool cannot do without.
    pub room: u32,
    pub sizing: Sizing,
    /// Sizes that were set since, by the pool's key.
    pub resized: BTreeMap<String, Sizing>,
    /// Whether the stem alone is a pool: false for a class with a parameter that has no default.
    pub has_plain_pool: bool,
    /// How many inputs at once a container should have.
    pub target_inputs: u32,
    /// If not 0, the containers follow their use of the CPU, as a share of one, and not their inputs.
    pub target_cpu: f32,
    /// Its containers work unasked, so one that fails to start is tried again.
    pub perpetual: bool,
    /// Old containers serve until new ones do.
    pub overlaps: bool,
}

pub fn stem_of(pool: &str) -> &str {
    pool.split_once('?').map_or(pool, |(stem, _)| stem)
}

pub fn app_of(pool: &str) -> &str {
    pool.split_once('/').map_or(pool, |(app, _)| app)
}
