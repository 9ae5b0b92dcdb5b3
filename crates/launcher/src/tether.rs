//! Ties a component's life to the launcher's, so that even SIGKILL leaves no orphan.
//!
//! The kernel kills a process when its parent dies only if the process itself has asked. So the launcher starts a copy
//! of itself, which asks and then becomes the component; the request survives `exec`.

use std::{env, os::unix::process::CommandExt, path::Path, process::Command};

use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
use scaler_config::exit_with;

/// The first argument of such a copy. The launcher's process id and the component's command line follow it.
const MARKER: &str = "--become-component";

/// A command that runs `program` for no longer than the thread that spawns it lives.
pub fn command(program: &Path) -> Command {
    // This name still works after an upgrade has replaced the launcher's file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0("scaler").arg(MARKER).arg(getpid().as_raw_nonzero().to_string()).arg(program);
    command
}

/// Returns only if this process was not started by [`command`].
pub fn become_component_if_asked() {
    let mut arguments = env::args_os().skip(1);
    if arguments.next().is_none_or(|first| first != MARKER) {
        return;
    }
    if let Err(cause) = set_parent_process_death_signal(Some(Signal::KILL)) {
        exit_with(&format_args!("cannot tie this process to the launcher: {cause}"));
    }
    // A launcher that died before the request would never be noticed.
    let parent = getppid().map(|parent| parent.as_raw_nonzero().to_string().into());
    let (true, Some(program)) = (arguments.next() == parent, arguments.next()) else {
        exit_with(&"the launcher that started this process is gone");
    };
    let cause = Command::new(&program).args(arguments).exec();
    exit_with(&format_args!(
        "cannot run {}: {cause}\n  hint: the commands must be installed in one directory; install scaler-rs again",
        program.display()
    ));
}
