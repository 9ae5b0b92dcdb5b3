//! The native half of a map: many calls of one function, with no future for each.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use pyo3::{
    intern,
    prelude::*,
    types::{PyIterator, PyList, PyTuple},
};
use scaler_client::{Call, Finished, Function, Sink, Stream};

use crate::{caller::Caller, codec::Plain, prepared::Prepared, python, session::raise};

/// How long `feed` goes on, so that a slow iterator does not hold up the results.
const FEEDING_TIME: Duration = Duration::from_millis(2);

#[pyclass(module = "scaler._native")]
pub struct Batch {
    caller: Py<Caller>,
    /// A `calls.MapPreparer`, for the items that are not plain. It keeps alive the classes that results may name.
    preparer: Py<PyAny>,
    /// The function as the latest item needed it.
    prepared: Py<Prepared>,
    function: Arc<Function>,
    stream: Arc<Stream>,
    arrivals: Vec<(u64, Finished)>,
    /// Results that came early, from the index `taken` on. None if order does not matter.
    early: Option<VecDeque<Option<Py<PyAny>>>>,
    #[pyo3(get)]
    submitted: u64,
    #[pyo3(get)]
    finished: u64,
    #[pyo3(get)]
    taken: u64,
    /// About how large results have lately been.
    #[pyo3(get)]
    result_bytes: u64,
    /// The first to arrive.
    #[pyo3(get)]
    failure: Option<Py<PyAny>>,
}

impl Batch {
    #[inline]
    fn call(&mut self, caller: &Caller, args: &Bound<'_, PyTuple>) -> PyResult<Call> {
        let py = args.py();
        if caller.serializer(py).is_none()
            && let Some(arguments) = Plain::of(args)
            && let Some(call) = caller.plain_call(self.prepared.bind(py), self.function.clone(), arguments)?
        {
            return Ok(call);
        }

        let prepared_call = self.preparer.bind(py).call_method1(intern!(py, "prepare_item"), (args,))?;
        let (prepared, call) = caller.call_from_python(&prepared_call, &[])?;
        self.prepared = prepared.unbind();
        self.function = call.function.clone();
        Ok(call)
    }
}

#[pymethods]
impl Batch {
    #[new]
    fn new(caller: Bound<'_, Caller>, function: &Bound<'_, PyAny>, ordered: bool) -> PyResult<Self> {
        let preparer =
            python!(caller.py(), "scaler._serialization.calls", "MapPreparer")?.call1((&caller, function))?;
        let prepared = preparer.getattr("prepared")?.cast_into::<Prepared>()?;
        Ok(Self {
            function: caller.get().function(prepared.get())?,
            caller: caller.unbind(),
            preparer: preparer.unbind(),
            prepared: prepared.unbind(),
            stream: Arc::default(),
            arrivals: Vec::new(),
            early: ordered.then(VecDeque::new),
            submitted: 0,
            finished: 0,
            taken: 0,
            result_bytes: 0,
            failure: None,
        })
    }

    fn feed(&mut self, mut arguments: Bound<'_, PyIterator>, most: u64) -> PyResult<bool> {
        let (py, start) = (arguments.py(), Instant::now());
        let caller = self.caller.bind(py).clone();
        let (session, scope) = (caller.get().session(), caller.get().scope);
        let client = session.client(py)?;
        for count in 1..=most {
            let Some(args) = arguments.next().transpose()? else { return Ok(false) };
            let args = args.cast_into::<PyTuple>()?;
            self.prepared.get().check_arguments(args.len(), None)?;
            let call = self.call(caller.get(), &args)?;
            let sink = Sink::Stream(self.stream.clone(), self.submitted);
            let is_congested = client.submit(client.next_id(), call, sink, scope).map_err(|error| raise(py, &error))?;
            self.submitted += 1;
            if is_congested {
                session.wait_for_room(py)?;
            }
            if (count < 16 || count.is_multiple_of(16)) && start.elapsed() > FEEDING_TIME {
                break;
            }
        }
        Ok(true)
    }

    fn take<'py>(&mut self, py: Python<'py>, timeout: f64) -> PyResult<Bound<'py, PyList>> {
        let (caller, ready) = (self.caller.get(), PyList::empty(py));
        self.stream.take(&mut self.arrivals);
        if self.arrivals.is_empty() && timeout > 0.0 {
            caller.session().wait(py, Some(timeout), true, || self.stream.has_news_or_wake_me())?;
            self.stream.take(&mut self.arrivals);
        }
        for (index, finished) in self.arrivals.drain(..) {
            self.finished += 1;
            self.result_bytes = finished.outcome.value.size().max(self.result_bytes - self.result_bytes.div_ceil(64));
            let value = caller.load(py, &finished)?.unwrap_or_else(|failure| {
                self.failure.get_or_insert_with(|| failure.clone().unbind());
                failure
            });
            match &mut self.early {
                None => ready.append(value)?,
                Some(early) => {
                    let offset = (index - self.taken) as usize;
                    early.resize_with(early.len().max(offset + 1), || None);
                    early[offset] = Some(value.unbind());
                }
            }
        }
        while let Some(early) = self.early.as_mut().filter(|early| matches!(early.front(), Some(Some(_)))) {
            ready.append(early.pop_front())?;
        }
        self.taken += ready.len() as u64;
        Ok(ready)
    }

    fn cancel(&self, py: Python<'_>) {
        if let Ok(client) = self.caller.get().session().client(py)
            && self.finished < self.submitted
        {
            client.cancel_stream(self.stream.clone());
        }
    }
}
