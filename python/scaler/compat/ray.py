"""Runs a program that uses Ray's tasks on this cluster instead.

Importing this module redirects the `ray` package, or stands in for it where Ray is not installed.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import functools
import importlib
import importlib.util
import inspect
import operator
import os
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

from scaler import Client, ObjectReference, ScalerFuture, SchedulerClusterCombo, _native
from scaler._serialization.signatures import name_of

__all__ = ["ObjectRef", "cancel", "get", "init", "is_initialized", "put", "remote", "scaler_init", "shutdown", "wait"]

_HONOURED_OPTIONS = {"max_retries", "name", "num_returns", "retry_exceptions"}
# OpenGRIS Scaler ignores these, so its users' clusters do not offer what they ask for.
_IGNORED_OPTIONS = {
    *("accelerator_type", "enable_task_events", "label_selector", "max_calls", "memory", "num_cpus", "num_gpus"),
    *("placement_group", "resources", "runtime_env", "scheduling_strategy"),
}
_MOST_RETRIES = 2**32 - 1

_starting = threading.RLock()
_client: Client | None = None
_cluster: SchedulerClusterCombo | None = None


def scaler_init(address: str | None = None, *, n_workers: int | None = None, **options: Any) -> None:
    """Connects to `address` or `SCALER_ADDRESS`, or else starts a cluster. The first call that needs one does this.

    Further keywords are those of `Client` and `SchedulerClusterCombo`.
    """
    global _client, _cluster
    for_client, for_cluster = (inspect.signature(kind).parameters for kind in (Client, SchedulerClusterCombo))
    if unknown := options.keys() - for_client - for_cluster.keys():
        raise TypeError(f"scaler_init() has no option {min(unknown)!r}")
    with _starting:
        if _client is not None:
            raise RuntimeError("Cannot initialize scaler twice; call shutdown() first")
        if not (address := address or os.environ.get("SCALER_ADDRESS")):
            settings = {key: options[key] for key in options if key in for_cluster}
            settings.setdefault("logging_level", "ERROR")
            _cluster = SchedulerClusterCombo(n_workers or _native.usable_cpus(), **settings)
            address = _cluster.get_address()
        try:
            _client = Client(address, **{key: options[key] for key in options if key in for_client})
        except BaseException:
            shutdown()
            raise


def init(*args: object, **kwargs: object) -> None:
    """Does nothing, since its arguments describe a Ray cluster. `scaler_init` chooses the cluster."""


def is_initialized() -> bool:
    """Whether there is a cluster in use."""
    return _client is not None or _native.lineage() is not None


def shutdown(_exiting_interpreter: bool = False) -> None:
    """Disconnects, and stops the cluster if it was started here. It may be repeated."""
    global _client, _cluster
    with _starting:
        if _client is not None:
            _client.disconnect()
        if _cluster is not None:
            _cluster.shutdown()
        _client = _cluster = None


def _current_client() -> Client:
    if _native.lineage() is not None:
        return Client()
    with _starting:
        if _client is None:
            scaler_init()
        assert _client is not None
        return _client


class ObjectRef:
    """A task's result, or a value that was `put`. Pickled inside another value, it waits and takes its value along."""

    def __init__(self, source: object, task: ScalerFuture[Any] | None = None) -> None:
        self._source = source
        self._task = task

    @functools.cached_property
    def _future(self) -> ScalerFuture[Any]:
        future: ScalerFuture[Any] = _current_client().get({0: self._source}, [0], block=False)[0]
        return future

    def get(self, timeout: float | None = None) -> Any:
        if isinstance(self._source, ScalerFuture):
            return self._source.result(timeout)
        return self._future.result(timeout) if isinstance(self._source, ObjectReference) else self._source

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def __class_getitem__(cls, _: object) -> type[ObjectRef]:
        return cls

    def __reduce__(self) -> tuple[object, ...]:
        return ObjectRef, (self.get(),)


class RemoteFunction:
    """What `remote` makes of a function."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        if isinstance(function, type):
            _refuse(f"remote on the class {function.__name__}, an actor,")
        if not callable(function):
            raise TypeError(f"ray.remote needs a function, not {function!r}")
        if unknown := options.keys() - _HONOURED_OPTIONS - _IGNORED_OPTIONS:
            raise TypeError(f"ray.remote has no option {min(unknown)!r}")
        if not isinstance(count := options.get("num_returns", 1), int) or count < 1:
            _refuse(f"remote with num_returns={count!r}")
        if not isinstance(options.get("retry_exceptions", False), bool):
            _refuse("remote with a list for retry_exceptions")
        self._function = function
        self._options = options

    def options(self, **options: Any) -> RemoteFunction:
        return RemoteFunction(self._function, self._options | options)

    def remote(self, /, *args: object, **kwargs: object) -> Any:
        """Submits a call. Returns its reference, or a list of `num_returns` of them."""
        client, options = _current_client(), self._options
        retries = options.get("max_retries", 3)
        retries = _MOST_RETRIES if retries == -1 else retries
        task = client.options(
            name=options.get("name") or name_of(self._function),
            crash_retries=retries,
            retries=retries if options.get("retry_exceptions") else 0,
        ).submit(
            functools.partial(_call, self._function),
            *map(_unwrapped, args),
            **{key: _unwrapped(value) for key, value in kwargs.items()},
        )
        if (count := options.get("num_returns", 1)) == 1:
            return ObjectRef(task, task)
        return [ObjectRef(client.submit(operator.getitem, task, index), task) for index in range(count)]

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(f"a remote function is not called directly; write {name_of(self._function)}.remote()")


def _call(function: Callable[..., object], /, *args: object, **kwargs: object) -> object:
    """Loading this makes a worker import the module, and so redirect `ray`, before it loads the function."""
    return function(*args, **kwargs)


def _unwrapped(value: object) -> object:
    return value._source if isinstance(value, ObjectRef) else value


def _checked(ref: object) -> ObjectRef:
    if not isinstance(ref, ObjectRef):
        raise TypeError(f"expected what remote() or put() returns, not a {type(ref).__qualname__}")
    return ref


def remote(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """The decorator, bare or with options."""
    return functools.partial(remote, **options) if function is None else RemoteFunction(function, options)


def put(obj: object) -> ObjectRef:
    """Sends a value once, for any number of tasks to read."""
    return ObjectRef(_current_client().send_object(obj))


def get(ref: ObjectRef | list[ObjectRef], *, timeout: float | None = None) -> Any:
    """The value of a reference, or of each in a list. Raises the task's own exception, or `TimeoutError`."""
    refs = ref if isinstance(ref, list) else [ref]
    if timeout is not None and wait(refs, num_returns=len(refs), timeout=timeout)[1]:
        raise TimeoutError(f"ray.get timed out after {timeout} s")
    values = [_checked(each).get() for each in refs]
    return values if isinstance(ref, list) else values[0]


def wait(
    refs: list[ObjectRef], *, num_returns: int = 1, timeout: float | None = None, fetch_local: bool = True
) -> tuple[list[ObjectRef], list[ObjectRef]]:
    """Up to `num_returns` references that are ready, and the rest, each in the order given."""
    if refs and num_returns > len(refs):
        raise ValueError(f"num_returns is {num_returns}, but there are only {len(refs)} references")
    ready: set[ObjectRef] = set()
    completed = _as_completed(refs, timeout)
    try:
        while refs and len(ready) < num_returns:
            ready.add(next(completed))
    except TimeoutError:
        pass
    except StopIteration:
        raise ValueError("ray.wait needs distinct references") from None
    return [ref for ref in refs if ref in ready], [ref for ref in refs if ref not in ready]


def cancel(ref: ObjectRef, *, force: bool = False, recursive: bool = True) -> None:
    """Stops the task, even if it is running, and with it the tasks that it submitted."""
    _checked(ref).cancel()


def _as_completed(refs: Iterable[ObjectRef], timeout: float | None = None) -> Iterator[ObjectRef]:
    pending: dict[concurrent.futures.Future[Any], ObjectRef] = {}
    for ref in list(map(_checked, refs)):
        if isinstance(ref._source, ScalerFuture) and not ref._source.done():
            pending[ref._source] = ref
        else:
            yield ref
    for future in concurrent.futures.as_completed(pending, timeout):
        yield pending[future]


def _map_unordered(fn: RemoteFunction, items: Iterable[object]) -> Iterator[Any]:
    return map(ObjectRef.get, _as_completed([fn.remote(item) for item in items]))


def _refuse(name: str, /, *args: object, **kwargs: object) -> NoReturn:
    raise NotImplementedError(f"ray.{name} is not supported on Scaler, which offers {', '.join(__all__)}")


class _Unsupported(NotImplementedError, AttributeError):
    """Also an `AttributeError`, for `hasattr` and for tools that look through every module."""


def _absent(prefix: str, name: str) -> NoReturn:
    raise _Unsupported(f"{prefix}.{name} is not supported on Scaler, which offers {', '.join(__all__)}")


__getattr__ = functools.partial(_absent, "ray")

util = types.ModuleType("ray.util")
vars(util).update(
    as_completed=_as_completed, map_unordered=_map_unordered, __getattr__=functools.partial(_absent, "ray.util")
)


def _redirect() -> None:
    if "ray" not in sys.modules and importlib.util.find_spec("ray") is None:
        sys.modules.update({"ray": sys.modules[__name__], "ray.util": util})
        return
    ray = vars(importlib.import_module("ray"))
    # Ray's exit handler has nothing to stop, and imports modules that define actors.
    atexit.unregister(ray["shutdown"])
    # Its other functions would start a Ray cluster behind the user's back.
    for name in ray.get("__all__", ()):
        if isinstance(ray.get(name), types.FunctionType):
            ray[name] = functools.partial(_refuse, name)
    ray.update({name: globals()[name] for name in __all__}, util=util)
    sys.modules["ray.util"] = util


_redirect()
