//! One connection to a cluster, and waiting on it without the GIL.

use std::{
    mem::ManuallyDrop,
    path::PathBuf,
    time::{Duration, Instant},
};

use pyo3::{
    exceptions::{PyConnectionError, PyTimeoutError, PyValueError},
    prelude::*,
};
use scaler_client::{Client, ClientError, Options, Payload, Text};
use scaler_protocol::{Address, Message, Query, Shutdown, TaskId};
use scaler_transport::{Credentials, Token};

use crate::{
    codec::Bytes,
    context::{self, Loan},
    functions::Functions,
    python,
};

/// How often a waiting thread lets Python handle signals.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

#[pyclass(frozen, module = "scaler._native")]
pub struct Session {
    client: ManuallyDrop<Option<Client>>,
    forks: u64,
    pub functions: Functions,
}

impl Drop for Session {
    /// In a forked child its thread is gone, perhaps while holding a lock, and the connection is the parent's.
    fn drop(&mut self) {
        if self.forks == context::forks() {
            self.client.take();
        }
    }
}

pub fn error_named(py: Python<'_>, name: &str, text: &str) -> PyErr {
    let class = py.import("scaler._errors").and_then(|errors| errors.getattr(name));
    class.and_then(|class| class.call1((text,))).map_or_else(|error| error, PyErr::from_value)
}

pub fn raise(py: Python<'_>, error: &ClientError) -> PyErr {
    let name = match error {
        ClientError::Unreachable(..) => "ConnectTimeoutError",
        ClientError::Refused(..) => "RefusedError",
        ClientError::Disconnected(..) => "DisconnectedError",
        ClientError::ShutDown(_) => "ClientShutdownException",
        ClientError::Closed => "ClientQuitException",
        ClientError::Protected => return PyValueError::new_err(error.to_string()),
    };
    error_named(py, name, &error.to_string())
}

/// Without a token, the user's own is used.
pub fn credentials(token: Option<&str>, tls_ca: Option<PathBuf>) -> PyResult<Credentials> {
    let token = token.map_or_else(Token::load, |token| Ok(Some(Token::new(token))));
    let token = token.map_err(|error| PyConnectionError::new_err(error.to_string()))?;
    Ok(Credentials { token, tls_ca, ..Credentials::default() })
}

pub fn duration(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds.max(0.0).min(u32::MAX.into()))
}

pub fn parse(address: &str) -> PyResult<Address> {
    address.parse().map_err(|error| PyValueError::new_err(format!("{error}")))
}

impl Session {
    #[inline]
    pub fn client(&self, py: Python<'_>) -> PyResult<&Client> {
        self.client.as_ref().filter(|_| self.forks == context::forks()).ok_or_else(|| {
            error_named(py, "DisconnectedError", "this client belongs to the parent process; create one after the fork")
        })
    }

    /// Returns false if the timeout comes first. A task lends its slot meanwhile, if it may be waiting for others.
    pub fn wait(
        &self,
        py: Python<'_>,
        timeout: Option<f64>,
        lends: bool,
        condition: impl Fn() -> bool + Sync,
    ) -> PyResult<bool> {
        let (client, start) = (self.client(py)?, Instant::now());
        let end = timeout.and_then(|seconds| start.checked_add(Duration::try_from_secs_f64(seconds.max(0.0)).ok()?));
        let _loan = lends.then(|| Loan::begin(false));
        loop {
            let pause = Instant::now() + SIGNAL_INTERVAL;
            if py.detach(|| client.wait_until(end.map_or(pause, |end| end.min(pause)), &condition)) {
                return Ok(true);
            }
            py.check_signals()?;
            if end.is_some_and(|end| end <= pause) {
                // A task that polls with short timeouts is waiting just the same.
                if lends {
                    context::lend_until_task_ends();
                }
                return Ok(false);
            }
        }
    }

    pub fn wait_for_room(&self, py: Python<'_>) -> PyResult<()> {
        let client = self.client(py)?;
        if !client.has_room_or_wake_me() {
            self.wait(py, None, true, || client.has_room_or_wake_me())?;
        }
        Ok(())
    }

    #[inline]
    pub fn payload(&self, py: Python<'_>, bytes: Bytes, name: impl FnOnce() -> String) -> PyResult<Payload> {
        match bytes {
            Bytes::Small(blob) => Ok(Payload::Inline(blob)),
            Bytes::Large(segment) => {
                let upload = self.client(py)?.upload(segment, name()).map_err(|error| raise(py, &error))?;
                self.wait_for_room(py).map(|()| Payload::Own(upload))
            }
        }
    }

    fn ask(&self, py: Python<'_>, question: impl Into<Message>) -> PyResult<Result<Message, ClientError>> {
        let mut reply = match self.client(py)?.ask(question) {
            Ok(reply) => reply,
            Err(error) => return Ok(Err(error)),
        };
        loop {
            let reply = &mut reply;
            match py.detach(move || reply.wait(SIGNAL_INTERVAL)) {
                Some(answer) => return Ok(answer),
                None => py.check_signals()?,
            }
        }
    }
}

#[pymethods]
impl Session {
    #[new]
    #[pyo3(signature = (address, *, shortcut, storage, token, tls_ca, timeout, heartbeat_interval))]
    fn new(
        address: &str,
        shortcut: Option<String>,
        storage: Option<&str>,
        token: Option<&str>,
        tls_ca: Option<PathBuf>,
        timeout: f64,
        heartbeat_interval: f64,
    ) -> PyResult<Self> {
        let options = Options {
            address: parse(address)?,
            shortcut,
            storage_address: storage.map(parse).transpose()?,
            credentials: credentials(token, tls_ca)?,
            timeout: duration(timeout),
            heartbeat_interval: duration(heartbeat_interval),
        };
        let client = ManuallyDrop::new(Some(Client::start(options)?));
        Ok(Self { client, forks: context::forks(), functions: Functions::default() })
    }

    fn connect(&self, py: Python<'_>) -> PyResult<()> {
        let client = self.client(py)?;
        self.wait(py, None, false, || client.connected().is_some())?;
        client.connected().ok_or_else(|| PyTimeoutError::new_err(()))?.map_err(|error| raise(py, &error))
    }

    #[getter]
    fn identity(&self) -> u64 {
        self.client.as_ref().map_or(0, |client| client.id().0)
    }

    fn status<'py>(&self, py: Python<'py>, task: u64) -> PyResult<Bound<'py, PyAny>> {
        let json = match self.ask(py, Query { task: TaskId(task), limit: 0 })?.map_err(|error| raise(py, &error))? {
            Message::Status(status) => serde_json::to_string(&status),
            Message::TaskStatus(status) => serde_json::to_string(&status),
            _ => Ok("{}".into()),
        };
        python!(py, "json", "loads")?.call1((json.map_err(std::io::Error::other)?,))
    }

    fn shutdown(&self, py: Python<'_>) -> PyResult<()> {
        match self.ask(py, Shutdown { refused: false })? {
            Ok(_) | Err(ClientError::ShutDown(_)) => Ok(()),
            Err(error) => Err(raise(py, &error)),
        }
    }

    fn cancel_scope(&self, py: Python<'_>, scope: u64) -> PyResult<()> {
        if let Ok(slot) = self.client(py)?.cancel_scope(scope) {
            self.wait(py, None, false, || slot.is_done_or_wake_me())?;
        }
        Ok(())
    }

    fn forget_functions(&self) {
        self.functions.clear();
    }

    fn next_announcements(&self, py: Python<'_>) -> PyResult<Option<Vec<u64>>> {
        let client = self.client(py)?;
        Ok(py.detach(|| client.next_announcements()).map(|ids| ids.into_iter().map(u64::from).collect()))
    }

    fn take_texts(&self, py: Python<'_>) -> PyResult<Vec<(&'static str, String)>> {
        let labelled = self.client(py)?.take_texts().into_iter().map(|text| match text {
            Text::Stdout(_, text) => ("stdout", text),
            Text::Stderr(_, text) => ("stderr", text),
            Text::Warning(text) => ("warning", text),
        });
        Ok(labelled.collect())
    }

    fn close(&self, py: Python<'_>) {
        if let Ok(client) = self.client(py) {
            py.detach(|| client.close());
            self.functions.clear();
        }
    }
}
