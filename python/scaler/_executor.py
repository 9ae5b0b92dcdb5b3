"""A client as a `concurrent.futures.Executor`."""

from __future__ import annotations

import concurrent.futures
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from scaler._future import ScalerFuture

if TYPE_CHECKING:
    from scaler._submitter import Submitter

T = TypeVar("T")


class ScalerExecutor(concurrent.futures.Executor):
    def __init__(self, submitter: Submitter) -> None:
        self._submitter = submitter
        self._lock = threading.Lock()
        self._is_shut_down = False
        self._futures: list[ScalerFuture[Any]] = []
        self._next_sweep = 0

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> ScalerFuture[T]:
        with self._lock:
            if self._is_shut_down:
                raise RuntimeError("cannot schedule new futures after shutdown")
            if len(self._futures) >= self._next_sweep:
                self._futures = [future for future in self._futures if future._handle.record() is None]
                self._next_sweep = 2 * len(self._futures) + 16
            self._futures.append(future := self._submitter.submit(fn, *args, **kwargs))
            return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._is_shut_down = True
            unfinished = [future for future in self._futures if future._handle.record() is None]
            self._futures = unfinished
        if cancel_futures:
            # The contract spares calls that have started. The latest go first, lest they start as others make room.
            for future in reversed(unfinished):
                if future.status()["state"] in ("waiting", "queued"):
                    future.cancel()
        if wait:
            concurrent.futures.wait(unfinished)
