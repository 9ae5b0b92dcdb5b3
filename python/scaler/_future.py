"""The future of one task."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, InvalidStateError
from concurrent.futures._base import CANCELLED_AND_NOTIFIED, FINISHED, LOGGER, RUNNING
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

from scaler._outcomes import Failure
from scaler._serialization.stand_ins import Input, StandIn

if TYPE_CHECKING:
    from scaler import _native
    from scaler._client import Client

T = TypeVar("T")

_NOT_LOADED: Any = object()


class ProfileResult(NamedTuple):
    """What a task consumed. `cpu_time_s` and `memory_peak`, its growth in bytes, need `Client(profiling=True)`."""

    duration_s: float
    memory_peak: int
    cpu_time_s: float


class _Watch:
    """The standard library's machinery for waiters and callbacks, which most futures never need."""

    def __init__(self) -> None:
        self.condition = threading.Condition()
        self.state = RUNNING
        self.waiters: list[Any] = []
        self.callbacks: list[Callable[[Any], object]] = []


class ScalerFuture(Future[T], StandIn):
    """A `concurrent.futures.Future` that can also be awaited, and passed to another task in place of its result.

    >>> total = client.submit(sum, client.submit(list, range(5)))
    >>> total.result()
    10
    """

    __slots__ = ("_client", "_handle", "_loaded")
    _client: Client
    _handle: _native.Handle
    _loaded: Any
    _can_nest = False

    def __init__(self, client: Client, handle: _native.Handle) -> None:
        self._client = client
        self._handle = handle
        self._loaded = _NOT_LOADED

    @property
    def task_id(self) -> bytes:
        """Unique among all clients' tasks."""
        return self._client._connection.identity.to_bytes(8) + self._handle.id.to_bytes(8)

    def result(self, timeout: float | None = None) -> T:
        """The task's result. Raises its exception, or `TimeoutError` if it has not ended within `timeout` seconds."""
        value: T | Failure = self._loaded
        if value is _NOT_LOADED:
            value = self._load(timeout)
        if type(value) is Failure:
            raise value.error
        return value  # type: ignore[return-value]

    def exception(self, timeout: float | None = None) -> BaseException | None:
        """The task's exception, or None if it succeeded."""
        value = self._load(timeout) if self._loaded is _NOT_LOADED else self._loaded
        if self._handle.cancelled():
            raise value.error
        return value.error if type(value) is Failure else None

    def _load(self, timeout: float | None) -> Any:
        value = self._handle.wait(timeout)
        if self._client._streams_output:
            self._client._connection.show_texts()
        if self._loaded is _NOT_LOADED:
            self._loaded = value
        return self._loaded

    def done(self) -> bool:
        return self._handle.done()

    def running(self) -> bool:
        """True from submission until the end. `status` tells whether a worker has it."""
        return not self._handle.done()

    def cancelled(self) -> bool:
        return self._handle.cancelled()

    def cancel(self, timeout: float | None = None) -> bool:
        """Cancels the task and those that depend on it, even if it is running. False if it has already finished.

        It never waits, so `timeout` has no effect.
        """
        if self._handle.cancel() and "_watch" in vars(self):
            self._announce()
        return self._handle.cancelled()

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        """Calls `fn` with this future when it is done: at once if it is, and otherwise on a thread of the client's."""
        with self._condition:
            if self._watch.state == RUNNING:
                self._watch.callbacks.append(fn)
                return
        self._call(fn)

    def status(self) -> dict[str, Any]:
        """Where the task stands: its `state`, its `worker`, its `attempts`, and while it waits, the `reason`.

        The state is waiting (for other tasks), queued, running, success, failed or canceled.
        """
        while (record := self._handle.record()) is None:
            status: dict[str, Any] = self._client._connection.native.status(self._handle.id)
            if status["state"] == "unknown":
                status.update(state="queued", reason="it, or a task before it, is being sent")
            elif status["state"] not in ("waiting", "queued", "running"):
                status.update(state="running")
            if self._handle.record() is None:
                return {key: value or None for key, value in status.items() if value or key == "worker"} | {
                    "attempts": status["attempts"]
                }
        state = "canceled" if self.cancelled() else "success" if self.exception() is None else "failed"
        return {"state": state, "worker": record[0], "attempts": record[1]}

    def profiling_info(self) -> ProfileResult:
        """What the task consumed. Raises `ValueError` until it has ended."""
        record = self._handle.record()
        if record is None:
            raise ValueError("the task has not ended, so there is no profile yet; wait for its result first")
        _, _, duration_ns, cpu_ns, memory_bytes = record
        return ProfileResult(duration_ns / 1e9, memory_bytes, cpu_ns / 1e9)

    def __await__(self) -> Generator[Any, None, T]:
        import asyncio

        if not self.done():
            loop = asyncio.get_running_loop()
            ended = asyncio.Event()

            def wake(_: object) -> None:
                with contextlib.suppress(RuntimeError):  # The loop has closed.
                    loop.call_soon_threadsafe(ended.set)

            self.add_done_callback(wake)
            try:
                yield from ended.wait().__await__()
            except asyncio.CancelledError:
                self.cancel()
                raise
        if self.cancelled():
            raise asyncio.CancelledError
        return self.result()

    def set_result(self, result: object) -> NoReturn:
        raise InvalidStateError("only its task can complete a ScalerFuture")

    def set_exception(self, exception: BaseException | None) -> NoReturn:
        self.set_result(exception)

    def _as_input(self, caller: _native.Caller, what: str) -> Input:
        if caller.awaits(self._handle):
            return Input(self._handle, self._handle.classes)
        if not self.done():
            raise ValueError(f"{what} is a pending future of another client; pass its result(), or use one client")

        from scaler._serialization.arguments import as_input

        return as_input(caller, self._value(caller, what), what)

    def _value(self, caller: _native.Caller | None, what: str) -> object:
        if not self.done():
            self.__reduce__()
        # The program may have written to what `result` gave it. A future that stands for no task has only that.
        value = self._handle.wait(None)
        return self.result() if value is None or type(value) is Failure else value

    def __reduce__(self) -> NoReturn:
        raise TypeError("a future can be a task's argument, but not part of one or a result; use its result()")

    def __repr__(self) -> str:
        state = "pending" if self._handle.record() is None else "cancelled" if self.cancelled() else "finished"
        return f"<ScalerFuture {self._handle.id} {state}>"

    def _repr_html_(self) -> str:
        from scaler import _notebook

        return _notebook.of_future(self)

    # `concurrent.futures.wait` and `as_completed` take `_condition`, then read `_state` and add to `_waiters`.

    if TYPE_CHECKING:
        _watch: _Watch
    else:  # Type checkers would not take a future with read-only properties for a standard one.

        @property
        def _condition(self) -> threading.Condition:
            if "_watch" not in vars(self):
                watch = _Watch()
                if vars(self).setdefault("_watch", watch) is watch:
                    self._client._connection.when_done(self._handle, self._announce)
            if self._watch.state == RUNNING and self._handle.done():
                self._wake_waiters()
            return self._watch.condition

        @property
        def _state(self) -> str:
            return self._watch.state

        @property
        def _waiters(self) -> list[Any]:
            return self._watch.waiters

    def _get_snapshot(self) -> tuple[bool, bool, T | None, BaseException | None]:
        """Whether it is done, whether it was cancelled, its result and its exception, as asyncio reads them in 3.15."""
        if not self.done():
            return False, False, None, None
        if self.cancelled():
            return True, True, None, None
        error = self.exception()
        return True, False, self.result() if error is None else None, error

    def _wake_waiters(self) -> None:
        watch = self._watch
        with watch.condition:
            if watch.state != RUNNING:
                return
            watch.state = CANCELLED_AND_NOTIFIED if self.cancelled() else FINISHED
            for waiter in watch.waiters:
                if self.cancelled():
                    waiter.add_cancelled(self)
                elif self.exception() is None:
                    waiter.add_result(self)
                else:
                    waiter.add_exception(self)

    def _announce(self) -> None:
        """Tells the waiters and the callbacks of a future that is done, each once."""
        self._wake_waiters()
        with self._watch.condition:
            callbacks, self._watch.callbacks = self._watch.callbacks, []
        for callback in callbacks:
            self._call(callback)

    def _call(self, callback: Callable[[Future[T]], object]) -> None:
        try:
            callback(self)
        except Exception:
            LOGGER.exception("exception calling callback for %r", self)
