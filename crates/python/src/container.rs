//! Runs a container's manager, on the thread that calls it and without the GIL.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pyo3::{exceptions::PyRuntimeError, prelude::*};
use rustix::process::{Signal, getpid, kill_process};
use scaler_config::ManagerConfig;
use scaler_protocol::TaskId;
use scaler_transport::{Credentials, Token};
use scaler_worker_manager::{Container, Manager};
use tokio::sync::mpsc;

use crate::raw;

#[pyclass(frozen, module = "scaler._native")]
pub struct ContainerManager {
    stop: mpsc::Sender<()>,
    stops: Mutex<Option<mpsc::Receiver<()>>>,
    is_unwinding: Arc<AtomicBool>,
}

fn failure(error: impl ToString) -> PyErr {
    PyRuntimeError::new_err(error.to_string())
}

#[pymethods]
impl ContainerManager {
    #[new]
    fn new() -> Self {
        let (stop, stops) = mpsc::channel(2);
        Self { stop, stops: Mutex::new(Some(stops)), is_unwinding: Arc::default() }
    }

    #[pyo3(signature = (arguments, *, shortcut, tls_ca, pool, id, runtime, single_use, control, grace))]
    #[allow(clippy::too_many_arguments)]
    fn run(
        &self,
        py: Python<'_>,
        arguments: Vec<String>,
        shortcut: Option<String>,
        tls_ca: Option<PathBuf>,
        pool: String,
        id: u64,
        runtime: String,
        single_use: bool,
        control: u32,
        grace: f64,
    ) -> PyResult<()> {
        let container = Container { pool, id: TaskId(id), runtime, single_use, control: raw::take_descriptor(control) };
        let config = ManagerConfig::from_arguments(&arguments).map_err(failure)?;
        let credentials = Credentials { token: Token::load().map_err(failure)?, tls_ca, ..Credentials::default() };
        let stops = self.stops.lock().take().ok_or_else(|| failure("it has run already"))?;
        let is_unwinding = self.is_unwinding.clone();
        py.detach(move || {
            let manage =
                async { Manager::in_container(&config, &credentials, shortcut, container)?.run(stops, || {}).await };
            let result = scaler_host::block_on(manage);
            // Native code that holds the GIL could keep this process alive for ever.
            std::thread::spawn(move || {
                std::thread::sleep(Duration::from_secs_f64(grace));
                if !is_unwinding.load(Relaxed) {
                    let _ = kill_process(getpid(), Signal::KILL);
                }
            });
            result?.map_err(failure)
        })
    }

    fn unwind(&self) {
        self.is_unwinding.store(true, Relaxed);
        let _ = self.stop.try_send(());
    }
}
