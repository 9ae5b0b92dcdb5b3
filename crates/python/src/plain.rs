//! An encoding for small plain values that skips pickle: a tag, then a body in little-endian order.

use pyo3::{
    exceptions::PyValueError,
    prelude::*,
    types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple},
};
use scaler_protocol::limits::INLINE_BYTES;

const DEPTH: u8 = 16;
/// Past these, pickle is as quick.
const ITEMS: usize = 1024;
const MUTABLES: usize = 64;

#[pyfunction]
pub fn is_plain(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|tag| b"NTFilfsb([{".contains(tag))
}

/// Appends the value, and returns the addresses of its lists and dicts. If it needs pickle, it may append anything.
#[inline]
pub fn encode(value: &Bound<'_, PyAny>, output: &mut Vec<u8>) -> Option<Vec<usize>> {
    let mut encoder = Encoder { output, mutables: Vec::new() };
    encoder.value(value, 0)?;
    (encoder.output.len() <= INLINE_BYTES).then_some(encoder.mutables)
}

/// Appends a value that holds no other and can never change.
#[inline]
pub fn encode_scalar(value: &Bound<'_, PyAny>, output: &mut Vec<u8>, limit_bytes: usize) -> Option<()> {
    let mut put = |tag, body: &[u8]| {
        output.push(tag);
        output.extend_from_slice(body);
    };
    if value.is_exact_instance_of::<PyInt>() {
        let number: i64 = value.extract().ok()?;
        match i32::try_from(number) {
            Ok(small) => put(b'i', &small.to_le_bytes()),
            Err(_) => put(b'l', &number.to_le_bytes()),
        }
    } else if let Ok(number) = value.cast_exact::<PyFloat>() {
        put(b'f', &number.value().to_le_bytes());
    } else if value.is_none() {
        put(b'N', &[]);
    } else if let Ok(truth) = value.cast_exact::<PyBool>() {
        put(if truth.is_true() { b'T' } else { b'F' }, &[]);
    } else {
        let (tag, bytes) = match value.cast_exact::<PyString>() {
            Ok(text) if text.len().ok()? <= limit_bytes => (b's', text.to_str().ok()?.as_bytes()),
            _ => (b'b', value.cast_exact::<PyBytes>().ok()?.as_bytes()),
        };
        put(tag, &u16::try_from(bytes.len()).ok().filter(|_| bytes.len() <= limit_bytes)?.to_le_bytes());
        output.extend_from_slice(bytes);
    }
    Some(())
}

struct Encoder<'a> {
    output: &'a mut Vec<u8>,
    /// A list or dict that appears twice must arrive as one, which takes pickle.
    mutables: Vec<usize>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Bound<'_, PyAny>, depth: u8) -> Option<()> {
        if let Ok(tuple) = value.cast_exact::<PyTuple>() {
            self.open(b'(', tuple.len(), depth)?;
            tuple.iter_borrowed().try_for_each(|item| self.value(&item, depth + 1))
        } else if let Ok(list) = value.cast_exact::<PyList>() {
            self.open_mutable(value, b'[', list.len(), depth)?;
            list.iter().try_for_each(|item| self.value(&item, depth + 1))
        } else if let Ok(dict) = value.cast_exact::<PyDict>() {
            self.open_mutable(value, b'{', dict.len(), depth)?;
            dict.iter()
                .try_for_each(|(key, item)| self.value(&key, depth + 1).and_then(|()| self.value(&item, depth + 1)))
        } else {
            let room = INLINE_BYTES.saturating_sub(self.output.len());
            encode_scalar(value, self.output, room)
        }
    }

    fn open(&mut self, tag: u8, length: usize, depth: u8) -> Option<()> {
        let [low, high] = (length as u16).to_le_bytes();
        (length <= ITEMS && depth < DEPTH && self.output.len() < INLINE_BYTES)
            .then(|| self.output.extend([tag, low, high]))
    }

    fn open_mutable(&mut self, value: &Bound<'_, PyAny>, tag: u8, length: usize, depth: u8) -> Option<()> {
        let address = value.as_ptr() as usize;
        (self.mutables.len() < MUTABLES && !self.mutables.contains(&address)).then(|| self.mutables.push(address))?;
        self.open(tag, length, depth)
    }
}

#[pyfunction(name = "decode_plain")]
pub fn decode<'py>(py: Python<'py>, mut bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    next(py, &mut bytes, 0)
}

fn next<'py>(py: Python<'py>, bytes: &mut &[u8], depth: u8) -> PyResult<Bound<'py, PyAny>> {
    let [tag] = take(bytes)?;
    Ok(match tag {
        b'i' => PyInt::new(py, i32::from_le_bytes(take(bytes)?)).into_any(),
        b'l' => PyInt::new(py, i64::from_le_bytes(take(bytes)?)).into_any(),
        b'f' => PyFloat::new(py, f64::from_le_bytes(take(bytes)?)).into_any(),
        b'N' => py.None().into_bound(py),
        b'T' | b'F' => PyBool::new(py, tag == b'T').to_owned().into_any(),
        b's' | b'b' => {
            let length = u16::from_le_bytes(take(bytes)?).into();
            let body = bytes.split_off(..length).ok_or_else(malformed)?;
            if tag == b's' { PyString::from_bytes(py, body)?.into_any() } else { PyBytes::new(py, body).into_any() }
        }
        b'(' | b'[' | b'{' if depth < DEPTH => {
            let length = u16::from_le_bytes(take(bytes)?);
            let mut item = || next(py, bytes, depth + 1);
            match (tag, length) {
                (b'(', 1) => PyTuple::new(py, [item()?])?.into_any(),
                (b'(', 2) => PyTuple::new(py, [item()?, item()?])?.into_any(),
                (b'{', _) => {
                    let dict = PyDict::new(py);
                    (0..length).try_for_each(|_| dict.set_item(item()?, item()?))?;
                    dict.into_any()
                }
                _ => {
                    let items = (0..length).map(|_| item()).collect::<PyResult<Vec<_>>>()?;
                    if tag == b'(' { PyTuple::new(py, items)?.into_any() } else { PyList::new(py, items)?.into_any() }
                }
            }
        }
        _ => return Err(malformed()),
    })
}

#[inline]
fn take<const N: usize>(bytes: &mut &[u8]) -> PyResult<[u8; N]> {
    let (taken, rest) = bytes.split_first_chunk().ok_or_else(malformed)?;
    *bytes = rest;
    Ok(*taken)
}

fn malformed() -> PyErr {
    PyValueError::new_err("the value is not in an encoding that this version knows")
}
