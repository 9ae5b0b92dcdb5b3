"""How to pickle the standard library's objects, and NumPy's, where pickle itself fails or loses something."""

from __future__ import annotations

import copyreg
import functools
import operator
import sys
import types
import typing
from collections.abc import Callable
from typing import Any

from scaler._serialization import anatomy, naming, rebuild, sentinels, skeletons

# What `__reduce__` returns, or `NotImplemented` to leave the value to pickle.
Reduction = Any
Reducer = Callable[[Any], Reduction]

# The modules of the types that cloudpickle has reducers for. Importing it takes as long as thousands of tasks.
_KNOWN_TO_CLOUDPICKLE = frozenset({"_io", "_weakrefset", "abc", "builtins", "collections", "dataclasses", "logging"})


def reducer_for(kind: type) -> Reducer | None:
    name = f"{kind.__module__}.{kind.__qualname__}"
    if name in _BY_NAME:
        return _BY_NAME[name]
    if issubclass(kind, functools.cached_property):
        return _cached_property
    if issubclass(kind, BaseException) and _has_own_constructor(kind):
        return _exception
    if kind.__module__ not in _KNOWN_TO_CLOUDPICKLE:
        return None

    import cloudpickle

    # The first of its tables is its own, and the second is `copyreg`'s, which pickle consults anyway.
    found: Reducer | None = cloudpickle.Pickler.dispatch_table.maps[0].get(kind)
    return found


def dispatcher(function: Any) -> Reduction:
    registry = dict(function.registry)
    state = (registry, anatomy.dispatcher_attributes(function))
    return rebuild.dispatching_function, (registry[object],), state, None, None, rebuild.set_dispatcher_state


def cached_function(function: Any) -> Reduction:
    """What it has cached stays behind."""
    attributes = {name: value for name, value in vars(function).items() if name not in _SET_BY_CACHE}
    arguments = (function.__wrapped__, function.cache_parameters())
    return rebuild.cached_function, arguments, attributes, None, None, rebuild.set_attributes


_SET_BY_CACHE = ("__wrapped__", "cache_parameters", "__annotate__")


def exception_state(error: BaseException) -> dict[str, object]:
    state = dict(vars(error))
    if isinstance(error, OSError):
        fields = ("errno", "strerror", "filename", "filename2")
        state |= {name: value for name in fields if (value := getattr(error, name)) is not None}
    slots = (name for base in type(error).__mro__ for name in vars(base).get("__slots__", ()))
    return state | {name: getattr(error, name) for name in slots if not name.startswith("__") and hasattr(error, name)}


def _has_own_constructor(kind: type) -> bool:
    """Pickle would call it with the exception's `args`, which it may not take, or may make another message of."""
    hooks = (kind.__reduce__, kind.__reduce_ex__, kind.__setstate__)  # type: ignore[attr-defined]
    has_own = any(type(getattr(kind, name)) is types.FunctionType for name in ("__init__", "__new__"))
    return (
        has_own and not any(type(hook) is types.FunctionType for hook in hooks) and kind not in copyreg.dispatch_table
    )


def _exception(error: BaseException) -> Reduction:
    args = (error.message, list(error.exceptions)) if isinstance(error, BaseExceptionGroup) else error.args
    return rebuild.exception, (type(error), args), exception_state(error), None, None, rebuild.set_own_attributes


def _code(code: types.CodeType) -> Reduction:
    import marshal

    try:
        # Later versions of the format vary with reference counts, which would hide that two pickles are equal.
        return marshal.loads, (marshal.dumps(code, 2),)
    except ValueError:  # It has a constant of a newer kind, such as a slice.
        return marshal.loads, (marshal.dumps(code),)


def _method(method: types.MethodType) -> Reduction:
    owner, name = method.__self__, getattr(method.__func__, "__name__", "")
    if isinstance(owner, type) and naming.is_named(owner) and getattr(owner, name, None) == method:
        return getattr, (owner, name)
    return types.MethodType, (method.__func__, owner)


def _partial(partial: functools.partial[object]) -> Reduction:
    """With copies of its dicts, so that two equal partials of constants count as one."""
    state = (partial.func, partial.args, dict(partial.keywords), dict(vars(partial)) or None)
    return functools.partial, (partial.func,), state


def _partial_method(method: Any) -> Reduction:
    return functools.partial(functools.partialmethod, **method.keywords), (method.func, *method.args)


def _curried(curried: Any) -> Reduction:
    """toolz would send only the name of a decorated function, and no worker has the script's under that."""
    if naming.is_imported_by_name(getattr(curried.func, "__module__", None)):
        return NotImplemented
    kind: Callable[..., object] = type(curried)
    return functools.partial(kind, **(curried.keywords or {})), (curried.func, *curried.args)


def _cached_property(descriptor: Any) -> Reduction:
    attributes = {name: value for name, value in vars(descriptor).items() if name != "lock"}
    arguments = (type(descriptor), descriptor.func)
    return rebuild.cached_property, arguments, attributes, None, None, rebuild.set_attributes


def _dispatching_method(method: Any) -> Reduction:
    return rebuild.dispatching_method, (method.func, method.dispatcher)


def _typing_name(value: Any) -> Reduction:
    """For one of an importable module."""
    name = naming.is_imported_by_name(value.__module__) and naming.name_in(value.__module__, value)
    return (rebuild.named, tuple(name)) if name else None


def _type_parameter(parameter: Any) -> Reduction:
    if found := _typing_name(parameter):
        return found

    keywords = {}
    if type(parameter).__name__ != "TypeVarTuple":
        for option in ("bound", "covariant", "contravariant", "infer_variance"):
            if (value := getattr(parameter, f"__{option}__", None)) not in (None, False, type(None)):
                keywords[option] = value
    if sys.version_info >= (3, 13) and parameter.has_default():
        keywords["default"] = parameter.__default__

    arguments = (parameter.__name__, *getattr(parameter, "__constraints__", ()))
    identity = skeletons.identity_of(parameter)
    return rebuild.tracked, (identity, type(parameter), arguments, keywords, parameter.__module__)


def _new_type(new_type: Any) -> Reduction:
    arguments = (new_type.__qualname__, new_type.__supertype__)
    return _typing_name(new_type) or (
        rebuild.tracked,
        (skeletons.identity_of(new_type), typing.NewType, arguments, {}, new_type.__module__),
    )


def _type_alias(alias: Any) -> Reduction:
    if found := _typing_name(alias):
        return found

    stars = {"ParamSpec": "**", "TypeVarTuple": "*"}
    parameters = [stars.get(type(each).__name__, "") + each.__name__ for each in alias.__type_params__]
    holder: list[object] = []
    try:
        value: object = alias.__value__
    except NameError:  # It names something that is imported only for type checkers.
        value = Any
    state = (holder, (value, alias.__type_params__))
    arguments = (alias.__name__, alias.__module__, parameters, holder)
    return rebuild.type_alias, arguments, state, None, None, rebuild.fill_type_alias


def _type_alias_backport(alias: Any) -> Reduction:
    arguments, keywords = (alias.__name__, alias.__value__), {"type_params": alias.__type_params__}
    return _typing_name(alias) or (
        rebuild.tracked,
        (skeletons.identity_of(alias), type(alias), arguments, keywords, alias.__module__),
    )


def _forward_reference(reference: Any) -> Reduction:
    """Without the code and the variables that it may have gathered."""
    kind: Callable[..., object] = type(reference)
    return functools.partial(kind, module=reference.__forward_module__), (reference.__forward_arg__,)


def _named_sentinel(sentinel: Any) -> Reduction:
    name = getattr(sentinel, "__name__", None) or getattr(sentinel, "_name", "")
    return _typing_name(sentinel) or (rebuild.sentinel, (sentinels.tokens.token_of(sentinel), type(sentinel), name))


def _weak_dictionary(dictionary: Any) -> Reduction:
    return type(dictionary), (), None, None, iter(list(dictionary.items()))


def _generator(generator: object) -> Reduction:
    name = sentinels.global_generator_name(generator)
    return (rebuild.named, tuple(name)) if name else NotImplemented


def subscripted(origin: type, arguments: tuple[object, ...]) -> Reduction:
    return operator.getitem, (origin, arguments)


_BY_NAME: dict[str, Reducer] = {
    "annotationlib.ForwardRef": _forward_reference,
    "builtins.code": _code,
    "builtins.method": _method,
    "builtins.sentinel": _named_sentinel,
    "cytoolz.functoolz.curry": _curried,
    "functools.partial": _partial,
    "functools.partialmethod": _partial_method,
    "functools.singledispatchmethod": _dispatching_method,
    "numpy.random.RandomState": _generator,
    "numpy.random.mtrand.RandomState": _generator,
    "random.Random": _generator,
    "toolz.functoolz.curry": _curried,
    "typing.ForwardRef": _forward_reference,
    "typing.NewType": _new_type,
    "typing.ParamSpec": _type_parameter,
    "typing.TypeAliasType": _type_alias,
    "typing.TypeVar": _type_parameter,
    "typing.TypeVarTuple": _type_parameter,
    "typing_extensions.Sentinel": _named_sentinel,
    "typing_extensions.sentinel": _named_sentinel,
    "weakref.WeakKeyDictionary": _weak_dictionary,
    "weakref.WeakValueDictionary": _weak_dictionary,
    "typing_extensions.TypeAliasType": _type_alias_backport,
}
