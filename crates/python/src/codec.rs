//! Python values to bytes and back: natively if they are plain, and otherwise through `scaler._serialization`.

use std::{cell::Cell, sync::Arc};

use pyo3::{
    buffer::PyBuffer,
    exceptions::PyValueError,
    prelude::*,
    types::{PyBytes, PyTuple},
};
use scaler_client::Payload;
use scaler_protocol::{Blob, Object, ObjectId};
use scaler_shared_memory::{PrivateCopy, Segment};

use crate::{plain, python, raw};

/// A value that many tasks read is stored from this size on, so that it is not repeated in each.
pub const SHARED_BYTES: usize = 1 << 10;

pub type Serializer<'a, 'py> = Option<&'a Bound<'py, PyAny>>;

pub enum Bytes {
    Small(Blob),
    Large(Segment),
}

/// Runs `encode` on an empty buffer, which costs no allocation.
#[inline]
pub fn with_scratch<T>(encode: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    thread_local!(static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
    let mut scratch = SCRATCH.take();
    scratch.clear();
    let result = encode(&mut scratch);
    SCRATCH.set(scratch);
    result
}

/// A value that needs no pickle.
pub struct Plain {
    pub blob: Blob,
    /// The addresses of its lists and dicts.
    pub containers: Vec<usize>,
}

impl Plain {
    #[inline]
    pub fn of(value: &Bound<'_, PyAny>) -> Option<Self> {
        with_scratch(|scratch| {
            plain::encode(value, scratch).map(|containers| Self { blob: Blob::from(&scratch[..]), containers })
        })
    }
}

#[pyfunction]
pub fn encode_plain<'py>(value: &Bound<'py, PyAny>) -> Option<(Bound<'py, PyBytes>, Vec<usize>)> {
    with_scratch(|scratch| {
        plain::encode(value, scratch).map(|containers| (PyBytes::new(value.py(), scratch), containers))
    })
}

#[pyfunction]
#[pyo3(signature = (*parts))]
pub fn digest(parts: &Bound<'_, PyTuple>) -> PyResult<[u8; 32]> {
    let mut hasher = blake3::Hasher::new();
    for part in Parts::of(parts)?.slices()? {
        hasher.update(part);
    }
    Ok(hasher.finalize().into())
}

/// The buffers of one encoded value.
pub struct Parts(Vec<PyBuffer<u8>>);

impl Parts {
    pub fn of(list: &Bound<'_, PyAny>) -> PyResult<Self> {
        list.try_iter()?.map(|part| PyBuffer::get(&part?)).collect::<PyResult<_>>().map(Self)
    }

    pub fn slices(&self) -> PyResult<Vec<&[u8]>> {
        self.0.iter().map(raw::bytes_of).collect()
    }

    pub fn join(&self, py: Python<'_>, limit_bytes: usize) -> PyResult<Bytes> {
        Ok(match &self.slices()?[..] {
            [whole] if whole.len() <= limit_bytes => Bytes::Small((*whole).into()),
            parts if parts.iter().map(|part| part.len()).sum::<usize>() <= limit_bytes => {
                Bytes::Small(parts.concat()[..].into())
            }
            parts => Bytes::Large(py.detach(|| Segment::of(parts))?),
        })
    }
}

/// An encoded value, wherever it lies.
#[derive(Clone, Copy)]
pub enum View<'a> {
    Inline(&'a [u8]),
    Loaded(&'a Arc<PrivateCopy>),
}

impl<'a> View<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Loaded(bytes) => bytes,
        }
    }

    pub fn to_python(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        Ok(match self {
            Self::Inline(bytes) => PyBytes::new(py, bytes).into_any(),
            Self::Loaded(bytes) => Bound::new(py, raw::Memory(bytes.clone()))?.into_any(),
        })
    }

    #[inline]
    pub fn decode<'py>(self, py: Python<'py>, decoding: Decoding<'_, 'py>) -> PyResult<Bound<'py, PyAny>> {
        if plain::is_plain(self.bytes()) {
            return plain::decode(py, self.bytes());
        }
        let Decoding { scope, inputs, serializer } = decoding;
        let arguments = (self.to_python(py)?, scope, PyTuple::new(py, inputs)?, serializer);
        python!(py, "scaler._serialization.decoding", "loads")?.call1(arguments)
    }
}

/// What decoding a value that is not plain may take.
#[derive(Clone, Copy, Default)]
pub struct Decoding<'a, 'py> {
    /// The `Scope` with the roots that it names.
    pub scope: Option<&'a Bound<'py, PyAny>>,
    /// The values of the references and futures inside it.
    pub inputs: &'a [Bound<'py, PyAny>],
    pub serializer: Serializer<'a, 'py>,
}

/// A value that is ready to be a task's input.
#[pyclass(frozen, module = "scaler._native")]
pub struct Encoded(pub Payload);

impl From<Payload> for Encoded {
    fn from(payload: Payload) -> Self {
        Self(payload)
    }
}

#[pymethods]
impl Encoded {
    #[new]
    fn restore(bytes: &[u8], stored_size: Option<u64>) -> PyResult<Self> {
        let Some(size) = stored_size else { return Ok(Payload::Inline(bytes.into()).into()) };
        let id = ObjectId::from_bytes(bytes).ok_or_else(|| PyValueError::new_err("that is no object id"))?;
        Ok(Payload::Foreign(Object { id, size }).into())
    }

    fn export(&self) -> (Vec<u8>, Option<u64>) {
        let value = self.0.value();
        value.object().map_or((value.inline().into(), None), |object| (object.id.to_bytes().into(), Some(object.size)))
    }

    fn bytes<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyBytes>> {
        match &self.0 {
            Payload::Inline(blob) => Some(PyBytes::new(py, blob)),
            Payload::Own(upload) => PyBytes::new_with(py, self.size() as usize, |bytes| Ok(upload.read(bytes)?)).ok(),
            Payload::Foreign(_) => None,
        }
    }

    #[getter]
    fn size(&self) -> u64 {
        self.0.size()
    }
}
