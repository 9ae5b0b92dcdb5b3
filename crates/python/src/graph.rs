//! Checks and submits the nodes of a graph that its keys need: depth first, so that each branch is in one run.

use std::{collections::hash_map::Entry, sync::Arc};

use pyo3::{
    exceptions::{PyKeyError, PyTypeError},
    prelude::*,
    types::{PyDict, PyString, PyTuple},
};
use rustc_hash::FxHashMap;
use scaler_client::{Call, Function, Payload, Source};
use scaler_protocol::Blob;

use crate::{
    caller::Caller,
    codec::{self, SHARED_BYTES},
    functions::Pickled,
    handle::Handle,
    python,
    session::raise,
};

/// A value that this many nodes read goes to object storage once, unless it is tiny.
const POPULAR: u32 = 8;

enum Reached {
    InProgress,
    Call(usize),
    Value { source: Source, readers: u32 },
}

/// A call whose arguments are being gathered.
struct Step<'py> {
    key: Bound<'py, PyAny>,
    node: Bound<'py, PyTuple>,
    number: usize,
    next_argument: usize,
    inputs: Vec<Source>,
}

struct Prepared<'py> {
    _function: Bound<'py, PyAny>,
    pickled: Arc<Pickled>,
    prepared: Arc<Function>,
}

struct Walk<'a, 'py> {
    caller: &'a Bound<'py, Caller>,
    graph: &'a Bound<'py, PyDict>,
    /// For each key that has been reached, its index in `reached`.
    numbers: Bound<'py, PyDict>,
    reached: Vec<Reached>,
    calls: Vec<Call>,
    /// By the address of the function, which the entry keeps alive.
    functions: FxHashMap<usize, Prepared<'py>>,
}

#[pyfunction]
pub fn submit_graph<'py>(
    caller: Bound<'py, Caller>,
    graph: Bound<'py, PyDict>,
    keys: Vec<Bound<'py, PyAny>>,
) -> PyResult<Vec<Handle>> {
    let py = caller.py();
    let (numbers, reached, calls, functions) = (PyDict::new(py), Vec::new(), Vec::new(), FxHashMap::default());
    let mut walk = Walk { caller: &caller, graph: &graph, numbers, reached, calls, functions };
    let outputs = keys.into_iter().map(|key| walk.visit(key)).collect::<PyResult<Vec<_>>>()?;
    let outputs: Vec<_> = outputs.into_iter().flatten().collect();
    let slots = caller.get().session().client(py)?.submit_graph(walk.calls, &outputs, caller.get().scope);
    let handle = |slot| Handle { slot, caller: caller.clone().unbind() };
    Ok(slots.map_err(|error| raise(py, &error))?.into_iter().map(handle).collect())
}

fn as_call<'py>(node: &Bound<'py, PyAny>) -> Option<Bound<'py, PyTuple>> {
    node.cast::<PyTuple>().ok().filter(|tuple| tuple.get_item(0).is_ok_and(|first| first.is_callable())).cloned()
}

impl<'py> Walk<'_, 'py> {
    /// The index of the key's call, if it is one. It uses no recursion.
    fn visit(&mut self, root: Bound<'py, PyAny>) -> PyResult<Option<usize>> {
        let mut path = Vec::new();
        if let Some(number) = self.numbers.get_item(&root)? {
            return Ok(if let Reached::Call(index) = self.reached[number.extract::<usize>()?] {
                Some(index)
            } else {
                None
            });
        }
        let Some(node) = self.graph.get_item(&root)?.as_ref().and_then(as_call) else { return Ok(None) };
        let mut step = self.begin(root, node)?;
        loop {
            if step.next_argument < step.node.len() {
                step.next_argument += 1;
                let deeper = self.gather(&mut step, &path)?;
                path.extend(deeper.map(|deeper| std::mem::replace(&mut step, deeper)));
                continue;
            }
            let index = self.finish(step)?;
            let Some(parent) = path.pop() else { return Ok(Some(index)) };
            step = parent;
            step.inputs.push(Source::Node(index));
            if index.is_multiple_of(1 << 14) {
                self.caller.py().check_signals()?;
            }
        }
    }

    fn reach(&mut self, key: &Bound<'py, PyAny>, state: Reached) -> PyResult<usize> {
        self.numbers.set_item(key, self.reached.len())?;
        self.reached.push(state);
        Ok(self.reached.len() - 1)
    }

    fn begin(&mut self, key: Bound<'py, PyAny>, node: Bound<'py, PyTuple>) -> PyResult<Step<'py>> {
        let (number, inputs) = (self.reach(&key, Reached::InProgress)?, Vec::with_capacity(node.len() - 1));
        Ok(Step { key, node, number, next_argument: 1, inputs })
    }

    /// Takes the step's latest argument, or returns the call that must come first.
    fn gather(&mut self, step: &mut Step<'py>, path: &[Step<'py>]) -> PyResult<Option<Step<'py>>> {
        let argument = step.node.get_item(step.next_argument - 1)?;
        // What cannot be hashed is no key.
        let Some(node) = self.graph.get_item(&argument).ok().flatten() else {
            if argument.is_instance_of::<PyString>() {
                let (key, read) = (step.key.repr()?, argument.repr()?);
                return Err(PyKeyError::new_err(format!("the node {key} reads {read}, which is not in the graph")));
            }
            let is_key = |item: Bound<'py, PyAny>| {
                item.is_instance_of::<PyString>() && self.graph.contains(item).unwrap_or(false)
            };
            if as_call(&argument).is_some_and(|call| call.iter().any(is_key)) {
                let text = format!("the node {} holds another call; give that call a key of its own", step.key.repr()?);
                return Err(PyKeyError::new_err(text));
            }
            step.inputs.push(self.source(&argument, "an argument of the node", &step.key, false)?);
            return Ok(None);
        };
        let Some(number) = self.numbers.get_item(&argument)? else {
            if let Some(node) = as_call(&node) {
                return self.begin(argument, node).map(Some);
            }
            let source = self.source(&node, "the value of", &argument, false)?;
            self.reach(&argument, Reached::Value { source: source.clone(), readers: 1 })?;
            step.inputs.push(source);
            return Ok(None);
        };
        let number: usize = number.extract()?;
        let source = match &mut self.reached[number] {
            Reached::InProgress => {
                let keys: Vec<_> = path.iter().chain([&*step]).map(|step| &step.key).collect();
                return Err(PyErr::from_value(python!(node.py(), "scaler._graph", "cycle")?.call1((keys, argument))?));
            }
            Reached::Call(index) => Source::Node(*index),
            Reached::Value { source: Source::Value(Payload::Inline(blob)), readers: POPULAR }
                if blob.len() > SHARED_BYTES =>
            {
                let source = self.source(&node, "the value of", &argument, true)?;
                self.reached[number] = Reached::Value { source: source.clone(), readers: POPULAR + 1 };
                source
            }
            Reached::Value { source, readers } => {
                *readers = readers.saturating_add(1);
                source.clone()
            }
        };
        step.inputs.push(source);
        Ok(None)
    }

    fn source(
        &self,
        value: &Bound<'py, PyAny>,
        what: &str,
        key: &Bound<'py, PyAny>,
        is_shared: bool,
    ) -> PyResult<Source> {
        let (py, caller) = (value.py(), self.caller.get());
        if let Some(blob) =
            (!is_shared && caller.serializer(py).is_none()).then(|| codec::encode_plain(value)).flatten()
        {
            return Ok(Source::Value(Payload::Inline(blob)));
        }
        let arguments = (self.caller, value, format!("{what} {}", key.repr()?), is_shared);
        caller.source(&python!(py, "scaler._arguments", "as_input")?.call1(arguments)?)
    }

    fn finish(&mut self, Step { key, node, number, inputs, .. }: Step<'py>) -> PyResult<usize> {
        let (py, index) = (key.py(), self.calls.len());
        self.reached[number] = Reached::Call(index);
        let function = self.function(node.get_item(0)?, inputs.len()).map_err(|error| {
            let named = || PyTypeError::new_err(format!("the node {key:?}: {}", error.value(py)));
            if error.is_instance_of::<PyTypeError>(py) { named() } else { error }
        })?;
        self.calls.push(Call { function, arguments: Payload::Inline(Blob::default()), inputs });
        Ok(index)
    }

    fn function(&mut self, function: Bound<'py, PyAny>, arguments: usize) -> PyResult<Arc<Function>> {
        let (caller, address) = (self.caller.get(), function.as_ptr() as usize);
        let Prepared { pickled, prepared, .. } = match self.functions.entry(address) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(room) => {
                let (pickled, _) = caller.session().find(&function, caller.serializer(function.py()), false)?;
                room.insert(Prepared { _function: function, prepared: caller.function(&pickled)?, pickled })
            }
        };
        pickled.check_arguments(arguments, None).map(|()| prepared.clone())
    }
}
