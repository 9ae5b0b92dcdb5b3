"""Turns a function and its arguments into calls that the cluster owns."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from scaler import _modules, _native
from scaler._client import Client
from scaler._errors import InvalidError
from scaler._functions import FunctionPickler
from scaler._future import ScalerFuture
from scaler._options import Checked
from scaler._pickling import RUNTIME
from scaler._reference import ObjectReference
from scaler._state import values
from scaler._state.clusters import warn_if_in_memory
from scaler._state.operations import Steps
from scaler._state.requests import REQUEST_BYTES, Request, UnknownCode

_KEPT_FUNCTIONS = 64
# A call that spawns its successor may do so for ever, so depth stops counting here.
_DEEPEST = 100


class Code(NamedTuple):
    """A function's pickle and its local modules."""

    blobs: tuple[bytes, bytes]
    hashes: tuple[str, str]
    name: str
    required: list[tuple[int | None, str]]


_known: dict[tuple[object, ...], tuple[Code, object]] = {}


def code_of(function: Any, pickler: FunctionPickler, with_modules: bool = True) -> Code:
    found = _native.fingerprint(function)
    key = (found and found[0], len(sys.modules), pickler, _modules.inherited, with_modules)
    if found and key in _known:
        return _known[key][0]
    parts, bundle = pickler.pickle(function, None, None)
    blobs = b"".join(parts), bundle.data if with_modules else b""
    code = Code(blobs, (_native.digest(blobs[0]).hex(), _native.digest(blobs[1]).hex()), *pickler.describe(function))
    if found:
        if len(_known) >= _KEPT_FUNCTIONS:
            _known.clear()
        _known[key] = code, found[1]
    return code


def _by_value(value: object, what: str, client: Client) -> object:
    """The call outlives this client, and so needs its own copy of what the client holds."""
    if isinstance(value, ScalerFuture):
        if not value.done():
            raise InvalidError(f"{what} is a pending future, which ends with its client; pass its result() to spawn")
        return value.result()
    if isinstance(value, ObjectReference):
        kept = None if client._serializer else value._input().bytes()
        return values.loads(kept, what) if kept else client._future_of(client._caller, value).result()
    return value


def pack(code: Code, args: tuple[Any, ...], kwargs: Mapping[str, Any], client: Client) -> bytes:
    """As `crates/python/src/caller.rs` describes."""
    for position, name in code.required:
        if (position is None or position >= len(args)) and name not in kwargs:
            raise TypeError(f"{code.name}() is missing the required argument {name!r}")
    args = tuple(_by_value(value, f"argument {number}", client) for number, value in enumerate(args, 1))
    kwargs = {key: _by_value(value, f"argument {key!r}", client) for key, value in kwargs.items()}
    return values.dumps([args, kwargs, None] if kwargs else args, f"the arguments of {code.name}", REQUEST_BYTES)


def described(code: Code, options: Checked) -> dict[str, object]:
    """The options of a call from no task, as the state stores them."""
    if options.environment:
        raise InvalidError("a spawned call outlives its client, and so its image; spawn a function of a deployed app")
    return {
        **options.of_task(),
        "function": code.hashes[0],
        "modules": code.hashes[1],
        "name": options.name or code.name,
        "runtime": RUNTIME,
        "priority": options.priority or 0,
        "capabilities": dict(options.capabilities),
    }


def spawn(client: Client, options: Checked, code: Code, arguments: Iterable[bytes]) -> Steps[str]:
    """Spawns a call for each of the packed arguments, and returns the id of the last."""
    yield from warn_if_in_memory(client, "spawned calls")
    stored, parent = described(code, options), None
    if (task := _native.current_task()) is not None:
        parent, (depth, priority, origin) = task[:2], task[3:]
        stored |= {"depth": min(depth, _DEEPEST), "origin": origin}
        stored["priority"] = priority if options.priority is None else options.priority
    fields, arguments = {"options": stored, "task": parent}, list(arguments)
    try:
        reply = yield Request(client, "call.spawn", {**fields, "blobs": 0}, arguments)
    except UnknownCode:
        reply = yield Request(client, "call.spawn", {**fields, "blobs": 2}, [*code.blobs, *arguments])
    return str(reply.fields["last"])
