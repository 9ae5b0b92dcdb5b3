//! Decides when each process of a stack starts, restarts and stops: events and the time go in, actions come out.

#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use scaler_config::LogLevel;

use crate::plan::{Member, Role};

/// The pause before a restart, which doubles with each crash up to the longest.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// A process that was ready for this long has its earlier crashes forgotten.
const STEADY: Duration = Duration::from_secs(60);
/// How long a start may take before it is remarked on. It may take any time: a manager waits for its scheduler.
const SLOW_START: Duration = Duration::from_secs(10);
/// How long a process has to exit, past any drain, before it is killed.
const GRACE: Duration = Duration::from_secs(10);
/// Wrappers such as `timeout` send one signal to both a process and its group. Signals this close count once.
const ECHO: Duration = Duration::from_millis(50);

/// An index is that of a member of the plan.
#[derive(Debug, PartialEq)]
pub enum Action {
    Start(usize),
    Terminate(usize),
    Kill(usize),
    Note(LogLevel, String),
    AnnounceReady,
    Exit(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Stopped,
    Failed,
}

/// How a process ended.
pub enum Ending {
    Finished,
    /// Such as `exited with status 1`.
    Failed(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Starting,
    Running,
    Stopping(Outcome),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unstarted,
    Starting { remark_at: Option<Instant> },
    Ready { since: Instant },
    Resting { restart_at: Instant },
    Stopping { kill_at: Instant },
    Killed,
    Ended,
}

struct Process<'a> {
    member: &'a Member,
    state: State,
    /// Until it has been, its end is a failure to start and not a crash.
    has_been_ready: bool,
    backoff: Duration,
}

pub struct Supervisor<'a> {
    processes: Vec<Process<'a>>,
    phase: Phase,
    signals: u32,
    last_signal: Option<Instant>,
    actions: VecDeque<Action>,
}

impl<'a> Supervisor<'a> {
    pub fn new(members: &'a [Member]) -> Self {
        let process =
            |member| Process { member, state: State::Unstarted, has_been_ready: false, backoff: FIRST_BACKOFF };
        let processes = members.iter().map(process).collect();
        Self { processes, phase: Phase::Starting, signals: 0, last_signal: None, actions: VecDeque::new() }
    }

    /// The next thing to do. After `None` there is nothing until an event or the [`deadline`](Self::deadline).
    pub fn poll(&mut self, now: Instant) -> Option<Action> {
        if self.actions.is_empty() {
            self.expire(now);
            match self.phase {
                Phase::Starting => self.start_next_role(now),
                Phase::Running if self.processes.iter().all(|process| process.state == State::Ended) => {
                    self.finish(Outcome::Stopped);
                }
                Phase::Running => {}
                Phase::Stopping(outcome) => self.stop_next_role(outcome, now),
            }
        }
        self.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.processes.iter().filter_map(|process| process.state.deadline()).min()
    }

    pub fn on_ready(&mut self, index: usize, now: Instant) {
        let process = &mut self.processes[index];
        if let State::Starting { .. } = process.state {
            process.state = State::Ready { since: now };
            if std::mem::replace(&mut process.has_been_ready, true) {
                let note = format!("{} is ready again", process.member.name);
                self.note(LogLevel::Info, note);
            }
        }
    }

    pub fn on_end(&mut self, index: usize, ending: Ending, now: Instant) {
        let process = &mut self.processes[index];
        let (Member { name, role, .. }, has_been_ready) = (process.member, process.has_been_ready);
        let state = std::mem::replace(&mut process.state, State::Ended);
        let how = match &ending {
            Ending::Finished => "exited",
            Ending::Failed(how) => how,
        };
        match (self.phase, &ending, role) {
            (Phase::Stopping(_), Ending::Failed(_), _) if has_been_ready && state != State::Killed => {
                self.note(LogLevel::Warning, format!("{name} {how}"));
            }
            (Phase::Stopping(_), ..) => {}
            _ if !has_been_ready => {
                self.note(LogLevel::Error, format!("{name} {how} before it was ready; stopping the rest"));
                self.stop(Outcome::Failed);
            }
            (_, Ending::Finished, Role::Scheduler) => {
                self.note(LogLevel::Info, format!("{name} has shut down; stopping the rest"));
                self.stop(Outcome::Stopped);
            }
            (_, Ending::Finished, Role::Manager | Role::Gui) => {
                self.note(LogLevel::Info, format!("{name} has stopped"))
            }
            // A scheduler is no use without its storage, so that comes back however it ended.
            (_, Ending::Failed(_), _) | (_, _, Role::Storage) => {
                let was_steady = matches!(state, State::Ready { since } if now - since >= STEADY);
                let pause = if was_steady { FIRST_BACKOFF } else { process.backoff };
                process.backoff = (pause * 2).min(LONGEST_BACKOFF);
                process.state = State::Resting { restart_at: now + pause };
                self.note(LogLevel::Warning, format!("{name} {how}; restarting it in {} s", pause.as_secs_f32()));
            }
        }
    }

    /// The first Ctrl-C or SIGTERM drains, the second cuts the drain short, and the third kills.
    pub fn on_signal(&mut self, now: Instant) {
        if self.last_signal.is_some_and(|last| now - last < ECHO) {
            return;
        }
        self.last_signal = Some(now);
        self.signals += 1;
        let note = match self.signals {
            1 => "stopping once running tasks end; signal again to stop without them",
            2 => "stopping now",
            _ => "killing every process",
        };
        self.note(LogLevel::Info, note.into());
        self.stop(Outcome::Stopped);
        for (index, process) in self.processes.iter_mut().enumerate() {
            match process.state {
                State::Stopping { kill_at } if self.signals == 2 => {
                    process.state = State::Stopping { kill_at: kill_at.min(now + GRACE) };
                    self.actions.push_back(Action::Terminate(index));
                }
                State::Killed | State::Ended => {}
                _ if self.signals > 2 => {
                    process.state = State::Killed;
                    self.actions.push_back(Action::Kill(index));
                }
                _ => {}
            }
        }
    }

    fn expire(&mut self, now: Instant) {
        for (index, process) in self.processes.iter_mut().enumerate() {
            if process.state.deadline().is_none_or(|deadline| now < deadline) {
                continue;
            }
            let name = &process.member.name;
            let warning = |text: String| Action::Note(LogLevel::Warning, text);
            process.state = match process.state {
                State::Resting { .. } => {
                    self.actions.push_back(Action::Start(index));
                    State::Starting { remark_at: Some(now + SLOW_START) }
                }
                State::Stopping { .. } => {
                    self.actions.extend([warning(format!("{name} has not stopped; killing it")), Action::Kill(index)]);
                    State::Killed
                }
                _ => {
                    self.actions.push_back(warning(format!("still waiting for {name} to be ready")));
                    State::Starting { remark_at: None }
                }
            };
        }
    }

    fn start_next_role(&mut self, now: Instant) {
        let awaited =
            self.processes.iter().filter(|process| !matches!(process.state, State::Ready { .. } | State::Ended));
        let Some(role) = awaited.map(|process| process.member.role).min() else {
            self.phase = Phase::Running;
            return self.actions.push_back(Action::AnnounceReady);
        };
        for (index, process) in self.processes.iter_mut().enumerate() {
            if process.member.role == role && process.state == State::Unstarted {
                process.state = State::Starting { remark_at: Some(now + SLOW_START) };
                self.actions.push_back(Action::Start(index));
            }
        }
    }

    fn stop(&mut self, outcome: Outcome) {
        if !matches!(self.phase, Phase::Stopping(_)) {
            self.phase = Phase::Stopping(outcome);
        }
        for process in &mut self.processes {
            if let State::Unstarted | State::Resting { .. } = process.state {
                process.state = State::Ended;
            }
        }
    }

    fn stop_next_role(&mut self, outcome: Outcome, now: Instant) {
        let alive = self.processes.iter().filter(|process| process.state != State::Ended);
        let Some(role) = alive.map(|process| process.member.role).max() else { return self.finish(outcome) };
        for (index, process) in self.processes.iter_mut().enumerate() {
            if process.member.role == role && matches!(process.state, State::Starting { .. } | State::Ready { .. }) {
                let drain = if self.signals < 2 { process.member.drain_timeout } else { Duration::ZERO };
                process.state = State::Stopping { kill_at: now + drain + GRACE };
                self.actions.push_back(Action::Terminate(index));
            }
        }
    }

    fn finish(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Stopped => self.note(LogLevel::Info, "the stack has stopped".into()),
            Outcome::Failed => self.note(LogLevel::Error, "the stack could not start".into()),
        }
        self.actions.push_back(Action::Exit(outcome));
    }

    fn note(&mut self, level: LogLevel, message: String) {
        self.actions.push_back(Action::Note(level, message));
    }
}

impl State {
    fn deadline(self) -> Option<Instant> {
        match self {
            Self::Starting { remark_at } => remark_at,
            Self::Resting { restart_at: deadline } | Self::Stopping { kill_at: deadline } => Some(deadline),
            Self::Unstarted | Self::Ready { .. } | Self::Killed | Self::Ended => None,
        }
    }
}
