"""The canonical form of a dict's key: the same bytes for equal keys, from any process.

It is stored, so version 1 never changes: the byte 1, then the key. A key is a letter for its kind, the length of its
body in decimal, a colon and the body. A form of over 256 bytes is replaced by the byte 1, `#` and its BLAKE3 hash.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import enum
import fractions
import math
import numbers
import uuid
from collections.abc import Iterable
from typing import Any

from scaler import _native

_VERSION = b"\x01"
_LONGEST = 256
_DECIMAL_DIGITS = 10_000
_KINDS = (
    "None, a number, a string, bytes, a date, a UUID, an enum, a handle such as a Queue, or a tuple, frozenset or "
    "frozen dataclass of these"
)


def canonical(key: object) -> bytes:
    form = _form(key)
    return _VERSION + (form if len(form) <= _LONGEST else b"#" + _native.digest(form))


def _tagged(tag: bytes, body: bytes) -> bytes:
    return b"%b%d:%b" % (tag, len(body), body)


def _joined(tag: bytes, parts: Iterable[object]) -> bytes:
    return _tagged(tag, b"".join(map(_form, parts)))


def _form(key: Any) -> bytes:
    # An enum that is also a string or a number equals its value, so those come first.
    if isinstance(key, str):
        return _tagged(b"s", str.encode(key, errors="surrogatepass"))
    if isinstance(key, bytes):
        return _tagged(b"b", bytes.__bytes__(key))
    if key is None:
        return _tagged(b"N", b"")
    if isinstance(key, numbers.Number):
        return _number(key)
    if isinstance(key, tuple):
        return _joined(b"t", key)
    if isinstance(key, frozenset):
        return _tagged(b"z", b"".join(sorted(map(_form, key))))
    if isinstance(key, datetime.datetime):
        since = key.replace(tzinfo=None) - datetime.datetime.min - (key.utcoffset() or datetime.timedelta())
        nanoseconds = (since // datetime.timedelta(microseconds=1)) * 1000 + getattr(key, "nanosecond", 0)
        return _joined(b"T", (key.utcoffset() is not None, nanoseconds))
    if isinstance(key, datetime.date):
        return _joined(b"d", (key.toordinal(),))
    if isinstance(key, uuid.UUID):
        return _tagged(b"u", key.bytes)
    kind = type(key)
    if isinstance(key, enum.Enum):
        return _joined(
            b"e", (kind.__module__, kind.__qualname__, key.value if isinstance(key, enum.Flag) else key.name)
        )
    if hasattr(kind, "_key") and kind.__module__.startswith("scaler."):
        return _joined(b"h", key._key)
    if dataclasses.is_dataclass(kind) and (made := kind.__dataclass_params__).frozen and made.eq:  # type: ignore[attr-defined]
        compared = [getattr(key, field.name) for field in dataclasses.fields(kind) if field.compare]
        return _joined(b"c", (kind.__module__, kind.__qualname__, *compared))
    raise TypeError(f"a {kind.__qualname__!r} cannot be a Dict's key, or part of one; use {_KINDS}")


def _number(key: Any) -> bytes:
    if key != key:
        raise ValueError("NaN cannot be a Dict's key, since it equals nothing; use None")
    if key.imag:
        return _joined(b"j", (key.real, key.imag))
    if isinstance(key, numbers.Integral):
        return _tagged(b"n", b"%x" % int(key))
    if key.real in (math.inf, -math.inf):
        return _tagged(b"n", b"+inf" if key.real > 0 else b"-inf")
    if isinstance(key, decimal.Decimal) and abs(key.adjusted()) > _DECIMAL_DIGITS:
        raise ValueError(f"a Decimal whose exponent is past {_DECIMAL_DIGITS} cannot be a Dict's key; use its text")
    ratio = fractions.Fraction(*key.real.as_integer_ratio())
    return _tagged(b"n", b"%x" % ratio.numerator + (b"" if ratio.denominator == 1 else b"/%x" % ratio.denominator))
