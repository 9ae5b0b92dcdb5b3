//! Collects the nodes of a graph, which `scaler._graph` has checked and ordered.

use std::sync::Arc;

use pyo3::{prelude::*, types::PyList};
use rustc_hash::FxHashMap;
use scaler_client::{Call, Function, Payload, Source};
use scaler_protocol::Blob;

use crate::{caller::Caller, functions::Pickled, handle::Handle, session::raise};

#[pyclass(module = "scaler._native")]
pub struct GraphBuilder {
    caller: Py<Caller>,
    calls: Vec<Call>,
    /// By the address of the function, which the entry keeps alive.
    functions: FxHashMap<usize, (Py<PyAny>, Arc<Pickled>, Arc<Function>)>,
}

#[pymethods]
impl GraphBuilder {
    #[new]
    fn new(caller: Py<Caller>) -> Self {
        Self { caller, calls: Vec::new(), functions: FxHashMap::default() }
    }

    fn add(&mut self, function: &Bound<'_, PyAny>, inputs: &Bound<'_, PyList>) -> PyResult<usize> {
        let (caller, address) = (self.caller.get(), function.as_ptr() as usize);
        if !self.functions.contains_key(&address) {
            let (pickled, _) = caller.session().find(function, caller.serializer(function.py()), false)?;
            let prepared = caller.function(&pickled)?;
            self.functions.insert(address, (function.clone().unbind(), pickled, prepared));
        }
        let (_, pickled, function) = &self.functions[&address];
        pickled.check_arguments(inputs.len(), None)?;
        let source = |input: Bound<'_, PyAny>| match input.cast::<pyo3::types::PyInt>() {
            Ok(index) => index.extract().map(Source::Node),
            Err(_) => caller.source(&input),
        };
        let inputs = inputs.iter().map(source).collect::<PyResult<_>>()?;
        self.calls.push(Call { function: function.clone(), arguments: Payload::Inline(Blob::default()), inputs });
        Ok(self.calls.len() - 1)
    }

    fn submit(&mut self, py: Python<'_>, outputs: Vec<usize>) -> PyResult<Vec<Handle>> {
        let caller = self.caller.get();
        let slots = caller.session().client(py)?.submit_graph(std::mem::take(&mut self.calls), &outputs, caller.scope);
        let handle = |slot| Handle { slot, caller: self.caller.clone_ref(py) };
        Ok(slots.map_err(|error| raise(py, &error))?.into_iter().map(handle).collect())
    }
}
