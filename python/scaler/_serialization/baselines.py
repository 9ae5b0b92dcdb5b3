"""What a local module held when it had just been imported, and so what a worker's own import will give it.

A *holder* is a module, or a class, a function or a descriptor in one. Its *entries* are what can be assigned there. A
*path* is the keys that lead from a module to one entry.
"""

from __future__ import annotations

import enum
import functools
import types
from collections.abc import Iterator
from typing import Any

from scaler._serialization import anatomy, naming
from scaler._serialization.scope import delete_class_attribute, set_class_attribute
from scaler._serialization.snapshots import ABSENT, Probes, Snapshot, items_of

# The name of a variable or an attribute, a position in a closure, or a dict's key.
Key = Any
Path = tuple[Key, ...]

FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__")
_WRAPPER_PARTS: dict[type, tuple[str, ...]] = {
    classmethod: ("__func__",),
    staticmethod: ("__func__",),
    property: ("fget", "fset", "fdel"),
    functools.cached_property: ("func",),
    anatomy.CACHED_FUNCTION: ("__wrapped__",),
}


def entries_of(holder: Any) -> dict[Key, Any]:
    kind = type(holder)
    if kind in _WRAPPER_PARTS:
        return {name: getattr(holder, name) for name in _WRAPPER_PARTS[kind]}
    if kind is types.FunctionType:
        return _entries_of_function(holder)
    if (items := items_of(holder)) is not None:
        return items
    variables = vars(holder) if isinstance(holder, type) else naming.variables_of(holder)
    return {name: value for name, value in list(variables.items()) if is_entry(holder, name, value)}


def is_entry(holder: Any, name: object, value: object) -> bool:
    """False for what Python and libraries keep there for themselves."""
    if not isinstance(name, str) or not name.isidentifier():
        return False
    if name.startswith("_abc_") or (
        name[0] == name[-1] == "_" and (name[:2] == "__" or isinstance(holder, enum.EnumType))
    ):
        return not name.startswith("__annotate") and (
            type(value) is types.FunctionType or type(value) in _WRAPPER_PARTS
        )
    return True


def _entries_of_function(function: types.FunctionType) -> dict[Key, Any]:
    if anatomy.is_dispatcher(function):
        return {name: vars(function)[name] for name in ("registry", "__wrapped__")}

    entries: dict[Key, Any] = dict(vars(function).items())
    for index, cell in enumerate(function.__closure__ or ()):
        entries.update((index, value) for value in anatomy.content_of(cell))
    if naming.is_installed(function.__code__.co_filename):
        # The caches and counters of a library's decorator are its own affair.
        return {key: value for key, value in entries.items() if type(value) is types.FunctionType}
    return entries | {name: getattr(function, name) for name in FUNCTION_PARTS}


def assign(holder: Any, key: Key, value: Any) -> None:
    if (items := items_of(holder)) is not None:
        items.pop(key, None) if value is ABSENT else items.update({key: value})
        return
    if isinstance(key, int):
        holder, key = holder.__closure__[key], "cell_contents"

    if isinstance(holder, type):
        delete_class_attribute(holder, key) if value is ABSENT else set_class_attribute(holder, key, value)
    elif key == "registry" and type(holder) is types.FunctionType and anatomy.is_dispatcher(holder):
        for kind, implementation in value.items():
            holder.register(kind, implementation)  # type: ignore[attr-defined]
    elif value is not ABSENT:
        setattr(holder, key, value)
    elif hasattr(holder, key):
        delattr(holder, key)


def add_probes(probes: Probes, holder: Any) -> None:
    """For the assigning of any of its entries."""
    if type(holder) in _WRAPPER_PARTS:
        return
    variables = vars(holder)
    probes.lengths.append(variables)
    probes.items += [(variables, key) for key in entries_of(holder) if key in variables]
    if type(holder) is types.FunctionType:
        probes.attributes += [(holder, name) for name in FUNCTION_PARTS]
        probes.attributes += [(cell, "cell_contents") for cell in holder.__closure__ or ()]


class Entry:
    __slots__ = ("holder", "is_doubted", "snapshot", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        # If the value is a holder itself, and this is the first entry that has it.
        self.holder: Holder | None = None
        self.snapshot: Snapshot | None = None
        # Whether importing the module's source is known to give another value.
        self.is_doubted = False

    def is_unchanged(self, value: object) -> bool:
        return value is self.value and not self.is_doubted and (self.snapshot is None or self.snapshot.is_unchanged())


class Holder:
    def __init__(self, target: object, path: Path) -> None:
        self.target = target
        self.path = path
        self.entries: dict[Key, Entry] = {}


class Baseline:
    def __init__(self, module: types.ModuleType) -> None:
        self._name = module.__name__
        # By the address of the target.
        self.holders: dict[int, Holder] = {}
        self.top = self._hold(module, ())

    def _hold(self, target: object, path: Path) -> Holder:
        holder = self.holders[id(target)] = Holder(target, path)
        for key, value in entries_of(target).items():
            entry = holder.entries[key] = Entry(value)
            if id(value) not in self.holders and self._is_own(value):
                entry.holder = self._hold(value, (*path, key))
            else:
                entry.snapshot = Snapshot.of(value)
        return holder

    def _is_own(self, value: Any) -> bool:
        if issubclass(type(value), type):
            return bool(value.__module__ == self._name)
        if type(value) is not types.FunctionType and type(value) not in _WRAPPER_PARTS:
            return False
        return getattr(value, "__module__", None) == self._name or not naming.is_found_by_name(value)

    def entries(self) -> Iterator[tuple[Holder, Key, Entry]]:
        for holder in list(self.holders.values()):
            for key, entry in holder.entries.items():
                yield holder, key, entry

    def doubt(self, entry: Entry) -> None:
        entry.is_doubted = True
        if entry.holder is not None:
            self.holders.pop(id(entry.value), None)

    def is_certainly_unchanged(self) -> bool:
        for holder in self.holders.values():
            if type(holder.target) is anatomy.CACHED_FUNCTION and holder.target.cache_info().currsize:
                return False
            current = entries_of(holder.target)
            for key in current.keys() | holder.entries.keys():
                entry, value = holder.entries.get(key), current.get(key, ABSENT)
                if entry is None and is_submodule(holder, key, value):
                    continue
                if (
                    entry is None
                    or not entry.is_unchanged(value)
                    or (entry.snapshot and not entry.snapshot.is_complete)
                ):
                    return False
        return True


def is_submodule(holder: Holder, key: Key, value: object) -> bool:
    """Whether an import put it there."""
    expected = f"{naming.variables_of(holder.target).get('__name__')}.{key}"
    return not holder.path and naming.variables_of(value).get("__name__") == expected
