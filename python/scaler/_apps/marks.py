"""The decorators that go below an app's. Each leaves a mark on its function for the app's decorator to read."""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, overload

from scaler._errors import InvalidError
from scaler._options import whole_number

F = TypeVar("F")

_MOST_INPUTS = 1000
NO_DEFAULT: Any = ...


class Declared(NamedTuple):
    """What `parameter` leaves in a class."""

    default: object
    init: bool


def marks_of(target: object) -> dict[str, Any]:
    return dict(getattr(target, "__dict__", {}).get("_scaler_marks", {}))


def _marker(name: str, value: object, may_be_class: bool = False) -> Callable[[F], F]:
    def mark(target: F) -> F:
        if type(target).__module__.startswith("scaler."):
            raise InvalidError(f"@{name} goes below the app's decorator, and not above it")
        if not isinstance(target, types.FunctionType) and not (may_be_class and isinstance(target, type)):
            raise InvalidError(f"@{name} goes on a plain function or method, and not on {target!r}")
        target._scaler_marks = marks_of(target) | {name: value}  # type: ignore[union-attr]
        return target

    return mark


def _with_or_without_parentheses(name: str, value: object, function: F | None) -> F | Callable[[F], F]:
    return _marker(name, value) if function is None else _marker(name, value)(function)


@overload
def method(function: Callable[..., Any], /) -> Any: ...
@overload
def method(*, is_generator: bool | None = None) -> Callable[[Callable[..., Any]], Any]: ...
def method(function: Any = None, /, *, is_generator: bool | None = None) -> Any:
    """Makes a method of an `@app.cls()` class callable with `remote`, `map` and the rest."""
    return _with_or_without_parentheses("method", is_generator, function)


@overload
def enter(function: F, /) -> F: ...
@overload
def enter(*, snap: bool = False) -> Callable[[F], F]: ...
def enter(function: Any = None, /, *, snap: bool = False) -> Any:
    """Runs the method once in each container, before its first call. If it raises, the waiting calls do."""
    if snap:
        raise InvalidError(
            "snap cannot be honoured, since there are no memory snapshots; use min_containers to stay warm"
        )
    return _with_or_without_parentheses("enter", True, function)


@overload
def exit(function: F, /) -> F: ...
@overload
def exit() -> Callable[[F], F]: ...
def exit(function: Any = None, /) -> Any:
    """Runs the method when a container ends, unless it is killed."""
    return _with_or_without_parentheses("exit", True, function)


def parameter(*, default: Any = NO_DEFAULT, init: bool = True) -> Any:
    """Declares a keyword of an `@app.cls()` class, as in `size: int = parameter()`. Each set has its own pool."""
    return Declared(default, init)


def concurrent(
    _function: None = None, /, *, max_inputs: int | None = None, target_inputs: int | None = None
) -> Callable[[F], F]:
    """Lets one container of a function or a class take several inputs at once: in threads, or if async, on one loop.

    The pool grows when its containers have more than `target_inputs` each, by default `max_inputs`.
    """
    if _function is not None or max_inputs is None:
        raise InvalidError("@concurrent needs to know how many inputs; write it like @concurrent(max_inputs=10)")
    most = whole_number("max_inputs", max_inputs, 1, _MOST_INPUTS)
    target = most if target_inputs is None else whole_number("target_inputs", target_inputs, 1, most)
    return _marker("concurrent", (most, target), may_be_class=True)


def batched(_function: None = None, /, *, max_batch_size: int | None = None, wait_ms: float = 10) -> Callable[[F], F]:
    """Gathers calls into batches. Callers pass single values; the function gets a list for each, and returns a list."""
    if _function is not None or max_batch_size is None:
        raise InvalidError("@batched needs a size; write it like @batched(max_batch_size=32, wait_ms=100)")
    if not isinstance(wait_ms, int | float) or not 0 <= wait_ms <= 600_000:
        raise InvalidError(f"wait_ms must be from 0 to 600000 milliseconds, not {wait_ms!r}")
    return _marker("batched", (whole_number("max_batch_size", max_batch_size, 1, _MOST_INPUTS), wait_ms / 1000))
