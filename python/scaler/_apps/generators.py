"""Carries a generator's items from its container to its caller, through an ephemeral queue.

Each item goes with its number, so that a second attempt repeats none. The caller's own client ends the queue.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import AsyncIterator, Generator, Mapping
from typing import Any

from scaler._apps import inputs
from scaler._client import ClientView
from scaler._errors import NotFoundError, ScalerError
from scaler._state import values
from scaler._state.operations import Steps, Streamed, perform
from scaler._state.queues import Queue
from scaler._state.requests import Reply, Wait, send

# How far a generator may run ahead of its reader.
_AHEAD = 64
_FOR_EVER_SECONDS = 2**31


class _Channel(Queue):
    def _ask(self, verb: str, values: Any = (), held: Wait | None = None, **fields: object) -> Steps[Reply]:
        return (yield self._request(verb, values, held, **fields))


def receive(view: ClientView, member: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Streamed[Any]:
    channel = yield from _Channel.ephemeral(view._client).entering()

    def tell(verb: str, *items: bytes, **fields: object) -> None:
        with contextlib.suppress(ScalerError):  # The client has closed, which ends the queue and the reading.
            send(channel._request(verb, items, **fields))

    try:
        future = view.submit(functools.partial(produce, member), channel, *args, **kwargs)
        future.add_done_callback(lambda _: tell("queue.put", b"", partition="", ttl_ms=_FOR_EVER_SECONDS * 1000))
        count = 0
        while True:
            for item in (
                yield channel._request("queue.get", (), Wait(None), partition="", wait=True, most=_AHEAD)
            ).values:
                if not item:
                    return future.result()
                if int.from_bytes(item[:8]) == count:
                    count += 1
                    yield [values.loads(item[8:], f"item {count} of the generator")]
    finally:
        # A generator that is still going finds the queue gone, and stops without the loss of its container.
        tell("object.delete", lenient=True)


def produce(member: str, channel: _Channel, /, *args: Any, **kwargs: Any) -> None:
    def put(items: list[bytes]) -> bool:
        try:
            perform(channel._put(items, None, None, _FOR_EVER_SECONDS, _AHEAD))
        except NotFoundError:
            return False
        return True

    if put([]):
        made = inputs.call(member, *args, **kwargs)
        with contextlib.closing(
            _awaited(made) if isinstance(made, AsyncIterator) else (item for item in made)
        ) as items:
            for number, item in zip(itertools.count(), items):
                if not put([number.to_bytes(8) + values.dumps(item, f"item {number + 1} of the generator")]):
                    return


def _awaited(made: Any) -> Generator[object, None, None]:
    async def advance() -> object:
        return await anext(made, made)

    async def close() -> None:
        await made.aclose()

    try:
        while (item := inputs.completed(advance())) is not made:
            yield item
    finally:
        inputs.completed(close())
