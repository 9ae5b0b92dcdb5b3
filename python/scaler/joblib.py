"""A joblib backend. Importing this module registers it: `joblib.parallel_config(backend="scaler", client=client)`."""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import joblib  # type: ignore[import-untyped]
from joblib.parallel import AutoBatchingMixin, ParallelBackendBase  # type: ignore[import-untyped]

from scaler import _memmaps, _versions
from scaler._client import Client, ClientView
from scaler._reference import ObjectReference, itself
from scaler._serialization.signatures import name_of

__all__ = ["ScalerBackend"]

_versions.require("joblib", "1.3")

_SHARED_BYTES = 64 << 10


class ScalerBackend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    """Runs joblib's batches on a client or on one of its views. With neither, it uses `Client()`."""

    supports_retrieve_callback = True
    default_n_jobs = -1

    def __init__(self, client: Client | ClientView | None = None, nesting_level: int | None = None) -> None:
        if not isinstance(client, Client | ClientView | None):
            raise TypeError(f"client must be a scaler.Client or a view from its options(), not {client!r}")
        super().__init__(nesting_level=nesting_level)
        self._submitter = client or Client()
        self._views: dict[str, Client | ClientView] = {}
        self._pending: set[Future[Any]] = set()
        # By the array's id. An entry goes when its array does, or when the call of `Parallel` ends.
        self._sent: dict[int, tuple[object, ObjectReference]] = {}

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        if n_jobs == 0:
            raise ValueError("n_jobs cannot be 0; -1 uses the whole cluster")
        if n_jobs is not None and n_jobs > 0:
            return n_jobs
        slots: int = sum(manager["slots"] for manager in self._submitter._client.status()["managers"])
        # With 1, joblib would run everything in this process.
        return max(slots + 1 + (n_jobs or -1), 2)

    def configure(self, n_jobs: int = 1, parallel: object = None, **_: object) -> int:
        self.parallel = parallel
        return self.effective_n_jobs(n_jobs)

    def submit(self, func: Any, callback: Callable[[Future[Any]], object] | None = None) -> Future[Any]:
        future: Future[Any]
        try:
            future = self._view(func.items[0][0]).submit(operator.call, func)
        except Exception as error:
            # Later batches are submitted from a callback, where an exception would leave `Parallel` waiting.
            future = Future()
            future.set_exception(error)
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        if callback is not None:
            future.add_done_callback(callback)
        return future

    # The name that joblib calls before 1.5.
    apply_async = submit

    def retrieve_result_callback(self, out: Future[Any]) -> Any:
        return out.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for future in self._pending.copy():
            future.cancel()

    def stop_call(self) -> None:
        self._sent.clear()
        self._views.clear()
        self.reset_batch_stats()

    def _view(self, function: object) -> Client | ClientView:
        name = self._submitter._options.name or name_of(function)
        if name not in self._views:
            options = self._submitter._options.updated({"name": name})._replace(reduce_array=self._reduce_array)
            self._views[name] = ClientView(self._submitter._client, options)
        return self._views[name]

    def _reduce_array(self, array: Any) -> tuple[Any, ...] | None:
        """A large array is sent once, wherever it is in the batches."""
        if (mapped := _memmaps.reduce(array)) is not None:
            return mapped
        if type(array).__name__ != "ndarray" or array.nbytes < _SHARED_BYTES or array.dtype.hasobject:
            return None
        return itself, (self._reference(array),)

    def _reference(self, array: object) -> ObjectReference:
        sent, key = self._sent, id(array)
        if (entry := sent.get(key)) is None:
            watch = weakref.ref(array, lambda _: sent.pop(key, None))
            entry = sent[key] = (watch, self._submitter._client.send_object(array))
        return entry[1]


joblib.register_parallel_backend("scaler", ScalerBackend)
