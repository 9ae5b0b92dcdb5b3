//! Gives tasks to workers, and takes unclaimed ones back.

use std::{collections::VecDeque, time::Duration};

use scaler_protocol::{Occupancy, Stance, Task};

use super::{
    Agent, Machine,
    backlog::Rank,
    worker::{Stage, Worker},
};
use crate::gpus::GPU;

/// An idle worker is given another's queue only if that would take longer than this.
const WORTH_STEALING: Duration = Duration::from_millis(1);
/// The most bytes of tasks in one offer.
const OFFER_BYTES: usize = 128 << 10;

impl<M: Machine> Agent<M> {
    /// Of the running tasks.
    pub(super) fn occupancy(&self) -> Occupancy {
        let mut occupancy = Occupancy::default();
        for worker in &self.workers {
            let stance = if worker.waiting { worker.stance } else { Stance::Working };
            worker.running().into_iter().for_each(|task| occupancy.add(task.spec.depth, stance, 1));
        }
        occupancy
    }

    pub(super) fn active(&self) -> usize {
        self.workers.iter().filter(|worker| worker.is_active()).count()
    }

    pub(super) fn dispatch(&mut self) {
        if self.draining {
            return;
        }
        let first = self.backlog.0.keys().next().copied();
        let has_free_slot = first.is_none() && self.active() < self.pool.target as usize;
        let long_queue = self.pace.tasks_in(WORTH_STEALING).saturating_add(1);
        for index in 0..self.workers.len() {
            let offered = &self.workers[index].offered;
            let is_outranked = || offered.back().zip(first).is_some_and(|((_, last), first)| first < Rank::of(last));
            if offered.len() > 1 && (has_free_slot && offered.len() > long_queue || is_outranked()) {
                self.retract(index);
            }
        }
        if self.backlog.is_empty() {
            return;
        }
        let mut lanes = std::mem::take(&mut self.backlog.0);
        for (rank, lane) in &mut lanes {
            let mut room = self.occupancy().room(rank.depth(), self.pool.target, 1);
            while let Some(takes_slot) = lane.front().map(|task| !task.spec.resident)
                && (room > 0 || !takes_slot)
                && self.start_one(lane)
            {
                room -= i64::from(takes_slot);
            }
            if room >= 0 && !lane.is_empty() {
                self.top_up(lane, rank.depth(), self.active());
            }
        }
        lanes.retain(|_, lane| !lane.is_empty());
        self.backlog.0 = lanes;

        for worker in self.workers.iter_mut().filter(|worker| worker.unsent > 0) {
            let start = worker.offered.len() - std::mem::take(&mut worker.unsent);
            let tasks = worker.offered.range(start..).map(|(_, task)| task.clone()).collect();
            self.machine.offer(
                worker.number,
                tasks,
                worker.next_number - worker.offered.len() as u64..worker.next_number,
            );
        }
    }

    /// Gives the first task to a worker that has none, starting one if need be.
    fn start_one(&mut self, lane: &mut VecDeque<Task>) -> bool {
        let Some((task, devices)) = lane.front().map(|task| (task, self.devices_for(task))) else { return false };
        let suits = |worker: &Worker| worker.suits(task) && (devices.is_empty() || worker.devices == devices);
        let candidates = self.workers.iter().enumerate().filter(|(_, worker)| suits(worker));
        let found = candidates.min_by_key(|(_, worker)| (worker.stage != Stage::Ready, worker.overdue));
        let Some(index) = found.map(|(index, _)| index).or_else(|| self.spawn(devices)) else { return false };
        self.workers[index].since = self.now;
        lane.pop_front().into_iter().for_each(|task| self.workers[index].push(task));
        true
    }

    /// Queues short tasks behind running ones.
    fn top_up(&mut self, lane: &mut VecDeque<Task>, depth: u16, active: usize) {
        let batch = self.pace.batch().min(self.settings.join.queue_size as usize);
        let share = lane.len().div_ceil(active.max(1));
        for index in 0..self.workers.len() {
            let worker = &self.workers[index];
            let takes_more = worker.stage == Stage::Ready
                && !(worker.overdue || worker.waiting || worker.sentence.is_some())
                && worker.running().is_some_and(|task| task.spec.depth <= depth);
            let allowance = self.settings.max_tasks_per_worker.map_or(u64::MAX, |most| most - worker.finished);
            let room = (batch as u64).min(allowance).saturating_sub(worker.offered.len() as u64) as usize;
            // A few at a time would cost a message each.
            let takes_more = takes_more && (worker.unsent > 0 || room > batch / 4);
            let mut bytes = 0;
            for _ in 0..if takes_more { room.min(share) } else { 0 } {
                if bytes > OFFER_BYTES
                    || lane.front().is_none_or(|task| task.spec.resident || self.gpus_wanted(task) > 0)
                {
                    break;
                }
                let Some(task) = lane.pop_front() else { break };
                bytes += task.weight();
                self.workers[index].push(task);
            }
        }
    }

    /// Moves the worker's unclaimed tasks back to the head of the backlog. Its last task left, if any, is running.
    pub(super) fn retract(&mut self, index: usize) {
        let worker = &mut self.workers[index];
        if worker.offered.is_empty() {
            return;
        }
        let first_unclaimed = self.machine.retract(worker.number, worker.next_number);
        while let Some((number, task)) = worker.offered.pop_back() {
            if number < first_unclaimed {
                return worker.offered.push_back((number, task));
            }
            self.backlog.push_front(task);
        }
    }

    fn gpu_count(&self) -> u32 {
        self.settings.join.resources.iter().find(|offer| offer.name == GPU).map_or(0, |offer| offer.amount as u32)
    }

    fn gpus_wanted(&self, task: &Task) -> usize {
        let need = task.spec.capabilities.iter().find(|need| need.name == GPU);
        need.map_or(0, |need| need.amount.clamp(0, self.gpu_count().into()) as usize)
    }

    /// The scheduler has counted the GPUs, so there are enough: free ones first, then those lent by waiting tasks.
    /// A process keeps its devices for life, because CUDA reads them once.
    fn devices_for(&self, task: &Task) -> Vec<u32> {
        let wanted = self.gpus_wanted(task);
        if wanted == 0 {
            return Vec::new();
        }
        let claim_on = |device: &u32| {
            let users = self.workers.iter().filter(|worker| worker.devices.contains(device));
            let holders = users.filter_map(|w| Some((w, w.running().filter(|task| self.gpus_wanted(task) > 0)?)));
            holders.map(|(worker, held)| (!worker.waiting || worker.resident, held.spec.depth >= task.spec.depth)).max()
        };
        let is_usable = |worker: &&Worker| {
            worker.is_idle() && worker.devices.len() == wanted && worker.devices.iter().all(|d| claim_on(d).is_none())
        };
        if let Some(worker) = self.workers.iter().find(is_usable) {
            return worker.devices.clone();
        }
        let mut devices: Vec<_> = (0..self.gpu_count()).collect();
        devices.sort_by_key(claim_on);
        devices.truncate(wanted);
        devices.sort_unstable();
        devices
    }
}
