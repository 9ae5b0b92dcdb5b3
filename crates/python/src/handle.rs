//! The native half of a future.

use std::sync::Arc;

use pyo3::{exceptions::PyTimeoutError, prelude::*};
use scaler_client::{Finished, Slot};
use scaler_protocol::Ending;

use crate::{
    caller::Caller,
    codec::{Decoding, View},
    context, python,
};

#[pyclass(frozen, module = "scaler._native")]
pub struct Handle {
    pub slot: Arc<Slot>,
    pub caller: Py<Caller>,
    /// The classes that its result may name, which this keeps alive.
    #[pyo3(get)]
    pub classes: Option<Py<PyAny>>,
}

/// The worker, the attempts, the duration and CPU time in nanoseconds, and the peak memory.
type Record = (Option<String>, u16, u64, u64, u64);

impl Caller {
    /// The task's result, or a `scaler._outcomes.Failure`.
    #[inline]
    pub fn load<'py>(
        &self,
        py: Python<'py>,
        finished: &Finished,
    ) -> PyResult<Result<Bound<'py, PyAny>, Bound<'py, PyAny>>> {
        let Finished { outcome, download } = finished;
        // The program may write to its arrays, and a later task must still get what was returned.
        let copy = download.as_ref().map(|download| Arc::new(download.bytes.duplicate()));
        let view = copy.as_ref().map_or(View::Inline(outcome.value.inline()), View::Loaded);
        let decoding = Decoding { serializer: self.serializer(py), ..Decoding::default() };
        let failure = match outcome.ending {
            Ending::Returned if outcome.value.size() == 0 => return Ok(Ok(py.None().into_bound(py))),
            Ending::Returned => match view.decode(py, decoding) {
                Ok(value) => return Ok(Ok(value)),
                Err(error) => python!(py, "scaler._outcomes", "undecodable")?.call1((error,)),
            },
            ending => python!(py, "scaler._outcomes", "failure")?.call1((
                format!("{ending:?}"),
                view.to_python(py)?,
                outcome.text(),
            )),
        };
        failure.map(Err)
    }
}

#[pymethods]
impl Handle {
    #[getter]
    fn id(&self) -> u64 {
        self.slot.id.0
    }

    fn wait<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        let caller = self.caller.get();
        if self.slot.get().is_none() {
            caller.session().wait(py, timeout, true, || self.slot.is_done_or_wake_me())?;
        }
        let finished = self.slot.get().ok_or_else(|| PyTimeoutError::new_err("the task has not finished yet"))?;
        caller.load(py, finished).map(|loaded| loaded.unwrap_or_else(|failure| failure))
    }

    fn done(&self) -> bool {
        let is_done = self.slot.get().is_some();
        if !is_done {
            context::lend_until_task_ends();
        }
        is_done
    }

    fn cancelled(&self) -> bool {
        self.slot.get().is_some_and(|finished| finished.outcome.ending == Ending::Cancelled)
    }

    fn cancel(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.caller.get().session().client(py)?.cancel(&self.slot))
    }

    fn observe(&self) -> bool {
        self.slot.observe() && !self.done()
    }

    fn record(&self, py: Python<'_>) -> PyResult<Option<Record>> {
        let client = self.caller.get().session().client(py)?;
        Ok(self.slot.get().map(|Finished { outcome, .. }| {
            let (cpu_ns, memory) =
                outcome.detail.as_ref().map_or((0, 0), |detail| (detail.cpu_ns, detail.memory_peak_bytes));
            (client.worker_of(outcome), outcome.attempts, outcome.duration_ns, cpu_ns, memory)
        }))
    }
}
