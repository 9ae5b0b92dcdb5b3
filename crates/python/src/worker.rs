//! A worker's loop. Whatever is rare is left to the runtime, a `scaler._worker.runtime.Runtime`.

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pyo3::{
    intern,
    prelude::*,
    types::{PyDict, PyList, PyTuple},
};
use rustc_hash::FxHashMap;
use scaler_protocol::{
    Capacity, ClientId, Detail, Ending, Notice, Outcome, Results, Spec, Task, Value,
    limits::{DETAIL_BYTES, INLINE_BYTES},
    truncated,
};
use scaler_worker::{Inbox, Next, Reporter};

use crate::{
    codec::{Bytes, Decoding, Parts, Plain, View},
    context::{self, Seat},
    objects::Objects,
    python, raw,
};

/// Past this many, the functions are all loaded afresh.
const LOADED_FUNCTIONS: usize = 1024;
const LOADED_BYTES: u64 = 1 << 30;
/// How long an idle worker keeps objects mapped, which keeps their memory from being freed.
const MAPPING_LINGER: Duration = Duration::from_secs(1);

/// Undoing what a task did to the process takes longer than a quick task does. So between two tasks of a function
/// whose code shows no such thing, it is left out if they start within this time of each other.
const QUICK_SUCCESSION: Duration = Duration::from_micros(300);
/// The first byte of a spec's function, if four more follow that count the inputs which it has captured.
const SPEC: u8 = b'C';

/// A new worker imports what its first tasks did not need after this much idleness, or else at this age.
const WARMING_DELAY: Duration = Duration::from_millis(50);
const WARMING_AGE: Duration = Duration::from_millis(500);

#[pyfunction]
pub fn die_with_parent() -> std::io::Result<()> {
    Ok(rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?)
}

#[pyclass(frozen, module = "scaler._native")]
pub struct Worker {
    inbox: Mutex<Inbox>,
    reporter: Arc<Reporter>,
}

#[pymethods]
impl Worker {
    #[new]
    fn new(socket: u32, desk: u32) -> PyResult<Self> {
        let (inbox, reporter) =
            scaler_worker::connect(raw::take_descriptor(socket).into(), &raw::take_descriptor(desk).into())?;
        Ok(Self { inbox: inbox.into(), reporter: reporter.into() })
    }

    fn complain(&self, text: &str) {
        self.reporter.send(Notice { text: truncated(text, DETAIL_BYTES).into() });
    }

    fn serve(&self, runtime: Bound<'_, PyAny>, tidy_seconds: f64, is_alone: bool) -> PyResult<()> {
        let (py, reporter, tidy_interval) =
            (runtime.py(), self.reporter.clone(), Duration::from_secs_f64(tidy_seconds));
        let seat = Seat::take(py, is_alone, move |message| reporter.send(message))?;
        let mut inbox = self.inbox.lock();
        let mut runner = Runner {
            coroutine: python!(py, "types", "CoroutineType")?.clone(),
            entered: None,
            last_start: Instant::now(),
            runtime,
            seat,
            reporter: &self.reporter,
            inbox: &mut inbox,
            functions: FxHashMap::default(),
            function_bytes: 0,
            objects: Objects::default(),
            forks: context::forks(),
        };
        self.reporter.send(Capacity::default());
        let born = Instant::now();
        let (mut last_tidy, mut has_worked, mut is_warm, mut has_idled) = (born, false, false, false);
        loop {
            let mut now = Instant::now();
            while let Some(task) = runner.inbox.claim() {
                now = runner.run(&task, now)?;
                has_worked = true;
            }
            if !is_warm && (has_idled || now - born >= WARMING_AGE) {
                python!(py, "scaler._worker.runtime", "warm_up")?.call0()?;
                is_warm = true;
            }
            if now - last_tidy >= tidy_interval {
                if !std::mem::take(&mut has_worked) {
                    runner.objects = Objects::default();
                }
                runner.objects.unmap();
                runner.runtime.call_method0("tidy")?;
                last_tidy = Instant::now();
            }
            let inbox = &mut *runner.inbox;
            let patience = match (is_warm, runner.objects.has_mappings()) {
                (false, _) => WARMING_DELAY,
                (true, true) => MAPPING_LINGER,
                (true, false) => tidy_interval,
            };
            match py.detach(|| inbox.receive(patience))? {
                Next::Offer => {}
                Next::Lull => {
                    has_idled = true;
                    runner.objects.unmap();
                    py.check_signals()?;
                }
                Next::End => return Ok(()),
            }
        }
    }
}

#[derive(FromPyObject)]
struct Loaded<'py> {
    function: Bound<'py, PyAny>,
    serializer: Option<Bound<'py, PyAny>>,
    scope: Bound<'py, PyAny>,
    /// Its client's share of this worker.
    session: Bound<'py, PyAny>,
    /// Encodes a result that is not plain.
    encode: Bound<'py, PyAny>,
    captured_inputs: usize,
    is_loaded_afresh: bool,
    changes_process: bool,
}

struct Entry<'py> {
    /// A `loading.Loaded`, and its fields.
    object: Bound<'py, PyAny>,
    loaded: Loaded<'py>,
    tenant: ClientId,
}

struct Runner<'a, 'py> {
    runtime: Bound<'py, PyAny>,
    coroutine: Bound<'py, PyAny>,
    seat: Arc<Seat>,
    reporter: &'a Reporter,
    inbox: &'a mut Inbox,
    functions: FxHashMap<Vec<u8>, Rc<Entry<'py>>>,
    function_bytes: u64,
    objects: Objects<'py>,
    /// The function of the latest task, with that task's spec.
    entered: Option<(Arc<Spec>, Rc<Entry<'py>>)>,
    last_start: Instant,
    forks: u64,
}

/// An exception, and what the worker was doing.
type Failed = (PyErr, &'static str);

impl<'py> Runner<'_, 'py> {
    /// Returns when the next task may be taken to start, which spares reading the clock twice for each.
    fn run(&mut self, task: &Task, start: Instant) -> PyResult<Instant> {
        let py = self.runtime.py();
        self.seat.set_task(Some(task));
        let is_watched = task.spec.profile || task.spec.stream_output;
        if is_watched {
            self.runtime.call_method1(intern!(py, "begin"), (task.spec.stream_output, task.spec.profile))?;
        }
        let result = self.evaluate(task, start);
        if context::forks() != self.forks {
            // A child that the task forked has returned from it.
            python!(py, "os", "_exit")?.call1((0,))?;
        }
        let mut detail = Detail::default();
        if is_watched {
            (detail.cpu_ns, detail.memory_peak_bytes) = self.runtime.call_method0(intern!(py, "end"))?.extract()?;
        }
        self.seat.set_task(None);
        let end = Instant::now();
        let duration_ns = (end - start).as_nanos() as u64;
        let (ending, bytes) = match result {
            Ok(Bytes::Small(blob)) if !task.spec.profile => {
                self.reporter.returned(task.run, duration_ns, &blob, self.inbox.next_number());
                return Ok(end);
            }
            Ok(bytes) => (Ending::Returned, bytes),
            Err((error, stage)) => {
                let described = self.runtime.call_method1(intern!(py, "describe"), (error, stage, &task.spec.name))?;
                let (parts, text): (Bound<'_, PyAny>, String) = described.extract()?;
                detail.text = truncated(&text, DETAIL_BYTES).into();
                (Ending::Raised, Parts::of(&parts)?.join(py, INLINE_BYTES)?)
            }
        };
        let value = match bytes {
            Bytes::Small(blob) => Value::Inline(blob),
            Bytes::Large(segment) => self.reporter.hand_over(&segment).map(|()| Value::Stored(segment.object()))?,
        };
        let detail = (detail != Detail::default()).then(|| Arc::new(detail));
        self.reporter
            .send(Results { outcomes: vec![Outcome { duration_ns, detail, ..Outcome::new(task.run, ending, value) }] });
        Ok(Instant::now())
    }

    #[inline]
    fn evaluate(&mut self, task: &Task, start: Instant) -> Result<Bytes, Failed> {
        let entry = self.function(task, start).map_err(|error| (error, "function"))?;
        let loaded = &entry.loaded;
        let (args, kwargs) = self.arguments(task, loaded).map_err(|error| (error, "arguments"))?;
        let mut result = loaded.function.call(args, kwargs.as_ref()).map_err(|error| (error, "call"))?;
        if result.get_type_ptr().cast() == self.coroutine.as_ptr() {
            result = self.runtime.call_method1("complete", (result,)).map_err(|error| (error, "call"))?;
        }

        if loaded.serializer.is_none()
            && let Some(plain) = Plain::of(&result)
        {
            return Ok(Bytes::Small(plain.blob));
        }
        let parts = loaded.encode.call1((&result,)).and_then(|parts| Parts::of(&parts));
        parts.and_then(|parts| parts.join(result.py(), INLINE_BYTES)).map_err(|error| (error, "result"))
    }

    fn with_view<T>(&self, value: &Value, read: impl FnOnce(View<'_>) -> PyResult<T>) -> PyResult<T> {
        match value {
            Value::Inline(blob) => read(View::Inline(blob)),
            Value::Stored(object) => read(View::Loaded(&Arc::new(self.inbox.open(*object)?.load()?))),
        }
    }

    /// The task's function, with the process made ready for it.
    #[inline]
    fn function(&mut self, task: &Task, start: Instant) -> PyResult<Rc<Entry<'py>>> {
        let last_start = std::mem::replace(&mut self.last_start, start);
        if let Some((spec, entry)) = &self.entered
            && !entry.loaded.is_loaded_afresh
            && (Arc::ptr_eq(spec, &task.spec) || (spec.hash == task.spec.hash && spec.tenant == task.spec.tenant))
        {
            if entry.loaded.changes_process || start - last_start >= QUICK_SUCCESSION {
                self.runtime.call_method0(intern!(self.runtime.py(), "settle"))?;
            }
            return Ok(entry.clone());
        }

        self.entered = None;
        let enter = intern!(self.runtime.py(), "enter");
        let entry = match self.functions.get(&task.spec.hash).filter(|entry| entry.tenant == task.spec.tenant) {
            Some(entry) if self.runtime.call_method1(enter, (&entry.object,))?.is_truthy()? => entry.clone(),
            _ => self.load(task)?,
        };
        self.entered = Some((task.spec.clone(), entry.clone()));
        Ok(entry)
    }

    fn load(&mut self, task: &Task) -> PyResult<Rc<Entry<'py>>> {
        let (py, spec) = (self.runtime.py(), &task.spec);
        if self.functions.len() >= LOADED_FUNCTIONS || self.function_bytes > LOADED_BYTES {
            (self.functions, self.function_bytes) = Default::default();
        }

        let to_python = |value| self.with_view(value, |view| view.to_python(py));
        let (function, captured_inputs) = self.with_view(&spec.function, |view| {
            let count = match view.bytes() {
                [SPEC, rest @ ..] => rest.first_chunk().map_or(0, |count| u32::from_le_bytes(*count)),
                _ => 0,
            };
            Ok((view.to_python(py)?, count as usize))
        })?;
        let inputs = task.inputs.iter().take(captured_inputs).map(|input| to_python(&input.value));
        let arguments = (function, to_python(&spec.modules)?, inputs.collect::<PyResult<Vec<_>>>()?, spec.tenant.0);
        let object = self.runtime.call_method1("load", arguments)?;

        let entry = Rc::new(Entry { loaded: object.extract()?, object, tenant: spec.tenant });
        if !entry.loaded.is_loaded_afresh {
            self.functions.insert(spec.hash.clone(), entry.clone());
            self.function_bytes += spec.function.size();
        }
        Ok(entry)
    }

    #[inline]
    fn value(
        &mut self,
        value: &Value,
        loaded: &Loaded<'py>,
        inputs: &[Bound<'py, PyAny>],
    ) -> PyResult<Bound<'py, PyAny>> {
        let decoding = Decoding { scope: Some(&loaded.scope), inputs, serializer: loaded.serializer.as_ref() };
        match value {
            Value::Inline(blob) => View::Inline(blob).decode(self.runtime.py(), decoding),
            Value::Stored(object) => self.objects.load(self.inbox, *object, &loaded.session, decoding),
        }
    }

    #[inline]
    fn arguments(
        &mut self,
        task: &Task,
        loaded: &Loaded<'py>,
    ) -> PyResult<(Bound<'py, PyTuple>, Option<Bound<'py, PyDict>>)> {
        let py = self.runtime.py();
        let inputs = task.inputs.iter().skip(loaded.captured_inputs);
        let inputs = inputs.map(|input| self.value(&input.value, loaded, &[])).collect::<PyResult<Vec<_>>>()?;
        if task.arguments.size() == 0 {
            return Ok((PyTuple::new(py, inputs)?, None));
        }
        let arguments = self.value(&task.arguments, loaded, &inputs)?;
        let Ok(list) = arguments.cast_exact::<PyList>() else { return Ok((arguments.cast_into()?, None)) };
        let (args, kwargs) = (list.get_item(0)?.cast_into::<PyTuple>()?, list.get_item(1)?.cast_into::<PyDict>().ok());
        if inputs.is_empty() || list.get_item(2)?.is_none() {
            return Ok((args, kwargs));
        }
        let args = args.to_list();
        for (place, input) in list.get_item(2)?.try_iter()?.zip(inputs) {
            let place = place?;
            match kwargs.as_ref().filter(|_| place.is_instance_of::<pyo3::types::PyString>()) {
                Some(kwargs) => kwargs.set_item(place, input)?,
                None => args.set_item(place.extract()?, input)?,
            }
        }
        Ok((args.to_tuple(), kwargs))
    }
}
