//! What monitors and waiting callers are told of pools.

use std::sync::Arc;

use scaler_protocol::{PoolStatus, Spec, Usage, limits::NAME_BYTES, truncated};

use crate::Scheduler;

const POOLS: usize = 1000;

impl Scheduler {
    pub(crate) fn is_served(&self, pool: &str) -> bool {
        let mut containers = self.pools.pools.get(pool).into_iter().flat_map(|pool| pool.containers.values());
        containers.any(|container| container.peer.is_some() && !container.retiring)
    }

    /// Of the pool's first container, if that is still waiting for a manager.
    pub(crate) fn unplaced_launch(&self, pool: &str) -> Option<Arc<Spec>> {
        let (id, _) = self.pools.pools.get(pool)?.containers.iter().find(|(_, container)| !container.retiring)?;
        self.entry(self.launch_key(*id)).filter(|_| self.host_of(*id).is_none()).map(|entry| entry.group.spec.clone())
    }

    /// How many resident tasks managers have, and how many are queued.
    pub(crate) fn count_launches(&self) -> (u64, u64) {
        let held = self.fleet.hosts().flat_map(|(_, host)| host.holders.iter().map(|run| &host.runs[run]));
        let queued = self.ready.lanes().filter(|(_, lane)| lane.spec.resident).map(|(_, lane)| lane.len);
        (held.filter(|run| run.group.spec.resident).count() as u64, queued.sum())
    }

    pub(crate) fn pool_statuses(&self) -> Vec<PoolStatus> {
        let backlogs = self.backlogs();
        let statuses = self.pools.pools.iter().take(POOLS).map(|(key, pool)| {
            let (app, name) = key.split_once('/').unwrap_or_default();
            let version = self.pools.blueprint(key).map(|blueprint| blueprint.version);
            let unplaceable = self.unplaced_launch(key).and_then(|launch| self.why_unplaceable(&launch));
            let mut status = PoolStatus {
                app: app.into(),
                name: truncated(name, NAME_BYTES).into(),
                running: pool.traffic.into(),
                queued: backlogs.get(key).map_or(0, |backlog| backlog.tasks),
                problem: unplaceable.unwrap_or_else(|| pool.problem.clone()),
                ..PoolStatus::default()
            };
            for container in pool.containers.values() {
                *match container.peer {
                    _ if container.retiring || Some(container.version) != version => &mut status.outdated,
                    Some(_) => &mut status.containers,
                    None => &mut status.starting,
                } += 1;
                let Some(manager) = self.manager_of(container) else { continue };
                let running = manager.active().min(manager.join.max_workers.into());
                (status.running, status.queued) =
                    (status.running + running, status.queued + manager.active() - running);
                let Usage { cpu_percent, rss_bytes } = manager.report.usage;
                status.usage.cpu_percent += cpu_percent;
                status.usage.rss_bytes += rss_bytes;
            }
            status
        });
        statuses.collect()
    }
}
