//! Memory, descriptors and hooks that cross between Python and Rust. All of this crate's `unsafe` is here.

use std::{ffi::c_int, sync::Arc};

use pyo3::{buffer::PyBuffer, exceptions::PyBufferError, ffi, prelude::*, types::PyDict};
use scaler_shared_memory::PrivateCopy;

/// Lends bytes to Python as a writable buffer. Arrays that are built on it keep it alive.
#[pyclass(frozen, module = "scaler._native")]
pub struct Memory(pub Arc<PrivateCopy>);

#[pymethods]
impl Memory {
    unsafe fn __getbuffer__(this: Bound<'_, Self>, view: *mut ffi::Py_buffer, flags: c_int) -> PyResult<()> {
        let bytes = this.get().0.as_ptr();
        // SAFETY: Python passes a valid view, which holds a reference to `this` and so keeps the bytes in place.
        let status = unsafe {
            ffi::PyBuffer_FillInfo(view, this.as_ptr(), bytes.as_ptr().cast(), bytes.len() as isize, 0, flags)
        };
        if status == 0 { Ok(()) } else { Err(PyErr::fetch(this.py())) }
    }
}

pub fn bytes_of(buffer: &PyBuffer<u8>) -> PyResult<&[u8]> {
    if !buffer.is_c_contiguous() {
        return Err(PyBufferError::new_err("a serialized value must be contiguous bytes"));
    }
    if buffer.len_bytes() == 0 {
        return Ok(&[]);
    }
    // SAFETY: the exporter keeps the memory in place while the buffer is held. The bytes are only copied out, so a
    // thread that writes to them meanwhile can garble the copy but nothing else.
    Ok(unsafe { std::slice::from_raw_parts(buffer.buf_ptr().cast(), buffer.len_bytes()) })
}

/// The address of each key and its value. Unlike the dict's iterator, it takes no references.
#[inline]
pub fn addresses_in<'a>(dict: &'a Bound<'_, PyDict>) -> impl Iterator<Item = [usize; 2]> + 'a {
    let (mut position, mut key, mut value) = (0, std::ptr::null_mut(), std::ptr::null_mut());
    std::iter::from_fn(move || {
        // SAFETY: the GIL is held, `PyDict_Next` checks the position, and the pointers are never followed.
        let has_more = unsafe { ffi::PyDict_Next(dict.as_ptr(), &mut position, &mut key, &mut value) } != 0;
        has_more.then_some([key as usize, value as usize])
    })
}

/// Has Python tell [`crate::audit`] of each event that it audits. False if another hook forbids that.
#[cfg(target_os = "linux")]
pub fn add_audit_hook(py: Python<'_>) -> bool {
    use std::ffi::{CStr, c_char, c_void};

    type Hook = unsafe extern "C" fn(*const c_char, *mut ffi::PyObject, *mut c_void) -> c_int;
    unsafe extern "C" {
        // It is outside the stable ABI, but PEP 578 fixes it, and every supported version exports it.
        fn PySys_AddAuditHook(hook: Hook, data: *mut c_void) -> c_int;
    }
    unsafe extern "C" fn hook(event: *const c_char, _: *mut ffi::PyObject, _: *mut c_void) -> c_int {
        // SAFETY: Python passes the event's name as a C string.
        crate::audit::note(unsafe { CStr::from_ptr(event) }.to_bytes());
        0
    }

    // SAFETY: the GIL is held, and the hook uses neither of its other pointers.
    let is_added = unsafe { PySys_AddAuditHook(hook, std::ptr::null_mut()) } == 0;
    PyErr::take(py).is_none() && is_added
}

#[cfg(target_os = "linux")]
pub fn take_descriptor(number: u32) -> std::os::fd::OwnedFd {
    // SAFETY: the only caller is given descriptors that its Python side has just received and never uses again.
    unsafe { std::os::fd::FromRawFd::from_raw_fd(number as i32) }
}
