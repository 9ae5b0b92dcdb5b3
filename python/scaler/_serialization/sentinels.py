"""Objects that mean something only by being themselves, such as `UNSET = object()`, and so must not be copied.

One that an importable module holds travels as its name. Any other gets a token, and a process has one object for each.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from scaler._serialization import naming
from scaler._serialization.naming import Name

# The generators behind the functions of `random` and `numpy.random`, and so behind those of `scipy.stats`. A copy
# would replay one stream on every worker.
_GLOBAL_GENERATORS = (Name("random", "_inst"), Name("numpy.random.mtrand", "_rand"))
_FIRST_SWEEP = 1024


class _Tokens:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._objects: dict[bytes, object] = {}
        self._tokens: dict[int, bytes] = {}
        self._next_sweep = _FIRST_SWEEP

    def token_of(self, sentinel: object) -> bytes:
        with self._lock:
            return self._tokens.get(id(sentinel)) or self._add(os.urandom(16), sentinel)

    def object_of(self, token: bytes, make: Callable[[], object]) -> object:
        with self._lock:
            found = self._objects.get(token)
            if found is None:
                self._add(token, found := make())
            return found

    def __contains__(self, sentinel: object) -> bool:
        return id(sentinel) in self._tokens

    def _add(self, token: bytes, sentinel: object) -> bytes:
        if len(self._objects) >= self._next_sweep:
            self._sweep()
        self._objects[token], self._tokens[id(sentinel)] = sentinel, token
        return token

    def _sweep(self) -> None:
        """Forgets those that nothing else refers to. A plain `object` cannot be referred to weakly."""
        self._objects[b""] = object()
        unused = sys.getrefcount(self._objects[b""])
        for token in [token for token in self._objects if sys.getrefcount(self._objects[token]) == unused]:
            self._tokens.pop(id(self._objects.pop(token)), None)
        self._next_sweep = 2 * len(self._objects) + _FIRST_SWEEP


class _ModuleSentinels:
    """The names of the plain `object`s that importable modules hold."""

    def __init__(self) -> None:
        self._names: dict[int, Name] = {}
        self._read: dict[str, object] = {}

    def name_of(self, sentinel: object) -> Name | None:
        name = self._names.get(id(sentinel))
        if not _holds(name, sentinel):
            self._read_new_modules()
            name = self._names.get(id(sentinel))
        return name if _holds(name, sentinel) else None

    def _read_new_modules(self) -> None:
        # `sys.modules` has each module after those that it imported, so a sentinel's first name is its original one.
        for module, found in list(sys.modules.items()):
            variables = naming.variables_of(found)
            spec = variables.get("__spec__")
            if self._read.get(module) is spec or not naming.is_imported_by_name(module):
                continue
            self._read[module] = spec
            for name, value in list(variables.items()):
                if type(value) is object and not _holds(self._names.get(id(value)), value):
                    self._names[id(value)] = Name(module, name)


tokens = _Tokens()
_module_sentinels = _ModuleSentinels()


def _holds(name: Name | None, value: object) -> bool:
    return name is not None and naming.variables_of(sys.modules.get(name.module)).get(name.path) is value


def may_have_sentinels(kind: type) -> bool:
    """Whether its instances are told apart by identity alone, and it gives them nothing to do."""
    if kind is object:
        return True
    if kind.__bases__ != (object,) or ("__dict__" not in vars(kind) and vars(kind).get("__slots__") != ()):
        return False
    special = {"__call__", "__eq__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "__init__"}
    return all(name.startswith(("__", "_abc_")) and name not in special for name in vars(kind))


def is_sentinel(value: object) -> bool:
    """An instance of a class counts only if it has no attributes, and is a constant beside that class."""
    kind = type(value)
    if kind is object:
        return True
    if naming.variables_of(value) or not may_have_sentinels(kind):
        return False
    if value in tokens:
        return True
    name = naming.name_in(kind.__module__, value)
    return name is not None and (name.path.isupper() or name.path.startswith("_") or kind.__name__.startswith("_"))


def importable_name(sentinel: object) -> Name | None:
    kind = type(sentinel)
    if kind is object:
        return None if sentinel in tokens else _module_sentinels.name_of(sentinel)
    return naming.name_in(kind.__module__, sentinel) if naming.is_named(kind) else None


def global_generator_name(generator: Any) -> Name | None:
    return next((name for name in _GLOBAL_GENERATORS if _holds(name, generator)), None)
