"""Pickles a value. It names the classes and functions of the script that it meets, and lists them as its roots."""

from __future__ import annotations

import copyreg
import enum
import gc
import os
import pickle
import sys
import types
import weakref
from collections.abc import Callable, Container, Hashable
from typing import Any

from scaler._serialization import anatomy, bytecode, frames, naming, rebuild, reducers, sentinels, skeletons
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots
from scaler._serialization.stand_ins import StandIn

_KEPT_TYPES = 4096
# With the process's id, it keeps apart the keys of different processes.
_MACHINE = os.urandom(8)


class ValuePickler(pickle.Pickler):
    # Returns the reduction of a stand-in. With none, a stand-in pickles itself.
    reduce_stand_in: Callable[[Any], Reduction] | None = None
    # Returns the reduction of a NumPy array, or None to leave it to the usual way.
    reduce_array: Callable[[Any], Reduction] | None = None
    # The classes that the reader is sure to have.
    known: Container[type] = ()
    # Whether the value has a function that assigns to a variable of its closure.
    assigns_cells = False

    def __init__(self, collector: frames.Collector | None = None) -> None:
        self.collector = collector or frames.Collector()
        self.roots: Roots = {}
        super().__init__(self.collector, 5, buffer_callback=self.collector.keeps_in_band)

    def reset(self) -> None:
        """Makes it ready for another value."""
        self.clear_memo()
        self.collector.stream, self.collector.buffers, self.roots, self.assigns_cells = [], [], {}, False

    def reducer_override(self, value: Any) -> Reduction:
        try:
            reduce = _reducers[type(value)]
        except KeyError:
            reduce = _choose_reducer(type(value))
        return NotImplemented if reduce is None or id(value) in _installed else reduce(self, value)

    # Whatever has a name.

    def _class(self, kind: type) -> Reduction:
        if origin := anatomy.generic_origin(kind):
            return reducers.subscripted(*origin)
        if naming.is_named(kind):
            return self._by_name(kind)
        if naming.is_native(kind):
            name = naming.builtin_type_name(kind)
            return (rebuild.named, ("types", name)) if name else NotImplemented
        return self.class_by_value(kind)

    def _function(self, function: types.FunctionType) -> Reduction:
        return self._by_name(function) if naming.is_named(function) else self.function_by_value(function)

    def _callable(self, value: Any) -> Reduction:
        if naming.is_decorated_function(value):
            if naming.is_local(value.__module__):
                self.note_local(value)
                return rebuild.named, (value.__module__, value.__qualname__)
            if not naming.is_imported_by_name(value.__module__):
                return self.decorated_function_by_value(value)
        if type(value) is anatomy.CACHED_FUNCTION and not naming.is_named(value):
            return reducers.cached_function(value)
        return NotImplemented

    def _module(self, module: types.ModuleType) -> Reduction:
        name = naming.variables_of(module).get("__name__")
        if not naming.is_imported_by_name(name):
            return self.module_by_value(module)
        if sys.modules[str(name)] is not module and naming.is_local_spec(naming.variables_of(module).get("__spec__")):
            return self.module_by_value(module)  # The program has imported another in its place.
        if naming.is_local(name):
            self.note_local(module)
        return rebuild.module, (name,)

    def _by_name(self, definition: Any) -> Reduction:
        if naming.is_local(definition.__module__):
            self.note_local(definition)
        else:
            _remember(_installed, id(definition), definition)
        return NotImplemented

    def note_local(self, definition: object) -> None:
        """It travels as its name, but the settings that it reads have to travel with the task."""
        self.roots[id(definition)] = definition

    def _sentinel(self, value: object) -> Reduction:
        if not sentinels.is_sentinel(value):
            return NotImplemented
        if name := sentinels.importable_name(value):
            return rebuild.named, tuple(name)
        return rebuild.sentinel, (sentinels.tokens.token_of(value), type(value))

    def _stand_in(self, value: StandIn) -> Reduction:
        return NotImplemented if self.reduce_stand_in is None else self.reduce_stand_in(value)

    def written(self) -> list[object]:
        """The objects that it has written, other than numbers."""
        if not _SHOWS_MEMO:
            return [value for _, value in self.memo.copy().values()]
        # Copying the memo would take longer than pickling did.
        own = {id(vars(self)), *map(id, vars(self).values())}
        return [value for value in gc.get_referents(self) if type(value) is not str and id(value) not in own]

    def _array(self, array: Any) -> Reduction:
        if self.reduce_array is not None and (found := self.reduce_array(array)) is not None:
            return found
        # Pickle would keep a read-only array so, and a task may write into its own.
        if array.flags.writeable or type(array).__name__ != "ndarray":
            return NotImplemented
        return array.copy("K").__reduce_ex__(5)

    def _with_own_constructor(self, value: Any) -> Reduction:
        """Pickle would call `__new__`, which may count its calls, or return an instance that the program has."""
        reduction = value.__reduce_ex__(5)
        native: Any = next(base for base in type(value).__mro__ if naming.is_native(base))
        if reduction[0].__name__ not in ("__newobj__", "__newobj_ex__") or not self.skips_constructor(value, reduction):
            return reduction
        content = native.__getnewargs__(value) if hasattr(native, "__getnewargs__") else ()
        return rebuild.blank, (type(value), native, content), *reduction[2:]

    def skips_constructor(self, value: object, reduction: tuple[Any, ...]) -> bool:
        """False for an instance with no state that its class keeps, since `__new__` then gives that very one."""
        if any(part is not None for part in reduction[2:]):
            return True
        attributes = [found for base in type(value).__mro__ for found in vars(base).values()]
        attributes += [item for found in attributes if type(found) is dict for item in found.values()]
        return not any(found is value for found in attributes)

    def _with_fallback_attributes(self, value: Any) -> Reduction:
        """Pickle would ask the empty instance for `__setstate__`, and its `__getattr__` would then never end."""
        reduction = value.__reduce_ex__(5)
        return (*reduction, *[None] * (5 - len(reduction)), rebuild.set_state)

    def _with_adopted_attributes(self, value: Any) -> Reduction:
        """Its `__dict__` may be itself, or a dict that others share. Pickle would give it a copy of that."""
        if (as_function := self._callable(value)) is not NotImplemented:
            return as_function

        reduction = self._with_own_constructor(value) if _has_own_constructor(type(value)) else value.__reduce_ex__(5)
        make, arguments, state, items, entries = (*reduction, None, None, None)[:5]
        slots = state[1] if type(state) is tuple else {}
        attributes = object.__getattribute__(value, "__dict__")
        return make, arguments, (attributes, slots), items, entries, rebuild.adopt_attributes

    def _enum_member(self, member: Any) -> Reduction:
        if id(type(member)) in _installed or naming.is_named(type(member)):
            return NotImplemented
        return self.member_by_value(member) if anatomy.is_member(member) else (type(member), (member._value_,))

    # What travels by value. Here it becomes a root, and a `DefinitionPickler` writes it out.

    def class_by_value(self, kind: type) -> Reduction:
        identity = skeletons.identity_of(kind)
        if kind not in self.known:
            self.roots[identity] = kind
        return rebuild.known_class, (identity, kind.__qualname__)

    def member_by_value(self, member: Any) -> Reduction:
        return rebuild.member_named, (type(member), member._name_)

    def decorated_function_by_value(self, function: Any) -> Reduction:
        return self._as_root(function)

    def module_by_value(self, module: types.ModuleType) -> Reduction:
        return self._as_root(module)

    def function_by_value(self, function: types.FunctionType) -> Reduction:
        if naming.is_found_by_name(function):
            return self._as_root(function)
        if anatomy.is_dispatcher(function):
            return reducers.dispatcher(function)

        # A lambda's or an inner function's closure is part of the value. Only its code and its globals are a root.
        key = _model_key(function)
        self.roots[key] = model_of(function)
        self.assigns_cells |= bool(bytecode.uses(function.__code__).assigned_cells)
        attributes = anatomy.function_attributes(function)
        return rebuild.function_like, (key, function.__closure__), attributes, None, None, rebuild.set_attributes

    def cell(self, cell: types.CellType) -> Reduction:
        state = dict(zip(["cell_contents"], anatomy.content_of(cell), strict=False))
        return rebuild.cell, (), state, None, None, rebuild.set_attributes

    def _as_root(self, definition: object) -> Reduction:
        key = _key(id(definition))
        self.roots[key] = definition
        return rebuild.root, (key,)


def _shows_memo() -> bool:
    pickler, value = pickle.Pickler(frames.Collector()), [1]
    pickler.dump(value)
    return any(found is value for found in gc.get_referents(pickler))


_SHOWS_MEMO = _shows_memo()
_reducers: dict[type, Callable[[ValuePickler, Any], Reduction] | None] = {}
# The functions and classes that are known to be found by name in an installed package, by address.
_installed: dict[int, object] = {}
_models: weakref.WeakValueDictionary[Hashable, types.FunctionType] = weakref.WeakValueDictionary()


def is_known_to_be_installed(definition: object) -> bool:
    return id(definition) in _installed


def _remember(cache: dict[Any, Any], key: object, value: object) -> None:
    if len(cache) >= _KEPT_TYPES:
        cache.clear()
    cache[key] = value


def _choose_reducer(kind: type) -> Callable[[ValuePickler, Any], Reduction] | None:
    reduce: Callable[[ValuePickler, Any], Reduction] | None = None
    if issubclass(kind, type):
        reduce = ValuePickler._class
    elif kind is types.FunctionType:
        reduce = ValuePickler._function
    elif kind is types.CellType:
        reduce = _cell
    elif issubclass(kind, types.ModuleType):
        reduce = ValuePickler._module
    elif issubclass(kind, enum.Enum):
        reduce = ValuePickler._enum_member
    elif issubclass(kind, StandIn):
        reduce = ValuePickler._stand_in
    elif kind.__module__ == "numpy" and kind.__name__ in ("ndarray", "memmap"):
        reduce = ValuePickler._array
    elif kind is types.BuiltinFunctionType:
        reduce = None
    elif (reducer := reducers.reducer_for(kind)) is not None:
        reduce = lambda _, value: reducer(value)  # noqa: E731
    elif _assigns_its_dict(kind):
        reduce = ValuePickler._with_adopted_attributes
    elif _has_own_constructor(kind):
        reduce = ValuePickler._with_own_constructor
    elif _has_fallback_attributes(kind):
        reduce = ValuePickler._with_fallback_attributes
    elif any("__call__" in vars(base) for base in kind.__mro__):
        reduce = ValuePickler._callable
    elif sentinels.may_have_sentinels(kind):
        reduce = ValuePickler._sentinel
    _remember(_reducers, kind, reduce)
    return reduce


def _pickles_as_usual(kind: Any) -> bool:
    is_usual = kind.__reduce_ex__ is object.__reduce_ex__ and kind.__reduce__ is object.__reduce__
    return is_usual and kind not in copyreg.dispatch_table


def _has_fallback_attributes(kind: type) -> bool:
    names = {name for base in kind.__mro__ for name in vars(base)}
    return "__getattr__" in names and names.isdisjoint({"__setstate__", "__call__"}) and _pickles_as_usual(kind)


def _assigns_its_dict(kind: Any) -> bool:
    """Whether one of its methods replaces an instance's `__dict__`, and it leaves its state to pickle."""
    if hasattr(kind, "__setstate__") or kind.__getstate__ is not object.__getstate__ or not _pickles_as_usual(kind):
        return False
    attributes = (found for base in kind.__mro__ for found in vars(base).values())
    methods = (found.__func__ if type(found) is staticmethod else found for found in attributes)
    codes = (method.__code__ for method in methods if type(method) is types.FunctionType)
    return bool(kind.__dictoffset__) and any(
        "__dict__" in code.co_names and "__dict__" in bytecode.uses(code).assigned_attributes for code in codes
    )


def _has_own_constructor(kind: Any) -> bool:
    """Whether it travels by value, and has a `__new__` that pickle would call."""
    maker = next(base for base in kind.__mro__ if "__new__" in vars(base))
    return _pickles_as_usual(kind) and not naming.is_native(maker) and not naming.is_named(maker)


def _cell(pickler: ValuePickler, cell: types.CellType) -> Reduction:
    return pickler.cell(cell)


def _key(*addresses: int) -> Hashable:
    return _MACHINE, os.getpid(), *addresses


def _model_key(function: types.FunctionType) -> Hashable:
    return _key(id(function.__code__), id(function.__globals__))


def model_of(function: types.FunctionType) -> types.FunctionType:
    """A function with its code and its globals, and nothing else."""
    model = _models.get(key := _model_key(function))
    if model is None:
        closure = tuple(types.CellType() for _ in function.__code__.co_freevars)
        model = _models[key] = types.FunctionType(function.__code__, function.__globals__, None, None, closure)
        model.__qualname__ = "<model>"
    return model


def travels_by_value(key: Hashable) -> bool:
    """Of the key of a root. The others are of local modules, and are only noted."""
    return type(key) is not int


def roots_by_value(roots: Roots) -> Roots:
    return {key: root for key, root in roots.items() if travels_by_value(key)}
