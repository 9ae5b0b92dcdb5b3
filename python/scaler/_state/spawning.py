"""Turns a function and its arguments into calls that the cluster owns."""

from __future__ import annotations

import functools
import operator
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from scaler import _native
from scaler._client import Client
from scaler._errors import InvalidError
from scaler._future import ScalerFuture
from scaler._options import Checked
from scaler._serialization import RUNTIME, calls, encoding, signatures, specs, states
from scaler._serialization.arguments import Written, by_value
from scaler._serialization.contexts import Context
from scaler._serialization.functions import Blobs
from scaler._serialization.functions import Request as PickleRequest
from scaler._serialization.guards import Guard
from scaler._serialization.scope import Roots
from scaler._serialization.sending import Sent
from scaler._state import values
from scaler._state.clusters import warn_if_in_memory
from scaler._state.operations import Steps
from scaler._state.requests import REQUEST_BYTES, Request, UnknownCode

_KEPT_FUNCTIONS = 64
# A call that spawns its successor may do so for ever, so depth stops counting here.
_DEEPEST = 100


class Code(NamedTuple):
    """A function's pickle and its local modules."""

    blobs: Blobs
    hashes: tuple[str, str]
    name: str

    @classmethod
    def of(cls, blobs: Blobs, name: str) -> Code:
        return cls(blobs, (_native.digest(blobs.function).hex(), _native.digest(blobs.modules).hex()), name)


class _Known(NamedTuple):
    code: Code
    sent: Sent
    guard: Guard | None
    # What its fingerprint counts by address.
    anchors: object = None


_known: dict[object, _Known] = {}


def prepare(
    caller: _native.Caller, function: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> tuple[Code, bytes]:
    """The code and the arguments of a call for any worker. It is pickled even if the client has a custom serializer."""
    calls.check_callable(function)
    name = signatures.name_of(function)
    signatures.check_arguments(name, signatures.required_by(function), len(args), kwargs)
    whole = _whole(args, kwargs)
    if states.carries_state(function):
        function, whole = operator.call, _whole((function, *args), kwargs)

    context = caller.context._replace(serializer=None, is_durable=True)
    reduce_stand_in = by_value(caller, f"an object in the arguments of {name}", takes_futures=True)
    with encoding.explaining(f"the arguments of {name}"):
        written = Written(whole, reduce_stand_in)
    known = _code_of(caller, context, function, written.roots)

    aliased = written.among(known.sent.addresses)
    if aliased or written.assigns_cells:
        known = _pickled(
            caller, PickleRequest(function, context, written.roots, is_loaded_afresh=True, aliased=aliased)
        )
        written = Written(whole, reduce_stand_in, known.sent.shared)
    return known.code._replace(name=name), values.joined(written.parts, f"the arguments of {name}", REQUEST_BYTES)


def _code_of(caller: _native.Caller, context: Context, function: Any, roots: Roots) -> _Known:
    found = _native.fingerprint((function, *roots.items()))
    key = (found and found[0], context)
    known = _known.get(key) if found else None
    if known is None or known.guard is None or not known.guard.holds():
        known = _pickled(caller, PickleRequest(function, context, roots))
        if found:
            if len(_known) >= _KEPT_FUNCTIONS:
                _known.clear()
            _known[key] = known._replace(anchors=found[1])
    return known


def _pickled(caller: _native.Caller, request: PickleRequest) -> _Known:
    pickled = caller.sender.pickler.pickle(request, caller)
    if pickled.members and not request.is_loaded_afresh:
        pickled = pickled._replace(header=pickled.header._replace(identity=os.urandom(16)))
    blobs = Blobs(b"".join(pickled.spec()), specs.join_modules(pickled.bundle, pickled.initializer))
    return _Known(Code.of(blobs, ""), Sent(pickled), pickled.guard)


@functools.lru_cache(_KEPT_FUNCTIONS)
def code_of_invoker(invoker: Any) -> Code:
    """Of what calls a member of an app's container."""
    return Code.of(Blobs(specs.of_importable(invoker), b""), signatures.name_of(invoker))


def pack_whole(code: Code, args: tuple[Any, ...], kwargs: Mapping[str, Any], caller: _native.Caller) -> bytes:
    """The arguments, with all of the definitions that they need."""
    reduce_stand_in = by_value(caller, f"an object in the arguments of {code.name}", takes_futures=True)
    return values.dumps(_whole(args, kwargs), f"the arguments of {code.name}", REQUEST_BYTES, reduce_stand_in)


def _whole(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> object:
    """As `crates/python/src/caller.rs` describes. The call outlives this client, so it cannot wait for its futures."""
    for label, value in (*enumerate(args, 1), *kwargs.items()):
        if isinstance(value, ScalerFuture) and not value.done():
            raise InvalidError(
                f"argument {label!r} is a pending future, which ends with its client; pass its result() to spawn"
            )
    return [args, dict(kwargs), None] if kwargs else args


def check_options(options: Checked) -> None:
    if options.environment:
        raise InvalidError("a spawned call outlives its client, and so its image; spawn a function of a deployed app")


def described(code: Code, options: Checked) -> dict[str, object]:
    """The options of a call from no task, as the state stores them."""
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
