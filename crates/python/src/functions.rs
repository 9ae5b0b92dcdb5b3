//! Finds a function that has been sent already by its fingerprint, so that it is not pickled again.

use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::{
    intern,
    prelude::*,
    types::{PyDict, PyFunction, PyTuple},
};
use rustc_hash::FxHashMap;

use crate::{
    caller::Caller,
    codec::with_scratch,
    fingerprint::{self, Natures, Place, Walk},
    prepared::Prepared,
    python,
    watch::Watch,
};

/// Past this many, the cache is emptied.
const FINGERPRINTS: usize = 4096;
/// Once one piece of code has been pickled this often, the scalars that it captures travel as arguments.
const PICKLES_BEFORE_LOOSENING: u32 = 8;

/// What a pickle depends on besides its fingerprint: local modules, and the program's process.
#[derive(FromPyObject)]
struct Guard {
    watches: Vec<Py<Watch>>,
    check: Option<Py<PyAny>>,
}

impl Guard {
    #[inline]
    fn holds(&self, py: Python<'_>) -> PyResult<bool> {
        if !self.watches.iter().all(|watch| watch.get().is_unchanged(py)) {
            return Ok(false);
        }
        self.check.as_ref().map_or(Ok(true), |check| check.bind(py).call0()?.is_truthy())
    }
}

struct Entry {
    prepared: Py<Prepared>,
    guard: Guard,
    /// What the fingerprint names by address.
    _anchors: Vec<Py<PyAny>>,
}

#[derive(Default)]
struct Cache {
    by_fingerprint: FxHashMap<Vec<u8>, Arc<Entry>>,
    pickles_by_code: FxHashMap<usize, u32>,
}

#[derive(Default)]
pub struct Functions {
    natures: Natures,
    cache: Mutex<Cache>,
}

pub struct Found<'py> {
    pub prepared: Bound<'py, Prepared>,
    /// The captured values that must precede its arguments, if any.
    pub captured: Option<Bound<'py, PyTuple>>,
}

/// A function, with the definitions that its arguments name.
#[derive(Clone, Copy)]
struct Wanted<'a, 'py> {
    caller: &'a Bound<'py, Caller>,
    function: &'a Bound<'py, PyAny>,
    roots: Option<&'a Bound<'py, PyDict>>,
}

impl Functions {
    pub fn clear(&self) {
        // Dropping a Python object may run any code, so it never happens under the lock.
        let _cache = std::mem::take(&mut *self.cache.lock());
        self.natures.clear();
    }

    /// Whether it has a state that each task is to get afresh, or is not callable at all.
    #[inline]
    pub fn carries_state(&self, function: &Bound<'_, PyAny>) -> PyResult<bool> {
        if function.is_exact_instance_of::<PyFunction>() || (self.natures.is_fixed(function) && function.is_callable())
        {
            return Ok(false);
        }
        let carries_state = python!(function.py(), "scaler._serialization.states", "carries_state")?;
        Ok(!function.is_callable() || carries_state.call1((function,))?.is_truthy()?)
    }

    #[inline]
    pub fn find<'py>(
        &self,
        caller: &Bound<'py, Caller>,
        function: &Bound<'py, PyAny>,
        roots: Option<&Bound<'py, PyDict>>,
        may_loosen: bool,
    ) -> PyResult<Found<'py>> {
        let wanted = Wanted { caller, function, roots };
        with_scratch(|key| {
            let Some(walked) = self.walk(wanted, key, false) else {
                return Ok(Found { prepared: wanted.send(None)?.0, captured: None });
            };
            if let Some(prepared) = self.recall(caller.py(), key)? {
                return Ok(Found { prepared, captured: None });
            }
            if may_loosen
                && self.varies(function)?
                && let Some(found) = self.find_loosened(wanted)?
            {
                return Ok(found);
            }
            Ok(Found { prepared: self.remember(key, walked.anchors, wanted.send(None)?), captured: None })
        })
    }

    /// Writes the fingerprint to `key`, if there is one.
    #[inline]
    fn walk<'py>(&self, wanted: Wanted<'_, 'py>, key: &mut Vec<u8>, is_loose: bool) -> Option<fingerprint::Found<'py>> {
        let py = wanted.caller.py();
        let mut walk = Walk::new(&self.natures, key).loosened(is_loose);
        walk.anchor(wanted.caller.get().context.bind(py))?;
        walk.value(wanted.function)?;
        if let Some(roots) = wanted.roots {
            walk.value(roots.items().to_tuple().as_any())?;
        }
        Some(walk.finish())
    }

    #[inline]
    fn recall<'py>(&self, py: Python<'py>, key: &[u8]) -> PyResult<Option<Bound<'py, Prepared>>> {
        let Some(entry) = self.cache.lock().by_fingerprint.get(key).cloned() else { return Ok(None) };
        Ok(entry.guard.holds(py)?.then(|| entry.prepared.bind(py).clone()))
    }

    fn remember<'py>(
        &self,
        key: &[u8],
        anchors: Vec<Bound<'py, PyAny>>,
        (prepared, guard): (Bound<'py, Prepared>, Option<Guard>),
    ) -> Bound<'py, Prepared> {
        if let Some(guard) = guard {
            if self.cache.lock().by_fingerprint.len() >= FINGERPRINTS {
                self.clear();
            }
            let _anchors = anchors.into_iter().map(Bound::unbind).collect();
            let entry = Arc::new(Entry { prepared: prepared.clone().unbind(), guard, _anchors });
            let _earlier = self.cache.lock().by_fingerprint.insert(key.into(), entry);
        }
        prepared
    }

    fn varies(&self, function: &Bound<'_, PyAny>) -> PyResult<bool> {
        if !function.is_exact_instance_of::<PyFunction>() {
            return Ok(false);
        }
        let code = function.getattr(intern!(function.py(), "__code__"))?.as_ptr() as usize;
        let mut cache = self.cache.lock();
        let pickles = cache.pickles_by_code.entry(code).or_default();
        *pickles = pickles.saturating_add(1);
        Ok(*pickles > PICKLES_BEFORE_LOOSENING)
    }

    fn find_loosened<'py>(&self, wanted: Wanted<'_, 'py>) -> PyResult<Option<Found<'py>>> {
        let (py, mut key) = (wanted.caller.py(), Vec::with_capacity(128));
        let Some(walked) = self.walk(wanted, &mut key, true).filter(|walked| !walked.loose.is_empty()) else {
            return Ok(None);
        };
        let captured = Some(PyTuple::new(py, walked.loose.iter().map(|(_, value)| value))?);
        if let Some(prepared) = self.recall(py, &key)? {
            return Ok(Some(Found { prepared, captured }));
        }

        let places = walked.loose.into_iter().map(|(place, _)| match place {
            Place::Cell(index) => ("cell", index).into_pyobject(py),
            Place::Default(index) => ("default", index).into_pyobject(py),
            Place::Global(name) => ("global", name).into_pyobject(py),
        });
        let sent = wanted.send(Some(places.collect::<PyResult<_>>()?))?;
        Ok(Some(Found { prepared: self.remember(&key, walked.anchors, sent), captured }))
    }
}

impl<'py> Wanted<'_, 'py> {
    /// Has Python pickle it. With no guard, it could change unseen.
    fn send(self, places: Option<Vec<Bound<'py, PyTuple>>>) -> PyResult<(Bound<'py, Prepared>, Option<Guard>)> {
        let py = self.caller.py();
        let arguments = (self.caller, self.function, self.roots, places);
        self.caller.get().sender.bind(py).call_method1(intern!(py, "on_miss"), arguments)?.extract()
    }
}
