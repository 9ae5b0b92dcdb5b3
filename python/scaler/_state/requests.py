"""Sends one request for the cluster's state and waits for its reply, blocking or on an event loop."""

from __future__ import annotations

import contextlib
import json
import threading
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from scaler import _errors, _native

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._connection import Connection

REQUEST_BYTES = 512 << 20
# A wait that ends sooner than this is not worth another process.
_LENDING_DELAY_SECONDS = 0.02
# How long a caller that has given up waits for the scheduler to agree.
_WITHDRAWAL_SECONDS = 1


class Reply(NamedTuple):
    fields: dict[str, Any]
    values: list[bytes]


class Wait(NamedTuple):
    """Marks a request that the scheduler may hold until it can be met. After `timeout` it raises `Withdrawn`."""

    timeout: float | None
    # What may have a task's slot meanwhile.
    lends_to: Literal["any", "deeper"] = "any"
    # For one that changes something: what reverses a reply that nobody is waiting for any more.
    undo: Callable[[Reply], Request] | None = None
    # It changes something and cannot be reversed, so its caller has to learn how it ended.
    is_final: bool = False


class Request(NamedTuple):
    client: Client
    verb: str
    fields: dict[str, Any]
    values: Sequence[bytes] = ()
    wait: Wait | None = None


class Withdrawn(Exception):
    """A request's time ran out, and it changed nothing."""


class Full(Exception):
    """A queue has no room."""


class UnknownCode(_errors.ScalerError):
    """The request named code that the scheduler lacks."""


class Superseded(_errors.ScalerError):
    """The request named part of a file that has since been replaced."""


_REFUSALS: dict[str, type[Exception]] = {
    "exists": _errors.AlreadyExistsError,
    "expired": _errors.OutputExpiredError,
    "file_exists": FileExistsError,
    "full": Full,
    "invalid": _errors.InvalidError,
    "limit": _errors.InvalidError,
    "no_file": FileNotFoundError,
    "not_found": _errors.NotFoundError,
    "storage": _errors.StateStorageError,
    "superseded": Superseded,
    "unknown_code": UnknownCode,
    "withdrawn": Withdrawn,
}
_encode = json.JSONEncoder(separators=(",", ":")).encode


def send(request: Request) -> tuple[Connection, _native.Ticket]:
    if (size := sum(map(len, request.values))) > REQUEST_BYTES:
        raise _errors.InvalidError(f"one request may carry 512 MiB, and this has {size >> 20} MiB; send less at once")
    if request.client._is_disconnected:
        raise _errors.ClientQuitException("the client is disconnected; create a new one")
    connection = request.client._connection
    return connection, _native.Ticket(connection.native, request.verb, _encode(request.fields), request.values)


def reply_of(ticket: _native.Ticket) -> Reply:
    refusal, fields, values = ticket.take()
    if refusal:
        raise _REFUSALS.get(refusal, _errors.SchedulerError)(fields)
    return Reply(json.loads(fields), values)


def withdraw(connection: Connection, ticket: _native.Ticket) -> None:
    with contextlib.suppress(_errors.ScalerError):  # The connection has closed, which has ended the request.
        _native.Ticket(connection.native, "state.withdraw", _encode({"request": ticket.id}), ())


def _abandon(connection: Connection, ticket: _native.Ticket, wait: Wait) -> threading.Event:
    """Returns what is set once nothing is left of the request."""
    undone = threading.Event()

    def undo() -> None:
        try:
            reversal = send(wait.undo(reply_of(ticket)))[1] if wait.undo else None
        except (_errors.ScalerError, Withdrawn, Full):
            reversal = None
        if reversal is None or not connection.when_done(reversal, undone.set):
            undone.set()

    withdraw(connection, ticket)
    if not connection.when_done(ticket, undo):
        undo()
    return undone


def _loan(wait: Wait) -> contextlib.AbstractContextManager[object]:
    # A wait that ends by itself is in no deadlock, which is what lending to deeper tasks alone would say.
    return contextlib.closing(_native.Loan(parks=wait.lends_to == "any" or wait.timeout is not None))


def _spans(wait: Wait) -> tuple[float, float | None]:
    """How long to wait before lending, and after."""
    if wait.timeout is None:
        return _LENDING_DELAY_SECONDS if wait.lends_to == "any" else 0, None
    first = min(_LENDING_DELAY_SECONDS, wait.timeout / 2)
    return first, wait.timeout - first


def ask(request: Request) -> Reply:
    connection, ticket = send(request)
    if (wait := request.wait) is None:
        ticket.wait(None)
        return reply_of(ticket)
    first, rest = _spans(wait)
    try:
        if not ticket.wait(first):
            with _loan(wait):
                if not ticket.wait(rest):
                    withdraw(connection, ticket)
        is_answered = ticket.wait(None if wait.is_final else _WITHDRAWAL_SECONDS)
    except BaseException:
        _abandon(connection, ticket, wait).wait(_WITHDRAWAL_SECONDS)
        raise
    if not is_answered:
        _abandon(connection, ticket, wait)
        raise Withdrawn
    return reply_of(ticket)


async def ask_async(request: Request) -> Reply:
    import asyncio

    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def wake() -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(ended.set)

    async def ends_within(seconds: float | None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await ended.wait()
        return ended.is_set()

    connection, ticket = send(request)
    if not connection.when_done(ticket, wake):
        return reply_of(ticket)
    if (wait := request.wait) is None:
        await ended.wait()
        return reply_of(ticket)
    first, rest = _spans(wait)
    try:
        if not await ends_within(first):
            with _loan(wait):
                if not await ends_within(rest):
                    withdraw(connection, ticket)
        is_answered = await ends_within(None if wait.is_final else _WITHDRAWAL_SECONDS)
    except BaseException:
        _abandon(connection, ticket, wait)
        raise
    if not is_answered:
        _abandon(connection, ticket, wait)
        raise Withdrawn
    return reply_of(ticket)


def deadline_after(timeout: float | None) -> Callable[[], float | None]:
    """What tells the time that is left."""
    end = None if timeout is None else time.monotonic() + timeout
    return lambda: None if end is None else max(end - time.monotonic(), 0)
