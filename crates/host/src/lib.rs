//! What a daemon needs from its machine: a runtime, stop signals, limits and measures of usage.

mod cgroup;
mod mounts;

use std::{io, path::Path};

pub use mounts::shares_file_locks;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use scaler_protocol::Usage;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
};

/// For a machine that does not say.
const ASSUMED_MEMORY_BYTES: u64 = 4 << 30;

/// Signals this close together count as one: `timeout` sends each twice.
const ECHO: std::time::Duration = std::time::Duration::from_millis(50);

/// Runs a daemon on this thread.
pub fn block_on<T>(daemon: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(daemon);
    // A name look-up that is still going must not hold up the exit.
    runtime.shutdown_background();
    Ok(result)
}

/// SIGTERM and Ctrl-C.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn install() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// A message for each signal.
    pub fn into_channel(mut self) -> mpsc::Receiver<()> {
        let (sender, receiver) = mpsc::channel(2);
        tokio::spawn(async move {
            self.next().await;
            while sender.send(()).await.is_ok() {
                let _ = tokio::time::timeout(ECHO, async {
                    loop {
                        self.next().await
                    }
                })
                .await;
                self.next().await;
            }
        });
        receiver
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Raises this process's limit on open files as far as it may go, and returns it. Each object in memory takes one.
pub fn raise_descriptor_limit() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(1 << 20);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    if raised.is_ok() { wanted } else { limit.current.unwrap_or(wanted) }
}

pub fn host_name() -> String {
    System::host_name().unwrap_or_else(|_| "localhost".into())
}

/// The CPUs that this process may use, given its quota and affinity.
pub fn usable_cpus() -> u32 {
    std::thread::available_parallelism().map_or(1, |count| count.get() as u32)
}

/// The machine's memory, or the limit of this process's control groups if that is less.
pub fn usable_memory_bytes() -> u64 {
    let Ok(mut system) = System::new() else { return ASSUMED_MEMORY_BYTES };
    system.refresh_memory_specifics(sysinfo::MemoryRefreshKind::nothing().with_ram());
    cgroup::memory_limit_bytes(Path::new("/")).unwrap_or(u64::MAX).min(system.total_memory())
}

/// The memory that a process has to itself: not the files and objects that it maps.
pub fn private_memory_bytes(pid: u32) -> Option<u64> {
    let statistics = std::fs::read_to_string(format!("/proc/{pid}/statm")).ok()?;
    let mut pages = statistics.split(' ').skip(1).map(str::parse::<u64>);
    let (resident, shared) = (pages.next()?.ok()?, pages.next()?.ok()?);
    Some(resident.saturating_sub(shared) * rustix::param::page_size() as u64)
}

/// Measures processes. CPU use is over the time since the last measurement.
pub struct Meter(Option<System>);

impl Default for Meter {
    fn default() -> Self {
        Self(System::new().ok())
    }
}

impl Meter {
    /// Measures this process and the others given.
    pub fn measure(&mut self, others: impl Iterator<Item = u32>) {
        let Some(system) = &mut self.0 else { return };
        // Naming those measured before lets the library forget the ones that have ended.
        let known = system.processes().keys().copied();
        let mut pids: Vec<_> = others.chain([std::process::id()]).map(Pid::from_u32).chain(known).collect();
        pids.sort_unstable();
        pids.dedup();
        let wanted = ProcessRefreshKind::nothing().without_tasks().with_cpu().with_memory();
        system.refresh_processes_specifics(ProcessesToUpdate::Some(&pids), true, wanted);
    }

    pub fn usage(&self, pid: u32) -> Usage {
        let usage =
            |process: &sysinfo::Process| Usage { cpu_percent: process.cpu_usage(), rss_bytes: process.memory() };
        self.0.as_ref().and_then(|system| system.process(Pid::from_u32(pid))).map(usage).unwrap_or_default()
    }
}
