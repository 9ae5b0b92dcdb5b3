//! Notices quickly that some Python objects are no longer as they were.
//!
//! It compares what they hold by address, and keeps all of that alive so that each address stays its own.

use std::path::PathBuf;

use pyo3::{
    PyTraverseError, PyVisit,
    prelude::*,
    types::{PyBytes, PyDict, PyFunction, PyList, PyMemoryView, PyString},
};

use crate::{audit::Gate, raw};

enum Probe {
    Item {
        mapping: Py<PyAny>,
        key: Py<PyAny>,
        value: Option<Py<PyAny>>,
    },
    Attribute {
        owner: Py<PyAny>,
        name: Py<PyString>,
        value: Option<Py<PyAny>>,
    },
    /// A dict's keys and values, in turn, or the items of any other container.
    Items {
        container: Py<PyAny>,
        items: Vec<Py<PyAny>>,
    },
    Bytes {
        buffer: Py<PyAny>,
        bytes: Vec<u8>,
    },
    Length {
        container: Py<PyAny>,
        length: Option<usize>,
    },
    Call {
        function: Py<PyAny>,
        result: Py<PyAny>,
    },
    Directory(Option<PathBuf>),
}

#[pyclass(frozen, module = "scaler._native")]
pub struct Watch {
    probes: Vec<Probe>,
    /// Those of what Python cannot change without an audit event, which are slow and so are checked only past the gate.
    audited: Vec<Probe>,
    gate: Gate,
}

/// The attributes of a function that Python audits.
const AUDITED_ATTRIBUTES: [&str; 3] = ["__code__", "__defaults__", "__kwdefaults__"];

#[pymethods]
impl Watch {
    #[new]
    #[pyo3(signature = (*, items, attributes, contents, lengths, calls, variables, directory))]
    fn new(
        items: Vec<(Bound<'_, PyAny>, Bound<'_, PyAny>)>,
        attributes: Vec<(Bound<'_, PyAny>, Bound<'_, PyString>)>,
        contents: Vec<Bound<'_, PyAny>>,
        lengths: Vec<Bound<'_, PyAny>>,
        calls: Vec<Bound<'_, PyAny>>,
        variables: Option<Bound<'_, PyAny>>,
        directory: bool,
    ) -> PyResult<Self> {
        let (mut probes, mut audited, gate) = (Vec::new(), Vec::new(), Gate::default());
        for (mapping, key) in items {
            let value = item_of(&mapping, &key).map(Bound::unbind);
            probes.push(Probe::Item { mapping: mapping.unbind(), key: key.unbind(), value });
        }
        for (owner, name) in attributes {
            let value = owner.getattr(&name).ok().map(Bound::unbind);
            let is_audited = owner.is_exact_instance_of::<PyFunction>() && AUDITED_ATTRIBUTES.contains(&name.to_str()?);
            let list = if is_audited { &mut audited } else { &mut probes };
            list.push(Probe::Attribute { owner: owner.unbind(), name: name.unbind(), value });
        }
        for container in contents {
            probes.push(match bytes_of(&container) {
                Some(bytes) => Probe::Bytes { bytes: bytes.as_bytes().into(), buffer: container.unbind() },
                None => Probe::Items { items: items_of(&container)?, container: container.unbind() },
            });
        }
        for container in lengths {
            probes.push(Probe::Length { length: container.len().ok(), container: container.unbind() });
        }
        for function in calls {
            probes.push(Probe::Call { result: function.call0()?.unbind(), function: function.unbind() });
        }
        if let Some(container) = variables {
            audited.push(Probe::Items { items: items_of(&container)?, container: container.unbind() });
        }
        if directory {
            audited.push(Probe::Directory(std::env::current_dir().ok()));
        }
        Ok(Self { probes, audited, gate })
    }

    #[inline]
    pub fn is_unchanged(&self, py: Python<'_>) -> bool {
        let hold = |probes: &[Probe]| probes.iter().all(|probe| probe.holds(py));
        hold(&self.probes) && (self.audited.is_empty() || self.gate.holds(|| hold(&self.audited)))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        for probe in self.probes.iter().chain(&self.audited) {
            match probe {
                Probe::Item { mapping, key, value } => {
                    [mapping, key].into_iter().chain(value).try_for_each(|held| visit.call(held))?;
                }
                Probe::Attribute { owner, value, .. } => {
                    [owner].into_iter().chain(value).try_for_each(|held| visit.call(held))?;
                }
                Probe::Items { container, items } => {
                    [container].into_iter().chain(items).try_for_each(|held| visit.call(held))?;
                }
                Probe::Bytes { buffer: held, .. } | Probe::Length { container: held, .. } => visit.call(held)?,
                Probe::Call { function, result } => {
                    [function, result].into_iter().try_for_each(|held| visit.call(held))?
                }
                Probe::Directory(_) => {}
            }
        }
        Ok(())
    }
}

impl Probe {
    #[inline]
    fn holds(&self, py: Python<'_>) -> bool {
        match self {
            Self::Item { mapping, key, value } => is_same(item_of(mapping.bind(py), key.bind(py)), value.as_ref()),
            Self::Attribute { owner, name, value } => is_same(owner.bind(py).getattr(name).ok(), value.as_ref()),
            Self::Items { container, items } => has_items(container.bind(py), items),
            Self::Bytes { buffer, bytes } => bytes_of(buffer.bind(py)).is_some_and(|now| now.as_bytes() == bytes),
            Self::Length { container, length } => container.bind(py).len().ok() == *length,
            Self::Call { function, result } => {
                function.bind(py).call0().is_ok_and(|now| now.is(result) || now.eq(result).unwrap_or(false))
            }
            Self::Directory(path) => std::env::current_dir().ok() == *path,
        }
    }
}

#[inline]
fn is_same(now: Option<Bound<'_, PyAny>>, then: Option<&Py<PyAny>>) -> bool {
    now.map(|value| value.as_ptr()) == then.map(Py::as_ptr)
}

#[inline]
fn item_of<'py>(mapping: &Bound<'py, PyAny>, key: &Bound<'py, PyAny>) -> Option<Bound<'py, PyAny>> {
    match mapping.cast::<PyDict>() {
        Ok(dict) => dict.get_item(key).ok().flatten(),
        Err(_) => mapping.get_item(key).ok(),
    }
}

fn bytes_of<'py>(buffer: &Bound<'py, PyAny>) -> Option<Bound<'py, PyBytes>> {
    if buffer.is_instance_of::<PyDict>() || buffer.is_instance_of::<PyList>() {
        return None;
    }
    PyMemoryView::from(buffer).ok()?.call_method0("tobytes").ok()?.cast_into().ok()
}

fn items_of(container: &Bound<'_, PyAny>) -> PyResult<Vec<Py<PyAny>>> {
    if let Ok(dict) = container.cast::<PyDict>() {
        return Ok(dict.iter().flat_map(|(key, value)| [key.unbind(), value.unbind()]).collect());
    }
    if let Ok(list) = container.cast::<PyList>() {
        return Ok(list.iter().map(Bound::unbind).collect());
    }
    let mut items: Vec<_> = container.try_iter()?.map(|item| item.map(Bound::unbind)).collect::<PyResult<_>>()?;
    if let Ok(values) = container.call_method0("values") {
        for value in values.try_iter()? {
            items.push(value?.unbind());
        }
    }
    Ok(items)
}

#[inline]
fn has_items(container: &Bound<'_, PyAny>, items: &[Py<PyAny>]) -> bool {
    if let Ok(dict) = container.cast::<PyDict>() {
        return dict.len() * 2 == items.len() && raw::addresses_in(dict).eq(items.as_chunks().0.iter().map(pair_of));
    }
    if let Ok(list) = container.cast::<PyList>() {
        return list.len() == items.len() && list.iter().zip(items).all(|(now, then)| now.is(then));
    }
    items_of(container).is_ok_and(|now| now.iter().map(Py::as_ptr).eq(items.iter().map(Py::as_ptr)))
}

#[inline]
fn pair_of([key, value]: &[Py<PyAny>; 2]) -> [usize; 2] {
    [key.as_ptr() as usize, value.as_ptr() as usize]
}
