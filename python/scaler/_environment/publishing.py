"""Turns a step as the user wrote it into one that any machine can build."""

from __future__ import annotations

import functools
import os
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler import _native
from scaler._environment.recipe import Step
from scaler._serialization import bytecode, naming
from scaler._serialization.functions import FunctionPickler

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._environment.declaration import Environment


class Call(NamedTuple):
    function: Callable[..., object]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    timeout: float


class Draft(NamedTuple):
    kind: str
    title: str
    content: Any
    needs: Environment
    forced_ns: int

    def published(self, client: Client) -> Step:
        payload = self.needs.described(client)
        needs: dict[str, Any] = {"environment": payload.encode()}
        work = self.content
        if self.kind == "install":
            work = self.content()
        elif self.kind in ("files", "sources"):
            work = self.content.publish(client)
        elif self.kind == "function":
            function, args, kwargs, needs["timeout"] = self.content
            code = FunctionPickler().for_own_process(functools.partial(function, *args, **kwargs))
            needs |= {"function": code.function, "modules": code.modules}
            work = _native.digest(ascii(_essence((function, args, kwargs), {})).encode())
        if payload.secrets or payload.mounts:
            needs["digest"] = _native.digest(ascii(payload).encode())
        return Step(self.kind, self.title, work, needs, self.forced_ns)


def _essence(value: Any, seen: dict[int, object]) -> object:
    """What decides a function's effect. Unlike its pickle, it is the same in each run, and ignores line numbers."""
    if isinstance(value, bytes) and len(value) > 64:
        return _native.digest(value)
    if type(value) in (str, bytes, int, float, complex, bool, type(None)):
        return value
    if isinstance(value, set | frozenset):
        return sorted(ascii(_essence(item, dict(seen))) for item in value)
    if isinstance(value, tuple):
        return [_essence(item, seen) for item in value]
    if isinstance(value, type | types.BuiltinFunctionType):
        return value.__qualname__
    if id(value) in seen:
        return "again"
    seen[id(value)] = value
    return _essence(_parts(value), seen)


def _parts(value: Any) -> object:
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_consts
    if isinstance(value, types.ModuleType):
        path = getattr(value, "__file__", None) or ""
        if naming.is_installed(path) or value.__name__.partition(".")[0] == "scaler" or not os.path.isfile(path):
            return value.__name__
        with open(path, "rb") as file:
            return file.read()
    if isinstance(value, types.FunctionType):
        if naming.is_installed(value.__code__.co_filename) and not value.__closure__:
            return value.__module__, value.__qualname__
        used = () if naming.is_installed(value.__code__.co_filename) else bytecode.uses(value.__code__).globals
        captured = (*(value.__globals__.get(name) for name in used), *(value.__closure__ or ()))
        return value.__code__, value.__defaults__, value.__kwdefaults__, captured
    if type(value) in (list, dict):
        return tuple(value.items() if type(value) is dict else value)
    if type(value).__module__.partition(".")[0] == "scaler":
        return type(value), vars(value).get("_name") if hasattr(value, "__dict__") else None
    try:
        if isinstance(value, types.CellType):
            return (value.cell_contents,)
        reduced = value.__reduce_ex__(4)
        return reduced if isinstance(reduced, str) else (*reduced[:3], *(tuple(items or ()) for items in reduced[3:5]))
    except Exception:
        return type(value)
