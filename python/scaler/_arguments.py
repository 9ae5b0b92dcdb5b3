"""Arguments that are more than plain values."""

from __future__ import annotations

from typing import Any

from scaler import _native, _pickling
from scaler._future import ScalerFuture
from scaler._reference import ObjectReference

Input = _native.Handle | _native.Encoded
STAND_INS = (ScalerFuture, ObjectReference)


def as_input(caller: _native.Caller, value: object, what: str, shared: bool = False) -> Input:
    """What the worker turns back into the value, or into the value that a future or a reference stands for."""
    if isinstance(value, ObjectReference):
        return value._input()
    if isinstance(value, ScalerFuture):
        if caller.awaits(value._handle):
            return value._handle
        if not value.done():
            raise ValueError(f"{what} is a pending future of another client; pass its result(), or use one client")
        value = value.result()
    try:
        return caller.encode(value, what, shared)
    except _pickling.PASSED_ON:
        raise
    except Exception as error:
        raise _pickling.unpicklable(what, error) from error


def separate(
    caller: _native.Caller, everything: bool, args: tuple[Any, ...], kwargs: dict[str, Any] | None, offset: int
) -> tuple[tuple[Any, ...], dict[str, Any] | None, list[int | str] | None, list[Input]]:
    """Takes out the arguments that travel as inputs. Returns the rest, the place of each input, and the inputs."""
    places: list[int | str] = []
    inputs: list[Input] = []
    rest = list(args)
    for index, value in enumerate(args):
        if everything or isinstance(value, STAND_INS):
            places.append(index + offset)
            inputs.append(as_input(caller, value, f"argument {index + 1}"))
            rest[index] = None
    for key, value in list(kwargs.items()) if kwargs else ():
        if everything or isinstance(value, STAND_INS):
            places.append(key)
            inputs.append(as_input(caller, value, f"argument {key!r}"))
            kwargs = {**(kwargs or {}), key: None}
    return tuple(rest), kwargs, places or None, inputs


def blame(function: str, args: tuple[Any, ...], kwargs: dict[str, Any] | None, error: BaseException) -> BaseException:
    """The error to raise when a call's arguments could not be pickled."""
    if isinstance(error, _pickling.PASSED_ON) or not isinstance(error, Exception):
        return error
    for label, value in (*enumerate(args, 1), *(kwargs or {}).items()):
        try:
            _pickling.dumps(value)
        except Exception as cause:
            return _pickling.unpicklable(f"argument {label!r} of {function}, a {type(value).__qualname__},", cause)
    return _pickling.unpicklable(f"the arguments of {function}", error)
