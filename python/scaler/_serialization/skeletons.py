"""Makes classes that have no attributes yet, and keeps one for each identity."""

from __future__ import annotations

import abc
import contextlib
import threading
import types
import typing
from collections.abc import Iterator
from typing import Any, TypeVar

from scaler._serialization import naming
from scaler._serialization.scope import delete_class_attribute, set_class_attribute

T = TypeVar("T")

_CREATION_HOOKS = ("__new__", "__init__", "__prepare__")
_creating = threading.RLock()


# Identities are kept in cloudpickle's table, so that a class is also the same one in a custom serializer's pickles,
# and in those that earlier releases stored.


def identity_of(definition: object) -> str:
    from cloudpickle import cloudpickle

    return str(cloudpickle._get_or_create_tracker_id(definition))


def known(identity: str) -> Any:
    from cloudpickle import cloudpickle

    return cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.get(identity)


def track(identity: str, definition: T) -> T:
    """Returns the one that has this identity already, if there is one."""
    from cloudpickle import cloudpickle

    return typing.cast(T, cloudpickle._lookup_class_or_track(identity, definition))


def create(metaclass: type, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> type:
    """The hooks of importable bases and metaclasses run, since they may register the class in this process.

    Those that came by value do not: what they did came with them. Nor do any that refuse a class with no attributes.
    """
    if typing.Generic in bases:
        namespace = {**namespace, "__orig_bases__": (typing.Generic[T],)}  # type: ignore[index]

    with _creating:
        try:
            with _hooks_hidden(metaclass, bases, lambda ancestor: not naming.is_named(ancestor)):
                prepared = metaclass.__prepare__(name, bases)
                for key, value in namespace.items():
                    prepared[key] = value
                return typing.cast(type, metaclass(name, bases, prepared))
        except Exception:
            return create_without_hooks(metaclass, name, bases, namespace)


def create_without_hooks(metaclass: Any, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> type:
    plain: Any = abc.ABCMeta if issubclass(metaclass, abc.ABCMeta) else type
    with _creating, _hooks_hidden(type, bases, lambda ancestor: not naming.is_standard(ancestor.__module__)):
        return typing.cast(type, plain.__new__(metaclass, name, bases, dict(namespace)))


@contextlib.contextmanager
def _hooks_hidden(metaclass: type, bases: tuple[type, ...], hides: typing.Callable[[type], bool]) -> Iterator[None]:
    hooks = [(ancestor, name) for ancestor in metaclass.__mro__ for name in _CREATION_HOOKS]
    hooks += dict.fromkeys((ancestor, "__init_subclass__") for base in bases for ancestor in base.__mro__)
    hidden = [
        (ancestor, name, hook)
        for ancestor, name in hooks
        if isinstance(hook := vars(ancestor).get(name), types.FunctionType | classmethod | staticmethod)
        and hides(ancestor)
    ]

    for ancestor, name, _ in hidden:
        delete_class_attribute(ancestor, name)
    try:
        yield
    finally:
        for ancestor, name, hook in hidden:
            set_class_attribute(ancestor, name, hook)
