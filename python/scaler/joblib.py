"""A joblib backend. Importing this module registers it: `joblib.parallel_config(backend="scaler", client=client)`."""

from __future__ import annotations

import contextvars
import functools
import sys
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import joblib  # type: ignore[import-untyped]
from joblib.parallel import AutoBatchingMixin, ParallelBackendBase  # type: ignore[import-untyped]

from scaler import _memmaps, _pickling, _versions
from scaler._client import Client, ClientView
from scaler._functions import name_of
from scaler._reference import ObjectReference

__all__ = ["ScalerBackend"]

_versions.require("joblib", "1.3")

_SHARED_BYTES = 64 << 10

_arrays: contextvars.ContextVar[tuple[object, ...]] = contextvars.ContextVar("arrays")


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
            arrays: list[object] = []
            batch = bytearray().join(_pickling.dumps(func, pickler=functools.partial(_pickler(), arrays)))
            future = self._view(func.items[0][0]).submit(_run, batch, *map(self._reference, arrays))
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
        return self._views.get(name) or self._views.setdefault(name, self._submitter.options(name=name))

    def _reference(self, array: object) -> ObjectReference:
        sent, key = self._sent, id(array)
        if (entry := sent.get(key)) is None:
            watch = weakref.ref(array, lambda _: sent.pop(key, None))
            entry = sent[key] = (watch, self._submitter._client.send_object(array))
        return entry[1]


@functools.cache
def _pickler() -> Any:
    base: Any = _pickling.value_pickler()

    class Pickler(base):  # type: ignore[misc]
        """Leaves out the large arrays, wherever they are, and lists them."""

        def __init__(self, arrays: list[object], file: object, protocol: int, _: object) -> None:
            super().__init__(file, protocol)
            self._arrays = arrays
            self._kind = getattr(sys.modules.get("numpy"), "ndarray", None)

        def reducer_override(self, value: Any) -> object:
            if (mapped := _memmaps.reduce(value)) is not None:
                return mapped
            if type(value) is not self._kind:
                return super().reducer_override(value) if callable(value) else NotImplemented
            if value.nbytes < _SHARED_BYTES or value.dtype.hasobject:
                return NotImplemented
            self._arrays.append(value)
            return _array, (len(self._arrays) - 1,)

    return Pickler


def _array(index: int) -> object:
    return _arrays.get()[index]


def _run(batch: bytearray, *arrays: object) -> object:
    token = _arrays.set(arrays)
    try:
        calls = _pickling.loads(batch)
    finally:
        _arrays.reset(token)
    return calls()


joblib.register_parallel_backend("scaler", ScalerBackend)
