//! The supervisor's decisions, on a simulated clock.

use scaler_config::LogFormat;

use super::{Action::*, *};

const STORAGE: usize = 0;
const SCHEDULER: usize = 1;
const MANAGER: usize = 2;
const OTHER_MANAGER: usize = 3;
const DRAIN: Duration = Duration::from_secs(30);

struct TestStack {
    supervisor: Supervisor<'static>,
    now: Instant,
    notes: Vec<String>,
}

impl TestStack {
    fn of(roles: &[Role]) -> Self {
        let member = |role: &Role| Member {
            name: format!("{role:?}").to_lowercase(),
            role: *role,
            arguments: Vec::new(),
            secrets: Vec::new(),
            log_format: LogFormat::Text,
            drain_timeout: if *role == Role::Manager { DRAIN } else { Duration::ZERO },
            summary: String::new(),
        };
        let members = Vec::from_iter(roles.iter().map(member)).leak();
        Self { supervisor: Supervisor::new(members), now: Instant::now(), notes: Vec::new() }
    }

    fn new() -> Self {
        Self::of(&[Role::Storage, Role::Scheduler, Role::Manager, Role::Manager])
    }

    fn running(mut self) -> Self {
        for index in 0..self.supervisor.processes.len() {
            self.actions();
            self.supervisor.on_ready(index, self.now);
        }
        assert_eq!(self.actions(), [AnnounceReady]);
        self
    }

    /// Everything but notes, which are kept aside.
    fn actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        while !matches!(actions.last(), Some(Exit(_))) {
            match self.supervisor.poll(self.now) {
                Some(Note(_, note)) => self.notes.push(note),
                Some(action) => actions.push(action),
                None => break,
            }
        }
        actions
    }

    fn ready(&mut self, index: usize) -> Vec<Action> {
        self.supervisor.on_ready(index, self.now);
        self.actions()
    }

    fn finish(&mut self, index: usize) -> Vec<Action> {
        self.supervisor.on_end(index, Ending::Finished, self.now);
        self.actions()
    }

    fn crash(&mut self, index: usize) -> Vec<Action> {
        self.supervisor.on_end(index, Ending::Failed("exited with status 1".into()), self.now);
        self.actions()
    }

    fn signal(&mut self) -> Vec<Action> {
        self.now += ECHO;
        self.supervisor.on_signal(self.now);
        self.actions()
    }

    /// Moves to the next deadline, and says how far off it was.
    fn wait(&mut self) -> (Duration, Vec<Action>) {
        let waited = self.supervisor.deadline().unwrap() - self.now;
        self.now += waited;
        (waited, self.actions())
    }
}

#[test]
fn each_role_starts_once_the_one_before_is_ready() {
    let mut stack = TestStack::new();

    assert_eq!(stack.actions(), [Start(STORAGE)]);
    assert_eq!(stack.ready(STORAGE), [Start(SCHEDULER)]);
    assert_eq!(stack.ready(SCHEDULER), [Start(MANAGER), Start(OTHER_MANAGER)]);
    assert_eq!(stack.ready(OTHER_MANAGER), []);
    assert_eq!(stack.ready(MANAGER), [AnnounceReady]);
    assert_eq!(stack.supervisor.deadline(), None);
}

#[test]
fn a_failure_to_start_stops_the_rest_and_fails_even_after_a_signal() {
    let mut stack = TestStack::new();
    stack.actions();
    stack.ready(STORAGE);

    assert_eq!(stack.crash(SCHEDULER), [Terminate(STORAGE)]);
    assert_eq!(stack.signal(), []);
    assert_eq!(stack.finish(STORAGE), [Exit(Outcome::Failed)]);
    assert_eq!(stack.notes[0], "scheduler exited with status 1 before it was ready; stopping the rest");
}

#[test]
fn a_slow_start_is_remarked_on_once_and_waited_for() {
    let mut stack = TestStack::of(&[Role::Manager]);
    stack.actions();

    assert_eq!(stack.wait(), (SLOW_START, vec![]));
    assert_eq!(stack.notes, ["still waiting for manager to be ready"]);
    assert_eq!(stack.supervisor.deadline(), None);
    assert_eq!(stack.ready(0), [AnnounceReady]);
}

#[test]
fn restarts_slow_down_until_the_process_has_been_steady() {
    let mut stack = TestStack::new().running();

    for seconds in [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0] {
        assert_eq!(stack.crash(SCHEDULER), []);
        assert_eq!(stack.wait(), (Duration::from_secs_f64(seconds), vec![Start(SCHEDULER)]));
    }
    assert_eq!(stack.ready(SCHEDULER), []);
    stack.now += STEADY;
    stack.crash(SCHEDULER);

    assert_eq!(stack.wait(), (FIRST_BACKOFF, vec![Start(SCHEDULER)]));
}

#[test]
fn a_signal_drains_the_managers_while_the_servers_stay_up() {
    let mut stack = TestStack::new().running();

    assert_eq!(stack.signal(), [Terminate(MANAGER), Terminate(OTHER_MANAGER)]);
    assert_eq!(stack.finish(MANAGER), []);
    assert_eq!(stack.crash(OTHER_MANAGER), [Terminate(SCHEDULER)]);
    assert_eq!(stack.finish(SCHEDULER), [Terminate(STORAGE)]);
    assert_eq!(stack.finish(STORAGE), [Exit(Outcome::Stopped)]);
}

#[test]
fn a_process_that_outstays_its_drain_is_killed() {
    let mut stack = TestStack::new().running();
    stack.signal();
    stack.finish(MANAGER);

    assert_eq!(stack.wait(), (DRAIN + GRACE, vec![Kill(OTHER_MANAGER)]));
    assert_eq!(stack.crash(OTHER_MANAGER), [Terminate(SCHEDULER)]);
}

#[test]
fn a_second_signal_hurries_and_a_third_kills() {
    let mut stack = TestStack::new().running();
    stack.signal();
    stack.finish(MANAGER);

    assert_eq!(stack.signal(), [Terminate(OTHER_MANAGER)]);
    assert_eq!(stack.supervisor.deadline(), Some(stack.now + GRACE));
    assert_eq!(stack.signal(), [Kill(STORAGE), Kill(SCHEDULER), Kill(OTHER_MANAGER)]);
}

#[test]
fn one_signal_that_arrives_twice_does_not_cut_the_drain_short() {
    let mut stack = TestStack::new().running();
    stack.signal();

    stack.supervisor.on_signal(stack.now + Duration::from_millis(1));

    assert_eq!(stack.actions(), []);
}

#[test]
fn a_signal_cancels_a_restart() {
    let mut stack = TestStack::of(&[Role::Manager]).running();
    stack.crash(0);

    assert_eq!(stack.signal(), [Exit(Outcome::Stopped)]);
}

#[test]
fn a_scheduler_that_shuts_down_takes_the_stack_with_it() {
    let mut stack = TestStack::new().running();

    assert_eq!(stack.finish(MANAGER), []);
    assert_eq!(stack.finish(SCHEDULER), [Terminate(OTHER_MANAGER)]);
    assert_eq!(stack.finish(OTHER_MANAGER), [Terminate(STORAGE)]);
    assert_eq!(stack.finish(STORAGE), [Exit(Outcome::Stopped)]);
}

#[test]
fn storage_comes_back_even_after_a_clean_exit() {
    let mut stack = TestStack::new().running();
    stack.finish(STORAGE);

    assert_eq!(stack.wait(), (FIRST_BACKOFF, vec![Start(STORAGE)]));
}

#[test]
fn managers_alone_end_with_the_last_of_them() {
    let mut stack = TestStack::of(&[Role::Manager, Role::Manager]).running();

    assert_eq!(stack.finish(0), []);
    assert_eq!(stack.finish(1), [Exit(Outcome::Stopped)]);
}
