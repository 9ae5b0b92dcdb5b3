"""Encodes the values that are not plain, as a list of buffers to be joined.

The first byte tells the encoding: a pickle's own; `S` for a custom serializer's bytes; or `B` for a table of lengths,
a pickle and its large buffers, each aligned so that arrays can use them in place. `O` is `B` for a sent object with a
large pickle, which a worker loads once.
"""

from __future__ import annotations

import enum
import functools
import io
import marshal
import pickle
import re
import struct
import types
from typing import TYPE_CHECKING, Any

from scaler._errors import ScalerError

if TYPE_CHECKING:
    from scaler._serializer import Serializer

Part = bytes | bytearray | memoryview

# Errors that may come up while encoding a value, and are not the value's fault.
PASSED_ON = (ScalerError, MemoryError, OSError)

_LARGE_BYTES = 64 << 10
_ALIGNMENT = 64
_SETS_CLASS_STATE = re.compile(b"_class_setstate")

# False in a worker, where an argument's class must be as its client had it.
keeps_own_classes = True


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


@functools.cache
def base_pickler() -> Any:
    """cloudpickle's, imported on first use, but keeping the file names that tracebacks need."""
    import cloudpickle

    def reduce_code(code: types.CodeType) -> tuple[object, ...]:
        # Later versions of the format vary with reference counts, which would hide that two pickles are equal.
        return marshal.loads, (marshal.dumps(code, 2),)

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        dispatch_table = cloudpickle.Pickler.dispatch_table.new_child({types.CodeType: reduce_code})

    return Pickler


def dumps(value: object, serializer: Serializer | None = None, shared: bool = False, pickler: Any = None) -> list[Part]:
    if serializer is not None:
        return [b"S", memoryview(serializer.serialize(value)).cast("B")]
    collector = _Collector()
    (pickler or base_pickler())(collector, 5, collector.keeps_in_band).dump(value)
    stream, buffers = collector.stream, collector.buffers
    if not buffers and not shared:
        return stream
    lengths = [sum(map(len, stream)), *map(len, buffers)]
    tag = b"O" if shared and lengths[0] >= _LARGE_BYTES else b"B"
    parts: list[Part] = [struct.pack(f"<cI{len(lengths)}Q", tag, len(lengths), *lengths), *stream]
    offset = len(parts[0]) + lengths[0]
    for buffer in buffers:
        padding = -offset % _ALIGNMENT
        parts += (bytes(padding), buffer)
        offset += padding + len(buffer)
    return parts


def loads(data: Any, serializer: Serializer | None = None) -> Any:
    view = memoryview(data)
    if view[0] == pickle.PROTO[0]:
        return _unpickle(view, [])
    if view[:1] == b"S":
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
    return _unpickle(view[start : start + pickle_length], buffers)


def _unpickle(stream: memoryview, buffers: list[memoryview]) -> Any:
    if keeps_own_classes and _SETS_CLASS_STATE.search(stream):
        return _ClassKeeper(io.BytesIO(stream), buffers=buffers).load()
    return pickle.loads(stream, buffers=buffers)


class _ClassKeeper(pickle.Unpickler):
    """A script's class comes back with a result, and cloudpickle would overwrite the original with the worker's copy."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name == "_class_setstate"):
            return found

        def fill_if_new(kind: type, state: Any) -> object:
            # A class that is new here has only the few attributes that every class has.
            is_new = all(name.startswith("_") and not callable(value) for name, value in vars(kind).items())
            return found(kind, state) if is_new or isinstance(kind, enum.EnumType) else kind

        return fill_if_new


def unpicklable(what: str, error: BaseException) -> Exception:
    """An error that names the culprit, of the type that pickling raised if that was a usual one."""
    kind = type(error) if type(error) in (TypeError, AttributeError, RecursionError) else pickle.PicklingError
    named = kind(f"{what} cannot be pickled: {error}")
    named.__cause__ = error
    return named


def as_text(text: object) -> str:
    """Text that can be encoded, whatever lone surrogates it held."""
    return str(text).encode(errors="backslashreplace").decode()
