//! Pickles each distinct function once, and finds it again by its fingerprint or its content.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use pyo3::{
    exceptions::PyTypeError,
    intern,
    prelude::*,
    types::{PyDict, PyFunction, PyTuple},
};
use rustc_hash::FxHashMap;
use scaler_client::{Function, Payload};
use scaler_protocol::{
    Spec,
    limits::{INLINE_BYTES, NAME_BYTES},
    truncated,
};

use crate::{
    codec::{Encoded, Parts, Serializer, with_scratch},
    context::Lineage,
    fingerprint::{Natures, Place, Walk},
    python,
    session::Session,
};

/// Past either, the cache starts again.
const CACHED_FUNCTIONS: usize = 4096;
const CACHED_BYTES: u64 = 256 << 20;
const VARIANTS: usize = 64;
/// Once one piece of code has been pickled this often, the scalars that it captures travel as arguments.
const PICKLES_BEFORE_LOOSENING: u32 = 8;

/// The options of a call, as a spec with no function. An empty name stands for the function's own.
pub type Options = Arc<Spec>;

pub struct Pickled {
    function: Payload,
    modules: Payload,
    hash: blake3::Hash,
    pub name: String,
    /// Each parameter with no default: its position if it has one, and its name.
    required: Vec<(Option<usize>, String)>,
    variants: Mutex<Vec<(Options, Lineage, Arc<Function>)>>,
}

impl Pickled {
    pub fn with(&self, options: &Options, lineage: Lineage) -> Arc<Function> {
        let mut variants = self.variants.lock();
        let matches =
            |(known, of, _): &&(Options, _, _)| *of == lineage && (Arc::ptr_eq(known, options) || known == options);
        if let Some((.., function)) = variants.iter().rev().find(matches) {
            return function.clone();
        }
        let spec = Spec {
            name: if options.name.is_empty() { self.name.clone() } else { options.name.clone() },
            hash: self.hash.as_bytes().into(),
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
        variants.push((options.clone(), lineage, function.clone()));
        function
    }

    #[inline]
    pub fn check_arguments(&self, positional: usize, keywords: Option<&Bound<'_, PyDict>>) -> PyResult<()> {
        for (_, name) in self.required.iter().filter(|(position, _)| position.is_none_or(|at| at >= positional)) {
            if !keywords.map_or(Ok(false), |keywords| keywords.contains(name))? {
                return Err(PyTypeError::new_err(format!("{}() is missing the required argument '{name}'", self.name)));
            }
        }
        Ok(())
    }
}

#[pyfunction]
pub fn digest(bytes: &[u8]) -> [u8; 32] {
    blake3::hash(bytes).into()
}

/// What a fingerprint names by address.
type Anchors = Vec<Py<PyAny>>;

#[derive(Default)]
struct Cache {
    by_fingerprint: FxHashMap<Vec<u8>, (Arc<Pickled>, Anchors)>,
    by_hash: FxHashMap<blake3::Hash, Arc<Pickled>>,
    pickles_by_code: FxHashMap<usize, u32>,
    bytes: u64,
}

pub struct Functions {
    /// A `scaler._functions.FunctionPickler`.
    pickler: Py<PyAny>,
    natures: Natures,
    cache: Mutex<Cache>,
    modules_loaded: AtomicUsize,
}

/// A function, and the captured values that must precede its arguments, if any.
pub type Found<'py> = (Arc<Pickled>, Option<Bound<'py, PyTuple>>);

impl Functions {
    pub fn new(pickler: Py<PyAny>) -> Self {
        Self { pickler, natures: Natures::default(), cache: Mutex::default(), modules_loaded: AtomicUsize::new(0) }
    }

    pub fn clear(&self) {
        let _cache = std::mem::take(&mut *self.cache.lock());
        self.natures.clear();
    }
}

impl Session {
    #[inline]
    pub fn find<'py>(
        &self,
        function: &Bound<'py, PyAny>,
        serializer: Serializer<'_, 'py>,
        may_loosen: bool,
    ) -> PyResult<Found<'py>> {
        let (py, functions) = (function.py(), &self.functions);
        // An import can change which local modules and which submodules travel with a function.
        let loaded = python!(py, "sys", "modules")?.len()?;
        if functions.modules_loaded.load(Relaxed) != loaded {
            functions.modules_loaded.store(loaded, Relaxed);
            let _stale = std::mem::take(&mut functions.cache.lock().by_fingerprint);
        }
        with_scratch(|key| {
            let mut walk = Walk::new(&functions.natures, key);
            serializer.and_then(|serializer| walk.anchor(serializer));
            let is_covered = walk.value(function).is_some();
            let anchors = walk.anchors;
            if !is_covered {
                return Ok((self.pickle(function, serializer, None)?, None));
            }
            if let Some(pickled) = self.recall(key) {
                return Ok((pickled, None));
            }
            if may_loosen
                && serializer.is_none()
                && self.varies(function)?
                && let Some(found) = self.find_loosened(function)?
            {
                return Ok(found);
            }
            Ok((self.remember(key, anchors, self.pickle(function, serializer, None)?), None))
        })
    }

    fn recall(&self, key: &[u8]) -> Option<Arc<Pickled>> {
        self.functions.cache.lock().by_fingerprint.get(key).map(|(pickled, _)| pickled.clone())
    }

    fn remember(&self, key: &[u8], anchors: Vec<Bound<'_, PyAny>>, pickled: Arc<Pickled>) -> Arc<Pickled> {
        let entry = (pickled.clone(), anchors.into_iter().map(Bound::unbind).collect());
        let _earlier = self.functions.cache.lock().by_fingerprint.insert(key.into(), entry);
        pickled
    }

    fn varies(&self, function: &Bound<'_, PyAny>) -> PyResult<bool> {
        if !function.is_exact_instance_of::<PyFunction>() {
            return Ok(false);
        }
        let code = function.getattr(intern!(function.py(), "__code__"))?.as_ptr() as usize;
        let mut cache = self.functions.cache.lock();
        let pickles = cache.pickles_by_code.entry(code).or_default();
        *pickles = pickles.saturating_add(1);
        Ok(*pickles > PICKLES_BEFORE_LOOSENING)
    }

    fn find_loosened<'py>(&self, function: &Bound<'py, PyAny>) -> PyResult<Option<Found<'py>>> {
        let (py, mut key) = (function.py(), Vec::with_capacity(128));
        let mut walk = Walk::new(&self.functions.natures, &mut key);
        walk.loose = Some(Vec::new());
        let is_covered = walk.value(function).is_some();
        let Walk { anchors, loose, .. } = walk;
        let Some(loose) = loose.filter(|loose| is_covered && !loose.is_empty()) else { return Ok(None) };
        let values = PyTuple::new(py, loose.iter().map(|(_, value)| value))?;
        if let Some(pickled) = self.recall(&key) {
            return Ok(Some((pickled, Some(values))));
        }
        let places = loose.into_iter().map(|(place, _)| match place {
            Place::Cell(index) => ("cell", index).into_pyobject(py),
            Place::Default(index) => ("default", index).into_pyobject(py),
            Place::Global(name) => ("global", name).into_pyobject(py),
        });
        let pickled = self.pickle(function, None, Some(places.collect::<PyResult<_>>()?))?;
        Ok(Some((self.remember(&key, anchors, pickled), Some(values))))
    }

    fn pickle(
        &self,
        function: &Bound<'_, PyAny>,
        serializer: Serializer<'_, '_>,
        places: Option<Vec<Bound<'_, PyTuple>>>,
    ) -> PyResult<Arc<Pickled>> {
        let py = function.py();
        let pickler = self.functions.pickler.bind(py);
        let pickled = pickler.call_method1(intern!(py, "pickle"), (function, serializer, places))?;
        let (parts, modules): (Bound<'_, PyAny>, Bound<'_, PyAny>) = pickled.extract()?;
        let parts = Parts::of(&parts)?;
        let mut hasher = blake3::Hasher::new();
        hasher.update(modules.getattr(intern!(py, "digest"))?.extract()?);
        for part in parts.slices()? {
            hasher.update(part);
        }
        let hash = hasher.finalize();

        let (count, bytes, known) = {
            let cache = self.functions.cache.lock();
            (cache.by_hash.len().max(cache.by_fingerprint.len()), cache.bytes, cache.by_hash.get(&hash).cloned())
        };
        if count >= CACHED_FUNCTIONS || bytes > CACHED_BYTES && known.is_none() {
            self.functions.clear();
        } else if let Some(known) = known {
            return Ok(known);
        }
        let (name, required): (String, _) = pickler.call_method1(intern!(py, "describe"), (function,))?.extract()?;
        let name = truncated(&name, NAME_BYTES).to_owned();
        let pickled = Arc::new(Pickled {
            function: self.payload(py, parts.join(py, INLINE_BYTES)?, || format!("the function {name}"))?,
            modules: self.modules_payload(&modules)?,
            hash,
            name,
            required,
            variants: Mutex::default(),
        });
        let mut cache = self.functions.cache.lock();
        cache.bytes += pickled.function.size();
        cache.by_hash.insert(hash, pickled.clone());
        Ok(pickled)
    }

    /// A bundle is sent once, and remembers that.
    fn modules_payload(&self, bundle: &Bound<'_, PyAny>) -> PyResult<Payload> {
        let py = bundle.py();
        if let Ok(encoded) = bundle.getattr(intern!(py, "encoded"))?.cast::<Encoded>() {
            return Ok(encoded.get().0.clone());
        }
        let parts = Parts::of(PyTuple::new(py, [bundle.getattr(intern!(py, "data"))?])?.as_any())?;
        let payload = self.payload(py, parts.join(py, INLINE_BYTES)?, || "the program's local modules".into())?;
        bundle.setattr(intern!(py, "encoded"), Encoded::from(payload.clone()))?;
        Ok(payload)
    }
}
