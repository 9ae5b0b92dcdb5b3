//! A container's end of the ingress.

use std::{
    io,
    os::{fd::IntoRawFd, unix::net::UnixListener},
    path::PathBuf,
};

use pyo3::{
    exceptions::{PyConnectionError, PyValueError},
    prelude::*,
};
use scaler_ingress::Socket;
use scaler_transport::{PrivateEndpoint, listen_privately};

use crate::session::{credentials, duration, parse};

#[pyclass(module = "scaler._native")]
pub struct PrivateSocket {
    listener: Option<UnixListener>,
    endpoint: PrivateEndpoint,
}

#[pymethods]
impl PrivateSocket {
    #[new]
    fn new() -> io::Result<Self> {
        listen_privately().map(|(listener, endpoint)| Self { listener: Some(listener), endpoint })
    }

    fn detach(&mut self) -> PyResult<i32> {
        self.listener.take().map(IntoRawFd::into_raw_fd).ok_or_else(|| PyValueError::new_err("already detached"))
    }
}

#[derive(FromPyObject)]
enum Listening<'py> {
    Port(u16),
    Private(PyRef<'py, PrivateSocket>),
}

#[pyclass(frozen, module = "scaler._native")]
pub struct Replica {
    replica: scaler_ingress::Replica,
    ingress: String,
}

#[pymethods]
impl Replica {
    #[new]
    #[pyo3(signature = (ingress, *, tls_ca, pool, container, concurrency, sockets))]
    fn new(
        ingress: String,
        tls_ca: Option<PathBuf>,
        pool: String,
        container: u64,
        concurrency: u32,
        sockets: Vec<(String, Listening<'_>)>,
    ) -> PyResult<Self> {
        let sockets = sockets.into_iter().map(|(name, listening)| match listening {
            Listening::Port(port) => Ok((name, Socket::Port(port))),
            Listening::Private(socket) => Ok((name, Socket::unix(socket.endpoint.path())?)),
        });
        let sockets = sockets.collect::<io::Result<_>>()?;
        let replica = scaler_ingress::Replica::start(
            parse(&ingress)?,
            credentials(None, tls_ca)?,
            pool,
            container,
            concurrency,
            sockets,
        )?;
        Ok(Self { replica, ingress })
    }

    fn wait_until_registered(&self, py: Python<'_>, timeout: f64) -> PyResult<()> {
        py.detach(|| self.replica.wait_until_registered(duration(timeout))).map_err(|error| {
            let ingress = &self.ingress;
            PyConnectionError::new_err(format!(
                "cannot register with the scheduler's ingress at {ingress}: {error}\n  hint: every machine that \
                 serves web endpoints must reach that port"
            ))
        })
    }

    fn wait_until_broken(&self, py: Python<'_>) -> Option<String> {
        py.detach(|| self.replica.wait_until_broken())
    }

    fn leave(&self, py: Python<'_>, timeout: f64) -> bool {
        py.detach(|| self.replica.leave(duration(timeout)))
    }
}

#[pyfunction]
pub fn redirect_ports(declared: Vec<u16>) -> io::Result<Vec<u16>> {
    scaler_ingress::redirect_ports(&declared)
}
