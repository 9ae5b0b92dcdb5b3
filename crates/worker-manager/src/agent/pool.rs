//! How many worker processes there are: converging on a target, and backing off when they cannot start.

use std::time::Duration;

use scaler_protocol::Join;

use super::{
    Agent, Machine, WorkerNumber,
    worker::{Stage, Worker},
};

/// How long a process that was started for a lent slot stays once it is idle.
const LINGER: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LAST_BACKOFF: Duration = Duration::from_secs(10);
/// A thousand forks at once would hold up the first of them.
const CONCURRENT_STARTS: usize = 32;

pub(super) struct Pool {
    /// How many tasks may run at once.
    pub target: u32,
    desired: u32,
    /// While fewer are desired than the target: when to shrink, and the most desired meanwhile.
    shrink: Option<(Duration, u32)>,
    last_number: WorkerNumber,
    backoff: Duration,
    next_start: Duration,
    /// Why the last worker failed to start, until one succeeds.
    pub problem: String,
}

impl Pool {
    pub fn new(join: &Join) -> Self {
        let target = if join.dynamic { 0 } else { join.max_workers };
        let (backoff, next_start) = (Duration::ZERO, Duration::ZERO);
        Self { target, desired: target, shrink: None, last_number: 0, backoff, next_start, problem: String::new() }
    }

    pub fn on_start_succeeded(&mut self) {
        self.problem.clear();
        (self.backoff, self.next_start) = (Duration::ZERO, Duration::ZERO);
    }

    pub fn on_start_failed(&mut self, problem: String, now: Duration) {
        self.problem = problem;
        if now >= self.next_start {
            self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, LAST_BACKOFF);
            self.next_start = now + self.backoff;
        }
    }
}

impl<M: Machine> Agent<M> {
    /// Why workers cannot start; empty if they can.
    pub fn problem(&self) -> &str {
        &self.pool.problem
    }

    /// Whether several tries in a row have failed, which one stray kill does not explain.
    pub fn keeps_failing_to_start_workers(&self) -> bool {
        self.pool.backoff >= 4 * FIRST_BACKOFF
    }

    pub(super) fn on_scale(&mut self, workers: u32) {
        if !self.settings.join.dynamic {
            return;
        }
        let pool = &mut self.pool;
        pool.desired = workers.min(self.settings.join.max_workers);
        pool.target = pool.target.max(pool.desired);
        let (due, peak) = pool.shrink.unwrap_or((self.now + self.settings.cooldown, 0));
        pool.shrink = (pool.desired < pool.target).then_some((due, peak.max(pool.desired)));
    }

    /// The index of the new worker, unless starting must wait.
    pub(super) fn spawn(&mut self, devices: Vec<u32>) -> Option<usize> {
        let starting = self.workers.iter().filter(|worker| worker.stage == Stage::Starting).count();
        let most = if self.pool.problem.is_empty() { CONCURRENT_STARTS } else { 1 };
        if self.now < self.pool.next_start || starting >= most {
            return None;
        }
        self.pool.last_number += 1;
        self.machine.spawn(self.pool.last_number, &devices);
        self.workers.push(Worker::new(self.pool.last_number, devices, self.now));
        Some(self.workers.len() - 1)
    }

    /// The processes that stay, less those that the target and the lent slots account for.
    fn surplus(&self) -> isize {
        let staying = self.workers.iter().filter(|worker| worker.stage != Stage::Ending && !worker.waiting);
        staying.count() as isize - self.pool.target as isize
    }

    fn missing(&self) -> usize {
        let staying = self.workers.iter().filter(|worker| worker.stage != Stage::Ending).count();
        if self.draining { 0 } else { (self.pool.target as usize).saturating_sub(staying) }
    }

    fn linger(&self) -> Duration {
        if self.settings.join.dynamic { LINGER.min(self.settings.cooldown) } else { LINGER }
    }

    pub(super) fn resize(&mut self) {
        if let Some((_, peak)) = self.pool.shrink.take_if(|(due, _)| *due <= self.now) {
            self.pool.target = peak;
            self.on_scale(self.pool.desired);
        }
        let (mut surplus, linger) = (self.surplus(), self.linger());
        for worker in self.workers.iter_mut().rev().filter(|worker| worker.is_idle()) {
            let is_spent =
                worker.resident || self.settings.max_tasks_per_worker.is_some_and(|most| worker.finished >= most);
            if is_spent || surplus > 0 && self.now >= worker.since + linger {
                worker.stage = Stage::Ending;
                self.machine.dismiss(worker.number);
                surplus -= 1;
            }
        }
        while self.missing() > 0 && self.spawn(Vec::new()).is_some() {}
    }

    pub(super) fn pool_deadline(&self) -> Option<Duration> {
        let idle = self.workers.iter().filter(|worker| worker.is_idle()).map(|worker| worker.since + self.linger());
        let retirement = if self.surplus() > 0 { idle.min() } else { None };
        let restart = (self.pool.next_start > self.now).then_some(self.pool.next_start);
        [self.pool.shrink.map(|(due, _)| due), retirement, restart].into_iter().flatten().min()
    }
}
