"""Gives an `.aio` form to methods that block on a disk or a pipe, and so cannot be written as operations."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


async def in_thread(function: Callable[[], T]) -> T:
    """On a thread of its own: the loop's few could all be taken by waits that depend on this."""
    import asyncio
    from concurrent.futures import Future

    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

    threading.Thread(target=run, name="scaler-aio", daemon=True).start()
    return await asyncio.wrap_future(future)


class Threaded(Generic[P, T]):
    """Call it to block until it is done, or await its `aio`."""

    def __init__(self, method: Any) -> None:
        self._method = method
        functools.update_wrapper(self, method, updated=())

    def __get__(self, instance: object, owner: type | None = None) -> Threaded[P, T]:
        return Threaded(self._method.__get__(instance, owner))

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._method(*args, **kwargs)  # type: ignore[no-any-return]

    async def aio(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await in_thread(lambda: self(*args, **kwargs))


def threaded(method: Callable[Concatenate[Any, P], T]) -> Threaded[P, T]:
    """For a method or a class method."""
    return Threaded(method)
