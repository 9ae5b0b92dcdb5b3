//! Tells when the program may have changed its directory, its variables or a function's code.
//!
//! Asking the system for the directory would take a third of the time that submitting a task does. Python raises an
//! audit event for each of these changes, and counting those costs next to nothing.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Native code raises no events, so what it changes is noticed within this time.
const LONGEST_TRUST: Duration = Duration::from_millis(1);

/// 0 until events are followed.
static EVENTS: AtomicU64 = AtomicU64::new(0);

#[cfg(target_os = "linux")]
#[pyo3::pyfunction]
pub fn follow_audit_events(py: pyo3::Python<'_>) {
    if EVENTS.load(Relaxed) == 0 && crate::raw::add_audit_hook(py) {
        EVENTS.store(1, Relaxed);
    }
}

#[cfg(target_os = "linux")]
#[inline]
pub fn note(event: &[u8]) {
    if matches!(event, b"os.chdir" | b"os.putenv" | b"os.unsetenv" | b"object.__setattr__" | b"object.__delattr__") {
        EVENTS.fetch_add(1, Relaxed);
    }
}

struct Passed {
    events: u64,
    at: Instant,
}

/// Spares a check that has held lately, if there has been no event since.
#[derive(Default)]
pub struct Gate(Mutex<Option<Passed>>);

impl Gate {
    #[inline]
    pub fn holds(&self, check: impl FnOnce() -> bool) -> bool {
        let events = EVENTS.load(Relaxed);
        if events == 0 {
            return check();
        }
        let now = Instant::now();
        if self.0.lock().as_ref().is_some_and(|passed| passed.events == events && now - passed.at < LONGEST_TRUST) {
            return true;
        }
        let holds = check();
        *self.0.lock() = holds.then_some(Passed { events, at: now });
        holds
    }
}
