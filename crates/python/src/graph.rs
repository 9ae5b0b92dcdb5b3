//! Checks and submits the nodes of a graph that its keys need: depth first, so that each branch is in one run.

use std::sync::Arc;

use pyo3::{
    exceptions::{PyKeyError, PyTypeError},
    intern,
    prelude::*,
    types::{PyDict, PyString, PyTuple},
};
use rustc_hash::FxHashMap;
use scaler_client::{Call, Function, Payload, Source};
use scaler_protocol::Blob;

use crate::{
    caller::Caller,
    codec::{Plain, SHARED_BYTES},
    handle::Handle,
    prepared::Prepared,
    python,
    session::raise,
};

/// A value that this many nodes read goes to object storage once, unless it is tiny.
const POPULAR: u32 = 8;
/// Up to this many arguments, comparing each pair is the quickest way to find one that is repeated.
const FEW_ARGUMENTS: usize = 16;

/// A node's result or a value of the graph, as an input.
#[derive(Clone)]
struct Input<'py> {
    source: Source,
    /// The definitions that it may name.
    roots: Option<Bound<'py, PyAny>>,
    /// For a value of the graph that a task could change.
    value: Option<Bound<'py, PyAny>>,
}

enum Reached<'py> {
    InProgress,
    Call(usize),
    Value { input: Input<'py>, readers: u32 },
}

enum Argument<'py> {
    /// By its index in `reached`.
    Key(usize),
    Literal(Bound<'py, PyAny>),
}

/// A call whose arguments are being gathered.
struct Step<'py> {
    key: Bound<'py, PyAny>,
    node: Bound<'py, PyTuple>,
    number: usize,
    arguments: Vec<Argument<'py>>,
}

struct Known<'py> {
    /// Keeps its address its own.
    _function: Bound<'py, PyAny>,
    /// None if its calls have to be prepared one by one.
    prepared: Option<(Bound<'py, Prepared>, Arc<Function>)>,
}

struct Walk<'a, 'py> {
    caller: &'a Bound<'py, Caller>,
    /// A `calls.Preparer`.
    preparer: Bound<'py, PyAny>,
    graph: &'a Bound<'py, PyDict>,
    /// For each key that has been reached, its index in `reached`.
    numbers: Bound<'py, PyDict>,
    reached: Vec<Reached<'py>>,
    calls: Vec<Call>,
    /// For each call, the classes that its result may name.
    classes: Vec<Option<Py<PyAny>>>,
    /// By the address of the function, and those of the roots of its inputs.
    functions: FxHashMap<(usize, Vec<usize>), Known<'py>>,
}

#[pyfunction]
pub fn submit_graph<'py>(
    caller: Bound<'py, Caller>,
    graph: Bound<'py, PyDict>,
    keys: Vec<Bound<'py, PyAny>>,
) -> PyResult<Vec<Handle>> {
    let py = caller.py();
    let mut walk = Walk {
        caller: &caller,
        preparer: python!(py, "scaler._serialization.calls", "Preparer")?.call1((&caller,))?,
        graph: &graph,
        numbers: PyDict::new(py),
        reached: Vec::new(),
        calls: Vec::new(),
        classes: Vec::new(),
        functions: FxHashMap::default(),
    };
    let outputs = keys.into_iter().map(|key| walk.visit(key)).collect::<PyResult<Vec<_>>>()?;
    let outputs: Vec<_> = outputs.into_iter().flatten().collect();

    let slots = caller.get().session().client(py)?.submit_graph(walk.calls, &outputs, caller.get().scope);
    let handles = slots.map_err(|error| raise(py, &error))?.into_iter().zip(&outputs).map(|(slot, index)| {
        let classes = walk.classes[*index].as_ref().map(|classes| classes.clone_ref(py));
        Handle { slot, caller: caller.clone().unbind(), classes }
    });
    Ok(handles.collect())
}

fn as_call<'py>(node: &Bound<'py, PyAny>) -> Option<Bound<'py, PyTuple>> {
    node.cast::<PyTuple>().ok().filter(|tuple| tuple.get_item(0).is_ok_and(|first| first.is_callable())).cloned()
}

fn repeats_a_key(arguments: &[Argument<'_>]) -> bool {
    let keys =
        || arguments.iter().filter_map(|argument| if let Argument::Key(key) = argument { Some(*key) } else { None });
    if arguments.len() <= FEW_ARGUMENTS {
        return keys().enumerate().any(|(index, key)| keys().take(index).any(|earlier| earlier == key));
    }
    let mut seen = rustc_hash::FxHashSet::default();
    !keys().all(|key| seen.insert(key))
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
            if step.arguments.len() + 1 < step.node.len() {
                let deeper = self.gather(&mut step, &path)?;
                path.extend(deeper.map(|deeper| std::mem::replace(&mut step, deeper)));
                continue;
            }
            let number = step.number;
            let index = self.finish(&step)?;
            let Some(parent) = path.pop() else { return Ok(Some(index)) };
            step = parent;
            step.arguments.push(Argument::Key(number));
            if index.is_multiple_of(1 << 14) {
                self.caller.py().check_signals()?;
            }
        }
    }

    fn reach(&mut self, key: &Bound<'py, PyAny>, state: Reached<'py>) -> PyResult<usize> {
        self.numbers.set_item(key, self.reached.len())?;
        self.reached.push(state);
        Ok(self.reached.len() - 1)
    }

    fn begin(&mut self, key: Bound<'py, PyAny>, node: Bound<'py, PyTuple>) -> PyResult<Step<'py>> {
        let (number, arguments) = (self.reach(&key, Reached::InProgress)?, Vec::with_capacity(node.len() - 1));
        Ok(Step { key, node, number, arguments })
    }

    /// Takes the step's next argument, or returns the call that must come first.
    fn gather(&mut self, step: &mut Step<'py>, path: &[Step<'py>]) -> PyResult<Option<Step<'py>>> {
        let argument = step.node.get_item(step.arguments.len() + 1)?;
        // What cannot be hashed is no key.
        let Some(node) = self.graph.get_item(&argument).ok().flatten() else {
            self.check_literal(&step.key, &argument)?;
            step.arguments.push(Argument::Literal(argument));
            return Ok(None);
        };
        let Some(number) = self.numbers.get_item(&argument)? else {
            if let Some(node) = as_call(&node) {
                return self.begin(argument, node).map(Some);
            }
            let input = self.encode(node, &argument, false)?;
            step.arguments.push(Argument::Key(self.reach(&argument, Reached::Value { input, readers: 1 })?));
            return Ok(None);
        };

        let number: usize = number.extract()?;
        match &mut self.reached[number] {
            Reached::InProgress => {
                let keys: Vec<_> = path.iter().chain([&*step]).map(|step| &step.key).collect();
                return Err(PyErr::from_value(python!(node.py(), "scaler._graph", "cycle")?.call1((keys, argument))?));
            }
            Reached::Call(_) => {}
            Reached::Value { input: Input { source: Source::Value(Payload::Inline(blob)), .. }, readers: POPULAR }
                if blob.len() > SHARED_BYTES =>
            {
                self.reached[number] =
                    Reached::Value { input: self.encode(node, &argument, true)?, readers: POPULAR + 1 };
            }
            Reached::Value { readers, .. } => *readers = readers.saturating_add(1),
        }
        step.arguments.push(Argument::Key(number));
        Ok(None)
    }

    fn check_literal(&self, key: &Bound<'py, PyAny>, argument: &Bound<'py, PyAny>) -> PyResult<()> {
        if argument.is_instance_of::<PyString>() {
            let (key, read) = (key.repr()?, argument.repr()?);
            return Err(PyKeyError::new_err(format!("the node {key} reads {read}, which is not in the graph")));
        }
        let is_key =
            |item: Bound<'py, PyAny>| item.is_instance_of::<PyString>() && self.graph.contains(item).unwrap_or(false);
        if as_call(argument).is_some_and(|call| call.iter().any(is_key)) {
            let text = format!("the node {} holds another call; give that call a key of its own", key.repr()?);
            return Err(PyKeyError::new_err(text));
        }
        Ok(())
    }

    fn plain(&self, value: &Bound<'py, PyAny>) -> Option<Plain> {
        self.caller.get().serializer(value.py()).is_none().then(|| Plain::of(value)).flatten()
    }

    /// A value of the graph.
    fn encode(&self, value: Bound<'py, PyAny>, key: &Bound<'py, PyAny>, is_shared: bool) -> PyResult<Input<'py>> {
        if let Some(plain) = self.plain(&value).filter(|_| !is_shared) {
            let value = (!plain.containers.is_empty()).then_some(value);
            return Ok(Input { source: Source::Value(Payload::Inline(plain.blob)), roots: None, value });
        }
        let arguments = (self.caller, &value, format!("the value of {}", key.repr()?), is_shared);
        let found = python!(value.py(), "scaler._serialization.arguments", "as_input")?.call1(arguments)?;
        let (source, roots): (Bound<'py, PyAny>, _) = found.extract()?;
        Ok(Input { source: self.caller.get().source(&source)?, roots, value: Some(value) })
    }

    fn input(&self, number: usize) -> Input<'py> {
        match &self.reached[number] {
            Reached::Value { input, .. } => input.clone(),
            Reached::Call(index) => {
                let roots = self.classes[*index].as_ref().map(|classes| classes.bind(self.caller.py()).clone());
                Input { source: Source::Node(*index), roots, value: None }
            }
            Reached::InProgress => unreachable!("a node is finished only after those that it reads"),
        }
    }

    fn finish(&mut self, step: &Step<'py>) -> PyResult<usize> {
        let (py, index, function) = (step.key.py(), self.calls.len(), step.node.get_item(0)?);
        let call = self.simple_call(&function, &step.arguments).transpose();
        let (prepared, call) = call.unwrap_or_else(|| self.any_call(&function, &step.arguments)).map_err(|error| {
            if !error.is_instance_of::<PyTypeError>(py) {
                return error;
            }
            let named = PyTypeError::new_err(format!("the node {:?}: {}", step.key, error.value(py)));
            named.set_cause(py, error.cause(py));
            named
        })?;

        self.reached[step.number] = Reached::Call(index);
        self.calls.push(call);
        self.classes.push(prepared.get().classes(py));
        Ok(index)
    }

    /// The call with an input for each argument, unless that would make two objects of one.
    fn simple_call(
        &mut self,
        function: &Bound<'py, PyAny>,
        arguments: &[Argument<'py>],
    ) -> PyResult<Option<(Bound<'py, Prepared>, Call)>> {
        if repeats_a_key(arguments) {
            return Ok(None);
        }
        let (mut sources, mut roots, mut addresses) = (Vec::with_capacity(arguments.len()), Vec::new(), Vec::new());
        for argument in arguments {
            match argument {
                Argument::Key(number) => {
                    let input = self.input(*number);
                    sources.push(input.source);
                    roots.extend(input.roots);
                    addresses.extend(input.value.map(|value| value.as_ptr() as usize));
                }
                Argument::Literal(value) => match self.plain(value).filter(|plain| plain.containers.is_empty()) {
                    Some(plain) => sources.push(Source::Value(Payload::Inline(plain.blob))),
                    None => return Ok(None),
                },
            }
        }

        let Some((prepared, function)) = self.function(function, roots)? else { return Ok(None) };
        if prepared.get().holds_any(&addresses) {
            return Ok(None);
        }
        prepared.get().check_arguments(arguments.len(), None)?;
        sources.splice(..0, self.caller.get().captured_inputs(prepared.py(), prepared.get())?);
        Ok(Some((prepared, Call { function, arguments: Payload::Inline(Blob::default()), inputs: sources })))
    }

    fn function(
        &mut self,
        function: &Bound<'py, PyAny>,
        mut roots: Vec<Bound<'py, PyAny>>,
    ) -> PyResult<Option<(Bound<'py, Prepared>, Arc<Function>)>> {
        roots.sort_by_key(Bound::as_ptr);
        roots.dedup_by_key(|roots| roots.as_ptr());
        let key = (function.as_ptr() as usize, roots.iter().map(|roots| roots.as_ptr() as usize).collect());
        if let Some(known) = self.functions.get(&key) {
            return Ok(known.prepared.clone());
        }

        let found = self.preparer.call_method1(intern!(function.py(), "find_for_inputs"), (function, roots))?;
        let prepared = match found.extract::<Option<Bound<'py, Prepared>>>()? {
            Some(prepared) => Some((prepared.clone(), self.caller.get().function(prepared.get())?)),
            None => None,
        };
        self.functions.insert(key, Known { _function: function.clone(), prepared: prepared.clone() });
        Ok(prepared)
    }

    fn any_call(
        &self,
        function: &Bound<'py, PyAny>,
        arguments: &[Argument<'py>],
    ) -> PyResult<(Bound<'py, Prepared>, Call)> {
        let py = function.py();
        let given = python!(py, "scaler._serialization.arguments", "Given")?;
        let (mut sources, mut args) = (Vec::new(), Vec::with_capacity(arguments.len()));
        let mut stand_ins = FxHashMap::<usize, Bound<'py, PyAny>>::default();
        for argument in arguments {
            args.push(match argument {
                Argument::Literal(value) => value.clone(),
                Argument::Key(number) if stand_ins.contains_key(number) => stand_ins[number].clone(),
                Argument::Key(number) => {
                    let Input { source, roots, value } = self.input(*number);
                    let stand_in = given.call1((sources.len(), roots, value))?;
                    sources.push(source);
                    stand_ins.insert(*number, stand_in.clone());
                    stand_in
                }
            });
        }
        let call = self.preparer.call_method1(intern!(py, "prepare_node"), (function, PyTuple::new(py, args)?))?;
        self.caller.get().call_from_python(&call, &sources)
    }
}
