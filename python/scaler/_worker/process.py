"""What a task can change in its process, and that must not reach another client's tasks."""

from __future__ import annotations

import _locale
import _signal  # type: ignore[import-not-found]
import _socket
import contextlib
import gc
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from scaler._serialization import naming

_SIGNALS = ("SIGALRM", "SIGCHLD", "SIGHUP", "SIGINT", "SIGPIPE", "SIGPROF", "SIGTERM", "SIGUSR2", "SIGVTALRM")


class _Aspect(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], object]


class ProcessState:
    """The process as it is now."""

    def __init__(self, reseeds: bool = False) -> None:
        """If it `reseeds`, restoring it starts new streams of random numbers."""
        self._values = {name: aspect.read() for name, aspect in _ASPECTS.items()}
        self._generators = {name: None if reseeds else generator.read() for name, generator in _GENERATORS.items()}

    def is_like(self, other: ProcessState) -> bool:
        return self._values == other._values

    def restore(self) -> None:
        for name, aspect in _ASPECTS.items():
            if aspect.read() != self._values[name]:
                aspect.write(self._values[name])
        for name, generator in _GENERATORS.items():
            generator.write(self._generators[name])
        _signal.setitimer(_signal.ITIMER_REAL, 0)

    def keep_installed_paths(self) -> None:
        """Installed packages stay imported, and so must find what they added to the path."""
        path = self._values["path"]
        path += [entry for entry in sys.path if entry not in path and naming.is_installed(str(entry))]

    def follow_installed_imports(self) -> None:
        """Has the variables that installed packages set as they are imported become part of this state."""
        variables = self._values["variables"]

        class Variables(type(os.environ)):  # type: ignore[misc]
            def __setitem__(self, name: str, value: str) -> None:
                super().__setitem__(name, value)
                if _is_in_installed_import():
                    variables[os.fsencode(name)] = os.fsencode(value)

            def __reduce__(self) -> tuple[object, ...]:
                return dict, (dict(self),)

        os.environ.__class__ = Variables


def _is_in_installed_import() -> bool:
    frame: Any = sys._getframe(2)
    while frame is not None and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return frame is not None and naming.is_installed(frame.f_code.co_filename)


def set_variables(changes: dict[str, str | None]) -> dict[str, str | None]:
    """None removes one. Returns what undoes it."""
    before = {name: os.environ.get(name) for name in changes}
    for name, value in changes.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    if "TZ" in changes:
        time.tzset()
    return before


def _read_variables() -> dict[bytes, bytes]:
    return dict(vars(os.environ)["_data"]) if isinstance(os.environ, os._Environ) else {}


def _write_variables(wanted: dict[bytes, bytes]) -> None:
    now = _read_variables()
    changed = {name: wanted.get(name) for name in now.keys() | wanted.keys() if now.get(name) != wanted.get(name)}
    set_variables({os.fsdecode(name): None if value is None else os.fsdecode(value) for name, value in changed.items()})


def _read_umask() -> int:
    os.umask(mask := os.umask(0o077))
    return mask


def _write_path(path: list[str]) -> None:
    sys.path[:] = path


def _write_filters(filters: list[Any]) -> None:
    warnings.resetwarnings()
    warnings.filters[:] = filters  # type: ignore[index]


def _read_handlers() -> dict[int, object]:
    numbers = (getattr(_signal, name) for name in _SIGNALS)
    return {number: _signal.getsignal(number) for number in numbers}


def _write_handlers(handlers: dict[int, object]) -> None:
    for number, handler in handlers.items():
        if handler is not None:
            with contextlib.suppress(ValueError):  # Only the main thread may.
                _signal.signal(number, handler)


def _read_locale() -> str:
    return _locale.setlocale(_locale.LC_ALL)


def _write_locale(locale: str) -> None:
    _locale.setlocale(_locale.LC_ALL, locale)


def _read_logging() -> tuple[object, ...]:
    root = getattr(sys.modules.get("logging"), "root", None)
    return (root.level, list(root.handlers), root.manager.disable) if root else (30, [], 0)


def _write_logging(state: tuple[Any, ...]) -> None:
    import logging

    level, logging.root.handlers[:], disabled = state
    logging.root.setLevel(level)
    logging.disable(disabled)


def _read_event_loops() -> tuple[object, dict[str, object]] | None:
    """The policy, and the loop that it has for this thread."""
    policy = getattr(sys.modules.get("asyncio.events"), "_event_loop_policy", None)
    return (policy, dict(vars(policy._local))) if hasattr(policy, "_local") else None  # type: ignore[union-attr]


def _write_event_loops(state: tuple[Any, dict[str, object]] | None) -> None:
    vars(sys.modules["asyncio.events"])["_event_loop_policy"] = state and state[0]
    if state is not None:
        vars(state[0]._local).clear()
        vars(state[0]._local).update(state[1])


def forget_closed_event_loop() -> None:
    """After `asyncio.run`, or a loop's `close`, `get_event_loop` would give a later task no loop that works."""
    policy = getattr(sys.modules.get("asyncio.events"), "_event_loop_policy", None)
    own = getattr(getattr(policy, "_local", None), "__dict__", None)
    if own and ((loop := own.get("_loop")) is None or loop.is_closed()):
        own.clear()


def _generator(module: str, get_state: str, set_state: str) -> _Aspect:
    def read() -> object:
        found = getattr(sys.modules.get(module), get_state, None)
        return found and found()

    def write(state: object) -> None:
        if hasattr(found := sys.modules.get(module), set_state):
            found.seed() if state is None else getattr(found, set_state)(state)  # type: ignore[union-attr]

    return _Aspect(read, write)


_ASPECTS = {
    "variables": _Aspect(_read_variables, _write_variables),
    "path": _Aspect(lambda: list(sys.path), _write_path),
    "umask": _Aspect(_read_umask, os.umask),
    "recursion limit": _Aspect(sys.getrecursionlimit, sys.setrecursionlimit),
    "digits of an int": _Aspect(sys.get_int_max_str_digits, sys.set_int_max_str_digits),
    "garbage collection": _Aspect(gc.isenabled, lambda is_on: gc.enable() if is_on else gc.disable()),
    "socket timeout": _Aspect(_socket.getdefaulttimeout, _socket.setdefaulttimeout),
    "warning filters": _Aspect(lambda: list(warnings.filters), _write_filters),
    "signal handlers": _Aspect(_read_handlers, _write_handlers),
    "locale": _Aspect(_read_locale, _write_locale),
    "logging": _Aspect(_read_logging, _write_logging),
    "event loops": _Aspect(_read_event_loops, _write_event_loops),
}
_GENERATORS = {
    "random": _generator("random", "getstate", "setstate"),
    "numpy": _generator("numpy.random", "get_state", "set_state"),
}
