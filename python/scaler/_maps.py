"""Runs one function over many arguments, with no future for each."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable, Iterator, Sized
from typing import TYPE_CHECKING, Any

from scaler import _native
from scaler._errors import DisconnectedError
from scaler._outcomes import Failure

if TYPE_CHECKING:
    from scaler._client import Client

# The most calls that are submitted and not yet handed to the caller.
_WINDOW = 1 << 16
# For a lazy map: the window that it starts with, and the most bytes of results that it should hold.
_FIRST_WINDOW = 16
_WINDOW_BYTES = 256 << 20
_PATIENCE_SECONDS = 0.05
_WORKER_COUNT_SECONDS = 2


class Run:
    """One map in progress."""

    def __init__(self, client: Client, batch: _native.Batch, arguments: Iterator[tuple[Any, ...]]) -> None:
        self._client = client
        self._batch = batch
        self._arguments: Iterator[tuple[Any, ...]] | None = arguments
        self._workers = 0
        self._next_worker_count = time.monotonic() + _PATIENCE_SECONDS

    def gather(self, return_exceptions: bool, bar: Any) -> list[Any]:
        """All of the results. The first failure, wherever it is, ends the run."""
        batch = self._batch
        results: list[Any] = []
        try:
            while self._arguments is not None or batch.taken < batch.submitted:
                results += self._step(_WINDOW - (batch.submitted - batch.finished), bar)
                if batch.failure is not None and not return_exceptions:
                    raise batch.failure.error
        finally:
            self._end(bar)
        return results if batch.failure is None else [_unwrapped(result) for result in results]

    def iterate(self, return_exceptions: bool, bar: Any, least_window: int = 2) -> Generator[Any, None, None]:
        """The results as they are ready. The window grows only while the caller is kept waiting."""
        batch, window = self._batch, max(_FIRST_WINDOW, least_window)
        input_error = None
        try:
            while self._arguments is not None or batch.taken < batch.submitted:
                try:
                    self._feed(window - (batch.submitted - batch.taken))
                except Exception as error:
                    input_error, self._arguments = error, None
                results = self._take(False, bar)
                if not results and (self._arguments is None or batch.submitted - batch.taken >= window):
                    results = self._take(batch.taken < batch.submitted, bar)
                    window *= 2
                window = min(window, max(self._widest_window(), least_window))
                if batch.failure is None:
                    yield from results
                    continue
                for result in results:
                    if type(result) is Failure and not return_exceptions:
                        raise result.error
                    yield _unwrapped(result)
        finally:
            self._end(bar)
        if input_error is not None:
            raise input_error

    def _widest_window(self) -> int:
        """Enough to keep every worker busy, and more only if results are known to be small."""
        if time.monotonic() >= self._next_worker_count:
            self._next_worker_count = time.monotonic() + _WORKER_COUNT_SECONDS
            try:
                self._workers = len(self._client.status()["workers"])
            except DisconnectedError:
                self._workers = 0
        by_size = _WINDOW_BYTES // max(self._batch.result_bytes, 1) if self._batch.finished else _FIRST_WINDOW
        return max(min(by_size, _WINDOW), 2 * self._workers)

    def _step(self, room: int, bar: Any) -> list[Any]:
        self._feed(room)
        return self._take((self._arguments is None or room <= 0) and self._batch.finished < self._batch.submitted, bar)

    def _feed(self, room: int) -> None:
        if self._arguments is not None and room > 0 and not self._batch.feed(self._arguments, room):
            self._arguments = None

    def _take(self, wait: bool, bar: Any) -> list[Any]:
        results = self._batch.take(_PATIENCE_SECONDS if wait else 0)
        if self._client._streams_output:
            self._client._connection.show_texts()
        if bar is not None:
            bar.update(self._batch.finished - bar.n)
        return results

    def _end(self, bar: Any) -> None:
        self._batch.cancel()
        if bar is not None:
            bar.close()


def _unwrapped(result: Any) -> Any:
    return result.error if type(result) is Failure else result


def progress_bar(name: str, iterables: Iterable[object]) -> Any:
    from tqdm.auto import tqdm

    lengths = [len(iterable) for iterable in iterables if isinstance(iterable, Sized)]
    label = name if name.isprintable() else repr(name)
    return tqdm(desc=label, total=min(lengths, default=None), unit=" tasks", unit_scale=min(lengths, default=0) > 9999)
