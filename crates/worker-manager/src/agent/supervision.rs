//! Watches workers: what they report, how long their tasks take, and their deaths.

use std::time::Duration;

use scaler_protocol::{
    Ending, Outcome, Output, Progress, RunId, Stance, Task, WorkerStatus, limits::PARKED_TASKS, worker_name,
};

use super::{
    Agent, Machine, WorkerNumber,
    worker::{Stage, Worker},
};

/// A task that lasts this long is reported to the scheduler, and those behind it are taken back.
const OVERDUE: Duration = Duration::from_millis(10);

impl<M: Machine> Agent<M> {
    fn index_of(&self, number: WorkerNumber) -> Option<usize> {
        self.workers.binary_search_by_key(&number, |worker| worker.number).ok()
    }

    /// The worker's index, if this is the run that it is on.
    fn index_running(&self, number: WorkerNumber, run: RunId) -> Option<usize> {
        self.index_of(number).filter(|index| self.workers[*index].running().is_some_and(|task| task.run == run))
    }

    pub fn on_worker_ready(&mut self, number: WorkerNumber) {
        if let Some(index) = self.index_of(number).filter(|index| self.workers[*index].stage == Stage::Starting) {
            (self.workers[index].stage, self.workers[index].since) = (Stage::Ready, self.now);
            self.pool.on_start_succeeded();
        }
    }

    pub fn on_worker_outcome(&mut self, number: WorkerNumber, mut outcome: Outcome) {
        let Some(index) = self.index_running(number, RunId(outcome.id)) else {
            return outcome.value.object().into_iter().for_each(|object| self.machine.unpin(object.id));
        };
        let worker = &mut self.workers[index];
        let Some((_, task)) = worker.offered.pop_front() else { return };
        (worker.since, worker.overdue, worker.waiting, worker.stance) = (self.now, false, false, Stance::Working);
        self.draining |= self.settings.single_use;
        worker.finished += 1;
        let sentence = worker.sentence.take_if(|_| worker.offered.is_empty());
        // What it raises as it is being stopped says less than why it was.
        if let Some((_, verdict)) =
            sentence.filter(|_| worker.stage == Stage::Ending && outcome.ending == Ending::Raised)
        {
            std::mem::replace(&mut outcome, verdict).value.object().into_iter().for_each(|o| self.machine.unpin(o.id));
        }
        outcome.worker = number;
        if !task.spec.resident {
            self.pace.record(outcome.duration_ns);
        }
        self.conclude(task, outcome);
    }

    pub fn on_worker_stance(&mut self, number: WorkerNumber, run: RunId, mut stance: Stance) {
        let Some(index) = self.index_running(number, run).filter(|index| !self.workers[*index].resident) else {
            return;
        };
        // A container's slots are as many as its code can bear, so it lends none.
        let lends = self.settings.join.pool.is_empty();
        if lends && stance == Stance::Parked && !self.has_parking() {
            stance = Stance::Crowded;
        }
        (self.workers[index].stance, self.workers[index].waiting) = (stance, lends && stance != Stance::Working);
        self.announce(index);
    }

    pub fn on_worker_output(&mut self, number: WorkerNumber, output: Output) {
        if self.index_running(number, RunId(output.id)).is_some() {
            self.send(output);
        }
    }

    /// Everything that it reported must have been handed over. `cause` continues "the worker process …".
    pub fn on_worker_exit(&mut self, number: WorkerNumber, cause: &str) {
        let Some(index) = self.index_of(number) else { return };
        self.retract(index);
        let Worker { stage, offered, mut sentence, .. } = self.workers.remove(index);
        if stage == Stage::Starting {
            self.pool.on_start_failed(format!("a new worker process {cause}"), self.now);
        }
        for (_, task) in offered {
            let outcome = sentence.take_if(|(_, outcome)| outcome.id == task.run.0).map_or_else(
                || {
                    let worker = worker_name(&self.settings.join.name, number);
                    let text = format!("the process of worker {worker} on {} {cause}", self.settings.join.host);
                    Outcome::fault(task.run, Ending::Crashed, &text)
                },
                |(_, outcome)| outcome,
            );
            self.conclude(task, Outcome { worker: number, ..outcome });
        }
    }

    /// Kills a worker at once, and fails its running task with this text.
    pub fn on_worker_out_of_memory(&mut self, number: WorkerNumber, text: &str) {
        let Some(index) = self.index_of(number).filter(|index| self.workers[*index].stage != Stage::Ending) else {
            return;
        };
        self.retract(index);
        let worker = &mut self.workers[index];
        if worker.stage == Stage::Starting || worker.finished == 0 && worker.offered.is_empty() {
            self.pool.on_start_failed(text.into(), self.now);
        }
        let verdict = |(_, task): &(_, Task)| (self.now, Outcome::fault(task.run, Ending::OutOfMemory, text));
        worker.sentence = worker.offered.back().map(verdict);
        worker.stage = Stage::Ending;
        self.machine.kill(number);
    }

    /// Tells the scheduler what the worker is running, and frees the tasks behind it.
    pub(super) fn announce(&mut self, index: usize) {
        if self.workers[index].offered.len() > 1 {
            self.retract(index);
        }
        let worker = &mut self.workers[index];
        worker.overdue = true;
        let (number, stance) = (worker.number, worker.stance);
        if let Some(run) = worker.running().map(|task| task.run) {
            self.send(Progress { run, worker: number, stance });
        }
    }

    fn timeout_of(&self, task: &Task) -> Option<Duration> {
        let own = (task.spec.timeout_ms > 0).then(|| Duration::from_millis(task.spec.timeout_ms));
        own.into_iter().chain(self.settings.task_timeout.filter(|_| !task.spec.resident)).min()
    }

    pub(super) fn worker_deadline(&self, worker: &Worker) -> Option<Duration> {
        let task = worker.running().filter(|_| worker.stage == Stage::Ready)?;
        let overdue = (!worker.overdue).then_some(OVERDUE);
        let watched = overdue.into_iter().chain(self.timeout_of(task)).map(|time| worker.since.saturating_add(time));
        watched.chain(worker.sentence.as_ref().map(|(due, _)| *due)).min()
    }

    fn has_parking(&self) -> bool {
        self.workers.iter().filter(|worker| worker.stance == Stance::Parked && !worker.resident).count() < PARKED_TASKS
    }

    /// A task that found no place among the parked takes one that has come free.
    fn relieve_crowding(&mut self) {
        let crowded = self.workers.iter().find(|worker| worker.stance == Stance::Crowded);
        let Some((number, run)) = crowded.and_then(|worker| Some((worker.number, worker.running()?.run))) else {
            return;
        };
        if self.has_parking() {
            self.on_worker_stance(number, run, Stance::Parked);
        }
    }

    pub(super) fn supervise(&mut self) {
        self.relieve_crowding();
        for index in 0..self.workers.len() {
            let worker = &self.workers[index];
            let Some(task) = worker.running().filter(|_| worker.stage == Stage::Ready) else { continue };
            let (run, elapsed) = (task.run, self.now.saturating_sub(worker.since));
            if let Some(timeout) = self.timeout_of(task).filter(|timeout| elapsed >= *timeout) {
                let text = format!("the task ran for longer than its timeout of {} s", timeout.as_secs_f64());
                self.retract(index);
                let worker = &mut self.workers[index];
                if worker.offered.back().is_some_and(|(_, task)| task.run == run) {
                    worker.sentence = Some((self.now, Outcome::fault(run, Ending::TimedOut, &text)));
                }
            } else if elapsed >= OVERDUE && !worker.overdue {
                self.announce(index);
            }
            let worker = &mut self.workers[index];
            if worker.sentence.as_ref().is_some_and(|(due, _)| *due <= self.now) {
                worker.stage = Stage::Ending;
                self.machine.kill(worker.number);
            }
        }
    }

    /// For monitors. The driver adds what it alone can measure.
    pub fn worker_statuses(&self) -> impl Iterator<Item = (WorkerNumber, WorkerStatus)> {
        let (join, shared) = (&self.settings.join, self.backlog.len() / self.workers.len().max(1));
        self.workers.iter().filter(|worker| worker.stage != Stage::Ending).map(move |worker| {
            let state = match worker.running() {
                _ if worker.stage == Stage::Starting => "starting",
                _ if worker.resident => "container",
                _ if worker.waiting => "waiting",
                Some(_) => "running",
                None => "idle",
            };
            let queued = (worker.offered.len().saturating_sub(1) + shared) as u32;
            let status = WorkerStatus {
                name: worker_name(&join.name, worker.number),
                manager: join.name.clone(),
                state: state.into(),
                function: worker.running().map_or_else(String::new, |task| task.spec.name.clone()),
                queued,
                free: join.queue_size.saturating_sub(queued + u32::from(worker.running().is_some())),
                finished: worker.finished,
                ..WorkerStatus::default()
            };
            (worker.number, status)
        })
    }
}
