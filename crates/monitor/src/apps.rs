//! The rows of apps, pools, queues and dicts, as both monitors list them.

use std::cmp::Reverse;

use scaler_protocol::{AppStatus, Count, PoolStatus, Status};
use serde::Serialize;

use crate::{Filter, natural_key};

/// A queue or a dict.
#[derive(Serialize)]
pub struct Collection<'a> {
    pub kind: &'static str,
    pub name: &'a str,
    pub items: u64,
}

pub fn app_rows<'a>(status: &'a Status, filter: &Filter) -> Vec<&'a AppStatus> {
    status.durable.apps.iter().filter(|app| filter.admits([&app.name])).collect()
}

/// Those in trouble first.
pub fn pool_rows<'a>(status: &'a Status, filter: &Filter) -> Vec<&'a PoolStatus> {
    let mut pools = Vec::from_iter(status.pools.iter().filter(|pool| filter.admits([&pool.app, &pool.name])));
    pools.sort_by_cached_key(|pool| (pool.problem.is_empty(), natural_key(&pool.app), natural_key(&pool.name)));
    pools
}

/// Largest first.
pub fn collection_rows<'a>(status: &'a Status, filter: &Filter) -> Vec<Collection<'a>> {
    let rows = |kind, counts: &'a [Count]| {
        let shown = counts.iter().filter(|count| filter.admits([&count.name]));
        shown.map(move |count| Collection { kind, name: &count.name, items: count.count })
    };
    let mut all = Vec::from_iter(rows("queue", &status.durable.queues).chain(rows("dict", &status.durable.dicts)));
    all.sort_by_key(|collection| Reverse(collection.items));
    all
}
