"""Encodes the values that are not plain, as a list of buffers to be joined.

The first byte tells the encoding: a pickle's own; `S` for a custom serializer's bytes; or `B` for a table of lengths,
a pickle and its large buffers, each aligned so that arrays can use them in place. `R` is `B` for a value that many
tasks read, and `O` for such a value with a large pickle, which a worker loads once.
"""

from __future__ import annotations

import copyreg
import functools
import io
import marshal
import pickle
import struct
import sys
import types
from typing import TYPE_CHECKING, Any

from scaler import _classes, _native
from scaler._errors import ScalerError

if TYPE_CHECKING:
    from scaler._serializer import Serializer

Part = bytes | bytearray | memoryview

# Pickled code loads only in the same one.
RUNTIME = f"python{sys.version_info.major}.{sys.version_info.minor}"
# Errors that may come up while encoding a value, and are not the value's fault.
PASSED_ON = (ScalerError, MemoryError, OSError)

_LARGE_BYTES = 64 << 10
_ALIGNMENT = 64
_PICKLE = pickle.PROTO[0]


class _Collector:
    """A file that keeps what the pickler writes, so that large strings and bytes are not copied on the way."""

    __slots__ = ("buffers", "stream")

    def __init__(self) -> None:
        self.stream: list[Part] = []
        self.buffers: list[memoryview] = []

    def write(self, part: Part | pickle.PickleBuffer) -> None:
        self.stream.append(part.raw() if isinstance(part, pickle.PickleBuffer) else part)

    def keeps_in_band(self, buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        if view.nbytes >= _LARGE_BYTES:
            self.buffers.append(view)
        return view.nbytes < _LARGE_BYTES


def base_pickler() -> Any:
    return _picklers(len(copyreg.dispatch_table))[0]


def value_pickler() -> Any:
    return _picklers(len(copyreg.dispatch_table))[1]


@functools.lru_cache(1)
def _picklers(registered_types: int) -> tuple[Any, Any]:
    """cloudpickle's, keeping the file names that tracebacks need; and one that is also quick with instances."""
    import cloudpickle

    def reduce_code(code: types.CodeType) -> tuple[object, ...]:
        # Later versions of the format vary with reference counts, which would hide that two pickles are equal.
        return marshal.loads, (marshal.dumps(code, 2),)

    class Base(cloudpickle.Pickler):  # type: ignore[misc]
        # A plain dict is searched many times faster than cloudpickle's chain of them.
        dispatch_table = {**cloudpickle.Pickler.dispatch_table, types.CodeType: reduce_code}  # noqa: RUF012

    def dumps_class(kind: type) -> bytes:
        Base(file := io.BytesIO(), 5).dump(kind)
        return file.getvalue()

    class ForValues(Base):
        def reducer_override(self, value: Any) -> object:
            if not isinstance(value, (type, types.FunctionType)) or _native.is_named(value):
                return NotImplemented
            if isinstance(value, type) and value.__module__ != "builtins":
                return _classes.reduce(value, dumps_class) or super().reducer_override(value)
            return super().reducer_override(value)

    return Base, ForValues


def dumps(value: object, serializer: Serializer | None = None, shared: bool = False, pickler: Any = None) -> list[Part]:
    if serializer is not None:
        return [b"S", memoryview(serializer.serialize(value)).cast("B")]
    collector = _Collector()
    (pickler or _picklers(len(copyreg.dispatch_table))[1])(collector, 5, collector.keeps_in_band).dump(value)
    stream, buffers = collector.stream, collector.buffers
    if not buffers and not shared:
        return stream
    lengths = [sum(map(len, stream)), *map(len, buffers)]
    tag = b"B" if not shared else b"O" if lengths[0] >= _LARGE_BYTES else b"R"
    parts: list[Part] = [struct.pack(f"<cI{len(lengths)}Q", tag, len(lengths), *lengths), *stream]
    offset = len(parts[0]) + lengths[0]
    for buffer in buffers:
        padding = -offset % _ALIGNMENT
        parts += (bytes(padding), buffer)
        offset += padding + len(buffer)
    return parts


def loads(data: Any, serializer: Serializer | None = None) -> Any:
    view = memoryview(data)
    if view[0] == _PICKLE:
        return _classes.unpickle(view, [])
    if view[0] == ord("S"):
        if serializer is None:
            raise ValueError("the value was sent by a client with a custom serializer; use the same one for the task")
        return serializer.deserialize(bytes(view[1:]))
    (count,) = struct.unpack_from("<I", view, 1)
    pickle_length, *lengths = struct.unpack_from(f"<{count}Q", view, 5)
    start = 5 + 8 * count
    offset = start + pickle_length
    buffers = []
    for length in lengths:
        offset += -offset % _ALIGNMENT + length
        buffers.append(view[offset - length : offset])
    return _classes.unpickle(view[start : start + pickle_length], buffers)


def unpicklable(what: str, error: BaseException) -> BaseException:
    """An error that names the culprit, of the type that pickling raised if that was a usual one."""
    kind = type(error) if type(error) in (TypeError, AttributeError, RecursionError) else pickle.PicklingError
    named = kind(f"{what} cannot be pickled: {error}")
    named.__cause__ = error
    return named


def as_text(text: object) -> str:
    """Text that can be encoded, whatever lone surrogates it held."""
    return str(text).encode(errors="backslashreplace").decode()
