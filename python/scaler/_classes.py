"""Classes that travel by value, such as a script's: pickled once for each state, and loaded once for each pickle.

Such a class is one object in each process, and cloudpickle overwrites its attributes whenever a copy arrives.
"""

from __future__ import annotations

import contextlib
import enum
import io
import pickle
import re
from collections.abc import Callable
from typing import Any

from scaler import _native

_KEPT = 256
_ABSENT = object()
_SETS_CLASS_STATE = re.compile(b"_class_setstate")

# False in a worker, where an argument's class must be as its client had it.
keeps_own = True

# By fingerprint, each with the objects whose addresses are in that.
_pickles: dict[bytes, tuple[bytes, object]] = {}
# By pickle, each with the attributes that it brought.
_loaded: dict[bytes, tuple[type, dict[str, object]]] = {}


def reduce(kind: type, dumps: Callable[[type], bytes]) -> tuple[object, ...] | None:
    """A reduction that reuses the class's last pickle. None if it could have changed unseen."""
    found = _native.fingerprint(kind)
    if found is None:
        return None
    key, anchors = found
    known = _pickles.get(key)
    if known is None:
        if len(_pickles) >= _KEPT:
            _pickles.clear()
        known = _pickles[key] = (dumps(kind), anchors)
    return load, (known[0],)


def load(data: bytes) -> type:
    known = _loaded.get(data)
    if known is None:
        if len(_loaded) >= _KEPT:
            _loaded.clear()
        kind: type = unpickle(memoryview(data), [])
        _loaded[data] = (kind, dict(vars(kind)))
        return kind
    if not keeps_own:
        restore(*known)
    return known[0]


def forget_loaded() -> None:
    """For when the modules that they were loaded with have been replaced."""
    _loaded.clear()


def restore(kind: type, attributes: dict[str, object]) -> None:
    current = vars(kind)
    changed = [name for name, value in attributes.items() if current.get(name, _ABSENT) is not value]
    for name in (*changed, *(current.keys() - attributes.keys() - {"__slotnames__"})):
        with contextlib.suppress(AttributeError, TypeError):
            if name in attributes:
                type.__setattr__(kind, name, attributes[name])
            else:
                type.__delattr__(kind, name)


def unpickle(stream: memoryview, buffers: list[memoryview]) -> Any:
    if keeps_own and _SETS_CLASS_STATE.search(stream):
        return _Keeper(io.BytesIO(stream), buffers=buffers).load()
    return pickle.loads(stream, buffers=buffers)


class _Keeper(pickle.Unpickler):
    """Leaves a class as it is when a worker's copy of it comes back with a result."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name == "_class_setstate"):
            return found

        def fill_if_new(kind: type, state: Any) -> object:
            # A class that is new here has only the few attributes that every class has.
            is_new = all(name.startswith("_") and not callable(value) for name, value in vars(kind).items())
            return found(kind, state) if is_new or isinstance(kind, enum.EnumType) else kind

        return fill_if_new
