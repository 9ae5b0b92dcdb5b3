"""In a container, what each call goes through: its member, the shared event loop, and its batch.

Stored calls name `call`, so it keeps its name and its place.
"""

from __future__ import annotations

import functools
import threading
import time
import types
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import asyncio

members: dict[str, Callable[..., Any]] = {}
# What each thread is waiting for on the loop.
on_loop: dict[int, Future[Any]] = {}
_starting = threading.Lock()
_loops: list[asyncio.AbstractEventLoop] = []


def call(member: str, /, *args: Any, **kwargs: Any) -> Any:
    if member not in members:
        raise AttributeError(f"the app no longer has the method {member!r}")
    return members[member](*args, **kwargs)


def call_function(*args: Any, **kwargs: Any) -> Any:
    return members[""](*args, **kwargs)


def invoker(member: str) -> Callable[..., Any]:
    return functools.partial(call, member) if member else call_function


def loop() -> asyncio.AbstractEventLoop:
    """The one that all of this process's async members and hooks share, as do the connections that they open on it."""
    import asyncio

    with _starting:
        if not _loops:
            _loops.append(asyncio.new_event_loop())
            threading.Thread(target=_loops[0].run_forever, name="scaler-loop", daemon=True).start()
    return _loops[0]


def completed(result: Any) -> Any:
    """The result, or if that is a coroutine, its own."""
    if type(result) is not types.CoroutineType:
        return result
    import asyncio

    async def guarded() -> tuple[object, BaseException | None]:
        try:
            return await result, None
        except (SystemExit, KeyboardInterrupt) as error:  # These would stop the loop.
            return None, error

    future = on_loop[threading.get_ident()] = asyncio.run_coroutine_threadsafe(guarded(), loop())
    try:
        value, error = future.result()
    finally:
        future.cancel()
        del on_loop[threading.get_ident()]
    if error is not None:
        raise error
    return value


def one_at_a_time(function: Callable[..., Any], turn: threading.Lock) -> Callable[..., Any]:
    def guarded(*args: Any, **kwargs: Any) -> Any:
        with turn:
            return completed(function(*args, **kwargs))

    return guarded


class Batcher:
    """The first of the threads that call it waits for the others, then runs the function for them all."""

    def __init__(self, name: str, function: Callable[..., Any], size: int, wait: float, turn: threading.Lock) -> None:
        # It imports `inspect`, which most containers do without.
        from scaler import _annotations

        self._name, self._function, self._size, self._wait, self._turn = name, function, size, wait, turn
        self._signature = _annotations.signature(function)
        self._changed = threading.Condition()
        self._gathering: list[tuple[dict[str, Any], Future[Any]]] = []

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        arguments, future = self._signature.bind(*args, **kwargs).arguments, Future[Any]()
        with self._changed:
            (batch := self._gathering).append((arguments, future))
            leads = len(batch) == 1
            if len(batch) == self._size:
                self._gathering = []
                self._changed.notify_all()
        if leads:
            try:
                results = self._lead(batch, time.monotonic() + self._wait)
            except BaseException as error:
                shared = (
                    error if isinstance(error, Exception) else RuntimeError(f"a call in the batch ended with {error!r}")
                )
                with self._changed:
                    self._gathering = [] if self._gathering is batch else self._gathering
                for _, other in batch:
                    other.set_exception(shared)
                raise
            for (_, other), result in zip(batch, results, strict=True):
                other.set_result(result)
        return future.result()

    def _lead(self, batch: list[tuple[dict[str, Any], Future[Any]]], deadline: float) -> Any:
        with self._changed:
            self._changed.wait_for(lambda: self._gathering is not batch, deadline - time.monotonic())
        with self._turn:
            with self._changed:
                self._gathering = [] if self._gathering is batch else self._gathering
            lists = self._signature.bind_partial()
            lists.arguments = {name: [arguments[name] for arguments, _ in batch] for name in batch[0][0]}
            results = completed(self._function(*lists.args, **lists.kwargs))
        if isinstance(results, str | bytes | dict) or not hasattr(results, "__len__") or len(results) != len(batch):
            got = f"{len(results)} results" if isinstance(results, list) else f"a {type(results).__qualname__}"
            raise ValueError(
                f"{self._name} is batched and got {len(batch)} inputs, but returned {got}; return one for each"
            )
        return list(results)
