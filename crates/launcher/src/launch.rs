//! Carries out the supervisor's decisions on real processes, and tells it what happens to them.

use std::{
    collections::HashMap,
    env, io,
    os::unix::process::ExitStatusExt,
    process::{ExitCode, ExitStatus},
    time::Instant,
};

use rustix::process::Signal;
use scaler_config::{LogLevel, announce_ready, exit_with};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
    time::sleep_until,
};

use crate::{
    child::{Child, News},
    console::Console,
    plan::Plan,
    supervisor::{Action, Ending, Outcome, Supervisor},
};

/// Runs the plan until it is stopped or fails to start.
pub fn launch(plan: Plan) -> ExitCode {
    // Children die with the thread that spawned them, so that must be the main one.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.and_then(|runtime| runtime.block_on(supervise(&plan))) {
        Ok(Outcome::Stopped) => ExitCode::SUCCESS,
        Ok(Outcome::Failed) => ExitCode::FAILURE,
        Err(cause) => exit_with(&format_args!("cannot start the launcher: {cause}")),
    }
}

async fn supervise(plan: &Plan) -> io::Result<Outcome> {
    let mut interrupts = signal(SignalKind::interrupt())?;
    let mut terminations = signal(SignalKind::terminate())?;
    let directory = env::current_exe()?.with_file_name("");
    let console = Console::open(plan)?;
    let (reports, mut news) = mpsc::channel(plan.members.len().max(1));
    let mut children = HashMap::<usize, Child>::new();
    let mut supervisor = Supervisor::new(&plan.members);
    loop {
        while let Some(action) = supervisor.poll(Instant::now()) {
            match action {
                Action::Start(index) => {
                    match Child::start(&plan.members[index], index, &directory, &console, reports.clone()) {
                        Ok(child) => drop(children.insert(index, child)),
                        Err(cause) => supervisor.on_end(index, ending(Err(cause)), Instant::now()),
                    }
                }
                Action::Terminate(index) => children.get(&index).into_iter().for_each(|one| one.signal(Signal::TERM)),
                Action::Kill(index) => children.get(&index).into_iter().for_each(|one| one.signal(Signal::KILL)),
                Action::Note(level, message) => console.note(level, &message),
                Action::AnnounceReady => {
                    console.note(LogLevel::Info, "the stack is ready");
                    plan.directions.iter().for_each(|line| console.show(line));
                    announce_ready();
                }
                Action::Exit(outcome) => {
                    console.flush().await;
                    return Ok(outcome);
                }
            }
        }
        let deadline = supervisor.deadline();
        tokio::select! {
            _ = interrupts.recv() => supervisor.on_signal(Instant::now()),
            _ = terminations.recv() => supervisor.on_signal(Instant::now()),
            Some((index, news)) = news.recv() => match news {
                News::Ready => supervisor.on_ready(index, Instant::now()),
                News::Ended(status) => supervisor.on_end(index, ending(status), Instant::now()),
            },
            () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {}
        }
    }
}

fn ending(status: io::Result<ExitStatus>) -> Ending {
    match status {
        Ok(status) if status.success() => Ending::Finished,
        Ok(status) => Ending::Failed(match status.signal() {
            Some(number) => format!("was killed by signal {number}"),
            None => format!("exited with status {}", status.code().unwrap_or_default()),
        }),
        Err(cause) => Ending::Failed(format!("could not be run ({cause})")),
    }
}
