//! Tells, without pickling a function, whether it would pickle as it did before.
//!
//! A fingerprint covers all that a pickle by value would: the code, and what it captures. Plain values count by
//! content. Whatever is pickled by name counts by address, and the cache keeps it alive so that the address stays its
//! own. What a task could change counts by both, since an equal object is still another one. Anything else might have
//! changed unseen, so the function has no fingerprint.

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
const BUDGET: u32 = 1_000_000;
/// What a value that Python has to take apart counts as.
const SLOW_VALUE: u32 = 500;
/// In a longer container, the items are taken to be alike.
const LONG_CONTAINER: u32 = 1000;
/// A longer fingerprint is replaced by its digest.
const KEY_BYTES: usize = 1024;
/// Up to this many objects, searching a list is quicker than keeping a table.
const LISTED_OBJECTS: usize = 16;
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
    Code(Arc<Uses>),
}

/// Of a code object.
#[derive(FromPyObject)]
struct Uses {
    globals: Vec<Py<PyString>>,
    /// The positions in its closure of the variables that it assigns.
    assigned_cells: Vec<usize>,
    assigns_attributes: bool,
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

    pub fn is_fixed(&self, value: &Bound<'_, PyAny>) -> bool {
        matches!(self.get(value), Some(Nature::Fixed))
    }

    pub fn clear(&self) {
        let _known = std::mem::take(&mut *self.0.lock());
    }
}

/// For the functions and classes that turn up in arguments and results.
static IN_VALUES: LazyLock<Natures> = LazyLock::new(Natures::default);

#[pyfunction]
pub fn fingerprint<'py>(value: &Bound<'py, PyAny>) -> Option<(Vec<u8>, Vec<Bound<'py, PyAny>>)> {
    let mut key = Vec::with_capacity(1024);
    let mut walk = Walk::new(&IN_VALUES, &mut key);
    walk.value(value)?;
    let anchors = walk.finish().anchors;
    Some((key, anchors))
}

/// Where the outermost function holds a value.
pub enum Place<'py> {
    Cell(usize),
    Default(usize),
    Global(Bound<'py, PyString>),
}

#[derive(Default)]
pub struct Found<'py> {
    /// What counts by address.
    pub anchors: Vec<Bound<'py, PyAny>>,
    /// The scalars that were left out.
    pub loose: Vec<(Place<'py>, Bound<'py, PyAny>)>,
}

pub struct Walk<'a, 'py> {
    natures: &'a Natures,
    key: &'a mut Vec<u8>,
    found: Found<'py>,
    /// Whether the outermost function's own scalars are left out of the key.
    is_loose: bool,
    /// The objects that a second visit only refers back to, and once they are many, the position of each.
    seen: Vec<Bound<'py, PyAny>>,
    positions: FxHashMap<usize, usize>,
    budget: u32,
    depth: u32,
}

impl<'a, 'py> Walk<'a, 'py> {
    pub fn new(natures: &'a Natures, key: &'a mut Vec<u8>) -> Self {
        let (found, seen, positions) = Default::default();
        Self { natures, key, found, is_loose: false, seen, positions, budget: BUDGET, depth: 0 }
    }

    pub fn loosened(self, is_loose: bool) -> Self {
        Self { is_loose, ..self }
    }

    pub fn finish(self) -> Found<'py> {
        if self.key.len() > KEY_BYTES {
            let digest = blake3::hash(self.key);
            self.key.clear();
            self.key.extend(digest.as_bytes());
        }
        self.found
    }

    pub fn anchor(&mut self, value: &Bound<'py, PyAny>) -> Option<()> {
        self.key.push(b'@');
        self.key.extend((value.as_ptr() as usize).to_ne_bytes());
        self.found.anchors.push(value.clone());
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
        if let Some(position) = self.visit(value) {
            self.key.push(b'^');
            self.key.extend(position.to_ne_bytes());
            return Some(());
        }

        if is_container {
            self.anchor(value)?;
            return match value.cast_exact::<PyDict>() {
                Ok(dict) => self.entries(dict, Self::value),
                Err(_) => self.items(value),
            };
        }
        if value.is_exact_instance_of::<PyFunction>() { self.function(value) } else { self.object(value) }
    }

    /// Returns the object's position if it has been visited before.
    fn visit(&mut self, value: &Bound<'py, PyAny>) -> Option<usize> {
        let (address, count) = (value.as_ptr() as usize, self.seen.len());
        let listed = self.seen.iter().take(LISTED_OBJECTS).position(|seen| seen.is(value));
        let position = listed.or_else(|| self.positions.get(&address).copied());
        if position.is_none() {
            self.seen.push(value.clone());
            if count >= LISTED_OBJECTS {
                self.positions.insert(address, count);
            }
        }
        position
    }

    fn object(&mut self, value: &Bound<'py, PyAny>) -> Option<()> {
        self.budget = self.budget.checked_sub(SLOW_VALUE)?;
        let constituents = python!(value.py(), "scaler._serialization.fingerprints", "constituents").ok()?;
        let (parts, has_identity): (Bound<'py, PyTuple>, bool) = constituents.call1((value,)).ok()?.extract().ok()?;

        if has_identity {
            self.anchor(value)?;
        }
        if !value.is_instance_of::<PyType>() && !value.is_instance_of::<PyModule>() {
            self.value(value.get_type().as_any())?;
        }
        self.items(&parts)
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
        if python!(py, "scaler._serialization.states", "is_fixed").ok()?.call1((value,)).ok()?.is_truthy().ok()? {
            return Some(self.natures.learn(value, Nature::Fixed));
        }
        let is_lasting = is_function || value.is_instance_of::<PyType>() || value.is_instance_of::<PyModule>();
        Some(if is_lasting { self.natures.learn(value, Nature::Dynamic) } else { Nature::Dynamic })
    }

    fn items(&mut self, container: &Bound<'py, PyAny>) -> Option<()> {
        let length = u32::try_from(container.len().ok()?).ok().filter(|length| *length <= self.budget)?;
        self.key.push(b'(');
        self.key.extend((container.get_type_ptr() as usize).to_ne_bytes().into_iter().chain(length.to_ne_bytes()));
        for (index, item) in (1..).zip(container.try_iter().ok()?) {
            let before = self.budget;
            self.value(&item.ok()?)?;
            // The first item may have brought its class. If the rest are like the second, the budget cannot last.
            if index == 2 && length > LONG_CONTAINER && (before - self.budget).saturating_mul(length) > BUDGET {
                return None;
            }
        }
        Some(())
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
        if self.is_loose && self.depth == 1 && plain::encode_scalar(&value, self.key, SCALAR_BYTES).is_some() {
            self.key.truncate(length);
            self.key.push(b'?');
            self.found.loose.push((place(), value));
            return Some(());
        }
        self.value(&value)
    }

    fn function(&mut self, function: &Bound<'py, PyAny>) -> Option<()> {
        let py = function.py();
        let get = |name: &Bound<'py, PyString>| function.getattr(name).ok();
        let (code, globals) = (get(intern!(py, "__code__"))?, get(intern!(py, "__globals__"))?);
        let nature = self.natures.get(&code).or_else(|| {
            let uses = python!(py, "scaler._serialization.bytecode", "uses").ok()?.call1((&code,)).ok()?;
            Some(self.natures.learn(&code, Nature::Code(Arc::new(uses.extract().ok()?))))
        });
        let Some(Nature::Code(uses)) = nature else { return None };
        self.anchor(&code)?;
        self.anchor(&globals)?;

        self.value(&get(intern!(py, "__name__"))?)?;
        if let Ok(defaults) = get(intern!(py, "__kwdefaults__"))?.cast::<PyDict>() {
            self.entries(defaults, Self::value)?;
        }
        let attributes = get(intern!(py, "__dict__"))?.cast_into::<PyDict>().ok()?;
        if !attributes.is_empty() {
            self.anchor(function)?;
        }
        self.entries(&attributes, Self::value)?;
        // Reading them fails if one names something that is not defined.
        if let Some(annotations) = get(intern!(py, "__annotations__")) {
            self.entries(annotations.cast().ok()?, Self::anchor)?;
        }

        let defaults = get(intern!(py, "__defaults__"))?;
        for (index, default) in defaults.cast::<PyTuple>().into_iter().flatten().enumerate() {
            self.capture(|| Place::Default(index), Some(default))?;
        }
        self.key.push(b';');

        let closure = get(intern!(py, "__closure__"))?;
        for (index, cell) in closure.cast::<PyTuple>().into_iter().flatten().enumerate() {
            let content = cell.getattr(intern!(py, "cell_contents")).ok();
            // A task can change such a variable, or through it, the function itself.
            let is_itself = content.as_ref().is_some_and(|content| content.is(function));
            if uses.assigned_cells.contains(&index) || (is_itself && uses.assigns_attributes) {
                self.anchor(&cell)?;
            }
            self.capture(|| Place::Cell(index), content)?;
        }

        let globals = globals.cast::<PyDict>().ok()?;
        for name in &uses.globals {
            self.capture(|| Place::Global(name.bind(py).clone()), globals.get_item(name).ok()?)?;
        }
        Some(())
    }
}
