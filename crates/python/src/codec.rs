//! Python values to bytes and back: natively if they are plain, and otherwise through `scaler._pickling`.

use std::{cell::Cell, sync::Arc};

use pyo3::{
    buffer::PyBuffer,
    exceptions::PyValueError,
    prelude::*,
    types::{PyByteArray, PyBytes},
};
use scaler_client::Payload;
use scaler_protocol::{Blob, Object, ObjectId, limits::INLINE_BYTES};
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

#[inline]
pub fn encode_plain(value: &Bound<'_, PyAny>) -> Option<Blob> {
    with_scratch(|scratch| plain::encode(value, scratch).then(|| Blob::from(&scratch[..])))
}

pub fn encode(value: &Bound<'_, PyAny>, serializer: Serializer<'_, '_>, is_shared: bool) -> PyResult<Bytes> {
    let limit_bytes = if is_shared { SHARED_BYTES } else { INLINE_BYTES };
    match serializer.is_none().then(|| encode_plain(value)).flatten() {
        Some(blob) if blob.len() <= limit_bytes => Ok(Bytes::Small(blob)),
        Some(blob) => Ok(Bytes::Large(Segment::of(&[&blob])?)),
        None => {
            let parts = python!(value.py(), "scaler._pickling", "dumps")?.call1((value, serializer, is_shared))?;
            Parts::of(&parts)?.join(value.py(), limit_bytes)
        }
    }
}

#[pyfunction]
pub fn encode_plain_value<'py>(value: &Bound<'py, PyAny>) -> Option<Bound<'py, PyBytes>> {
    with_scratch(|scratch| plain::encode(value, scratch).then(|| PyBytes::new(value.py(), scratch)))
}

/// Arrays come back writable, so their bytes are copied to where they can be.
#[pyfunction]
pub fn decode_value<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    if plain::is_plain(bytes) {
        return plain::decode(py, bytes);
    }
    python!(py, "scaler._pickling", "loads")?.call1((PyByteArray::new(py, bytes),))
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

impl View<'_> {
    pub fn to_python(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        Ok(match self {
            Self::Inline(bytes) => PyBytes::new(py, bytes).into_any(),
            Self::Loaded(bytes) => Bound::new(py, raw::Memory(bytes.clone()))?.into_any(),
        })
    }

    #[inline]
    pub fn decode<'py>(self, py: Python<'py>, serializer: Serializer<'_, 'py>) -> PyResult<Bound<'py, PyAny>> {
        let bytes = match self {
            Self::Inline(bytes) => bytes,
            Self::Loaded(bytes) => bytes,
        };
        if plain::is_plain(bytes) {
            return plain::decode(py, bytes);
        }
        python!(py, "scaler._pickling", "loads")?.call1((self.to_python(py)?, serializer))
    }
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
