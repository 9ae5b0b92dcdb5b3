"""A function's calls over many inputs."""

from __future__ import annotations

import collections
import functools
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from scaler._errors import InvalidError
from scaler._state.operations import Steps, perform, perform_async, result_of

if TYPE_CHECKING:
    from scaler._apps.function import Target
    from scaler._future import ScalerFuture

Inputs = Iterable[Any] | AsyncIterable[Any]

# How many calls the asynchronous form has under way.
_WINDOW = 4096


def zipped(iterables: tuple[Iterable[Any], ...]) -> Iterator[tuple[Any, ...]]:
    if not iterables:
        raise TypeError("a map needs at least one iterable")
    return zip(*iterables, strict=False)


async def _items(iterable: Inputs) -> AsyncIterator[Any]:
    if isinstance(iterable, AsyncIterable):
        async for item in iterable:
            yield item
    else:
        for item in iterable:
            yield item


class Map:
    def __init__(self, target: Callable[[], Steps[Target]], is_starred: bool) -> None:
        self._target = target
        self._is_starred = is_starred

    def _check(self, iterables: tuple[object, ...], wraps: bool) -> None:
        if not iterables or (self._is_starred and len(iterables) != 1):
            raise TypeError("starmap takes one iterable" if self._is_starred else "a map needs at least one iterable")
        if wraps:
            raise InvalidError("wrap_returned_exceptions cannot be honoured: exceptions come as themselves")

    def __call__(
        self,
        *input_iterators: Iterable[Any],
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: bool = False,
        wrap_returned_exceptions: bool = False,
    ) -> Iterator[Any]:
        self._check(input_iterators, wrap_returned_exceptions)
        _, view, invoker, interface = perform(self._target())
        batches = [member.batch[0] for member in interface.members.values() if member.batch]
        arguments = map(tuple, input_iterators[0]) if self._is_starred else zipped(input_iterators)
        run = view._run(functools.partial(invoker, **kwargs) if kwargs else invoker, arguments, None, order_outputs)
        return run.iterate(return_exceptions, None, least_window=4 * max(batches, default=interface.max_inputs or 1))

    async def aio(
        self,
        *input_iterators: Inputs,
        kwargs: Mapping[str, Any] | None = None,
        order_outputs: bool = True,
        return_exceptions: bool = False,
        wrap_returned_exceptions: bool = False,
    ) -> AsyncIterator[Any]:
        import asyncio

        self._check(input_iterators, wrap_returned_exceptions)
        _, view, invoker, _ = await perform_async(self._target())
        loop, room = asyncio.get_running_loop(), asyncio.Semaphore(_WINDOW)
        unfinished: set[ScalerFuture[Any]] = set()
        # Futures in the order in which they are to be yielded, and None when the inputs have ended.
        turns: asyncio.Queue[ScalerFuture[Any] | None] = asyncio.Queue()

        def on_done(future: Any) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(turns.put_nowait, future)

        async def feed() -> None:
            sources = [_items(iterable) for iterable in input_iterators]
            try:
                while await room.acquire():
                    args = [await anext(source) for source in sources]
                    unfinished.add(
                        future := view.submit(invoker, *(args[0] if self._is_starred else args), **kwargs or {})
                    )
                    turns.put_nowait(future) if order_outputs else future.add_done_callback(on_done)
            except StopAsyncIteration:
                pass
            finally:
                turns.put_nowait(None)

        feeder, has_fed = asyncio.create_task(feed()), False
        try:
            while unfinished or not has_fed:
                if (future := await turns.get()) is None:
                    has_fed = True
                    continue
                try:
                    result = await result_of(future)
                except Exception as error:
                    if not return_exceptions:
                        raise
                    result = error
                unfinished.discard(future)
                room.release()
                yield result
            await feeder
        finally:
            feeder.cancel()
            for future in unfinished:
                future.cancel()


class ForEach:
    def __init__(self, mapping: Map) -> None:
        self._map = mapping

    def __call__(
        self, *input_iterators: Iterable[Any], kwargs: Mapping[str, Any] | None = None, ignore_exceptions: bool = False
    ) -> None:
        results = self._map(*input_iterators, kwargs=kwargs, order_outputs=False, return_exceptions=ignore_exceptions)
        collections.deque(results, maxlen=0)

    async def aio(
        self, *input_iterators: Inputs, kwargs: Mapping[str, Any] | None = None, ignore_exceptions: bool = False
    ) -> None:
        async for _ in self._map.aio(
            *input_iterators, kwargs=kwargs, order_outputs=False, return_exceptions=ignore_exceptions
        ):
            pass
