"""Encodes a value that is not plain, together with the definitions that it needs."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable, Container, Iterator
from typing import TYPE_CHECKING, Any

from scaler import _native
from scaler._errors import ScalerError
from scaler._serialization import frames, value_pickler
from scaler._serialization.definition_pickler import DefinitionPickler
from scaler._serialization.frames import Part
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots, are_classes
from scaler._serialization.value_pickler import ValuePickler

if TYPE_CHECKING:
    from scaler._serializer import Serializer

# Errors that may come up while encoding a value, and are not the value's fault.
PASSED_ON = (ScalerError, MemoryError, OSError)

_KEPT_DEFINITIONS = 256

# By fingerprint, each with the objects whose addresses are in that.
_pickled_classes: dict[bytes, tuple[list[Part], object]] = {}


def dumps(
    value: object, known: Container[type] = (), reduce_stand_in: Callable[[Any], Reduction] | None = None
) -> list[Part]:
    """With all of the definitions that it needs, but for the classes that its reader is `known` to have."""
    pickler = ValuePickler()
    pickler.known, pickler.reduce_stand_in = known, reduce_stand_in
    pickler.dump(value)
    parts = pickler.collector.parts()
    if pickler.roots and (roots := value_pickler.roots_by_value(pickler.roots)):
        return frames.pair(frames.WITH_DEFINITIONS, _dumps_definitions(roots), parts)
    return parts


def serialize(value: object, serializer: Serializer) -> list[Part]:
    return [bytes([frames.SERIALIZED]), memoryview(serializer.serialize(value)).cast("B")]


def _dumps_definitions(roots: Roots) -> list[Part]:
    found = _native.fingerprint(tuple(roots.values())) if are_classes(roots) else None
    if found is not None and found[0] in _pickled_classes:
        return _pickled_classes[found[0]][0]

    pickler = DefinitionPickler()
    pickler.dump(roots)
    pickler.release()
    parts = pickler.collector.parts()
    if found is not None and frames.size_of(parts) < frames.LARGE_BYTES:
        if len(_pickled_classes) >= _KEPT_DEFINITIONS:
            _pickled_classes.clear()
        _pickled_classes[found[0]] = (parts, found[1])
    return parts


@contextlib.contextmanager
def explaining(what: str) -> Iterator[None]:
    """An error in pickling comes out as one that names the culprit."""
    try:
        yield
    except PASSED_ON:
        raise
    except Exception as error:
        raise unpicklable(what, error) from error


def unpicklable(what: str, error: BaseException) -> BaseException:
    """An error that names the culprit, of the type that pickling raised if that was a usual one."""
    kind = type(error) if type(error) in (TypeError, AttributeError) else pickle.PicklingError
    named = kind(f"{what} cannot be pickled: {error}")
    named.__cause__ = error
    return named
