//! Sizes dynamic managers: one worker for each task that could be running.
//!
//! The scheduler states each size whole, and only when it changes. The manager converges on it, and alone decides
//! when to shrink.

use std::time::Duration;

use rustc_hash::FxHashMap;
use scaler_protocol::{Join, PeerId, Scale, ScalingPolicy, Spec, WaterfallRule, printable};

use crate::{Scheduler, manager::Manager};

/// Sizing looks at every manager, so under load it runs no more often than this. After a lull it runs at once.
const SCALING_INTERVAL: Duration = Duration::from_millis(10);
/// Fixed managers are paid for already, so they fill before any other.
const FIXED_TIER: i64 = i64::MIN;

struct Plan<'a> {
    peer: PeerId,
    manager: &'a Manager,
    limit: u64,
    workers: u64,
}

impl Scheduler {
    pub(crate) fn tier_of(&self, peer: PeerId, join: &Join) -> i64 {
        if !join.pool.is_empty() {
            return 0;
        }
        if let Some((_, launcher)) = self.launcher_of(join) {
            return launcher.tier;
        }
        match &self.settings.scaling {
            ScalingPolicy::No | ScalingPolicy::Vanilla => 0,
            ScalingPolicy::Waterfall(rules) => match rule_for(rules, join) {
                Some(rule) => rule.priority.into(),
                None => FIXED_TIER,
            },
            ScalingPolicy::FixedElastic if !join.dynamic => FIXED_TIER,
            ScalingPolicy::FixedElastic => {
                i64::from(self.fleet.hosts().any(|(other, manager)| other != peer && manager.tier == 0))
            }
        }
    }

    /// The most workers that the manager has or may be asked for.
    pub(crate) fn worker_limit(&self, manager: &Manager) -> u32 {
        let join = &manager.join;
        match &self.settings.scaling {
            _ if manager.capacity.draining => 0,
            _ if !join.dynamic => join.max_workers,
            ScalingPolicy::No => 0,
            ScalingPolicy::Vanilla | ScalingPolicy::FixedElastic => join.max_workers,
            ScalingPolicy::Waterfall(rules) => {
                rule_for(rules, join).map_or(0, |rule| rule.max_workers.unwrap_or(u32::MAX).min(join.max_workers))
            }
        }
    }

    pub(crate) fn scale(&mut self) {
        self.demand_changed = false;
        self.next_scaling = self.now + SCALING_INTERVAL;
        if self.pools.exist() {
            self.size_pools();
            self.dispatch();
        }
        if self.fleet.has_dynamic() {
            self.size_managers();
        }
    }

    pub(crate) fn has_anything_to_scale(&self) -> bool {
        self.demand_changed && (self.fleet.has_dynamic() || self.pools.exist())
    }

    fn size_managers(&mut self) {
        // A launched manager's tasks count as those of the manager that launched it.
        let launchers = self.launchers();
        let (launched, own): (Vec<_>, Vec<_>) =
            self.fleet.hosts().partition(|(_, manager)| launchers.contains_key(&*manager.join.launched_by));
        let mut delegated = FxHashMap::<PeerId, u64>::default();
        for (_, manager) in launched.iter().filter(|(_, manager)| !manager.capacity.draining) {
            *delegated.entry(launchers[&*manager.join.launched_by]).or_default() += manager.runs.len() as u64;
        }
        let plan = |(peer, manager): (PeerId, _)| {
            let limit = self.worker_limit(manager).into();
            let tasks = manager.runs.len() as u64 + delegated.get(&peer).unwrap_or(&0);
            Plan { peer, manager, limit, workers: tasks.min(limit) }
        };
        let mut plans: Vec<_> = own.into_iter().map(plan).collect();
        plans.sort_unstable_by_key(|plan| (plan.manager.tier, plan.manager.join.dynamic, plan.peer));

        // The choosiest tasks are provided for first. Work prefetched past a manager's limit could run elsewhere too.
        let mut lanes: Vec<_> = self.ready.lanes().filter(|(tenant, _)| !tenant.is_paused()).map(|(_, l)| l).collect();
        lanes.sort_by_key(|lane| std::cmp::Reverse(lane.spec.capabilities.len()));
        for lane in lanes {
            provide(&mut plans, &lane.spec, lane.len);
        }
        for index in 0..plans.len() {
            let Plan { manager, limit, .. } = plans[index];
            if let Some(run) = manager.runs.values().next().filter(|_| manager.active() > limit) {
                provide(&mut plans, &run.group.spec, manager.active() - limit);
            }
        }

        let never_shrinks =
            |manager: &Manager| self.settings.scaling == ScalingPolicy::FixedElastic && manager.tier == 0;
        let sizes = plans.iter().filter(|plan| plan.manager.join.dynamic).filter_map(
            |Plan { peer, manager, workers, .. }| {
                let workers = (*workers as u32).max(if never_shrinks(manager) { manager.desired } else { 0 });
                (workers != manager.desired).then_some((*peer, workers))
            },
        );
        for (peer, workers) in sizes.collect::<Vec<_>>() {
            let Some(manager) = self.fleet.get_mut(peer) else { continue };
            let is_news = workers > manager.capacity.slots.max(manager.desired);
            manager.desired = workers;
            if is_news {
                let text = format!("worker manager {} is asked for {workers} workers", printable(&manager.join.name));
                self.note(text);
            }
            self.send(peer, Scale { workers });
        }
    }
}

fn rule_for<'a>(rules: &'a [WaterfallRule], join: &Join) -> Option<&'a WaterfallRule> {
    rules.iter().find(|rule| rule.manager == join.name || rule.manager == join.launched_by)
}

/// Plans workers for `count` such tasks, tier by tier.
fn provide(plans: &mut [Plan<'_>], spec: &Spec, mut count: u64) {
    let same_tier = |a: &Plan<'_>, b: &Plan<'_>| {
        (a.manager.tier, a.manager.join.dynamic) == (b.manager.tier, b.manager.join.dynamic)
    };
    for tier in plans.chunk_by_mut(same_tier) {
        if count == 0 {
            return;
        }
        let mut able = Vec::new();
        for plan in tier.iter_mut().filter(|plan| plan.manager.could_ever_run(spec)) {
            // A manager with no queue launches others, and each of them brings its amounts again.
            let allowed = plan.manager.amounts_allow(spec).filter(|_| plan.manager.join.queue_size > 0);
            let room = plan.limit.saturating_sub(plan.workers).min(allowed.unwrap_or(u64::MAX));
            if plan.manager.report.problem.is_empty() {
                able.push((plan, room));
            } else {
                // It is asked to keep trying, but nothing counts on it.
                plan.workers += room.min(count).min(1);
            }
        }
        // Workers that exist or are starting come first, which keeps the sizes from swinging between managers.
        for (plan, room) in &mut able {
            let expected = u64::from(plan.manager.desired.max(plan.manager.capacity.slots));
            let taken = expected.saturating_sub(plan.workers).min(*room).min(count);
            (plan.workers, *room, count) = (plan.workers + taken, *room - taken, count - taken);
        }
        able.sort_by_key(|(plan, room)| (*room, std::cmp::Reverse(plan.workers)));
        for (left, (plan, room)) in (1..=able.len() as u64).rev().zip(able) {
            let taken = (count / left).min(room);
            plan.workers += taken;
            count -= taken;
        }
    }
}
