//! One manager's runs, and what they leave room for.
//!
//! A task that waits on others lends its counted amounts as it does its slot: only to tasks nested deeper than itself.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use scaler_protocol::{Capability, Capacity, Join, Launched, ManagerReport, Occupancy, RunId, Spec, Stance, Task};

use crate::{
    fleet::Rank,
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
    /// How many runs it has ever been given.
    pub runs_given: u64,
    pub class: usize,
    /// Its key among the open managers of its class.
    pub rank: Option<Rank>,
}

pub(crate) struct Run {
    pub key: TaskKey,
    pub group: Rc<Group>,
    /// False once its task no longer counts on it.
    pub attached: bool,
    pub derived: bool,
    /// Known only once it has lasted a few milliseconds.
    pub worker: Option<u32>,
    /// For a container's resident task, which holds no slot: whether the container waits, and so lends its amounts.
    pub stance: Stance,
    pub output_bytes: u32,
}

impl Run {
    pub fn new(key: TaskKey, group: Rc<Group>, attached: bool, derived: bool) -> Self {
        Self { key, group, attached, derived, worker: None, stance: Stance::Working, output_bytes: 0 }
    }

    fn keeps_amounts_from(&self, spec: &Spec) -> bool {
        let own = &self.group.spec;
        match self.stance {
            Stance::Working => true,
            _ if own.resident => spec.depth == 0,
            Stance::Parked => false,
            Stance::Waiting | Stance::Crowded => own.depth >= spec.depth,
        }
    }

    /// How it counts against the slots of its manager. A container never lends its own.
    pub fn counted_stance(&self) -> Stance {
        match &*self.group.spec {
            Spec { resident: true, .. } => Stance::Parked,
            Spec { pool, .. } if !pool.is_empty() => Stance::Working,
            _ => self.stance,
        }
    }
}

impl Manager {
    pub fn new(join: Join, tier: i64, class: usize) -> Self {
        Self {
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
            runs_given: 0,
            class,
            rank: None,
        }
    }

    pub fn is_container(&self) -> bool {
        !self.join.pool.is_empty()
    }

    pub fn active(&self) -> u64 {
        self.occupancy.active()
    }

    pub fn idle_slots(&self, depth: u16) -> u64 {
        self.occupancy.room(depth, self.capacity.slots, 1).max(0) as u64
    }

    pub fn queue_room(&self, depth: u16) -> u64 {
        self.occupancy.room(depth, self.capacity.slots, self.capacity.prefetch.saturating_add(1)).max(0) as u64
    }

    pub fn longest_queue(&self) -> u64 {
        u64::from(self.capacity.slots) * u64::from(self.join.queue_size)
    }

    /// How much of this it has to count out: none if it is merely present or absent.
    pub fn total(&self, name: &str) -> Option<i64> {
        self.join.resources.iter().find(|resource| resource.name == name).map(|resource| resource.amount)
    }

    /// The needs that are counted here, each with the machine's total.
    pub fn counted<'a>(&'a self, spec: &'a Spec) -> impl Iterator<Item = (&'a Capability, i64)> {
        let amounts = spec.capabilities.iter().filter(|need| need.amount > 0);
        amounts.filter_map(|need| Some((need, self.total(&need.name)?)))
    }

    pub fn offers(&self, need: &Capability) -> bool {
        let is_present = || self.join.capabilities.iter().any(|offer| offer.name == need.name);
        self.total(&need.name).map_or_else(is_present, |total| need.amount <= total)
    }

    pub fn could_ever_run(&self, spec: &Spec) -> bool {
        !self.capacity.draining
            && spec.served_by() == self.join.pool
            && spec.capabilities.iter().all(|need| self.offers(need))
    }

    /// How many more such tasks its amounts allow, if any are counted.
    pub fn amounts_allow(&self, spec: &Spec) -> Option<u64> {
        self.counted(spec).map(|(need, total)| self.amount_allows(spec, need, total)).min()
    }

    /// The amounts that such a task would have to wait for.
    pub fn lacking<'a>(&'a self, spec: &'a Spec) -> impl Iterator<Item = &'a Capability> {
        self.counted(spec).filter(|(need, total)| self.amount_allows(spec, need, *total) == 0).map(|(need, _)| need)
    }

    fn amount_allows(&self, spec: &Spec, need: &Capability, total: i64) -> u64 {
        let holders = self.holders.iter().map(|run| &self.runs[run]);
        let kept = holders.filter(|run| run.keeps_amounts_from(spec));
        let needs = kept.flat_map(|run| &run.group.spec.capabilities).filter(|held| held.name == need.name);
        let held = needs.fold(0, |sum: i64, held| sum.saturating_add(held.amount.max(0)));
        (total.saturating_sub(held).max(0) / need.amount) as u64
    }

    /// How many such tasks it takes now. Those that hold amounts are never prefetched.
    pub fn room_for(&self, spec: &Spec) -> u64 {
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
        self.runs_given += 1;
        self.occupancy.add(run.group.spec.depth, run.counted_stance(), 1);
        self.runs.insert(id, run);
    }

    pub fn set_stance(&mut self, id: RunId, stance: Stance) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        self.occupancy.add(run.group.spec.depth, run.counted_stance(), -1);
        run.stance = stance;
        self.occupancy.add(run.group.spec.depth, run.counted_stance(), 1);
    }

    pub fn take_run(&mut self, id: RunId) -> Option<Run> {
        self.holders.retain(|holder| *holder != id);
        let run = self.runs.remove(&id)?;
        self.occupancy.add(run.group.spec.depth, run.counted_stance(), -1);
        run.group.tenant.assigned.update(|assigned| assigned - 1);
        Some(run)
    }
}
