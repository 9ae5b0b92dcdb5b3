"""A queue in the cluster."""

from __future__ import annotations

import datetime
import math
import queue
from collections.abc import Iterable
from typing import Any, NamedTuple

from scaler._errors import DeserializeObjectError, InvalidError
from scaler._options import patience, seconds, whole_number
from scaler._state import values
from scaler._state.named import Named
from scaler._state.operations import Steps, Streamed, operation, streaming
from scaler._state.requests import Full, Reply, Request, Wait, Withdrawn

_DAY_SECONDS = 24 * 3600
_PARTITION_KEY_BYTES = 256
_ITEM = "an item of a queue"


class QueueInfo(NamedTuple):
    name: str | None
    created_at: datetime.datetime
    # The partitions that hold items, and the items in them all.
    num_partitions: int
    total_size: int


class Queue(Named):
    """First in, first out, for any processes of a cluster. Each item goes to one consumer.

    A `partition` is a queue of its own within it, which is emptied `partition_ttl` seconds after its last put.

    >>> with Queue.ephemeral(client) as numbers:
    ...     numbers.put_many([1, 2, 3])
    ...     client.submit(numbers.get_many, 2).result(), numbers.len()
    ([1, 2], 1)
    """

    _KIND = "queue"

    @staticmethod
    def validate_partition_key(partition: str | None) -> bytes:
        if partition is None:
            return b""
        if not isinstance(partition, str):
            raise TypeError(f"a partition's key must be a string, not {partition!r}")
        if not 0 < len(key := partition.encode()) <= _PARTITION_KEY_BYTES:
            raise InvalidError(f"a partition's key must have from 1 to {_PARTITION_KEY_BYTES} bytes, not {len(key)}")
        return key

    def _partition(self, partition: str | None) -> str:
        return self.validate_partition_key(partition).decode()

    @operation
    def put(
        self,
        v: Any,
        block: bool = True,
        timeout: float | None = None,
        *,
        partition: str | None = None,
        partition_ttl: float = _DAY_SECONDS,
    ) -> Steps[None]:
        """Raises `queue.Full` if there is no room: after `timeout` seconds, or at once unless `block`."""
        return self._put([values.dumps(v, _ITEM)], patience(timeout) if block else 0, partition, partition_ttl)

    @operation
    def put_many(
        self,
        vs: Iterable[Any],
        block: bool = True,
        timeout: float | None = None,
        *,
        partition: str | None = None,
        partition_ttl: float = _DAY_SECONDS,
    ) -> Steps[None]:
        """As `put`: all of them, side by side, or none."""
        items = [values.dumps(v, _ITEM) for v in vs]
        return self._put(items, patience(timeout) if block else 0, partition, partition_ttl)

    def _put(
        self, items: list[bytes], timeout: float | None, partition: str | None, ttl: float, room: int | None = None
    ) -> Steps[None]:
        wait, key = None if timeout == 0 else Wait(timeout, is_final=True), self._partition(partition)
        ttl_ms = math.ceil(min(seconds("partition_ttl", ttl), 2**40) * 1000)
        try:
            yield from self._ask("queue.put", items, wait, partition=key, wait=bool(wait), ttl_ms=ttl_ms, most=room)
        except (Full, Withdrawn) as refusal:
            raise queue.Full(str(refusal) or f"there was no room within {timeout} s") from None

    @operation
    def get(self, block: bool = True, timeout: float | None = None, *, partition: str | None = None) -> Steps[Any]:
        """Takes the next item. With none, raises `queue.Empty` after `timeout`, or unless `block`, returns None."""
        items = yield from self._get(1, block, timeout, partition)
        return items[0] if items else None

    @operation
    def get_many(
        self, n_values: int, block: bool = True, timeout: float | None = None, *, partition: str | None = None
    ) -> Steps[list[Any]]:
        """As `get`: up to this many, as soon as there is one. Unless `block`, the list may be empty."""
        return self._get(whole_number("n_values", n_values, 1, 2**63 - 1), block, timeout, partition)

    def _get(self, most: int, block: bool, timeout: float | None, partition: str | None) -> Steps[list[Any]]:
        timeout, key = patience(timeout) if block else 0, self._partition(partition)

        def put_back(reply: Reply) -> Request:
            return self._request("queue.put_back", reply.values, partition=key, ttl_ms=reply.fields.get("ttl_ms", 0))

        wait = Wait(timeout or None, undo=put_back, is_final=not timeout)
        try:
            reply = yield from self._ask("queue.get", (), wait, partition=key, wait=timeout != 0, most=most)
        except Withdrawn:
            reply = Reply({}, [])
        if block and not reply.values:
            raise queue.Empty(f"no item came within {timeout} s")
        try:
            return [values.loads(item, f"{_ITEM}, which is left at its front,") for item in reply.values]
        except DeserializeObjectError:
            yield put_back(reply)
            raise

    @operation
    def len(self, *, partition: str | None = None, total: bool = False) -> Steps[int]:
        """Of one partition, or if `total`, of all."""
        if total and partition is not None:
            raise InvalidError("give either a partition or total=True, not both")
        reply = yield from self._ask("queue.len", partition=None if total else self._partition(partition))
        return int(reply.fields["length"])

    @streaming
    def iterate(self, *, partition: str | None = None, item_poll_timeout: float = 0.0) -> Streamed[Any]:
        """The items, which stay in the queue. It ends once no more has come for `item_poll_timeout` seconds."""
        timeout, key, position = patience(item_poll_timeout), self._partition(partition), 0
        wait = None if timeout == 0 else Wait(timeout)
        while True:
            try:
                reply = yield from self._ask(
                    "queue.look", (), wait, partition=key, wait=bool(wait), **{"from": position}
                )
            except Withdrawn:
                return
            if not reply.values:
                return
            position = reply.fields["next"]
            yield [values.loads(item, _ITEM) for item in reply.values]

    @operation
    def clear(self, *, partition: str | None = None, all: bool = False) -> Steps[None]:
        """Empties one partition, or `all`."""
        if all and partition is not None:
            raise InvalidError("give either a partition or all=True, not both")
        yield from self._ask("queue.clear", partition=None if all else self._partition(partition))

    @operation
    def info(self) -> Steps[QueueInfo]:
        sizes = (yield from self._ask("queue.len")).fields
        return QueueInfo(self.name, (yield from self._created_at()), sizes["partitions"], sizes["length"])
