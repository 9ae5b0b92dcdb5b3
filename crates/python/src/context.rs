//! The task that this process is running, if it is a worker, and the lending of its slot while it waits.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use pyo3::prelude::*;
use scaler_protocol::{ClientId, Message, Output, Progress, RunId, Spec};

/// How many forks lie between this process and the one that loaded the module.
static FORKS: AtomicU64 = AtomicU64::new(0);
static MANAGER: OnceLock<Manager> = OnceLock::new();
static CURRENT: Mutex<Current> = Mutex::new(Current { spec: None, run: None, loans: 0, is_lent_for_good: false });

struct Manager {
    forks: u64,
    tell: Box<dyn Fn(Message) + Send + Sync>,
}

struct Current {
    /// Of the latest task. A thread that outlives its task still belongs to it.
    spec: Option<Arc<Spec>>,
    run: Option<RunId>,
    loans: u32,
    is_lent_for_good: bool,
}

/// What a nested task inherits.
#[derive(Clone, Copy, PartialEq)]
pub struct Lineage {
    pub tenant: ClientId,
    pub depth: u16,
    pub priority: i32,
}

#[inline]
pub fn forks() -> u64 {
    FORKS.load(Relaxed)
}

#[pyfunction]
pub fn note_fork() {
    FORKS.fetch_add(1, Relaxed);
}

#[cfg(target_os = "linux")]
pub fn become_worker(tell: impl Fn(Message) + Send + Sync + 'static) {
    MANAGER.get_or_init(|| Manager { forks: forks(), tell: Box::new(tell) });
}

/// A process that a task forked is not the worker, and must not speak for it.
#[inline]
fn manager() -> Option<&'static Manager> {
    MANAGER.get().filter(|manager| manager.forks == forks())
}

#[cfg(target_os = "linux")]
#[inline]
pub fn set_task(task: Option<&scaler_protocol::Task>) {
    let mut current = CURRENT.lock();
    (current.run, current.loans, current.is_lent_for_good) = (task.map(|task| task.run), 0, false);
    if let Some(task) = task.filter(|task| !current.spec.as_ref().is_some_and(|spec| Arc::ptr_eq(spec, &task.spec))) {
        current.spec = Some(task.spec.clone());
    }
}

#[inline]
pub fn inherited() -> Option<Lineage> {
    manager()?;
    let current = CURRENT.lock();
    current.spec.as_ref().map(|spec| Lineage { tenant: spec.tenant, depth: spec.depth + 1, priority: spec.priority })
}

#[pyfunction]
pub fn lineage() -> Option<(u64, u64)> {
    manager()?;
    CURRENT.lock().spec.as_ref().map(|spec| (spec.tenant.0, spec.client.0))
}

#[pyfunction]
pub fn emit(stderr: bool, text: String) -> bool {
    let Some((manager, run)) = manager().and_then(|manager| Some((manager, CURRENT.lock().run?))) else { return false };
    (manager.tell)(Output { id: run.0, stderr, text }.into());
    true
}

/// While one exists, the current task's slot may go to deeper tasks.
pub struct Loan(RunId);

impl Loan {
    pub fn begin() -> Option<Self> {
        let (manager, mut current) = (manager()?, CURRENT.lock());
        let run = current.run?;
        current.loans += 1;
        if current.loans == 1 {
            (manager.tell)(Progress { run, worker: 0, waiting: true }.into());
        }
        Some(Self(run))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut current = CURRENT.lock();
        if let Some(manager) = manager().filter(|_| current.run == Some(self.0)) {
            current.loans -= 1;
            if current.loans == 0 {
                (manager.tell)(Progress { run: self.0, worker: 0, waiting: false }.into());
            }
        }
    }
}

/// For waits whose end cannot be seen from here: polling, callbacks and the standard library's waiters.
pub fn lend_until_task_ends() {
    if manager().is_some() && !std::mem::replace(&mut CURRENT.lock().is_lent_for_good, true) {
        std::mem::forget(Loan::begin());
    }
}
