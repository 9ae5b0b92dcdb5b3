//! Tells, without pickling a function, whether it would pickle as it did before.
//!
//! A fingerprint covers all that a pickle by value would: the code, and what it captures. Plain values and small
//! containers count by content. Whatever is pickled by name counts by address, and the cache keeps it alive so that
//! the address stays its own. Anything else might have changed, so the function has no fingerprint.

use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use pyo3::{
    intern,
    prelude::*,
    types::{PyBytes, PyDict, PyFrozenSet, PyFunction, PyInt, PyList, PyModule, PySet, PyString, PyTuple, PyType},
};
use rustc_hash::FxHashMap;

use crate::{plain, python};

/// How many values a fingerprint may cover.
const BUDGET: u32 = 4096;
const DEPTH: u32 = 64;
/// A longer string counts by address.
const SCALAR_BYTES: usize = 256;
const KNOWN_OBJECTS: usize = 8192;

/// What is known of an object for as long as it lives.
#[derive(Clone)]
enum Nature {
    /// It is pickled by name, or can never change.
    Fixed,
    /// A function or class that is pickled by value.
    Dynamic,
    /// Code, with the globals that it names.
    Code(Arc<Vec<Py<PyString>>>),
}

#[derive(Default)]
pub struct Natures(Mutex<FxHashMap<usize, (Py<PyAny>, Nature)>>);

impl Natures {
    fn get(&self, value: &Bound<'_, PyAny>) -> Option<Nature> {
        self.0.lock().get(&(value.as_ptr() as usize)).map(|(_, nature)| nature.clone())
    }

    fn learn(&self, value: &Bound<'_, PyAny>, nature: Nature) -> Nature {
        if self.0.lock().len() >= KNOWN_OBJECTS {
            self.clear();
        }
        // Dropping a Python object may run any code, so it never happens under the lock.
        let _earlier = self.0.lock().insert(value.as_ptr() as usize, (value.clone().unbind(), nature.clone()));
        nature
    }

    pub fn clear(&self) {
        let _known = std::mem::take(&mut *self.0.lock());
    }
}

/// For the functions and classes that turn up in arguments and results.
static IN_VALUES: LazyLock<Natures> = LazyLock::new(Natures::default);

#[pyfunction]
pub fn is_named(value: &Bound<'_, PyAny>) -> bool {
    matches!(Walk::new(&IN_VALUES, &mut Vec::new()).nature(value), Some(Nature::Fixed))
}

#[pyfunction]
pub fn fingerprint<'py>(value: &Bound<'py, PyAny>) -> Option<(Vec<u8>, Vec<Bound<'py, PyAny>>)> {
    let mut key = Vec::with_capacity(1024);
    let mut walk = Walk::new(&IN_VALUES, &mut key);
    walk.value(value)?;
    let anchors = walk.anchors;
    Some((key, anchors))
}

/// Where the outermost function holds a value.
pub enum Place<'py> {
    Cell(usize),
    Default(usize),
    Global(Bound<'py, PyString>),
}

pub struct Walk<'a, 'py> {
    natures: &'a Natures,
    key: &'a mut Vec<u8>,
    /// What counts by address.
    pub anchors: Vec<Bound<'py, PyAny>>,
    /// If set, the outermost function's own scalars are gathered here and left out of the key.
    pub loose: Option<Vec<(Place<'py>, Bound<'py, PyAny>)>>,
    seen: Vec<Bound<'py, PyAny>>,
    budget: u32,
    depth: u32,
}

impl<'a, 'py> Walk<'a, 'py> {
    pub fn new(natures: &'a Natures, key: &'a mut Vec<u8>) -> Self {
        Self { natures, key, anchors: Vec::new(), loose: None, seen: Vec::new(), budget: BUDGET, depth: 0 }
    }

    pub fn anchor(&mut self, value: &Bound<'py, PyAny>) -> Option<()> {
        self.key.push(b'@');
        self.key.extend((value.as_ptr() as usize).to_ne_bytes());
        self.anchors.push(value.clone());
        Some(())
    }

    pub fn value(&mut self, value: &Bound<'py, PyAny>) -> Option<()> {
        self.budget = self.budget.checked_sub(1).filter(|_| self.depth < DEPTH)?;
        if plain::encode_scalar(value, self.key, SCALAR_BYTES).is_some() {
            return Some(());
        }
        self.depth += 1;
        let result = self.compound(value);
        self.depth -= 1;
        result
    }

    fn compound(&mut self, value: &Bound<'py, PyAny>) -> Option<()> {
        if value.is_exact_instance_of::<PyTuple>() || value.is_exact_instance_of::<PyFrozenSet>() {
            return self.items(value);
        }
        if value.is_exact_instance_of::<PyString>()
            || value.is_exact_instance_of::<PyBytes>()
            || value.is_exact_instance_of::<PyInt>()
        {
            return self.anchor(value);
        }
        let is_container = value.is_exact_instance_of::<PyList>()
            || value.is_exact_instance_of::<PyDict>()
            || value.is_exact_instance_of::<PySet>();
        if !is_container && let Nature::Fixed = self.nature(value)? {
            return self.anchor(value);
        }
        if let Some(index) = self.seen.iter().position(|seen| seen.is(value)) {
            self.key.push(b'^');
            self.key.extend(index.to_ne_bytes());
            return Some(());
        }
        self.seen.push(value.clone());
        if let Ok(dict) = value.cast_exact::<PyDict>() {
            self.entries(dict, Self::value)
        } else if is_container {
            self.items(value)
        } else if value.is_exact_instance_of::<PyFunction>() {
            self.function(value)
        } else {
            let parts = python!(value.py(), "scaler._functions", "constituents").ok()?.call1((value,)).ok()?;
            if value.is_instance_of::<PyType>() { self.anchor(value) } else { self.value(value.get_type().as_any()) }?;
            self.items(parts.cast::<PyTuple>().ok()?)
        }
    }

    fn nature(&self, value: &Bound<'py, PyAny>) -> Option<Nature> {
        if let Some(nature) = self.natures.get(value) {
            return Some(nature);
        }
        let py = value.py();
        let is_function = value.is_exact_instance_of::<PyFunction>();
        if is_function
            && value.getattr(intern!(py, "__qualname__")).ok()?.cast::<PyString>().ok()?.to_str().ok()?.contains('<')
        {
            return Some(Nature::Dynamic);
        }
        if python!(py, "scaler._functions", "is_fixed").ok()?.call1((value,)).ok()?.is_truthy().ok()? {
            return Some(self.natures.learn(value, Nature::Fixed));
        }
        let is_lasting = is_function || value.is_instance_of::<PyType>() || value.is_instance_of::<PyModule>();
        Some(if is_lasting { self.natures.learn(value, Nature::Dynamic) } else { Nature::Dynamic })
    }

    fn items(&mut self, container: &Bound<'py, PyAny>) -> Option<()> {
        let length = u32::try_from(container.len().ok()?).ok().filter(|length| *length <= self.budget)?;
        self.key.push(b'(');
        self.key.extend((container.get_type_ptr() as usize).to_ne_bytes().into_iter().chain(length.to_ne_bytes()));
        container.try_iter().ok()?.try_for_each(|item| self.value(&item.ok()?))
    }

    fn entries(
        &mut self,
        dict: &Bound<'py, PyDict>,
        cover: fn(&mut Self, &Bound<'py, PyAny>) -> Option<()>,
    ) -> Option<()> {
        let length = u32::try_from(dict.len()).ok().filter(|length| *length <= self.budget)?;
        self.key.push(b'{');
        self.key.extend(length.to_ne_bytes());
        if length == 0 {
            return Some(());
        }
        // Covering a value may run Python code, and another thread may then change the dict.
        let entries: Vec<_> = dict.iter().collect();
        entries.iter().try_for_each(|(key, item)| self.value(key).and_then(|()| cover(self, item)))
    }

    fn capture(&mut self, place: impl FnOnce() -> Place<'py>, value: Option<Bound<'py, PyAny>>) -> Option<()> {
        let Some(value) = value else {
            self.key.push(b'-');
            return Some(());
        };
        let length = self.key.len();
        match &mut self.loose {
            Some(loose) if self.depth == 1 && plain::encode_scalar(&value, self.key, SCALAR_BYTES).is_some() => {
                self.key.truncate(length);
                self.key.push(b'?');
                loose.push((place(), value));
                Some(())
            }
            _ => self.value(&value),
        }
    }

    fn function(&mut self, function: &Bound<'py, PyAny>) -> Option<()> {
        let py = function.py();
        let get = |name: &Bound<'py, PyString>| function.getattr(name).ok();
        let (code, globals) = (get(intern!(py, "__code__"))?, get(intern!(py, "__globals__"))?);
        let nature = self.natures.get(&code).or_else(|| {
            let names = python!(py, "scaler._functions", "global_names").ok()?.call1((&code,)).ok()?;
            Some(self.natures.learn(&code, Nature::Code(Arc::new(names.extract().ok()?))))
        });
        let Some(Nature::Code(names)) = nature else { return None };
        self.anchor(&code)?;
        self.anchor(&globals)?;
        for name in [intern!(py, "__name__"), intern!(py, "__kwdefaults__")] {
            self.value(&get(name)?)?;
        }
        self.entries(get(intern!(py, "__dict__"))?.cast().ok()?, Self::value)?;
        self.entries(get(intern!(py, "__annotations__"))?.cast().ok()?, Self::anchor)?;

        let (defaults, closure) = (get(intern!(py, "__defaults__"))?, get(intern!(py, "__closure__"))?);
        for (index, default) in defaults.cast::<PyTuple>().into_iter().flatten().enumerate() {
            self.capture(|| Place::Default(index), Some(default))?;
        }
        self.key.push(b';');
        for (index, cell) in closure.cast::<PyTuple>().into_iter().flatten().enumerate() {
            self.capture(|| Place::Cell(index), cell.getattr(intern!(py, "cell_contents")).ok())?;
        }
        let globals = globals.cast::<PyDict>().ok()?;
        names
            .iter()
            .try_for_each(|name| self.capture(|| Place::Global(name.bind(py).clone()), globals.get_item(name).ok()?))
    }
}
