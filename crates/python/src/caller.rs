//! Turns Python calls into the client's, under one set of options.
//!
//! Arguments are encoded as their tuple; or as the list `[args, kwargs, places]`, where the task's inputs go in the
//! places, each an index or a keyword; or as nothing, if the inputs are all of the arguments. The objects that the
//! function has captured come before those inputs, and any that lie inside the arguments come after them.
//!
//! A call with plain arguments is prepared here, and any other by `scaler._serialization.calls`.

use std::sync::Arc;

use pyo3::{
    exceptions::{PyRecursionError, PyValueError},
    prelude::*,
    types::{PyDict, PyInt, PyList, PyTuple},
};
use scaler_client::{Call, Finished, Function, Payload, Sink, Slot, Source};
use scaler_protocol::{
    Capability, Ending, Spec,
    limits::{DEPTH, INLINE_BYTES, NAME_BYTES},
    truncated,
};

use crate::{
    codec::{Encoded, Parts, Plain, SHARED_BYTES, Serializer},
    context::{self, Lineage},
    functions::Found,
    handle::Handle,
    prepared::{Options, Prepared},
    python,
    session::{Session, raise},
};

#[pyclass(frozen, module = "scaler._native")]
pub struct Caller {
    session: Py<Session>,
    pub scope: u64,
    /// The connection's `FunctionSender`.
    #[pyo3(get)]
    pub sender: Py<PyAny>,
    /// A `Context`, with its serializer.
    #[pyo3(get)]
    pub context: Py<PyAny>,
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
    pub fn function(&self, prepared: &Prepared) -> PyResult<Arc<Function>> {
        let root = Lineage { tenant: self.options.client, ..Lineage::default() };
        let lineage = context::inherited().unwrap_or(root);
        if lineage.depth > DEPTH {
            return Err(PyRecursionError::new_err(format!(
                "tasks may nest at most {DEPTH} deep; use a graph or a loop"
            )));
        }
        Ok(prepared.with(&self.options, Lineage { priority: self.priority.unwrap_or(lineage.priority), ..lineage }))
    }

    /// A [`Handle`] or an [`Encoded`] as an input.
    pub fn source(&self, input: &Bound<'_, PyAny>) -> PyResult<Source> {
        if let Ok(handle) = input.cast::<Handle>() {
            return Ok(Source::Future(handle.get().slot.clone()));
        }
        Ok(Source::Value(self.session().client(input.py())?.adopt(input.cast::<Encoded>()?.get().0.clone())))
    }

    /// The inputs with which every task of the function begins.
    #[inline]
    pub fn captured_inputs(&self, py: Python<'_>, prepared: &Prepared) -> PyResult<Vec<Source>> {
        prepared.inputs.iter().map(|input| self.source(input.bind(py))).collect()
    }

    /// None unless the arguments are plain, and hold nothing that the function has captured.
    #[inline]
    pub fn plain_call(
        &self,
        prepared: &Bound<'_, Prepared>,
        function: Arc<Function>,
        arguments: Plain,
    ) -> PyResult<Option<Call>> {
        if prepared.get().holds_any(&arguments.containers) {
            return Ok(None);
        }
        let inputs = self.captured_inputs(prepared.py(), prepared.get())?;
        Ok(Some(Call { function, arguments: Payload::Inline(arguments.blob), inputs }))
    }

    /// Takes a `calls.Call`, whose numbered inputs are among those `given`.
    pub fn call_from_python<'py>(
        &self,
        call: &Bound<'py, PyAny>,
        given: &[Source],
    ) -> PyResult<(Bound<'py, Prepared>, Call)> {
        let py = call.py();
        let (prepared, parts, sources): (Bound<'py, Prepared>, Bound<'py, PyAny>, Bound<'py, PyList>) =
            call.extract()?;
        let function = self.function(prepared.get())?;
        let bytes = Parts::of(&parts)?.join(py, INLINE_BYTES)?;
        let arguments = self.session().payload(py, bytes, || format!("the arguments of {}", function.spec.name))?;

        let mut inputs = self.captured_inputs(py, prepared.get())?;
        for source in sources {
            let numbered =
                source.cast_exact::<PyInt>().ok().and_then(|number| given.get(number.extract::<usize>().ok()?));
            inputs.push(numbered.cloned().map_or_else(|| self.source(&source), Ok)?);
        }
        Ok((prepared, Call { function, arguments, inputs }))
    }

    /// None if Python has to prepare the call.
    #[inline]
    fn plain_submission<'py>(
        this: &Bound<'py, Self>,
        function: &Bound<'py, PyAny>,
        args: &Bound<'py, PyTuple>,
        kwargs: &Bound<'py, PyDict>,
    ) -> PyResult<Option<(Bound<'py, Prepared>, Call)>> {
        let (py, caller) = (this.py(), this.get());
        let encode = |args: &Bound<'py, PyAny>| {
            if kwargs.is_empty() {
                return Ok(Plain::of(args));
            }
            PyList::new(py, [Some(args), Some(kwargs.as_any()), None]).map(|whole| Plain::of(&whole))
        };
        let functions = &caller.session().functions;
        if caller.serializer.is_some() || functions.carries_state(function)? {
            return Ok(None);
        }
        let Some(mut arguments) = encode(args)? else { return Ok(None) };

        let Found { prepared, captured } = functions.find(this, function, None, true)?;
        prepared.get().check_arguments(args.len(), Some(kwargs))?;
        if let Some(captured) = captured {
            let Some(with_captured) = encode(&PyTuple::new(py, [captured])?.add(args)?)? else { return Ok(None) };
            arguments = with_captured;
        }
        let call = caller.plain_call(&prepared, caller.function(prepared.get())?, arguments)?;
        Ok(call.map(|call| (prepared, call)))
    }
}

#[pymethods]
impl Caller {
    #[new]
    #[pyo3(signature = (
        session, scope, sender, context, *, runtime, profile, stream_output, retries, crash_retries, timeout_ms, priority,
        capabilities, name, pool, backoff
    ))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        session: Bound<'_, Session>,
        scope: u64,
        sender: Py<PyAny>,
        context: Bound<'_, PyAny>,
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
        let serializer = context.getattr("serializer")?.extract()?;
        let context = context.unbind();
        Ok(Self { session: session.unbind(), scope, sender, context, serializer, options: Arc::new(options), priority })
    }

    fn submit<'py>(
        this: Bound<'py, Self>,
        function: &Bound<'py, PyAny>,
        args: &Bound<'py, PyTuple>,
        kwargs: &Bound<'py, PyDict>,
    ) -> PyResult<Handle> {
        let (py, caller) = (this.py(), this.get());
        let (session, client) = (caller.session(), caller.session().client(py)?);
        let (prepared, call) = match Self::plain_submission(&this, function, args, kwargs)? {
            Some(found) => found,
            None => {
                let prepare = python!(py, "scaler._serialization.calls", "prepare")?;
                caller.call_from_python(&prepare.call1((&this, function, args, kwargs))?, &[])?
            }
        };

        let slot = Slot::new(client.next_id());
        if client.submit(slot.id, call, Sink::Slot(slot.clone()), caller.scope).map_err(|error| raise(py, &error))? {
            session.wait_for_room(py).inspect_err(|_| {
                client.cancel(&slot);
            })?;
        }
        Ok(Handle { slot, caller: this.unbind(), classes: prepared.get().classes(py) })
    }

    fn find<'py>(
        this: Bound<'py, Self>,
        function: &Bound<'py, PyAny>,
        roots: Option<Bound<'py, PyDict>>,
        may_loosen: bool,
    ) -> PyResult<(Bound<'py, Prepared>, Option<Bound<'py, PyTuple>>)> {
        let found = this.get().session().functions.find(&this, function, roots.as_ref(), may_loosen)?;
        Ok((found.prepared, found.captured))
    }

    fn forget_functions(&self) {
        self.session().functions.clear();
    }

    fn store(&self, parts: &Bound<'_, PyAny>, name: String, is_shared: bool) -> PyResult<Encoded> {
        let bytes = Parts::of(parts)?.join(parts.py(), if is_shared { SHARED_BYTES } else { INLINE_BYTES })?;
        self.session().payload(parts.py(), bytes, || name).map(Encoded::from)
    }

    fn confirm(this: Bound<'_, Self>, encoded: &Encoded) -> PyResult<Option<Handle>> {
        let Payload::Own(upload) = encoded.0.clone() else { return Ok(None) };
        let (py, caller) = (this.py(), this.get());
        let slot = caller.session().client(py)?.confirm(upload, caller.scope).map_err(|error| raise(py, &error))?;
        Ok(Some(Handle { slot, caller: this.unbind(), classes: None }))
    }

    fn finished(this: Bound<'_, Self>) -> PyResult<Handle> {
        let id = this.get().session().client(this.py())?.next_id();
        Ok(Handle { slot: Slot::already_returned(id), caller: this.unbind(), classes: None })
    }

    fn awaits(&self, handle: &Handle) -> bool {
        let is_bare =
            |finished: &Finished| finished.outcome.ending == Ending::Returned && finished.outcome.value.size() == 0;
        self.session.is(&handle.caller.get().session) && !handle.slot.get().is_some_and(is_bare)
    }
}
