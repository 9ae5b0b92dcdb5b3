"""Looks into a value, to find what has to be watched for changes and which code it holds."""

from __future__ import annotations

import collections
import enum
import functools
import operator
import types
from collections.abc import Callable, Iterable
from typing import Any

from scaler import _native
from scaler._serialization import anatomy, naming

# Past these, changes inside a value go unseen.
_WATCHED_ITEMS = 20_000
_WATCHED_BYTES = 256 << 10
# Past this many, a value counts as changed throughout.
_CHANGED_ITEMS = 1000

SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, range, types.CodeType})
_OPEN_MODULES = frozenset({"argparse", "collections", "configparser", "types"})
# The standard library's other objects are not looked into. Those of these modules have no state that matters.
_HARMLESS_MODULES = frozenset(
    {
        *("__future__", "_abc", "_collections", "_thread", "builtins", "dataclasses", "datetime", "decimal", "enum"),
        *("fractions", "logging", "operator", "pathlib", "re", "typing", "uuid", "zoneinfo"),
    }
)


class ABSENT:
    """Stands for the value of an entry that has none."""


def items_of(value: object) -> dict[Any, Any] | None:
    """A dict itself, or the attributes of an instance that has nothing else."""
    kind = type(value)
    if type(value) is dict:
        return value
    if kind is types.SimpleNamespace:
        return vars(value)
    bases = kind.__mro__[:-1]
    if not bases or any(naming.is_native(base) or vars(base).get("__slots__") for base in bases):
        return None
    is_open = kind.__module__ in ("__main__", "argparse") or naming.is_local(kind.__module__)
    return naming.variables_of(value) if is_open and kind.__dictoffset__ else None


class Probes:
    """What a native `Watch` is to look at."""

    def __init__(self) -> None:
        self.items: list[tuple[Any, object]] = []
        self.attributes: list[tuple[object, str]] = []
        # Lists, dicts, sets and buffers.
        self.contents: list[object] = []
        self.lengths: list[object] = []
        # Each is called, and its result is compared by equality.
        self.calls: list[Callable[[], object]] = []
        # What `os.environ` keeps its variables in.
        self.variables: object | None = None
        self.has_directory = False

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def extend(self, other: Probes) -> None:
        self.items += other.items
        self.attributes += other.attributes
        self.contents += other.contents
        self.lengths += other.lengths

    def watch(self) -> _native.Watch:
        return _native.Watch(
            items=self.items,
            attributes=self.attributes,
            contents=self.contents,
            lengths=self.lengths,
            calls=self.calls,
            variables=self.variables,
            directory=self.has_directory,
        )


class Snapshot:
    """It stops at modules, classes and importable functions, which it only lists."""

    def __init__(self, value: object) -> None:
        self.probes = Probes()
        self.mentions: list[object] = []
        # False if the value could change unseen.
        self.is_complete = True

        self._room = _WATCHED_ITEMS
        seen: set[int] = set()
        pending = [value]
        while pending:
            found = pending.pop()
            if type(found) not in SCALARS and id(found) not in seen:
                seen.add(id(found))
                pending += self._look_into(found)

        # A dict, or an instance's attributes, can tell which of its items have changed.
        self._holder = items_of(value) if self._room >= 0 else None
        self._items = dict(self._holder or {})
        inner = Probes()
        inner.extend(self.probes)
        inner.contents = [held for held in inner.contents if held is not self._holder]
        self._inner = inner.watch() if inner else None

    @staticmethod
    def of(value: object) -> Snapshot | None:
        """None for a value that holds nothing."""
        return None if type(value) in SCALARS else Snapshot(value)

    def is_unchanged(self) -> bool:
        now = self._holder or {}
        if len(now) != len(self._items) or not all(map(operator.is_, (*now, *now.values()), self._flat_items())):
            return False
        return self._inner is None or self._inner.is_unchanged()

    def changed_items(self) -> dict[object, object] | None:
        """Those that may differ now, with `ABSENT` for any that have gone. None if that does not say all."""
        now, before = self._holder, self._items
        if now is None or [key for key in now if key in before] != [key for key in before if key in now]:
            return None

        is_same_inside = self._inner is None or self._inner.is_unchanged()
        changed: dict[object, object] = {key: ABSENT for key in before if key not in now}
        for key, value in list(now.items()):
            if before.get(key, ABSENT) is not value or not (is_same_inside or type(value) in SCALARS):
                changed[key] = value
        return changed if len(changed) <= _CHANGED_ITEMS else None

    def _flat_items(self) -> tuple[object, ...]:
        return (*self._items, *self._items.values())

    def _look_into(self, value: Any) -> Iterable[object]:
        kind = type(value)
        if issubclass(kind, type | types.ModuleType):
            self.mentions.append(value)
            return ()
        if kind is types.FunctionType:
            self.mentions.append(value)
            return () if naming.is_named(value) else self._parts_of_function(value)
        if kind is types.MethodType:
            return value.__func__, value.__self__
        if kind is types.BuiltinFunctionType:
            return (value.__self__,)
        if kind is functools.partial:
            return value.func, value.args, value.keywords
        if kind is staticmethod or kind is classmethod:
            return (value.__func__,)
        if kind is property:
            return value.fget, value.fset, value.fdel
        return (*self._contents(value), *self._attributes(value))

    def _parts_of_function(self, function: types.FunctionType) -> list[object]:
        cells = function.__closure__ or ()
        held = [value for cell in cells for value in anatomy.content_of(cell)]
        if naming.is_installed(function.__code__.co_filename):
            return [value for value in held if type(value) is types.FunctionType]

        self.probes.attributes += [(function, "__code__"), *((cell, "cell_contents") for cell in cells)]
        return [function.__defaults__, function.__kwdefaults__, *held]

    def _contents(self, value: Any) -> Iterable[object]:
        kind = type(value)
        base: Any = next((base for base in _CONTAINERS if issubclass(kind, base)), None)
        if base is None:
            return ()

        is_mutable = base is not tuple and base is not frozenset
        self._room -= base.__len__(value)
        if self._room < 0:
            self.probes.lengths += [value] if is_mutable else []
            self.is_complete = False
            return ()
        self.probes.contents += [value] if is_mutable else []
        return [*base.keys(value), *base.values(value)] if hasattr(base, "keys") else list(base.__iter__(value))

    def _attributes(self, value: Any) -> Iterable[object]:
        kind = type(value)
        if kind in _CONTAINERS:
            return ()

        package = str(kind.__module__).partition(".")[0]
        if kind is bytearray or (package, kind.__name__) in (("numpy", "ndarray"), ("array", "array")):
            self._watch_buffer(value)
            return ()
        if package == "scaler" or (naming.is_standard(package) and package not in _OPEN_MODULES):
            self.is_complete &= package in _HARMLESS_MODULES and not hasattr(kind, "__next__")
            return [found for name, found in naming.variables_of(value).items() if name == "__wrapped__"]

        self.mentions.append(kind)
        if isinstance(kind, enum.EnumType) and not naming.is_local(kind.__module__):
            return ()
        self.is_complete &= package in _OPEN_MODULES or naming.is_local(kind.__module__) or package == "__main__"
        return (naming.variables_of(value) if kind.__dictoffset__ else None, *self._slots(value))

    def _slots(self, value: object) -> list[object]:
        found = []
        for base in type(value).__mro__:
            for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
                if type(slot) is types.MemberDescriptorType:
                    try:
                        found.append(slot.__get__(value))
                    except AttributeError:
                        continue
                    self.probes.attributes.append((value, name))
        return found

    def _watch_buffer(self, value: Any) -> None:
        try:
            with memoryview(value) as view:
                is_watched = view.nbytes <= _WATCHED_BYTES and "O" not in view.format
        except (ValueError, TypeError):
            is_watched = False
        if is_watched:
            self.probes.contents.append(value)
        self.is_complete &= is_watched


_CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque, types.MappingProxyType)
