//! The managers, what each has room for, and which should get the next task.

use std::{collections::BTreeSet, sync::Arc};

use rustc_hash::FxHashMap;
use scaler_protocol::{Capability, Capacity, Join, PeerId, Spec};

use crate::{manager::Manager, pools, ready::same_lane};

/// Idle slots first, then the lowest tier, then the lightest load.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Rank {
    saturated: bool,
    tier: i64,
    load: u64,
    peer: PeerId,
}

/// Managers that offer the same names, so that a shape is matched against each class and not each manager.
struct Class {
    pool: String,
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

    /// All but the containers.
    pub fn hosts(&self) -> impl Iterator<Item = (PeerId, &Manager)> {
        self.iter().filter(|(_, manager)| !manager.is_container())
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
        if join.pool.is_empty() {
            join.resources.extend(pools::implied_resources(join.max_workers));
        }
        let mut names: Vec<_> = join.capabilities.iter().chain(&join.resources).map(|c| c.name.clone()).collect();
        names.sort();
        let known = self.classes.iter().position(|class| class.names == names && class.pool == join.pool);
        let class = known.or_else(|| self.classes.iter().position(|class| class.members == 0)).unwrap_or_else(|| {
            self.classes.push(Class { pool: String::new(), names: Vec::new(), members: 0, open: BTreeSet::new() });
            self.classes.len() - 1
        });
        self.classes[class].pool.clone_from(&join.pool);
        self.classes[class].names = names;
        self.classes[class].members += 1;
        self.dynamic += usize::from(join.dynamic);
        self.managers.insert(peer, Manager::new(join, tier, class));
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
        let offers_all = |class: &&Class| {
            class.pool == spec.served_by() && spec.capabilities.iter().all(|need| class.names.contains(&need.name))
        };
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
            let mut occupancy = scaler_protocol::Occupancy::default();
            manager.runs.values().for_each(|run| occupancy.add(run.group.spec.depth, run.counted_stance(), 1));
            assert_eq!((manager.occupancy.waiting(), manager.active()), (occupancy.waiting(), occupancy.active()));
            assert!(manager.holders.iter().all(|run| manager.runs.contains_key(run)));
        }
        assert_eq!(self.open, self.classes.iter().map(|class| class.open.len()).sum());
        assert_eq!(self.assigned, self.managers.values().map(|manager| manager.runs.len() as u64).sum());
    }
}
