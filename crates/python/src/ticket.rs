//! A request for the cluster's state, on its way.

use std::sync::Arc;

use pyo3::{exceptions::PyRuntimeError, prelude::*, pybacked::PyBackedBytes, types::PyBytes};

use crate::session::{Session, raise};

#[pyclass(frozen, module = "scaler._native")]
pub struct Ticket {
    ticket: Arc<scaler_client::Ticket>,
    session: Py<Session>,
}

#[pymethods]
impl Ticket {
    #[new]
    fn send(session: Bound<'_, Session>, verb: String, fields: String, values: Vec<PyBackedBytes>) -> PyResult<Self> {
        let (py, values) = (session.py(), values.iter().map(|value| value.to_vec()).collect());
        let ticket = session.get().client(py)?.request(verb, fields, values).map_err(|error| raise(py, &error))?;
        Ok(Self { ticket, session: session.unbind() })
    }

    #[getter]
    fn id(&self) -> u64 {
        self.ticket.slot.id.0
    }

    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        self.session.get().wait(py, timeout, false, || self.ticket.slot.is_done_or_wake_me())
    }

    fn done(&self) -> bool {
        self.ticket.slot.get().is_some()
    }

    fn observe(&self) -> bool {
        self.ticket.slot.observe()
    }

    fn take<'py>(&self, py: Python<'py>) -> PyResult<(String, String, Vec<Bound<'py, PyBytes>>)> {
        let reply = self.ticket.take().ok_or_else(|| PyRuntimeError::new_err("the reply is not here"))?;
        let reply = reply.map_err(|error| raise(py, &error))?;
        Ok((reply.refusal, reply.fields, reply.values.into_iter().map(|value| PyBytes::new(py, &value)).collect()))
    }
}
