"""Values as they are stored."""

from __future__ import annotations

from typing import Any

from scaler import _native, _pickling
from scaler._errors import DeserializeObjectError, InvalidError

# For an item of a queue, or a value of a dict.
VALUE_BYTES = 100 << 20


def dumps(value: object, what: str, limit_bytes: int = VALUE_BYTES) -> bytes:
    if (plain := _native.encode_plain_value(value)) is not None:
        return plain
    try:
        parts = _pickling.dumps(value)
    except _pickling.PASSED_ON:
        raise
    except Exception as error:
        raise _pickling.unpicklable(what, error) from error
    if (size := sum(map(len, parts))) > limit_bytes:
        raise InvalidError(
            f"{what} has {size / 2**20:.1f} MiB, past the limit of {limit_bytes >> 20} MiB; keep it in a volume"
        )
    return b"".join(parts)


def loads(data: bytes, what: str) -> Any:
    try:
        return _native.decode_value(data)
    except Exception as error:
        raise DeserializeObjectError(f"{what} cannot be unpickled here: {type(error).__name__}: {error}") from error
