//! Turns Python calls into the client's, under one set of options.
//!
//! Arguments are encoded as their tuple; or as the list `[args, kwargs, places]`, where the task's inputs go in the
//! places, each an index or a keyword; or as nothing, if the inputs are all of the arguments.

use std::sync::Arc;

use pyo3::{
    exceptions::{PyRecursionError, PyValueError},
    prelude::*,
    types::{PyDict, PyList, PyTuple},
};
use scaler_client::{Call, Finished, Function, Payload, Sink, Slot, Source};
use scaler_protocol::{
    Capability, Ending, Spec,
    limits::{DEPTH, NAME_BYTES},
    truncated,
};

use crate::{
    codec::{self, Encoded, Serializer},
    context::{self, Lineage},
    functions::{Options, Pickled},
    handle::Handle,
    python,
    session::{Session, raise},
};

#[pyclass(frozen, module = "scaler._native")]
pub struct Caller {
    session: Py<Session>,
    pub scope: u64,
    serializer: Option<Py<PyAny>>,
    options: Options,
    /// With none, a nested task has its parent's.
    priority: Option<i32>,
}

impl Caller {
    #[inline]
    pub fn session(&self) -> &Session {
        self.session.get()
    }

    #[inline]
    pub fn serializer<'a, 'py>(&'a self, py: Python<'py>) -> Serializer<'a, 'py> {
        self.serializer.as_ref().map(|serializer| serializer.bind(py))
    }

    #[inline]
    pub fn function(&self, pickled: &Pickled) -> PyResult<Arc<Function>> {
        let root = Lineage { tenant: self.options.client, ..Lineage::default() };
        let lineage = context::inherited().unwrap_or(root);
        if lineage.depth > DEPTH {
            return Err(PyRecursionError::new_err(format!(
                "tasks may nest at most {DEPTH} deep; use a graph or a loop"
            )));
        }
        Ok(pickled.with(&self.options, Lineage { priority: self.priority.unwrap_or(lineage.priority), ..lineage }))
    }

    /// A [`Handle`] or an [`Encoded`] as an input.
    pub fn source(&self, input: &Bound<'_, PyAny>) -> PyResult<Source> {
        if let Ok(handle) = input.cast::<Handle>() {
            return Ok(Source::Future(handle.get().slot.clone()));
        }
        Ok(Source::Value(self.session().client(input.py())?.adopt(input.cast::<Encoded>()?.get().0.clone())))
    }

    /// `captured` precedes the arguments.
    #[inline]
    pub fn call<'py>(
        this: &Bound<'py, Self>,
        function: Arc<Function>,
        captured: Option<Bound<'py, PyTuple>>,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Call> {
        let (py, caller, kwargs) = (this.py(), this.get(), kwargs.filter(|kwargs| !kwargs.is_empty()));
        let whole =
            |args: &Bound<'py, PyAny>, kwargs: Option<&Bound<'py, PyAny>>, places: Option<&Bound<'py, PyAny>>| {
                let args = match &captured {
                    Some(captured) => PyTuple::new(py, [captured])?.add(args)?,
                    None => args.clone(),
                };
                if kwargs.is_none() && places.is_none() {
                    return Ok(args);
                }
                PyList::new(py, [Some(&args), kwargs, places]).map(Bound::into_any)
            };
        if caller.serializer.is_none()
            && let Some(blob) = codec::encode_plain(&whole(args, kwargs.map(Bound::as_any), None)?)
        {
            return Ok(Call { function, arguments: Payload::Inline(blob), inputs: Vec::new() });
        }

        let separate = python!(py, "scaler._arguments", "separate")?;
        let separated = separate.call1((this, caller.serializer.is_some(), args, kwargs, captured.is_some()))?;
        let (rest, keywords, places, inputs): (Bound<'_, PyAny>, Option<_>, Option<_>, Vec<Bound<'_, PyAny>>) =
            separated.extract()?;
        let bytes =
            codec::encode(&whole(&rest, keywords.as_ref(), places.as_ref())?, None, false).or_else(|error| {
                let blame = python!(py, "scaler._arguments", "blame")?;
                Err(PyErr::from_value(blame.call1((&function.spec.name, rest, keywords, error))?))
            })?;
        let arguments = caller.session().payload(py, bytes, || format!("the arguments of {}", function.spec.name))?;
        Ok(Call {
            function,
            arguments,
            inputs: inputs.iter().map(|input| caller.source(input)).collect::<PyResult<_>>()?,
        })
    }
}

#[pymethods]
impl Caller {
    #[new]
    #[pyo3(signature = (
        session, scope, serializer, *, runtime, profile, stream_output, retries, crash_retries, timeout_ms, priority,
        capabilities, name, pool, backoff
    ))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        session: Bound<'_, Session>,
        scope: u64,
        serializer: Option<Py<PyAny>>,
        runtime: String,
        profile: bool,
        stream_output: bool,
        retries: u32,
        crash_retries: u32,
        timeout_ms: u64,
        priority: Option<i32>,
        capabilities: Vec<(String, i64)>,
        name: &str,
        pool: String,
        backoff: (u32, f32, u32),
    ) -> PyResult<Self> {
        if let Some((name, _)) = capabilities.iter().find(|(name, _)| name.len() > NAME_BYTES) {
            let start = truncated(name, 32);
            return Err(PyValueError::new_err(format!("the capability {start:?}… is longer than {NAME_BYTES} bytes")));
        }
        let options = Spec {
            client: session.get().client(session.py())?.id(),
            name: truncated(name, NAME_BYTES).into(),
            runtime,
            retries,
            crash_retries,
            timeout_ms,
            capabilities: capabilities.into_iter().map(|(name, amount)| Capability { name, amount }).collect(),
            profile,
            stream_output,
            pool,
            retry_delay_ms: backoff.0,
            retry_backoff: backoff.1,
            retry_delay_max_ms: backoff.2,
            ..Spec::default()
        };
        Ok(Self { session: session.unbind(), scope, serializer, options: Arc::new(options), priority })
    }

    fn submit<'py>(
        this: Bound<'py, Self>,
        function: &Bound<'py, PyAny>,
        args: &Bound<'py, PyTuple>,
        kwargs: &Bound<'py, PyDict>,
    ) -> PyResult<Handle> {
        let (py, caller) = (this.py(), this.get());
        let (session, client) = (caller.session(), caller.session().client(py)?);
        let (pickled, captured) = session.find(function, caller.serializer(py), true)?;
        pickled.check_arguments(args.len(), Some(kwargs))?;
        let call = Self::call(&this, caller.function(&pickled)?, captured, args, Some(kwargs))?;
        let slot = Slot::new(client.next_id());
        if client.submit(slot.id, call, Sink::Slot(slot.clone()), caller.scope).map_err(|error| raise(py, &error))? {
            session.wait_for_room(py).inspect_err(|_| {
                client.cancel(&slot);
            })?;
        }
        Ok(Handle { slot, caller: this.unbind() })
    }

    fn encode(&self, value: &Bound<'_, PyAny>, name: String, shared: bool) -> PyResult<Encoded> {
        let bytes = codec::encode(value, self.serializer(value.py()), shared)?;
        self.session().payload(value.py(), bytes, || name).map(Encoded::from)
    }

    fn confirm(this: Bound<'_, Self>, encoded: &Encoded) -> PyResult<Option<Handle>> {
        let Payload::Own(upload) = encoded.0.clone() else { return Ok(None) };
        let (py, caller) = (this.py(), this.get());
        let slot = caller.session().client(py)?.confirm(upload, caller.scope).map_err(|error| raise(py, &error))?;
        Ok(Some(Handle { slot, caller: this.unbind() }))
    }

    fn finished(this: Bound<'_, Self>) -> PyResult<Handle> {
        let id = this.get().session().client(this.py())?.next_id();
        Ok(Handle { slot: Slot::already_returned(id), caller: this.unbind() })
    }

    fn awaits(&self, handle: &Handle) -> bool {
        let is_bare =
            |finished: &Finished| finished.outcome.ending == Ending::Returned && finished.outcome.value.size() == 0;
        self.session.is(&handle.caller.get().session) && !handle.slot.get().is_some_and(is_bare)
    }
}
