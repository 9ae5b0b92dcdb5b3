//! The tasks that could run now: by priority, then tenant, then depth and shape.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    rc::Rc,
    sync::Arc,
};

use rustc_hash::FxHashMap;
use scaler_protocol::{ClientId, Spec};

use crate::task::{Group, TaskKey, Tenant};

/// How many tenants at the head of a rotation are compared for the one with the fewest workers.
const CONTENDERS: usize = 8;

#[derive(Default)]
pub(crate) struct Ready {
    pub levels: BTreeMap<Reverse<i32>, Level>,
    pub len: u64,
}

/// One priority. A tenant stays in it, perhaps with no lanes, until its turn shows that it has nothing left.
#[derive(Default)]
pub(crate) struct Level {
    pub rotation: VecDeque<ClientId>,
    pub shares: FxHashMap<ClientId, Share>,
}

pub(crate) struct Share {
    pub tenant: Rc<Tenant>,
    /// Deepest first; in rotation among equals.
    pub lanes: Vec<Lane>,
}

/// Tasks that any one worker could run alike.
pub(crate) struct Lane {
    /// One of its tasks' specs, standing for them all.
    pub spec: Arc<Spec>,
    /// May also name tasks that are no longer ready, which are skipped.
    pub queue: VecDeque<TaskKey>,
    pub len: u64,
    /// For how many rounds of housekeeping no manager has been able to run it.
    pub rounds_unplaceable: u32,
}

pub(crate) enum Position {
    /// Behind the rest, for a new task.
    Back,
    /// Ahead of the rest, for one that continues work already begun. This finishes a graph's branches one by one.
    Front,
}

pub(crate) fn same_lane(a: &Arc<Spec>, b: &Arc<Spec>) -> bool {
    Arc::ptr_eq(a, b)
        || (a.tenant, a.priority, a.depth) == (b.tenant, b.priority, b.depth)
            && a.capabilities == b.capabilities
            && a.served_by() == b.served_by()
}

impl Ready {
    pub fn push(&mut self, group: &Group, key: TaskKey, position: Position) {
        let spec = &group.spec;
        let level = self.levels.entry(Reverse(spec.priority)).or_default();
        let share = level.shares.entry(spec.tenant).or_insert_with(|| {
            level.rotation.push_back(spec.tenant);
            Share { tenant: group.tenant.clone(), lanes: Vec::new() }
        });
        let index = share.lanes.iter().position(|lane| same_lane(&lane.spec, spec)).unwrap_or_else(|| {
            let lane = Lane { spec: spec.clone(), queue: VecDeque::new(), len: 0, rounds_unplaceable: 0 };
            share.enqueue_lane(lane)
        });
        let lane = &mut share.lanes[index];
        match position {
            Position::Back => lane.queue.push_back(key),
            Position::Front => lane.queue.push_front(key),
        }
        lane.len += 1;
        self.len += 1;
    }

    /// Notes that one task of this spec is no longer ready. Its place in the queue is dropped later.
    pub fn withdraw(&mut self, spec: &Arc<Spec>) {
        let Some(level) = self.levels.get_mut(&Reverse(spec.priority)) else { return };
        let Some(share) = level.shares.get_mut(&spec.tenant) else { return };
        let Some(index) = share.lanes.iter().position(|lane| same_lane(&lane.spec, spec)) else { return };
        self.len -= 1;
        share.lanes[index].len -= 1;
        if share.lanes[index].len == 0 {
            share.lanes.remove(index);
        }
    }

    pub fn has_active_lane(&self, spec: &Arc<Spec>) -> bool {
        let share = self.levels.get(&Reverse(spec.priority)).and_then(|level| level.shares.get(&spec.tenant));
        share.is_some_and(|share| {
            !share.tenant.is_paused() && share.lanes.iter().any(|lane| same_lane(&lane.spec, spec))
        })
    }

    pub fn lanes(&self) -> impl Iterator<Item = (&Tenant, &Lane)> {
        let shares = self.levels.values().flat_map(|level| level.shares.values());
        shares.flat_map(|share| share.lanes.iter().map(|lane| (&*share.tenant, lane)))
    }

    pub fn lanes_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.levels.values_mut().flat_map(|level| level.shares.values_mut()).flat_map(|share| &mut share.lanes)
    }

    /// Drops tenants with nothing queued, and the places of withdrawn tasks where they have come to outnumber the rest.
    pub fn prune(&mut self, is_ready: impl Fn(TaskKey) -> bool) {
        self.levels.retain(|_, Level { rotation, shares }| {
            shares.retain(|_, share| !share.lanes.is_empty());
            rotation.retain(|tenant| shares.contains_key(tenant));
            !shares.is_empty()
        });
        for lane in self.lanes_mut().filter(|lane| lane.queue.len() as u64 > 2 * lane.len + 1024) {
            lane.queue.retain(|key| is_ready(*key));
        }
    }
}

impl Level {
    /// Takes the next tenant out of the rotation.
    pub fn next_turn(&mut self) -> Option<ClientId> {
        let contenders = self.rotation.iter().take(CONTENDERS).enumerate();
        let (index, _) = contenders.min_by_key(|(_, tenant)| self.shares[*tenant].tenant.assigned.get())?;
        self.rotation.remove(index)
    }
}

impl Share {
    /// Puts a lane behind the others of its depth, and returns where.
    pub fn enqueue_lane(&mut self, lane: Lane) -> usize {
        let index = self.lanes.partition_point(|other| other.spec.depth >= lane.spec.depth);
        self.lanes.insert(index, lane);
        index
    }
}
