"""The definitions that one pickle brought into this process.

A class that travels by value is one object in each process, so that instances from different pickles have the same
class. Each scope has its own attributes for that class, with methods that read the scope's own globals, and puts
them in place when it is entered.
"""

from __future__ import annotations

import contextlib
import sys
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

_ABSENT = object()
# What Python itself keeps in a class's dictionary.
INTRINSIC_ATTRIBUTES = frozenset({"__dict__", "__weakref__", "__slotnames__", "_abc_impl"})

# In a scope's copy of a module, the key that the copy has there.
COPY_KEY = "__scaler_copy__"

# The definitions that a value names and does not hold, by key.
Roots = dict[Hashable, Any]


class _Script(types.ModuleType):
    """Stands in for `__main__`, so that libraries find the script's classes where they expect them."""

    @property
    def __file__(self) -> str:  # type: ignore[override]
        raise AttributeError("__file__")  # With one, `multiprocessing` would run the script in each new process.


# For each class that was loaded here, the scope whose attributes it has now.
_holders: weakref.WeakKeyDictionary[type, weakref.ref[Scope]] = weakref.WeakKeyDictionary()
_permanent: set[type] = set()


class Scope:
    # In a worker, that of the latest task.
    entered: Scope | None = None

    def __init__(self, may_replace: Callable[[type], bool] = lambda _: False) -> None:
        self._may_replace = may_replace
        # Whether its copy of the script becomes `__main__` at once, for libraries that look there as it loads.
        self.is_script = False
        self.roots: Roots = {}
        # What the function captured, for arguments that name some of it by position.
        self.shared: list[object] = []
        # Each holds the globals that came with the functions of one module. The script's key is `__main__`.
        self.modules: dict[str, types.ModuleType] = {}
        # The classes that it defines, each with its attributes as they were when another scope took it over.
        self.classes: dict[type, _Attributes | None] = {}

    @classmethod
    def of_roots(cls, roots: Roots) -> Scope:
        """For loading a value in the process that pickled it."""
        scope = cls()
        scope.roots = roots
        return scope

    @classmethod
    def for_task(cls) -> Scope:
        return cls(lambda kind: kind not in _permanent)

    @classmethod
    def for_value(cls) -> Scope:
        """A value never changes the classes of a client, nor those of the task that reads it."""
        return cls(_is_left_over)

    def module(self, key: str, fixed: dict[str, object]) -> types.ModuleType:
        if key not in self.modules:
            self.modules[key] = (_Script if key == "__main__" else types.ModuleType)(key)
            vars(self.modules[key]).update(fixed | {COPY_KEY: key}, __builtins__=__builtins__)
            if key == "__main__" and self.is_script:
                sys.modules[key] = self.modules[key]
        return self.modules[key]

    def make_permanent(self) -> None:
        """Its classes are never given other attributes, as a container's own are not by those of a call."""
        _permanent.update(self.classes)

    def claim(self, kind: type, is_new: bool) -> bool:
        """Whether this scope defines the class's attributes."""
        if kind not in self.classes and (is_new or self._may_replace(kind)):
            self._take_over(kind)
        return kind in self.classes

    def enter(self) -> None:
        """Gives its classes their attributes."""
        for kind, attributes in self.classes.items():
            if attributes is not None and self._may_replace(kind):
                self._take_over(kind)
                attributes.restore()

    def _take_over(self, kind: type) -> None:
        holder = _holder_of(kind)
        if holder is not None and holder is not self:
            holder.classes[kind] = _Attributes(kind)
        _holders[kind] = weakref.ref(self)
        self.classes[kind] = None


def _holder_of(kind: type) -> Scope | None:
    holder = _holders.get(kind)
    return None if holder is None else holder()


def _is_left_over(kind: type) -> bool:
    """Whether it is in this worker only because of an earlier task."""
    entered = Scope.entered
    return entered is not None and kind in _holders and kind not in entered.classes and kind not in _permanent


class _Attributes:
    """Those of a class, and of its members if it is an enum."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self._own = dict(vars(kind))
        self._members = [(member, dict(vars(member))) for member in self._own.get("_member_map_", {}).values()]

    def restore(self) -> None:
        current = vars(self._kind)
        for name in current.keys() - self._own.keys() - INTRINSIC_ATTRIBUTES:
            delete_class_attribute(self._kind, name)
        for name, value in self._own.items():
            if current.get(name, _ABSENT) is not value:
                set_class_attribute(self._kind, name, value)

        for member, attributes in self._members:
            vars(member).clear()
            vars(member).update(attributes)


def set_class_attribute(kind: type, name: str, value: object) -> None:
    """Past any `__setattr__` of its metaclass, whose work the program has done already."""
    try:
        type.__setattr__(kind, name, value)
    except TypeError:  # A metaclass in native code cannot be passed.
        setattr(kind, name, value)


def delete_class_attribute(kind: type, name: str) -> None:
    with contextlib.suppress(AttributeError, TypeError):
        type.__delattr__(kind, name)


def are_classes(roots: Roots) -> bool:
    return all(isinstance(root, type) for root in roots.values())
