//! The task that this code is running for, if it is in a worker, and the lending of its slot while it waits.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use pyo3::{intern, prelude::*, sync::PyOnceLock};
use scaler_protocol::{ClientId, Message, Output, Progress, RunId, Spec, Stance, TaskId};

/// How many forks lie between this process and the one that loaded the module.
static FORKS: AtomicU64 = AtomicU64::new(0);
static IS_WORKER: AtomicBool = AtomicBool::new(false);
/// The seat of every thread that has none of its own.
static COMMON: Mutex<Option<Arc<Seat>>> = Mutex::new(None);
/// Where several tasks run at once, a context variable that holds each one's [`OwnSeat`].
static OWN: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

/// One worker, which runs one task at a time.
pub struct Seat {
    forks: u64,
    tell: Box<dyn Fn(Message) + Send + Sync>,
    current: Mutex<Current>,
}

#[pyclass(frozen, module = "scaler._native")]
struct OwnSeat(Arc<Seat>);

#[derive(Default)]
struct Current {
    /// Of the latest task. A thread that outlives its task still belongs to it.
    spec: Option<Arc<Spec>>,
    task: TaskId,
    run: Option<RunId>,
    waits: u32,
    parkings: u32,
    is_lent_for_good: bool,
}

impl Current {
    /// A container lends nothing, and its stance tells only what it is waiting for, so it must not overstate that.
    fn stance(&self) -> Stance {
        let is_container = self.spec.as_ref().is_some_and(|spec| !spec.pool.is_empty());
        match (self.waits > 0, self.parkings > 0, self.is_lent_for_good) {
            (false, false, false) => Stance::Working,
            (true, ..) if is_container => Stance::Waiting,
            (_, parked, _) if parked || is_container => Stance::Parked,
            _ => Stance::Waiting,
        }
    }
}

/// What a nested task inherits.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Lineage {
    pub tenant: ClientId,
    pub depth: u16,
    pub priority: i32,
    pub origin: TaskId,
}

#[inline]
pub fn forks() -> u64 {
    FORKS.load(Relaxed)
}

#[pyfunction]
pub fn note_fork() {
    FORKS.fetch_add(1, Relaxed);
}

/// In a container, the id of its resident task.
static CONTAINER: AtomicU64 = AtomicU64::new(0);

impl Seat {
    /// Makes this thread a worker: the process's only one, or one of several.
    #[cfg(target_os = "linux")]
    pub fn take(py: Python<'_>, is_alone: bool, tell: impl Fn(Message) + Send + Sync + 'static) -> PyResult<Arc<Self>> {
        let seat = Arc::new(Self { forks: forks(), tell: Box::new(tell), current: Mutex::default() });
        if is_alone {
            // Until its first call, a container's threads belong to the task that it is.
            let earlier = COMMON.lock().replace(seat.clone());
            seat.current.lock().spec = earlier.and_then(|earlier| earlier.current.lock().spec.clone());
        } else {
            let create = || PyResult::Ok(crate::python!(py, "contextvars", "ContextVar")?.call1(("seat",))?.unbind());
            OWN.get_or_try_init(py, create)?.call_method1(py, "set", (OwnSeat(seat.clone()),))?;
        }
        IS_WORKER.store(true, Relaxed);
        Ok(seat)
    }

    #[cfg(target_os = "linux")]
    #[inline]
    pub fn set_task(&self, task: Option<&scaler_protocol::Task>) {
        let mut current = self.current.lock();
        current.run = task.map(|task| task.run);
        (current.waits, current.parkings, current.is_lent_for_good) = (0, 0, false);
        let Some(task) = task else { return };
        current.task = task.id;
        if !current.spec.as_ref().is_some_and(|spec| Arc::ptr_eq(spec, &task.spec)) {
            current.spec = Some(task.spec.clone());
            if task.spec.resident {
                CONTAINER.store(task.id.0, Relaxed);
            }
        }
    }

    /// A process that a task forked is not the worker, and must not speak for it.
    #[inline]
    fn here() -> Option<Arc<Self>> {
        if !IS_WORKER.load(Relaxed) {
            return None;
        }
        let own = Python::attach(|py| {
            let seat = OWN.get(py)?.bind(py).call_method1(intern!(py, "get"), (py.None(),)).ok()?;
            Some(seat.cast::<OwnSeat>().ok()?.get().0.clone())
        });
        own.or_else(|| COMMON.lock().clone()).filter(|seat| seat.forks == forks())
    }

    /// Changes how this run waits, if it is still going.
    fn change(&self, run: Option<RunId>, change: impl FnOnce(&mut Current)) -> Option<RunId> {
        let mut current = self.current.lock();
        let run = current.run.filter(|current| run.is_none_or(|run| run == *current))?;
        let before = current.stance();
        change(&mut current);
        if current.stance() != before {
            (self.tell)(Progress { run, worker: 0, stance: current.stance() }.into());
        }
        Some(run)
    }
}

#[inline]
pub fn inherited() -> Option<Lineage> {
    let spec = Seat::here()?.current.lock().spec.clone()?;
    let origin = Some(TaskId(CONTAINER.load(Relaxed))).filter(|id| id.0 != 0).unwrap_or(spec.origin);
    let (depth, priority) = if spec.resident { (1, 0) } else { (spec.depth + 1, spec.priority) };
    Some(Lineage { tenant: spec.tenant, depth, priority, origin })
}

#[pyfunction]
pub fn lineage() -> Option<(u64, u64)> {
    Seat::here()?.current.lock().spec.as_ref().map(|spec| (spec.tenant.0, spec.client.0))
}

/// The task's client, its id and its pool; then the depth, priority and origin that its children inherit.
#[pyfunction]
pub fn current_task() -> Option<(u64, u64, String, u16, i32, u64)> {
    let (Lineage { depth, priority, origin, .. }, seat) = (inherited()?, Seat::here()?);
    let current = seat.current.lock();
    current.spec.as_ref().map(|spec| (spec.client.0, current.task.0, spec.pool.clone(), depth, priority, origin.0))
}

#[pyfunction]
pub fn emit(stderr: bool, text: String) -> bool {
    tell_client(Output { id: 0, stderr, text, warning: false })
}

#[pyfunction]
pub fn warn_client(text: String) -> bool {
    tell_client(Output { id: 0, stderr: true, text, warning: true })
}

fn tell_client(output: Output) -> bool {
    let Some(seat) = Seat::here() else { return false };
    let Some(run) = seat.current.lock().run else { return false };
    (seat.tell)(Output { id: run.0, ..output }.into());
    true
}

/// While one exists, the current task's slot may go to deeper tasks, or if it parks the task, to any.
#[pyclass(module = "scaler._native")]
pub struct Loan(Option<(Arc<Seat>, RunId, bool)>);

fn count(current: &mut Current, parks: bool) -> &mut u32 {
    if parks { &mut current.parkings } else { &mut current.waits }
}

#[pymethods]
impl Loan {
    #[new]
    pub fn begin(parks: bool) -> Self {
        Self(Seat::here().and_then(|seat| {
            let run = seat.change(None, |current| *count(current, parks) += 1)?;
            Some((seat, run, parks))
        }))
    }

    fn close(&mut self) {
        if let Some((seat, run, parks)) = self.0.take().filter(|(seat, ..)| seat.forks == forks()) {
            seat.change(Some(run), |current| *count(current, parks) -= 1);
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.close();
    }
}

/// For waits whose end cannot be seen from here: polling, callbacks and the standard library's waiters.
#[pyfunction]
pub fn lend_until_task_ends() {
    Seat::here().and_then(|seat| seat.change(None, |current| current.is_lent_for_good = true));
}
