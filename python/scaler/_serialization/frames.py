"""Lays a pickle and its large buffers out as bytes. The first byte tells which layout follows."""

from __future__ import annotations

import pickle
import struct
from typing import NamedTuple

Part = bytes | bytearray | memoryview

# A pickle and nothing else.
PICKLE = pickle.PROTO[0]
# The bytes of a custom serializer.
SERIALIZED = ord("S")
# Two frames: the definitions that a value needs, and then the value.
WITH_DEFINITIONS = ord("D")
# A function's definitions, after a header. `specs` has the layout.
SPEC = ord("C")

# The rest are a table of lengths, a pickle and its large buffers, each aligned so that arrays can use them in place.
BUFFERS = ord("B")
# Arguments that name objects which their function has captured.
ALIASED = ord("A")
# A value that many tasks read.
SENT = ord("R")
# Such a value with a large pickle, which a worker loads once; or once for each function, if it holds functions.
LOAD_ONCE = ord("O")
LOAD_ONCE_PER_SCOPE = ord("P")

LARGE_BYTES = 64 << 10
_ALIGNMENT = 64


class Frame(NamedTuple):
    stream: memoryview
    buffers: list[memoryview]


class Collector:
    """A file that keeps what a pickler writes, so that large strings and bytes are not copied on the way."""

    __slots__ = ("buffers", "stream")

    def __init__(self) -> None:
        self.stream: list[Part] = []
        self.buffers: list[memoryview] = []

    def write(self, part: Part | pickle.PickleBuffer) -> None:
        self.stream.append(part.raw() if type(part) is pickle.PickleBuffer else part)

    def keeps_in_band(self, buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        if view.nbytes >= LARGE_BYTES:
            self.buffers.append(view)
        return view.nbytes < LARGE_BYTES

    def parts(self, tag: int | None = None) -> list[Part]:
        """The buffers to be joined. With no tag, they have the simplest layout that holds them."""
        if tag is None and not self.buffers:
            return self.stream

        lengths = [size_of(self.stream), *map(len, self.buffers)]
        parts: list[Part] = [struct.pack(f"<BI{len(lengths)}Q", tag or BUFFERS, len(lengths), *lengths), *self.stream]
        offset = len(parts[0]) + lengths[0]
        for buffer in self.buffers:
            padding = -offset % _ALIGNMENT
            parts += (bytes(padding), buffer)
            offset += padding + len(buffer)
        return parts


def size_of(parts: list[Part]) -> int:
    return sum(map(len, parts))


def read(view: memoryview) -> Frame:
    """Undoes `Collector.parts`."""
    if view[0] == PICKLE:
        return Frame(view, [])

    (count,) = struct.unpack_from("<I", view, 1)
    pickle_length, *lengths = struct.unpack_from(f"<{count}Q", view, 5)
    start = 5 + 8 * count
    offset = start + pickle_length
    buffers = []
    for length in lengths:
        offset += -offset % _ALIGNMENT + length
        buffers.append(view[offset - length : offset])
    return Frame(view[start : start + pickle_length], buffers)


def pair(tag: int, first: list[Part], second: list[Part], count: int = 0) -> list[Part]:
    """The tag, a count of the caller's own and the first's length; then both, each aligned."""
    length = size_of(first)
    head = struct.pack("<BIQ", tag, count, length).ljust(_ALIGNMENT, b"\0")
    return [head, *first, bytes(-length % _ALIGNMENT), *second]


def unpair(view: memoryview) -> tuple[memoryview, memoryview]:
    (length,) = struct.unpack_from("<Q", view, 5)
    end = _ALIGNMENT + length
    return view[_ALIGNMENT:end], view[end + -length % _ALIGNMENT :]
