//! A manager's decisions, as a deterministic state machine. A [`Machine`] carries them out, real or simulated.
//!
//! A driver calls [`Agent::set_time`], hands over all that has happened, then calls [`Agent::flush`] once.

mod backlog;
mod dispatch;
mod objects;
mod pace;
mod pool;
mod session;
mod supervision;
mod worker;

use std::{ops::Range, time::Duration};

use scaler_protocol::{Capacity, ClientId, Join, Message, Object, ObjectId, Outcome, Task};

use self::{backlog::Backlog, objects::Transfers, pace::Pace, pool::Pool, session::Session, worker::Worker};

/// A worker process, within its manager. Numbers start at 1 and are never reused.
pub type WorkerNumber = u32;

/// The processes, objects and connection that an [`Agent`] commands.
pub trait Machine {
    /// To the scheduler.
    fn send(&mut self, message: Message);

    /// Starts a worker that sees only these GPUs, or all if none is given. Its exit must be reported, even if it
    /// never starts.
    fn spawn(&mut self, worker: WorkerNumber, devices: &[u32]);
    /// Adds to the worker's offered tasks, which are numbered from 0. `unfinished` is then the numbers of those that it
    /// has yet to report on, as near as a range can tell.
    fn offer(&mut self, worker: WorkerNumber, tasks: Vec<Task>, unfinished: Range<u64>);
    /// Takes back the unclaimed tasks before `end`, and returns the number of the first.
    fn retract(&mut self, worker: WorkerNumber, end: u64) -> u64;
    /// Asks an idle worker to exit.
    fn dismiss(&mut self, worker: WorkerNumber);
    /// Ends a worker and its descendants.
    fn kill(&mut self, worker: WorkerNumber);

    /// Keeps an object on this machine until it is unpinned. If it is not here yet, returns false and fetches it.
    fn pin(&mut self, object: Object) -> bool;
    fn unpin(&mut self, object: ObjectId);
    /// Whether more objects may be pinned than running tasks need.
    fn has_room_for_objects(&self) -> bool;
    /// Uploads a result, which came from its worker pinned.
    fn store(&mut self, object: ObjectId, holder: ClientId, owner: ClientId);
}

/// What the operator chose.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// How the manager introduces itself.
    pub join: Join,
    /// What the workers can read, such as `python3.11`.
    pub runtime: String,
    pub cooldown: Duration,
    pub task_timeout: Option<Duration>,
    pub max_tasks_per_worker: Option<u64>,
    /// It drains after its first task.
    pub single_use: bool,
}

pub struct Agent<M> {
    pub machine: M,
    settings: Settings,
    now: Duration,
    session: Session,
    backlog: Backlog,
    transfers: Transfers,
    workers: Vec<Worker>,
    pool: Pool,
    pace: Pace,
    draining: bool,
    /// The last that the scheduler was told.
    capacity: Capacity,
    /// Finished in this turn, and not yet sent.
    outcomes: Vec<Outcome>,
}

impl<M: Machine> Agent<M> {
    pub fn new(settings: Settings, machine: M) -> Self {
        Self {
            machine,
            pool: Pool::new(&settings.join),
            settings,
            now: Duration::ZERO,
            session: Session::Away,
            backlog: Backlog::default(),
            transfers: Transfers::default(),
            workers: Vec::new(),
            pace: Pace::default(),
            draining: false,
            capacity: Capacity::default(),
            outcomes: Vec::new(),
        }
    }

    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// Acts on all that has happened.
    pub fn flush(&mut self) {
        self.pace.settle();
        self.supervise();
        self.resize();
        self.admit_fetches();
        self.dispatch();
        self.tell_scheduler();
    }

    /// When `flush` should be called even if nothing happens.
    pub fn deadline(&self) -> Option<Duration> {
        let workers = self.workers.iter().filter_map(|worker| self.worker_deadline(worker));
        workers.chain(self.pool_deadline()).min()
    }

    /// Whether some worker has tasks queued behind the one that it is running.
    pub fn is_flooded(&self) -> bool {
        self.workers.iter().any(|worker| worker.offered.len() > 1)
    }

    pub fn has_at_most_one_task(&self) -> bool {
        self.backlog.is_empty() && self.workers.iter().map(|worker| worker.offered.len()).sum::<usize>() <= 1
    }

    /// Gives back what has not started, and takes no more.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    /// Whether it holds no task and no result.
    pub fn is_idle(&self) -> bool {
        self.backlog.is_empty()
            && self.transfers.is_empty()
            && self.workers.iter().all(|worker| worker.offered.is_empty())
    }

    /// Whether it has joined a scheduler with all the workers that it should have.
    pub fn is_ready(&self) -> bool {
        matches!(self.session, Session::Joined(_)) && self.capacity.slots == self.pool.target
    }
}
