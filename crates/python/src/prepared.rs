//! A function that has been pickled and sent, and is ready to be called.

use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::{exceptions::PyTypeError, prelude::*, types::PyDict};
use rustc_hash::FxHashSet;
use scaler_client::{Function, Payload};
use scaler_protocol::{Spec, limits::NAME_BYTES, random_u64, truncated};

use crate::{codec::Encoded, context::Lineage};

const VARIANTS: usize = 64;

/// The options of a call, as a spec with no function. An empty name stands for the function's own.
pub type Options = Arc<Spec>;

/// A parameter with no default.
#[derive(Clone, FromPyObject)]
struct Required {
    position: Option<usize>,
    name: String,
}

struct Variant {
    options: Options,
    lineage: Lineage,
    function: Arc<Function>,
}

#[pyclass(frozen, module = "scaler._native")]
pub struct Prepared {
    function: Payload,
    modules: Payload,
    hash: [u8; 32],
    name: String,
    required: Vec<Required>,
    /// The sent objects that it has captured.
    pub inputs: Vec<Py<PyAny>>,
    /// Of the objects with a state that it has captured.
    addresses: Arc<FxHashSet<usize>>,
    /// The classes that its results may name, as roots.
    classes: Option<Py<PyAny>>,
    /// A `sending.Sent`, which keeps those objects alive.
    #[pyo3(get)]
    sent: Py<PyAny>,
    variants: Mutex<Vec<Variant>>,
}

#[pymethods]
impl Prepared {
    #[new]
    #[pyo3(signature = (sent, *, function, modules, hash, name, required, inputs, classes))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        sent: Bound<'_, PyAny>,
        function: &Encoded,
        modules: &Encoded,
        hash: [u8; 32],
        name: &str,
        required: Vec<Required>,
        inputs: Vec<Py<PyAny>>,
        classes: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let addresses = sent.getattr("addresses")?.try_iter()?.map(|address| address?.extract::<usize>());
        Ok(Self {
            function: function.0.clone(),
            modules: modules.0.clone(),
            hash,
            name: truncated(name, NAME_BYTES).into(),
            required,
            inputs,
            addresses: Arc::new(addresses.collect::<PyResult<_>>()?),
            classes,
            sent: sent.unbind(),
            variants: Mutex::default(),
        })
    }

    fn renewed(&self, py: Python<'_>) -> Self {
        Self {
            function: self.function.clone(),
            modules: self.modules.clone(),
            hash: blake3::keyed_hash(&self.hash, &random_u64().to_le_bytes()).into(),
            name: self.name.clone(),
            required: self.required.clone(),
            inputs: self.inputs.iter().map(|input| input.clone_ref(py)).collect(),
            addresses: self.addresses.clone(),
            classes: self.classes(py),
            sent: self.sent.clone_ref(py),
            variants: Mutex::default(),
        }
    }

    #[inline]
    pub fn check_arguments(&self, positional: usize, keywords: Option<&Bound<'_, PyDict>>) -> PyResult<()> {
        let unfilled = |required: &&Required| required.position.is_none_or(|position| position >= positional);
        for Required { name, .. } in self.required.iter().filter(unfilled) {
            if !keywords.map_or(Ok(false), |keywords| keywords.contains(name))? {
                return Err(PyTypeError::new_err(format!("{}() is missing the required argument '{name}'", self.name)));
            }
        }
        Ok(())
    }
}

impl Prepared {
    #[inline]
    pub fn classes(&self, py: Python<'_>) -> Option<Py<PyAny>> {
        self.classes.as_ref().map(|classes| classes.clone_ref(py))
    }

    #[inline]
    pub fn holds_any(&self, addresses: &[usize]) -> bool {
        addresses.iter().any(|address| self.addresses.contains(address))
    }

    pub fn with(&self, options: &Options, lineage: Lineage) -> Arc<Function> {
        let mut variants = self.variants.lock();
        let matches = |known: &&Variant| {
            known.lineage == lineage && (Arc::ptr_eq(&known.options, options) || known.options == *options)
        };
        if let Some(known) = variants.iter().rev().find(matches) {
            return known.function.clone();
        }

        let spec = Spec {
            name: if options.name.is_empty() { self.name.clone() } else { options.name.clone() },
            hash: self.hash.into(),
            tenant: lineage.tenant,
            depth: lineage.depth,
            priority: lineage.priority,
            origin: lineage.origin,
            ..(**options).clone()
        };
        let function = Arc::new(Function::new(spec, &self.function, &self.modules));
        if variants.len() == VARIANTS {
            variants.remove(0);
        }
        variants.push(Variant { options: options.clone(), lineage, function: function.clone() });
        function
    }
}
