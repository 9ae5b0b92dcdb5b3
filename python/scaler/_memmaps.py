"""Sends a writable `numpy.memmap`, or a view of one, as a place in its file, so that a task's writes reach the file.

Only a worker on the same machine may map it. Over a network file system each machine writes whole pages back, and so
undoes what another wrote beside its own elements.
"""

from __future__ import annotations

import contextlib
import functools
import mmap
import os
import socket
import sys
import weakref
from typing import Any, NamedTuple

_REMEDY = (
    'if the tasks only read it, open it with mode="r" or pass numpy.array(it), and they get a copy; '
    "if they write to it, have them return their values instead"
)


class _FileIdentity(NamedTuple):
    """Equal for two processes only if they share the file's pages in memory."""

    boot_id: str
    device: int
    inode: int


class _Region(NamedTuple):
    """The bytes of a file that a `numpy.memmap` was opened on."""

    path: str
    identity: _FileIdentity
    offset: int
    length: int


class _Layout(NamedTuple):
    """How an array lies in a region. These are arguments of `numpy.ndarray`."""

    shape: tuple[int, ...]
    dtype: Any
    offset: int
    strides: tuple[int, ...]


# Each mapping holds a descriptor, so the thousands of slices that a batch may have share one.
_mapped: weakref.WeakValueDictionary[_Region, Any] = weakref.WeakValueDictionary()


def reduce(value: Any) -> tuple[Any, ...] | None:
    """What a pickler's `reducer_override` returns for an array that writes to a file, and None for any other value."""
    numpy = sys.modules.get("numpy")
    if numpy is None or type(value) not in (numpy.ndarray, numpy.memmap):
        return None
    if not value.flags.writeable or value.size == 0 or value.dtype.hasobject:
        return None
    opened = _opened_memmap(value)
    # In mode "c", writes stay in the process that makes them.
    if opened is None or opened.mode == "c":
        return None

    layout = _Layout(value.shape, value.dtype, offset=value.ctypes.data - opened.ctypes.data, strides=value.strides)
    return load, (type(value), _region_of(opened), layout)


def load(kind: type[Any], region: _Region, layout: _Layout) -> Any:
    """The array, over this process's own mapping of the file."""
    import numpy

    if (buffer := _mapped.get(region)) is None:
        buffer = _mapped[region] = _map(region)
    array = numpy.ndarray.__new__(kind, buffer=buffer, **layout._asdict())
    if kind is numpy.memmap:
        # This is how a view comes by its `filename`, `offset` and `mode`.
        array.__array_finalize__(buffer)
    return array


def _opened_memmap(array: Any) -> Any:
    """The `numpy.memmap` that was opened on a file and whose memory the array uses, if there is one."""
    memmap = sys.modules["numpy"].memmap
    while array is not None:
        base = array.obj if isinstance(array, memoryview) else getattr(array, "base", None)
        if isinstance(array, memmap) and isinstance(base, mmap.mmap):
            return array
        array = base
    return None


def _region_of(opened: Any) -> _Region:
    if opened.filename is None or not os.path.exists(opened.filename):
        problem = "has no name" if opened.filename is None else f"is no longer at {opened.filename}"
        raise ValueError(f"workers cannot open a writable numpy.memmap whose file {problem}; {_REMEDY}")
    path = os.fspath(opened.filename)
    return _Region(path, _identity(os.stat(path)), opened.offset, opened.nbytes)


def _map(region: _Region) -> Any:
    import numpy

    try:
        with open(region.path, "r+b") as file:
            identity = _identity(os.fstat(file.fileno()))
            if identity == region.identity:
                return numpy.memmap(file, numpy.uint8, "r+", region.offset, (region.length,))
        is_elsewhere = identity.boot_id != region.identity.boot_id
        problem = "is on another machine" if is_elsewhere else "has another file at that path"
    except OSError as error:
        problem = f"cannot open it ({error.strerror})"
    raise ValueError(
        f"a task was given a writable numpy.memmap of {region.path}, but its worker on {socket.gethostname()} "
        f"{problem}, so its writes would be lost; use workers that share the client's machine and files, or, {_REMEDY}"
    )


def _identity(status: os.stat_result) -> _FileIdentity:
    return _FileIdentity(_boot_id(), status.st_dev, status.st_ino)


@functools.cache
def _boot_id() -> str:
    """Tells this running kernel from all others. Where it cannot be read, no other process is taken to share it."""
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id", encoding="ascii") as file:
        return file.read()
    return os.urandom(16).hex()
