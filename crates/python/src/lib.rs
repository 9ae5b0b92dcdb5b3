//! `scaler._native`: the parts of the Python package that each task passes through. `_native.pyi` documents them.

mod audit;
mod batch;
mod caller;
mod codec;
#[cfg(target_os = "linux")]
mod container;
mod context;
mod fingerprint;
mod functions;
mod graph;
mod handle;
#[cfg(target_os = "linux")]
mod objects;
mod plain;
mod prepared;
#[allow(unsafe_code)]
mod raw;
#[cfg(target_os = "linux")]
mod replica;
mod session;
mod ticket;
mod watch;
#[cfg(target_os = "linux")]
mod worker;

use pyo3::prelude::*;

/// Something of the Python package, imported on first use.
macro_rules! python {
    ($py:expr, $module:literal, $name:literal) => {{
        static FOUND: pyo3::sync::PyOnceLock<Py<PyAny>> = pyo3::sync::PyOnceLock::new();
        FOUND.import($py, $module, $name)
    }};
}
use python;

#[pymodule(gil_used = true)]
mod _native {
    #[cfg(target_os = "linux")]
    #[pymodule_export]
    use crate::container::ContainerManager;
    #[cfg(target_os = "linux")]
    #[pymodule_export]
    use crate::{
        audit::follow_audit_events,
        replica::{PrivateSocket, Replica, redirect_ports},
        worker::{Worker, die_with_parent},
    };
    #[pymodule_export]
    use crate::{
        batch::Batch,
        caller::Caller,
        codec::{Encoded, digest, encode_plain},
        context::{Loan, current_task, emit, lend_until_task_ends, lineage, note_fork, warn_client},
        fingerprint::fingerprint,
        graph::submit_graph,
        handle::Handle,
        plain::{decode, is_plain},
        prepared::Prepared,
        session::Session,
        ticket::Ticket,
        watch::Watch,
    };

    #[pyo3::pyfunction]
    fn usable_cpus() -> usize {
        std::thread::available_parallelism().map_or(1, Into::into)
    }

    #[pyo3::pyfunction]
    fn prepare_connections() {
        scaler_transport::prepare();
    }

    #[pyo3::pyfunction]
    fn check_schedule(json: &str, now: i64) -> pyo3::PyResult<()> {
        let schedule = serde_json::from_str::<scaler_schedule::Schedule>(json).map_err(|error| error.to_string());
        schedule.and_then(|schedule| schedule.next(now, now)).map(drop).map_err(pyo3::exceptions::PyValueError::new_err)
    }

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
