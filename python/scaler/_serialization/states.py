"""Tells which objects have a state of their own, so that it matters whether two of them are the same one."""

from __future__ import annotations

import collections
import enum
import functools
import itertools
import re
import sys
import types
from typing import Any

from scaler._serialization import anatomy, naming, sentinels, value_pickler
from scaler._serialization.definition_pickler import DefinitionPickler, Step

_CONTAINERS = frozenset({list, dict, set, bytearray})
_CONSTANTS = frozenset({type(None), bool, int, float, complex, str, bytes, range, re.Pattern, types.CodeType})
# Their whole state is in what they hold.
_HOLDERS = frozenset(
    {tuple, frozenset, staticmethod, classmethod, property, functools.partial, types.MethodType, types.MappingProxyType}
)
_NEVER_MEMBERS = _CONSTANTS | _HOLDERS | {Step}
# Classes whose instances never change, or are pickled by name.
_UNCHANGING_CLASSES = frozenset(
    {
        *("datetime.date", "datetime.datetime", "datetime.time", "datetime.timedelta", "datetime.timezone"),
        *("decimal.Decimal", "fractions.Fraction", "uuid.UUID", "zoneinfo.ZoneInfo", "numpy.ufunc"),
        *("logging.Logger", "logging.RootLogger", "pathlib.PosixPath", "pathlib.WindowsPath"),
        *("pathlib._local.PosixPath", "pathlib._local.WindowsPath", "operator.itemgetter", "operator.attrgetter"),
        *("dataclasses.Field", "dataclasses._DataclassParams", "collections._tuplegetter", "_collections._tuplegetter"),
        *("builtins.method_descriptor", "builtins.wrapper_descriptor", "builtins.classmethod_descriptor"),
        *("builtins.getset_descriptor", "builtins.member_descriptor", "builtins.ellipsis", "builtins.sentinel"),
        *(
            "types.GenericAlias",
            "types.UnionType",
            "annotationlib.ForwardRef",
            "numpy._ArrayFunctionDispatcher",
            "scaler._serialization.reach.Reach",
        ),
    }
)


def is_fixed(value: Any) -> bool:
    """Whether it is pickled by name, or can never change."""
    kind = type(value)
    # This is asked at every submit of one. Only a partial with attributes can be a decorated function.
    if kind is functools.partial and not vars(value):
        return False
    if kind is types.BuiltinFunctionType or kind is types.MethodType:
        owner = value.__self__
        if kind is types.BuiltinFunctionType and (owner is None or isinstance(owner, types.ModuleType)):
            return True
        is_of_class = isinstance(owner, type) and naming.is_named(owner)
        return is_of_class or sentinels.global_generator_name(owner) is not None
    if isinstance(value, types.ModuleType):
        return naming.is_imported_by_name(naming.variables_of(value).get("__name__"))
    if kind is types.FunctionType or isinstance(value, type):
        return naming.is_named(value) or (isinstance(value, type) and naming.is_native(value))
    if isinstance(value, enum.Enum):
        return naming.is_named(kind)
    return (
        kind in _CONSTANTS
        or kind.__module__ in ("typing", "typing_extensions")
        or f"{kind.__module__}.{kind.__qualname__}" in _UNCHANGING_CLASSES
        or (sentinels.is_sentinel(value) and naming.is_named(kind))
        or (naming.is_decorated_function(value) and naming.is_imported_by_name(value.__module__))
    )


def has_state(value: Any) -> bool:
    """Whether a task could change it, and tell it from a copy. Classes and cells are dealt with elsewhere."""
    kind: Any = type(value)
    if kind in _CONTAINERS:
        return True
    if kind in _CONSTANTS or kind in _HOLDERS or kind is types.CellType:
        return False
    if kind is types.FunctionType:
        return not naming.is_named(value) and anatomy.can_keep_state(value)
    if isinstance(value, type | types.ModuleType | types.BuiltinFunctionType | enum.Enum):
        return False
    if str(kind.__module__).partition(".")[0] == "scaler" or is_fixed(value) or sentinels.is_sentinel(value):
        return False
    if sentinels.global_generator_name(value):
        return False

    # A library's hashable values, such as NumPy's types, are shared by objects that have nothing else in common.
    is_compared_by_value = kind.__hash__ not in (None, object.__hash__) and kind.__eq__ is not object.__eq__
    return not (is_compared_by_value and naming.is_named(kind) and not naming.is_local(kind.__module__))


def carries_state(function: Any) -> bool:
    """Whether a callable has a state besides its closure and its globals, as a bound method has."""
    kind = type(function)
    if kind is functools.partial and not vars(function):
        bound = (*function.args, *function.keywords.values())
        binds_constants = _CONSTANTS.issuperset(map(type, bound)) or all(map(_is_constant, bound))
        return not binds_constants or carries_state(function.func)
    if kind is types.FunctionType or isinstance(function, type) or is_fixed(function):
        return False
    if kind is functools.partial:
        return True
    if kind is types.MethodType or kind is types.BuiltinFunctionType:
        return not _is_constant(function.__self__)
    return not naming.is_decorated_function(function)


def _is_constant(value: Any) -> bool:
    if type(value) is tuple or type(value) is frozenset:
        return all(map(_is_constant, value))
    if type(value) is types.FunctionType:
        return (value.__closure__ is None and not value.__defaults__) or naming.is_found_by_name(value)
    return type(value) in _CONSTANTS or isinstance(value, type | enum.Enum) or is_fixed(value)


def members(pickler: DefinitionPickler, with_all_cells: bool) -> list[object]:
    """The program's objects with a state that the pickler has written. It is of no further use afterwards."""
    written = [value for value in pickler.written() if type(value) not in _NEVER_MEMBERS]
    pickler.release()
    ordinary = {kind for kind in set(map(type, written)) if _always_has_state(kind)}

    def is_member(value: object) -> bool:
        if type(value) is types.CellType:
            return with_all_cells or id(value) in pickler.assigned_cells
        return not value_pickler.is_known_to_be_installed(value) and has_state(value)

    found = [value for value in written if type(value) in ordinary or is_member(value)]
    del written

    lent = collections.Counter(id(buffer.obj) for buffer in pickler.collector.buffers)
    return _without_temporaries(found, lent)


def _always_has_state(kind: type) -> bool:
    """A short cut for the containers and the instances of which a value may have thousands."""
    if kind in _CONTAINERS:
        return True
    is_special = issubclass(kind, type | enum.Enum | types.ModuleType) or sentinels.may_have_sentinels(kind)
    return (
        (kind.__module__ == "__main__" or naming.is_local(kind.__module__))
        and not is_special
        and "__call__" not in dir(kind)
    )


def _without_temporaries(found: list[object], lent: collections.Counter[int]) -> list[object]:
    """Drops what was made only to be pickled, such as an object's state: that which nothing else refers to."""
    (unused,) = map(sys.getrefcount, [object()])
    # Dropping one frees what it holds.
    while True:
        counts = list(map(sys.getrefcount, found))
        if lent:
            counts = [count - lent[address] for count, address in zip(counts, map(id, found), strict=True)]
        if not found or min(counts) > unused:
            return sorted(found, key=id)
        found[:] = itertools.compress(found, map(unused.__lt__, counts))
