//! `scaler._native`: the parts of the Python package that each task passes through. `_native.pyi` documents them.

mod batch;
mod caller;
mod codec;
mod context;
mod fingerprint;
mod functions;
mod graph;
mod handle;
#[cfg(target_os = "linux")]
mod objects;
mod plain;
#[allow(unsafe_code)]
mod raw;
#[cfg(target_os = "linux")]
mod replica;
mod session;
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
    #[pymodule_export]
    use crate::{
        batch::Batch,
        caller::Caller,
        codec::Encoded,
        context::{emit, lineage, note_fork},
        fingerprint::{fingerprint, is_named},
        functions::digest,
        graph::submit_graph,
        handle::Handle,
        session::Session,
    };
    #[cfg(target_os = "linux")]
    #[pymodule_export]
    use crate::{
        replica::{PrivateSocket, Replica, redirect_ports},
        worker::{Worker, die_with_parent},
    };

    #[pyo3::pyfunction]
    fn usable_cpus() -> usize {
        std::thread::available_parallelism().map_or(1, Into::into)
    }

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
