"""The ways to run tasks, which a client and its views share."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import scaler
from scaler import _maps, _native
from scaler._options import Checked, Options
from scaler._reference import ObjectReference, itself

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from scaler._client import Client, ClientView
    from scaler._future import ScalerFuture
    from scaler._state.calls import FunctionCall
    from scaler._state.operations import Operation

T = TypeVar("T")
Capabilities = Mapping[str, int] | None

_BY_KEYWORD: Any = object()


class Submitter(abc.ABC):
    _options: Checked

    @property
    @abc.abstractmethod
    def _client(self) -> Client: ...

    @functools.cached_property
    def _caller(self) -> _native.Caller:
        return self._client._caller_with(self._options)

    def _caller_for(self, capabilities: Capabilities) -> _native.Caller:
        return self._client._caller_with(self._options.needing(capabilities)) if capabilities else self._caller

    def options(self, **options: Unpack[Options]) -> ClientView:
        """A view of the client whose tasks have these options.

        - `retries=0`: how often to try again after the task raises.
        - `crash_retries=2`: how often to try again after its process or machine is lost.
        - `timeout=None`: how many seconds it may run before it is stopped with `TaskTimeoutError`.
        - `priority=0`: a higher one runs first. A nested task has its parent's unless it is given one.
        - `capabilities=None`: what it needs, such as `{"gpu": 1}`; -1 asks for presence alone.
        - `name=None`: what monitors call it, in place of the function's name.
        - `image=None`: an `Image`, with the packages and files that it runs among.
        - `env=None`: environment variables for it, such as `{"MODE": "fast"}`; a value of `None` removes one.

        >>> client.options(retries=3, timeout=60).submit(pow, 2, 10).result()
        1024
        """
        from scaler._client import ClientView

        checked = self._options.updated(options)
        if "image" in options:
            from scaler._environment import Environment

            checked = checked._replace(environment=Environment.of(options["image"]).publish(self._client))
        return ClientView(self._client, checked)

    def submit(self, fn: Callable[..., T] = _BY_KEYWORD, /, *args: Any, **kwargs: Any) -> ScalerFuture[T]:
        """Runs `fn(*args, **kwargs)` on a worker, with the function and the arguments as they are now.

        An argument that is a future or an `ObjectReference` stands for its value.

        >>> client.submit(round, 3.14159, ndigits=2).result()
        3.14
        """
        if fn is _BY_KEYWORD:
            fn = kwargs.pop("fn", None)
        return scaler.ScalerFuture(self._client, self._caller.submit(fn, args, kwargs))

    @property
    def spawn(self) -> Operation[..., FunctionCall[Any]]:
        """`spawn(fn, *args, **kwargs)` is `submit` for a call that the cluster owns, and that outlives this client.

        It returns a `FunctionCall` once the cluster has stored the call. `spawn.aio` is its awaitable form.

        >>> client.spawn(round, 3.14159, ndigits=2).get()
        3.14
        """
        from scaler._state.calls import Spawner

        return Spawner(self).spawn

    def submit_verbose(
        self,
        fn: Callable[..., T],
        args: Iterable[Any],
        kwargs: Mapping[str, Any],
        capabilities: Capabilities = None,
        reserialize: bool = False,
    ) -> ScalerFuture[T]:
        """`submit`, on a worker that has the capabilities. `reserialize` has no effect, here or anywhere."""
        return scaler.ScalerFuture(self._client, self._caller_for(capabilities).submit(fn, tuple(args), dict(kwargs)))

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        capabilities: Capabilities = None,
        reserialize: bool = False,
        return_exceptions: bool = False,
        progress: bool = False,
    ) -> list[T]:
        """The list of `fn`'s results over the iterables, zipped as by the built-in `map`.

        The first task to fail raises its exception and cancels the rest, unless `return_exceptions` puts exceptions
        in the list. `progress` shows a bar.

        >>> client.map(pow, [2, 3], [3, 2])
        [8, 9]
        """
        run = self._run(fn, _zipped(iterables), capabilities, ordered=True)
        return run.gather(return_exceptions, self._bar(fn, iterables) if progress else None)

    def starmap(
        self,
        fn: Callable[..., T],
        iterable: Iterable[Iterable[Any]] = _BY_KEYWORD,
        capabilities: Capabilities = None,
        reserialize: bool = False,
        *,
        return_exceptions: bool = False,
        progress: bool = False,
        args_iterable: Iterable[Iterable[Any]] = _BY_KEYWORD,
    ) -> list[T]:
        """`map`, with each item holding the arguments of one call. `args_iterable` is another name for `iterable`.

        >>> client.starmap(pow, [(2, 3), (3, 2)])
        [8, 9]
        """
        items = args_iterable if iterable is _BY_KEYWORD else iterable
        if items is _BY_KEYWORD:
            raise TypeError("starmap() needs an iterable of argument tuples")
        run = self._run(fn, map(tuple, items), capabilities, ordered=True)
        return run.gather(return_exceptions, self._bar(fn, [items]) if progress else None)

    def imap(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        ordered: bool = True,
        capabilities: Capabilities = None,
        return_exceptions: bool = False,
        progress: bool = False,
    ) -> Iterator[T]:
        """A lazy `map` in bounded memory, even over endless input. Abandoning it cancels what is unfinished.

        >>> import itertools
        >>> next(square for square in client.imap(lambda x: x * x, itertools.count()) if square > 50)
        64
        """
        run = self._run(fn, _zipped(iterables), capabilities, ordered)
        return run.iterate(return_exceptions, self._bar(fn, iterables) if progress else None)

    def _run(self, fn: object, arguments: Iterator[tuple[Any, ...]], needs: Capabilities, ordered: bool) -> _maps.Run:
        return _maps.Run(self._client, _native.Batch(self._caller_for(needs), fn, ordered), arguments)

    def _bar(self, fn: object, iterables: Iterable[object]) -> object:
        from scaler._serialization.signatures import name_of

        return _maps.progress_bar(self._options.name or name_of(fn), iterables)

    def get(
        self,
        graph: Mapping[Any, Any],
        keys: Iterable[Any],
        block: bool = True,
        capabilities: Capabilities = None,
        reserialize: bool = False,
    ) -> dict[Any, Any]:
        """Computes the keys of a graph, which maps each key to a value or to `(fn, argument, ...)`.

        An argument is a key of the graph, or else a literal other than a string. Only the nodes that the keys need
        run, and only the keys' results come back. With `block=False` the dict holds futures.

        >>> client.get({"a": 2, "b": (pow, "a", 3), "c": (max, "a", "b")}, ["c"])
        {'c': 8}
        """
        from scaler import _graph

        caller, keys = self._caller_for(capabilities), _graph.checked_keys(graph, keys)
        calls = [key for key in keys if _graph.is_call(graph[key])]
        submitted = _native.submit_graph(caller, graph if type(graph) is dict else dict(graph), calls)
        handles = dict(zip(calls, submitted, strict=True))
        futures = {key: scaler.ScalerFuture[Any](self._client, handles[key]) for key in calls}
        for key in keys:
            if key not in futures:
                futures[key] = self._future_of(caller, graph[key])
        futures = {key: futures[key] for key in keys}
        return _graph.results(futures) if block else futures

    def _future_of(self, caller: _native.Caller, value: object) -> ScalerFuture[Any]:
        """For a requested key that is no call."""
        if isinstance(value, scaler.ScalerFuture):
            return value
        if isinstance(value, ObjectReference):
            return self.submit(itself, value)
        future = scaler.ScalerFuture[Any](self._client, caller.finished())
        future._loaded = value
        return future

    def executor(self) -> Executor:
        """A `concurrent.futures.Executor` whose calls run here. Shutting it down leaves the client connected."""
        from scaler._executor import ScalerExecutor

        return ScalerExecutor(self)


def _zipped(iterables: tuple[Iterable[Any], ...]) -> Iterator[tuple[Any, ...]]:
    if not iterables:
        raise TypeError("a map needs at least one iterable")
    return zip(*iterables, strict=False)
