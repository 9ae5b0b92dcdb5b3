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

from scaler._serialization import naming, surroundings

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
        """But for the temporary directory, which is remembered as soon as it is first asked for."""
        return all(
            value == other._values[name] for name, value in self._values.items() if name != "temporary directory"
        )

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


def _write_variables(wanted: dict[bytes, bytes]) -> None:
    set_variables(dict(surroundings.changes(surroundings.raw_variables(), wanted)))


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


def _loggers() -> dict[str, Any]:
    """The root, and those that are not an installed package's."""
    logging = sys.modules.get("logging")
    if logging is None or not hasattr(logging, "root"):
        return {}
    found = {"": logging.root}
    for name, logger in list(logging.root.manager.loggerDict.items()):
        package = name.partition(".")[0]
        is_installed = package in sys.modules and package != "__main__" and not naming.is_local(package)
        if isinstance(logger, logging.Logger) and not is_installed:
            found[name] = logger
    return found


def _read_logging() -> dict[str | None, Any]:
    """The settings of each logger that has any, and under None, the level that is disabled."""
    loggers = _loggers()
    state: dict[str | None, Any] = (
        {None: loggers[""].manager.disable} if loggers and loggers[""].manager.disable else {}
    )
    for name, logger in loggers.items():
        own = (logger.level, tuple(logger.handlers), tuple(logger.filters), logger.propagate, logger.disabled)
        if own != _unset_logger(name):
            state[name] = own
    return state


def _write_logging(state: dict[str | None, Any]) -> None:
    import logging

    for name in {*_loggers(), *filter(None, state)}:
        logger = logging.getLogger(name)
        logger.level, logger.handlers[:], logger.filters[:], logger.propagate, logger.disabled = state.get(
            name, _unset_logger(name)
        )
    # This also empties the loggers' caches of their levels.
    logging.disable(state.get(None, 0))


def _unset_logger(name: str) -> tuple[Any, ...]:
    return (0 if name else 30), (), (), True, False


def _write_temporary_directory(directory: str | None) -> None:
    vars(sys.modules["tempfile"])["tempdir"] = directory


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
    "variables": _Aspect(lambda: dict(surroundings.raw_variables()), _write_variables),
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
    "temporary directory": _Aspect(
        lambda: getattr(sys.modules.get("tempfile"), "tempdir", None), _write_temporary_directory
    ),
    "event loops": _Aspect(_read_event_loops, _write_event_loops),
}
_GENERATORS = {
    "random": _generator("random", "getstate", "setstate"),
    "numpy": _generator("numpy.random", "get_state", "set_state"),
}
