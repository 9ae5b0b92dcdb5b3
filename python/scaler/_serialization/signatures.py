"""What a callable is called, and which arguments it needs."""

from __future__ import annotations

import functools
import types
from collections.abc import Container
from typing import Any, NamedTuple

from scaler._serialization import as_text


class Required(NamedTuple):
    """A parameter with no default."""

    # None if it takes only a keyword.
    position: int | None
    name: str


def name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    return as_text(name or type(function).__qualname__).rpartition("<locals>.")[2]


def required_by(function: Any) -> list[Required]:
    """The usual kinds are read directly, since `inspect` takes longer than submitting a call does."""
    kind = type(function)
    if kind is types.FunctionType and "__signature__" not in vars(function):
        return _required_by_code(function)
    if kind is types.MethodType:
        return _after(required_by(function.__func__), 1, ())
    if kind is functools.partial:
        return _after(required_by(function.func), len(function.args), function.keywords)
    call = None if isinstance(function, type) or hasattr(function, "__signature__") else vars(kind).get("__call__")
    if type(call) is types.FunctionType:
        return _after(_required_by_code(call), 1, ())
    return _required_by_signature(function)


def check_arguments(name: str, required: list[Required], positional: int, keywords: Container[str]) -> None:
    for position, parameter in required:
        if (position is None or position >= positional) and parameter not in keywords:
            raise TypeError(f"{name}() is missing the required argument {parameter!r}")


def _after(required: list[Required], positional: int, keywords: Container[str]) -> list[Required]:
    """What is still required once these are bound."""
    return [
        Required(None if position is None else position - positional, name)
        for position, name in required
        if name not in keywords and (position is None or position >= positional)
    ]


def _required_by_code(function: types.FunctionType) -> list[Required]:
    code = function.__code__
    positional = code.co_varnames[: max(code.co_argcount - len(function.__defaults__ or ()), 0)]
    keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    return [
        *(Required(position, name) for position, name in enumerate(positional)),
        *(Required(None, name) for name in keywords if name not in (function.__kwdefaults__ or ())),
    ]


def _required_by_signature(function: Any) -> list[Required]:
    from scaler import _annotations

    try:
        # A decorator may supply arguments, so the function that it wraps says nothing.
        parameters = _annotations.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        Required(None if parameter.kind is parameter.KEYWORD_ONLY else position, parameter.name)
        for position, parameter in enumerate(parameters)
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
