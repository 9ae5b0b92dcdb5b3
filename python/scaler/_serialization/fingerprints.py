"""Tells the native fingerprint what only Python can find out: `crates/python/src/fingerprint.rs`."""

from __future__ import annotations

import enum
import functools
import types
from typing import Any, NamedTuple

from scaler._serialization import anatomy, naming, sentinels
from scaler._serialization.stand_ins import StandIn

_PICKLING_HOOKS = ("__reduce_ex__", "__reduce__", "__getstate__", "__getnewargs__", "__getnewargs_ex__")


class Constituents(NamedTuple):
    """All that an object's pickle depends on besides its type. No list or dict in it is a temporary one."""

    parts: tuple[object, ...]
    # Whether an equal object is nonetheless another one.
    has_identity: bool = False


def constituents(value: Any) -> Constituents | None:
    """None if they are not known."""
    kind = type(value)
    if kind is functools.partial:
        return Constituents((value.func, value.args, *value.keywords.items(), *vars(value).items()))
    if kind is types.MethodType:
        return Constituents((value.__func__, value.__self__))
    if kind is staticmethod or kind is classmethod:
        return Constituents((value.__func__,))
    if kind is property:
        return Constituents((value.fget, value.fset, value.fdel))
    if kind is functools.cached_property:
        return Constituents((value.func,))
    if kind is types.MappingProxyType:
        return Constituents(tuple(value.items()))
    if kind is anatomy.CACHED_FUNCTION:
        return Constituents((value.__wrapped__,), has_identity=True)
    if kind is enum.property:
        return Constituents(tuple(vars(value).values()))
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, enum.Enum):
        return Constituents(tuple(anatomy.member_attributes(value).items()), has_identity=True)
    if isinstance(value, types.ModuleType):
        return Constituents((), has_identity=True) if naming.module_of(vars(value)) == "__main__" else None
    if isinstance(value, StandIn) or sentinels.is_sentinel(value):
        return Constituents((), has_identity=True)
    return Constituents((vars(value),), has_identity=True) if _is_ordinary(kind) else None


def _of_class(kind: type) -> Constituents:
    attributes = anatomy.class_attributes(kind)
    # These two are copies, and an annotation changes nothing.
    annotated = tuple(anatomy.annotations_of(kind))
    attributes.pop("__annotations__", None)
    attributes.pop("_value2member_map_", None)
    virtual = tuple(anatomy.virtual_subclasses(kind))
    parts = (kind.__name__, kind.__bases__, type(kind), annotated, virtual, *anatomy.annotation_globals(kind))
    return Constituents((*parts, *attributes, *attributes.values()), has_identity=True)


def _is_ordinary(kind: type) -> bool:
    """Whether its instances are pickled as their `__dict__`, and nothing else."""
    return (
        kind is not object
        and all(getattr(kind, hook, None) is getattr(object, hook, None) for hook in _PICKLING_HOOKS)
        and all(_is_the_programs(base) and "__slots__" not in vars(base) for base in kind.__mro__[:-1])
    )


def _is_the_programs(kind: type) -> bool:
    return kind.__module__ == "__main__" or naming.is_local(kind.__module__)
