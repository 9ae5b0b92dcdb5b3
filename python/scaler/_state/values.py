"""Values as they are stored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scaler import _native
from scaler._errors import DeserializeObjectError, InvalidError
from scaler._serialization import decoding, encoding, frames
from scaler._serialization.frames import Part

# For an item of a queue, or a value of a dict.
VALUE_BYTES = 100 << 20


def dumps(
    value: object, what: str, limit_bytes: int = VALUE_BYTES, reduce_stand_in: Callable[[Any], object] | None = None
) -> bytes:
    if (plain := _native.encode_plain(value)) is not None:
        return plain[0]
    with encoding.explaining(what):
        parts = encoding.dumps(value, reduce_stand_in=reduce_stand_in)
    return joined(parts, what, limit_bytes)


def joined(parts: list[Part], what: str, limit_bytes: int) -> bytes:
    if (size := frames.size_of(parts)) > limit_bytes:
        raise InvalidError(
            f"{what} has {size / 2**20:.1f} MiB, past the limit of {limit_bytes >> 20} MiB; keep it in a volume"
        )
    return b"".join(parts)


def loads(data: bytes, what: str) -> Any:
    try:
        return _native.decode_plain(data) if _native.is_plain(data) else decoding.loads_stored(data)
    except Exception as error:
        raise DeserializeObjectError(f"{what} cannot be unpickled here: {type(error).__name__}: {error}") from error
