"""Gives each operation a blocking form and an `.aio` one, from a single definition.

An operation is a generator. It yields requests or futures, and is sent their outcomes or thrown their errors. One that
streams also yields lists of the items that its caller is to get.
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Callable, Generator, Iterator
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

from scaler import _native
from scaler._errors import ScalerError
from scaler._future import ScalerFuture
from scaler._outcomes import RemoteTraceback
from scaler._state.requests import Reply, Request, ask, ask_async

P = ParamSpec("P")
T = TypeVar("T")

Steps = Generator[Request, Reply, T]
Streamed = Generator[Request | list[T], Reply, None]


class _Raised(NamedTuple):
    error: Exception


def _resume(steps: Generator[T, Any, object], reply: object) -> T:
    return steps.throw(reply.error) if type(reply) is _Raised else steps.send(reply)


def _outcome(step: Request | ScalerFuture[Any]) -> Any:
    try:
        return ask(step) if isinstance(step, Request) else step.result()
    except Exception as error:
        return _Raised(error)
    except BaseException:
        if isinstance(step, ScalerFuture):
            step.cancel()
        raise


async def result_of(future: ScalerFuture[T]) -> T:
    with contextlib.closing(_native.Loan(parks=False)):
        return await future


async def _outcome_async(step: Request | ScalerFuture[Any]) -> Any:
    try:
        return await (ask_async(step) if isinstance(step, Request) else result_of(step))
    except Exception as error:
        return _Raised(error)


def perform(steps: Steps[T]) -> T:
    reply = None
    try:
        while True:
            reply = _outcome(_resume(steps, reply))
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]


async def perform_async(steps: Steps[T]) -> T:
    reply = None
    try:
        while True:
            reply = await _outcome_async(_resume(steps, reply))
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]


def _is_from_elsewhere(error: Exception) -> bool:
    """Then the frames of this module would tell its reader nothing."""
    return isinstance(error, ScalerError) or isinstance(error.__cause__, RemoteTraceback)


class _Bindable:
    """As a class's attribute, it takes the instance as its first argument."""

    def __init__(self, steps: Callable[..., Any]) -> None:
        self.steps = steps

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.steps

    def __getattr__(self, name: str) -> Any:
        if name not in ("__name__", "__qualname__"):
            raise AttributeError(f"{self!r} has no attribute {name!r}")
        return getattr(self.steps, name)

    def __reduce__(self) -> tuple[object, ...]:
        return getattr, (getattr(self.steps, "__self__"), self.steps.__name__)  # noqa: B009

    def __repr__(self) -> str:
        return f"<operation {self.steps.__qualname__}>"

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else type(self)(self.steps.__get__(instance))


class Operation(_Bindable, Generic[P, T]):
    """Call it to block until it is done, or await its `aio`."""

    def __get__(self, instance: object, owner: type | None = None) -> Operation[P, T]:
        return super().__get__(instance, owner)  # type: ignore[no-any-return]

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return perform(self.steps(*args, **kwargs))  # type: ignore[no-any-return]
        except Exception as error:
            if _is_from_elsewhere(error):
                error.__traceback__ = None
            raise

    async def aio(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await perform_async(self.steps(*args, **kwargs))  # type: ignore[no-any-return]


class Streaming(_Bindable, Generic[P, T]):
    """Call it for an iterator, or its `aio` for an asynchronous one."""

    def __get__(self, instance: object, owner: type | None = None) -> Streaming[P, T]:
        return super().__get__(instance, owner)  # type: ignore[no-any-return]

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        steps, reply = self.steps(*args, **kwargs), None
        with contextlib.closing(steps), contextlib.suppress(StopIteration):
            while True:
                step = _resume(steps, reply)
                reply = _outcome(step) if isinstance(step, Request) else None
                yield from step if reply is None else ()

    async def aio(self, /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        steps, reply = self.steps(*args, **kwargs), None
        with contextlib.closing(steps), contextlib.suppress(StopIteration):
            while True:
                step = _resume(steps, reply)
                reply = await _outcome_async(step) if isinstance(step, Request) else None
                for item in step if reply is None else ():
                    yield item


def _documented(wrapper: T, steps: Callable[..., object]) -> T:
    vars(wrapper).update(__doc__=steps.__doc__, __module__=steps.__module__)
    return wrapper


def operation(steps: Callable[Concatenate[Any, P], Steps[T]]) -> Operation[P, T]:
    """For a method. `.steps` is the generator itself, for one operation to build on another."""
    return _documented(Operation(steps), steps)


def streaming(steps: Callable[Concatenate[Any, P], Streamed[T]]) -> Streaming[P, T]:
    return _documented(Streaming(steps), steps)


class Scope(Generic[T]):
    """A context manager, plain or asynchronous, made of the steps that enter it and those that leave it."""

    def __init__(self, enter: Callable[[], Steps[T]], leave: Callable[[], Steps[None]]) -> None:
        self.entering, self._leave = enter, leave

    def __enter__(self) -> T:
        return perform(self.entering())

    def __exit__(self, *_: object) -> None:
        perform(self._leave())

    async def __aenter__(self) -> T:
        return await perform_async(self.entering())

    async def __aexit__(self, *_: object) -> None:
        await perform_async(self._leave())


class Immediate(_Bindable, Generic[P, T]):
    """For a method whose result serves both ways, such as a `Scope`: its `aio` is itself."""

    def __get__(self, instance: object, owner: type | None = None) -> Immediate[P, T]:
        return super().__get__(instance, owner)  # type: ignore[no-any-return]

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.steps(*args, **kwargs)  # type: ignore[no-any-return]

    aio = __call__


def immediate(function: Callable[Concatenate[Any, P], T]) -> Immediate[P, T]:
    return _documented(Immediate(function), function)


async def in_thread(function: Callable[[], T]) -> T:
    """On a thread of its own: the loop's few could all be taken by waits that depend on this."""
    import asyncio
    import threading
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


class Blocking(_Bindable, Generic[P, T]):
    """For a method that is rare and slow, or waits on a disk or a pipe: its `aio` runs it on a thread."""

    def __get__(self, instance: object, owner: type | None = None) -> Blocking[P, T]:
        return super().__get__(instance, owner)  # type: ignore[no-any-return]

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.steps(*args, **kwargs)  # type: ignore[no-any-return]

    async def aio(self, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await in_thread(lambda: self(*args, **kwargs))


def blocking(function: Callable[Concatenate[Any, P], T]) -> Blocking[P, T]:
    return _documented(Blocking(function), function)


class of_class(Generic[T]):
    """As `classmethod`, for the above."""

    def __init__(self, method: T) -> None:
        self._method: Any = method

    def __get__(self, instance: object, owner: type) -> T:
        return _documented(self._method.__get__(owner), self._method.steps)  # type: ignore[no-any-return]
