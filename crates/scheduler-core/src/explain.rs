//! Says why a task is waiting.

use scaler_protocol::{Ending, Notice, Spec, Stance, TaskStatus, limits::PARKED_TASKS, printable, worker_name};

use crate::{
    Scheduler,
    manager::Manager,
    pools::is_implied,
    task::{State, TaskKey, Tenant},
};

/// After how many rounds of housekeeping a client is told that no manager can run its task.
const ROUNDS_BEFORE_WARNING: u32 = 3;
/// The same when there is no manager at all, which is usual while a cluster starts.
const ROUNDS_BEFORE_WARNING_OF_NO_MANAGERS: u32 = 20;
const WARNINGS_PER_CLIENT: usize = 100;

impl Scheduler {
    /// Why no connected manager will ever run such a task, if none will.
    pub(crate) fn why_unplaceable(&self, spec: &Spec) -> Option<String> {
        if !spec.served_by().is_empty() {
            return self.why_unplaceable(&*self.unplaced_launch(&spec.pool).filter(|_| !self.is_served(&spec.pool))?);
        }
        let able: Vec<_> = self.fleet.iter().map(|(_, m)| m).filter(|manager| manager.could_ever_run(spec)).collect();
        let has_workers = |manager: &&Manager| {
            manager.capacity.slots > 0 || self.worker_limit(manager) > 0 && manager.report.problem.is_empty()
        };
        if able.iter().any(has_workers) {
            return None;
        }
        if let Some(failing) = able.iter().find(|manager| !manager.report.problem.is_empty()) {
            let (name, problem) = (printable(&failing.join.name), printable(&failing.report.problem));
            return Some(format!("worker manager {name} cannot start workers: {problem}"));
        }
        Some(match (able.first(), &*needs(spec)) {
            (Some(idle), _) => format!(
                "worker manager {} has no workers, and the scaling policy gives it none",
                printable(&idle.join.name)
            ),
            (None, "") => "no worker manager is connected".into(),
            (None, _) => format!("no worker has the capabilities {}", needs(spec)),
        })
    }

    pub(crate) fn why_queued(&self, spec: &Spec, tenant: &Tenant) -> String {
        if let Some(reason) = self.why_unplaceable(spec) {
            return reason;
        }
        let able = || self.fleet.iter().map(|(_, manager)| manager).filter(|manager| manager.could_ever_run(spec));
        if tenant.is_paused() {
            "its client has yet to take earlier results".into()
        } else if !spec.served_by().is_empty() {
            self.why_pool_is_slow(&spec.pool, tenant)
        } else if able().all(|manager| manager.amounts_allow(spec) == Some(0)) {
            let needs = Some(needs(spec)).filter(|needs| !needs.is_empty());
            format!("waiting for {} to be free", needs.as_deref().unwrap_or("room for a container"))
        } else if let Some(reason) = self.why_crowded(spec) {
            reason
        } else if able().all(|manager| manager.capacity.slots == 0) {
            "workers are starting".into()
        } else if needs(spec).is_empty() {
            "all workers are busy".into()
        } else {
            format!("all workers with {} are busy", needs(spec))
        }
    }

    fn why_crowded(&self, spec: &Spec) -> Option<String> {
        let is_crowded = |manager: &Manager| {
            manager.occupancy.waiting() > 0
                && manager.idle_slots(spec.depth) == 0
                && manager.runs.values().any(|run| run.stance == Stance::Crowded)
        };
        let mut able = self.fleet.hosts().filter(|(_, manager)| manager.could_ever_run(spec)).peekable();
        (able.peek().is_some() && able.all(|(_, manager)| is_crowded(manager))).then(|| {
            format!(
                "{PARKED_TASKS} tasks on each worker manager are blocked on queues or calls, which is as many as may \
                 lend their slots; start fewer of them, or add a manager"
            )
        })
    }

    fn why_pool_is_slow(&self, pool: &str, tenant: &Tenant) -> String {
        match self.unplaced_launch(pool) {
            _ if self.is_served(pool) => "all containers of its pool are busy".into(),
            Some(launch) => self.why_queued(&launch, tenant),
            None => "a container is starting".into(),
        }
    }

    pub(crate) fn warn_of_unplaceable_tasks(&mut self) {
        let why =
            |spec: &Spec| self.why_unplaceable(spec).or_else(|| self.why_crowded(spec)).filter(|_| !spec.resident);
        let reasons: Vec<_> = self.ready.lanes().map(|(_, lane)| why(&lane.spec)).collect();
        let mut warnings = Vec::new();
        for (lane, reason) in self.ready.lanes_mut().zip(reasons) {
            lane.rounds_unplaceable = if reason.is_some() { lane.rounds_unplaceable.saturating_add(1) } else { 0 };
            let starting_up = lane.spec.capabilities.is_empty() && self.fleet.peers().next().is_none();
            let patience = if starting_up { ROUNDS_BEFORE_WARNING_OF_NO_MANAGERS } else { ROUNDS_BEFORE_WARNING };
            warnings.extend(reason.filter(|_| lane.rounds_unplaceable >= patience).map(|why| (lane.spec.clone(), why)));
        }
        for (spec, reason) in warnings {
            // A nested task's client has no user to read the warning, but the client at the root has.
            let Some(client) = self.clients.get_mut(&spec.tenant) else { continue };
            if client.warnings.len() < WARNINGS_PER_CLIENT && client.warnings.insert(reason.clone()) {
                let (peer, text) = (client.peer, format!("task {} is waiting: {reason}", printable(&spec.name)));
                self.send(peer, Notice { text });
            }
        }
    }

    pub(crate) fn task_status(&self, key: TaskKey) -> TaskStatus {
        let Some(entry) = self.entry(key) else {
            return TaskStatus { state: "unknown".into(), ..TaskStatus::default() };
        };
        let mut status = TaskStatus { attempts: entry.times_raised + entry.times_crashed, ..TaskStatus::default() };
        let state = match &entry.state {
            State::Waiting(inputs) => {
                status.reason = format!("waiting for the results of {inputs} other tasks");
                "waiting"
            }
            State::Delayed(_) => {
                status.reason = "waiting to be tried again".into();
                "queued"
            }
            State::Ready => {
                status.reason = self.why_queued(&entry.group.spec, &entry.group.tenant);
                "queued"
            }
            State::Assigned(peer, run) => {
                let found = self.fleet.get(*peer).and_then(|manager| Some((manager, manager.runs.get(run)?)));
                match found {
                    Some((manager, run))
                        if run.worker.is_some() || manager.active() <= manager.capacity.slots.into() =>
                    {
                        let name = &manager.join.name;
                        status.worker = run.worker.map_or_else(|| name.clone(), |number| worker_name(name, number));
                        status.attempts += 1;
                        "running"
                    }
                    _ => {
                        status.reason = "all workers are busy".into();
                        "queued"
                    }
                }
            }
            State::Done(done) if done.ending == Ending::Returned => "success",
            State::Done(done) if done.ending == Ending::Cancelled => "canceled",
            State::Done(_) => "failed",
        };
        TaskStatus { state: state.into(), ..status }
    }
}

fn needs(spec: &Spec) -> String {
    printable(
        &spec
            .capabilities
            .iter()
            .filter(|need| !is_implied(need))
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(", "),
    )
}
