"""The functions that pickles call as they load. Stored pickles name them, so each keeps its name and its arguments."""

from __future__ import annotations

import abc
import contextlib
import functools
import importlib
import threading
import types
import typing
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from scaler._serialization import naming, sentinels, skeletons
from scaler._serialization.scope import INTRINSIC_ATTRIBUTES, Roots, Scope, delete_class_attribute, set_class_attribute


class _Loading(threading.local):
    """What the pickle that this thread is loading may name."""

    scope = Scope()
    inputs: Sequence[Any] = ()


loading = _Loading()


# What a pickle names and does not hold.


def named(module: str, path: str) -> object:
    return naming.look_up(importlib.import_module(module), path)


def named_if_installed(module: str, path: str) -> object:
    try:
        return naming.look_up(importlib.import_module(module), path) if path else importlib.import_module(module)
    except (ImportError, AttributeError):
        return Any


def module(name: str) -> types.ModuleType:
    return importlib.import_module(name)


def known_class(identity: str, name: str) -> type:
    found: type | None = skeletons.known(identity)
    if found is None:
        raise LookupError(f"the class {name} did not come with the value that uses it")
    return found


def root(key: Hashable) -> object:
    return loading.scope.roots[key]


def task_input(index: int) -> object:
    return loading.inputs[index]


def captured_input(index: int, roots: Roots) -> object:
    """A sent object that a function has captured. It can be decoded only now that its roots are loaded."""
    loading.scope.roots.update(roots)
    decode: Callable[[], object] = loading.inputs[index]
    return decode()


def sentinel(token: bytes, kind: type, name: str | None = None) -> object:
    return sentinels.tokens.object_of(token, lambda: object.__new__(kind) if name is None else kind(name))


# The order of loading.


def last(*values: object) -> object:
    return values[-1]


def nothing(*_: object) -> None:
    """For when loading the arguments has done all that was needed."""


def assign(target: Any, name: str, value: object) -> None:
    """Sets a global, the content of a cell, or an attribute of a class or a function."""
    if type(target) is dict:
        target[name] = value
    elif isinstance(target, type):
        if target in loading.scope.classes:
            set_class_attribute(target, name, value)
    else:
        setattr(target, name, value)


def assign_all(*flattened: Any) -> None:
    """Takes the arguments of one `assign` after another."""
    for start in range(0, len(flattened), 3):
        assign(*flattened[start : start + 3])


def set_attributes(target: object, attributes: dict[str, object]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


# Functions.


def module_copy(key: str, fixed: dict[str, object]) -> types.ModuleType:
    """The scope's own copy of a module, which holds only the globals that are assigned to it."""
    return loading.scope.module(key, fixed)


def cell() -> types.CellType:
    return types.CellType()


def function(code: types.CodeType, variables: dict[str, Any], closure: tuple[types.CellType, ...] | None) -> object:
    return types.FunctionType(code, variables, None, None, closure)


def function_like(key: Hashable, closure: tuple[types.CellType, ...] | None) -> object:
    """A new function with the code and the globals of a root."""
    model = loading.scope.roots[key]
    return types.FunctionType(model.__code__, model.__globals__, None, None, closure)


def cached_function(wrapped: Callable[..., object], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(wrapped)


def cached_property(kind: Any, compute: Callable[..., object]) -> object:
    made = kind.__new__(kind)
    functools.cached_property.__init__(made, compute)
    return made


def dispatching_function(default: Callable[..., object]) -> object:
    return functools.singledispatch(default)


def set_dispatcher_state(dispatcher: Any, state: tuple[dict[type, Callable[..., object]], dict[str, object]]) -> None:
    registry, attributes = state
    for kind, implementation in registry.items():
        dispatcher.register(kind, implementation)
    set_attributes(dispatcher, attributes)


def dispatching_method(default: Callable[..., object], dispatcher: object) -> object:
    made: Any = functools.singledispatchmethod(default)
    made.dispatcher = dispatcher
    return made


# Classes.


def class_skeleton(identity: str, metaclass: type, name: str, bases: tuple[type, ...], fixed: dict[str, Any]) -> type:
    """`fixed` has the attributes that must be there as a class is made."""
    return _skeleton(identity, lambda: skeletons.create(metaclass, name, bases, fixed))


def enum_skeleton(identity: str, metaclass: type, name: str, bases: tuple[type, ...], fixed: dict[str, Any]) -> type:
    return _skeleton(identity, lambda: skeletons.create_without_hooks(metaclass, name, bases, fixed))


def _skeleton(identity: str, create: Callable[[], type]) -> type:
    kind: type | None = skeletons.known(identity)
    is_new = False
    if kind is None:
        made = create()
        kind = skeletons.track(identity, made)
        is_new = kind is made

    if loading.scope.claim(kind, is_new) and is_new:
        keep_only(kind, ("__slots__",))
    return kind


def blank(kind: type, native: Any, content: tuple[object, ...]) -> object:
    """An instance that is made without its class's own `__new__`."""
    return native.__new__(kind, *content)


def set_state(target: object, state: Any) -> None:
    """As pickle does for an object without `__setstate__`."""
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    if attributes:
        object.__getattribute__(target, "__dict__").update(attributes)
    set_own_attributes(target, slots or {})


def adopt_attributes(target: object, state: tuple[dict[str, object], dict[str, object]]) -> None:
    attributes, slots = state
    set_own_attributes(target, {"__dict__": attributes, **slots})


def keep_only(kind: type, names: Sequence[str]) -> None:
    """Removes what its metaclass, or an earlier version, gave it."""
    if kind in loading.scope.classes:
        for name in vars(kind).keys() - INTRINSIC_ATTRIBUTES - set(names) - {"__module__", "__doc__"}:
            if not isinstance(vars(kind)[name], types.MemberDescriptorType):
                delete_class_attribute(kind, name)


def register_subclasses(kind: abc.ABCMeta, subclasses: Sequence[type]) -> None:
    if kind in loading.scope.classes:
        for subclass in subclasses:
            abc.ABCMeta.register(kind, subclass)


def enum_member(kind: Any, name: str, content_type: Any, content: tuple[object, ...]) -> object:
    """The member, made without its constructor if the enum is new here."""
    members = vars(kind).get("_member_map_")
    if members is None:
        set_class_attribute(kind, "_member_map_", members := {})
    if name not in members:
        members[name] = content_type.__new__(kind, *content)
        vars(members[name])["_name_"] = name
    return members[name]


def set_member_attributes(member: object, attributes: dict[str, object]) -> None:
    if type(member) in loading.scope.classes:
        vars(member).update(attributes)


def member_named(kind: Any, name: str) -> object:
    return kind._member_map_[name]


# Exceptions.


def exception(kind: type[BaseException], args: tuple[object, ...]) -> BaseException:
    """It is made without its own constructor."""
    native: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error: BaseException = native.__new__(kind, *args)
    with contextlib.suppress(Exception):  # It sets such fields as a `SyntaxError`'s, if the arguments suit it.
        native.__init__(error, *args)
    vars(BaseException)["args"].__set__(error, args)
    return error


def set_own_attributes(target: object, attributes: dict[str, object]) -> None:
    for name, value in attributes.items():
        object.__setattr__(target, name, value)


def exception_with_state(
    kind: type[BaseException], args: tuple[object, ...], state: dict[str, object], message: str | None
) -> BaseException:
    """With a message, it is of a subclass that always gives that one."""
    if message is not None:
        members = {"__str__": lambda _: message, "__module__": kind.__module__, "__qualname__": kind.__qualname__}
        kind = type(kind.__name__, (kind,), members)
    error = exception(kind, args)
    set_own_attributes(error, state)
    return error


# The constructs of `typing`.


def tracked(identity: str, kind: Any, args: tuple[Any, ...], kwargs: dict[str, Any], module: str) -> object:
    found = skeletons.known(identity)
    if found is not None:
        return found
    # It takes the module of the code that makes it for its own.
    made = eval("kind(*args, **kwargs)", {"__name__": module, "kind": kind, "args": args, "kwargs": kwargs})
    try:
        return skeletons.track(identity, made)
    except TypeError:  # It cannot be referred to weakly.
        return made


def type_alias(name: str, module: str, parameters: Sequence[str], holder: list[Any]) -> object:
    """The holder gets the alias's value and its type parameters later, since the value may name the alias."""
    if not all(word.lstrip("*").isidentifier() for word in (name, *parameters)):
        raise ValueError(f"{name!r} is not the name of a type alias")

    def value(*own: object) -> object:
        found, original = holder
        replacements = dict(zip(original, own, strict=True))
        used = getattr(found, "__parameters__", ())
        is_simple = used and all(type(parameter) is typing.TypeVar for parameter in used)
        return found[tuple(replacements.get(parameter, parameter) for parameter in used)] if is_simple else found

    declared = f"[{', '.join(parameters)}]" if parameters else ""
    variables: dict[str, Any] = {"__name__": module, "__value": value}
    exec(f"type {name}{declared} = __value({', '.join(word.lstrip('*') for word in parameters)})", variables)
    return variables[name]


def fill_type_alias(_: object, state: tuple[list[Any], tuple[object, object]]) -> None:
    holder, content = state
    holder[:] = content
