"""Encodes and decodes the values that are not plain."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING, Any

from scaler import _classes, _native
from scaler._errors import ScalerError
from scaler._serialization import frames, value_pickler
from scaler._serialization.definition_pickler import DefinitionPickler
from scaler._serialization.frames import Part
from scaler._serialization.rebuild import loading
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots, Scope
from scaler._serialization.value_pickler import ValuePickler

if TYPE_CHECKING:
    from scaler._serializer import Serializer

# Errors that may come up while encoding a value, and are not the value's fault.
PASSED_ON = (ScalerError, MemoryError, OSError)

_KEPT_DEFINITIONS = 256

# By fingerprint, each with the objects whose addresses are in that.
_pickled_classes: dict[bytes, tuple[list[Part], object]] = {}
# By digest. Only those without functions, which may have a state.
_loaded_classes: dict[bytes, Scope] = {}
_NO_SCOPE = Scope()


def dumps(
    value: object, known: Container[type] = (), reduce_stand_in: Callable[[Any], Reduction] | None = None
) -> list[Part]:
    """With all of the definitions that it needs, but for the classes that its reader is `known` to have."""
    pickler = ValuePickler()
    pickler.known, pickler.reduce_stand_in = known, reduce_stand_in
    pickler.dump(value)
    parts = pickler.collector.parts()
    if pickler.roots:
        roots = {key: root for key, root in pickler.roots.items() if value_pickler.travels_by_value(key)}
        if roots:
            return frames.pair(frames.WITH_DEFINITIONS, _dumps_definitions(roots), parts)
    return parts


def serialize(value: object, serializer: Serializer) -> list[Part]:
    return [bytes([frames.SERIALIZED]), memoryview(serializer.serialize(value)).cast("B")]


def _dumps_definitions(roots: Roots) -> list[Part]:
    found = _native.fingerprint(tuple(roots.values())) if _are_classes(roots) else None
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


def loads(
    data: Any, scope: Scope | None = None, inputs: Sequence[object] = (), serializer: Serializer | None = None
) -> Any:
    """`scope` has the roots that the value names, and `inputs` the values of the references and futures inside it."""
    view = memoryview(data)
    tag = view[0]
    if tag == frames.SERIALIZED:
        if serializer is None:
            raise ValueError("the value was sent by a client with a custom serializer; use the same one for the task")
        return serializer.deserialize(bytes(view[1:]))
    if tag == frames.WITH_DEFINITIONS:
        definitions, view = frames.unpair(view)
        scope = _load_definitions(definitions)

    outer = loading.scope, loading.inputs
    loading.scope, loading.inputs = scope or _NO_SCOPE, inputs
    try:
        stream, buffers = (view, None) if view[0] == frames.PICKLE else frames.read(view)
        if tag == frames.ALIASED:
            return _AliasUnpickler(io.BytesIO(stream), buffers=buffers).load()
        return pickle.loads(stream, buffers=buffers)
    finally:
        loading.scope, loading.inputs = outer


def loads_any(data: Any, scope: Scope | None = None) -> Any:
    """As `loads`, for a value that may be plain."""
    view = memoryview(data)
    return _native.decode_plain(bytes(view)) if _native.is_plain(bytes(view[:1])) else loads(view, scope)


def loads_stored(data: Any) -> Any:
    """A value from the cluster's state, which any release may have put there."""
    # Arrays come back writable, so their bytes are copied to where they can be.
    view = memoryview(bytearray(data))
    if view[0] in (frames.PICKLE, frames.BUFFERS) and _classes.defines_classes(view):
        return _classes.unpickle(*frames.read(view))
    return loads_any(view)


class _AliasUnpickler(pickle.Unpickler):
    def persistent_load(self, index: int) -> object:
        return loading.scope.shared[index]


def _load_definitions(view: memoryview) -> Scope:
    digest = _native.digest(view)
    scope = _loaded_classes.get(digest)
    if scope is not None:
        scope.enter()
        return scope

    scope = Scope.for_value()
    # A copy, since arrays would otherwise keep the whole of the value's memory for as long as the classes live.
    scope.roots = loads(bytearray(view), scope)
    if _are_classes(scope.roots):
        if len(_loaded_classes) >= _KEPT_DEFINITIONS:
            _loaded_classes.clear()
        _loaded_classes[digest] = scope
    return scope


def forget_definitions() -> None:
    """For when a worker turns to another client, or to other modules."""
    _loaded_classes.clear()


def _are_classes(roots: Roots) -> bool:
    return all(isinstance(root, type) for root in roots.values())


def unpicklable(what: str, error: BaseException) -> BaseException:
    """An error that names the culprit, of the type that pickling raised if that was a usual one."""
    kind = type(error) if type(error) in (TypeError, AttributeError, RecursionError) else pickle.PicklingError
    named = kind(f"{what} cannot be pickled: {error}")
    named.__cause__ = error
    return named
