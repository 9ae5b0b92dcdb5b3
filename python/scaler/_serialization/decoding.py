"""Decodes the values that are not plain."""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from scaler import _classes, _native
from scaler._serialization import frames
from scaler._serialization.rebuild import loading
from scaler._serialization.scope import Scope, are_classes

if TYPE_CHECKING:
    from scaler._serializer import Serializer

_KEPT_DEFINITIONS = 256

# By digest. Only those without functions, which may have a state.
_loaded_classes: dict[bytes, Scope] = {}
_NO_SCOPE = Scope()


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
    if are_classes(scope.roots):
        if len(_loaded_classes) >= _KEPT_DEFINITIONS:
            _loaded_classes.clear()
        _loaded_classes[digest] = scope
    return scope


def forget_definitions() -> None:
    """For when a worker turns to another client, or to other modules."""
    _loaded_classes.clear()
