//! The managers, what each has room for, and which should get the next task.
//!
//! A task that waits on others lends its counted amounts as it does its slot: only to tasks nested deeper than itself.

use std::{collections::BTreeSet, rc::Rc, sync::Arc};

use rustc_hash::FxHashMap;
use scaler_protocol::{Capability, Capacity, Join, Launched, ManagerReport, Occupancy, PeerId, RunId, Spec, Task};

use crate::{
    ready::same_lane,
    task::{Group, TaskKey},
};

pub(crate) struct Manager {
    pub join: Join,
    pub capacity: Capacity,
    pub runs: FxHashMap<RunId, Run>,
    pub occupancy: Occupancy,
    /// The runs that hold counted amounts.
    pub holders: Vec<RunId>,
    /// Managers of a lower tier fill first.
    pub tier: i64,
    pub desired: u32,
    pub recalling: bool,
    pub report: ManagerReport,
    /// What it was last told of the managers that it launched.
    pub launched: Option<Launched>,
    /// Assigned in this round, and not yet sent.
    pub outgoing: Vec<Task>,
    class: usize,
    /// Its key among the open managers of its class.
    rank: Option<Rank>,
}

pub(crate) struct Run {
    pub key: TaskKey,
    pub group: Rc<Group>,
    /// False once its task no longer counts on it.
    pub attached: bool,
    pub derived: bool,
    /// Known only once it has lasted a few milliseconds.
    pub worker: Option<u32>,
    pub waiting: bool,
    pub output_bytes: u32,
}

/// Idle slots first, then the lowest tier, then the lightest load.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
struct Rank {
    saturated: bool,
    tier: i64,
    load: u64,
    peer: PeerId,
}

/// Managers that offer the same names, so that a shape is matched against each class and not each manager.
struct Class {
    names: Vec<String>,
    members: usize,
    open: BTreeSet<Rank>,
}

#[derive(Default)]
pub(crate) struct Fleet {
    managers: FxHashMap<PeerId, Manager>,
    classes: Vec<Class>,
    /// Managers whose amounts are being left to build up for a lane that asks for much.
    reservations: FxHashMap<PeerId, Arc<Spec>>,
    open: usize,
    dynamic: usize,
    /// How many tasks the managers' queues could hold at their longest.
    pub queue_room: u64,
    pub assigned: u64,
}

impl Manager {
    pub fn active(&self) -> u64 {
        self.occupancy.active()
    }

    pub fn idle_slots(&self, depth: u16) -> u64 {
        self.occupancy.room(depth, self.capacity.slots, 1).max(0) as u64
    }

    fn queue_room(&self, depth: u16) -> u64 {
        self.occupancy.room(depth, self.capacity.slots, self.capacity.prefetch.saturating_add(1)).max(0) as u64
    }

    fn longest_queue(&self) -> u64 {
        u64::from(self.capacity.slots) * u64::from(self.join.queue_size)
    }

    /// How much of this it has to count out: none if it is merely present or absent.
    fn total(&self, name: &str) -> Option<i64> {
        self.join.resources.iter().find(|resource| resource.name == name).map(|resource| resource.amount)
    }

    /// The needs that are counted here, each with the machine's total.
    fn counted<'a>(&'a self, spec: &'a Spec) -> impl Iterator<Item = (&'a Capability, i64)> {
        let amounts = spec.capabilities.iter().filter(|need| need.amount > 0);
        amounts.filter_map(|need| Some((need, self.total(&need.name)?)))
    }

    pub fn offers(&self, need: &Capability) -> bool {
        let is_present = || self.join.capabilities.iter().any(|offer| offer.name == need.name);
        self.total(&need.name).map_or_else(is_present, |total| need.amount <= total)
    }

    pub fn could_ever_run(&self, spec: &Spec) -> bool {
        !self.capacity.draining && spec.capabilities.iter().all(|need| self.offers(need))
    }

    /// How many more such tasks its amounts allow, if any are counted.
    pub fn amounts_allow(&self, spec: &Spec) -> Option<u64> {
        let allowed = self.counted(spec).map(|(need, total)| {
            let holders = self.holders.iter().map(|run| &self.runs[run]);
            let kept = holders.filter(|run| !run.waiting || run.group.spec.depth >= spec.depth);
            let needs = kept.flat_map(|run| &run.group.spec.capabilities).filter(|held| held.name == need.name);
            let held = needs.fold(0, |sum: i64, held| sum.saturating_add(held.amount.max(0)));
            (total.saturating_sub(held).max(0) / need.amount) as u64
        });
        allowed.min()
    }

    /// How many such tasks it takes now. Those that hold amounts are never prefetched.
    fn room_for(&self, spec: &Spec) -> u64 {
        match self.amounts_allow(spec) {
            Some(allowed) => allowed.min(self.idle_slots(spec.depth)),
            None => self.queue_room(spec.depth),
        }
    }

    pub fn add_run(&mut self, id: RunId, run: Run) {
        run.group.tenant.assigned.update(|assigned| assigned + 1);
        if self.counted(&run.group.spec).next().is_some() {
            self.holders.push(id);
        }
        self.occupancy.add(run.group.spec.depth, run.waiting, 1);
        self.runs.insert(id, run);
    }

    pub fn set_waiting(&mut self, id: RunId, waiting: bool) {
        let Some(run) = self.runs.get_mut(&id).filter(|run| run.waiting != waiting) else { return };
        run.waiting = waiting;
        self.occupancy.add(run.group.spec.depth, !waiting, -1);
        self.occupancy.add(run.group.spec.depth, waiting, 1);
    }

    pub fn take_run(&mut self, id: RunId) -> Option<Run> {
        self.holders.retain(|holder| *holder != id);
        let run = self.runs.remove(&id)?;
        self.occupancy.add(run.group.spec.depth, run.waiting, -1);
        run.group.tenant.assigned.update(|assigned| assigned - 1);
        Some(run)
    }

    fn current_rank(&self, peer: PeerId) -> Option<Rank> {
        (self.queue_room(u16::MAX) > 0).then(|| Rank {
            saturated: self.idle_slots(u16::MAX) == 0,
            tier: self.tier,
            load: (self.active() << 16) / u64::from(self.capacity.slots),
            peer,
        })
    }
}

impl Fleet {
    pub fn get(&self, peer: PeerId) -> Option<&Manager> {
        self.managers.get(&peer)
    }

    /// Whoever changes its runs or capacity through this must then call [`refresh`](Self::refresh).
    pub fn get_mut(&mut self, peer: PeerId) -> Option<&mut Manager> {
        self.managers.get_mut(&peer)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, &Manager)> {
        self.managers.iter().map(|(peer, manager)| (*peer, manager))
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.managers.keys().copied()
    }

    pub fn has_dynamic(&self) -> bool {
        self.dynamic > 0
    }

    pub fn open_count(&self) -> usize {
        self.open
    }

    pub fn add(&mut self, peer: PeerId, mut join: Join, tier: i64) {
        let present = |name: &str| join.capabilities.iter().any(|capability| capability.name == name);
        join.resources.retain(|resource| resource.amount > 0 && !present(&resource.name));
        let mut names: Vec<_> = join.capabilities.iter().chain(&join.resources).map(|c| c.name.clone()).collect();
        names.sort();
        let known = self.classes.iter().position(|class| class.names == names);
        let class = known.or_else(|| self.classes.iter().position(|class| class.members == 0)).unwrap_or_else(|| {
            self.classes.push(Class { names: Vec::new(), members: 0, open: BTreeSet::new() });
            self.classes.len() - 1
        });
        self.classes[class].names = names;
        self.classes[class].members += 1;
        self.dynamic += usize::from(join.dynamic);
        let manager = Manager {
            join,
            capacity: Capacity::default(),
            runs: FxHashMap::default(),
            occupancy: Occupancy::default(),
            holders: Vec::new(),
            tier,
            desired: 0,
            recalling: false,
            report: ManagerReport::default(),
            launched: None,
            outgoing: Vec::new(),
            class,
            rank: None,
        };
        self.managers.insert(peer, manager);
    }

    pub fn remove(&mut self, peer: PeerId) -> Option<Manager> {
        self.set_capacity(peer, Capacity::default());
        self.reservations.remove(&peer);
        let manager = self.managers.remove(&peer)?;
        self.classes[manager.class].members -= 1;
        self.dynamic -= usize::from(manager.join.dynamic);
        Some(manager)
    }

    pub fn set_capacity(&mut self, peer: PeerId, capacity: Capacity) {
        let Some(manager) = self.managers.get_mut(&peer) else { return };
        self.queue_room = self.queue_room.wrapping_sub(manager.longest_queue());
        manager.capacity = capacity;
        self.queue_room = self.queue_room.wrapping_add(manager.longest_queue());
        if capacity.draining {
            self.reservations.remove(&peer);
        }
        self.refresh(peer);
    }

    /// Moves a manager to its rightful place among the open ones.
    pub fn refresh(&mut self, peer: PeerId) {
        let Some(manager) = self.managers.get_mut(&peer) else { return };
        let rank = manager.current_rank(peer);
        if rank != manager.rank {
            let open = &mut self.classes[manager.class].open;
            self.open -= usize::from(manager.rank.is_some_and(|old| open.remove(&old)));
            self.open += usize::from(rank.is_some_and(|new| open.insert(new)));
            manager.rank = rank;
        }
    }

    /// How many such tasks this manager takes now.
    pub fn room(&self, peer: PeerId, spec: &Arc<Spec>) -> u64 {
        let Some(manager) = self.managers.get(&peer).filter(|manager| manager.could_ever_run(spec)) else { return 0 };
        let must_yield = self.reservations.get(&peer).is_some_and(|reserved| {
            let competes = |need: &Capability| reserved.capabilities.iter().any(|other| other.name == need.name);
            !same_lane(reserved, spec)
                && spec.depth <= reserved.depth
                && spec.priority <= reserved.priority
                && manager.counted(spec).any(|(need, _)| competes(need))
        });
        if must_yield { 0 } else { manager.room_for(spec) }
    }

    /// The manager that should get the next such task, and how many it takes.
    pub fn best(&self, spec: &Arc<Spec>) -> Option<(PeerId, u64)> {
        let offers_all = |class: &&Class| spec.capabilities.iter().all(|need| class.names.contains(&need.name));
        let candidates = self.classes.iter().filter(offers_all).filter_map(|class| {
            class.open.iter().map(|rank| (*rank, self.room(rank.peer, spec))).find(|(_, room)| *room > 0)
        });
        candidates.min().map(|(rank, room)| (rank.peer, room))
    }

    /// Keeps smaller tasks from taking the amounts that this lane is short of, on one manager.
    pub fn reserve(&mut self, spec: &Arc<Spec>) {
        let needs_amounts = spec.capabilities.iter().any(|need| need.amount > 0);
        if !needs_amounts || self.reservations.values().any(|reserved| same_lane(reserved, spec)) {
            return;
        }
        let is_free = |peer: &PeerId| self.reservations.get(peer).is_none_or(|other| other.priority < spec.priority);
        let short = self.managers.iter().filter(|(peer, manager)| {
            is_free(peer) && manager.could_ever_run(spec) && manager.amounts_allow(spec) == Some(0)
        });
        if let Some((peer, _)) = short.min_by_key(|(peer, manager)| (manager.holders.len(), **peer)) {
            self.reservations.insert(*peer, spec.clone());
        }
    }

    pub fn retain_reservations(&mut self, keep: impl Fn(&Arc<Spec>) -> bool) {
        if !self.reservations.is_empty() {
            self.reservations.retain(|_, spec| keep(spec));
        }
    }

    /// Whether another manager of this one's class has a slot with nothing to do.
    pub fn has_idle_twin(&self, manager: &Manager) -> bool {
        self.classes[manager.class].open.first().is_some_and(|rank| !rank.saturated)
    }

    pub fn check_invariants(&self) {
        for (peer, manager) in &self.managers {
            assert_eq!(manager.rank, manager.current_rank(*peer), "{peer:?} is ranked as it was, not as it is");
            assert!(manager.rank.is_none_or(|rank| self.classes[manager.class].open.contains(&rank)));
            let waiting = manager.runs.values().filter(|run| run.waiting).count() as u64;
            assert_eq!((manager.occupancy.waiting(), manager.active()), (waiting, manager.runs.len() as u64 - waiting));
            assert!(manager.holders.iter().all(|run| manager.runs.contains_key(run)));
        }
        assert_eq!(self.open, self.classes.iter().map(|class| class.open.len()).sum());
        assert_eq!(self.assigned, self.managers.values().map(|manager| manager.runs.len() as u64).sum());
    }
}
