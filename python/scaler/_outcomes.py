"""How a task's failure crosses from the worker, and becomes an exception on the client."""

from __future__ import annotations

from typing import Any

from scaler import _errors, _pickling

_ERRORS = {
    "Crashed": _errors.ProcessorDiedError,
    "Disconnected": _errors.DisconnectedError,
    "ManagerLost": _errors.WorkerDiedError,
    "ObjectLost": _errors.MissingObjects,
    "OutOfMemory": _errors.OutOfMemoryError,
    "QueueFull": _errors.NoWorkerError,
    "Refused": _errors.SchedulerError,
    "ShutDown": _errors.ClientShutdownException,
    "StorageFailed": _errors.ObjectStorageException,
    "TimedOut": _errors.TaskTimeoutError,
}
_PLUMBING = ("scaler", "asyncio", "concurrent")


class Failure:
    """Stands in for the result of a task that has none."""

    __slots__ = ("error",)

    def __init__(self, error: BaseException) -> None:
        self.error = error


class RemoteTraceback(Exception):
    """The cause of a task's exception: its traceback on the worker."""

    def __str__(self) -> str:
        return f"\n{self.args[0]}"


def without_own_frames(error: BaseException) -> BaseException:
    """Starts its traceback at the first frame of the user's, if there is one."""
    trace = error.__traceback__
    while trace and str(trace.tb_frame.f_globals.get("__package__")).partition(".")[0] in _PLUMBING:
        trace = trace.tb_next
    return error.with_traceback(trace or error.__traceback__)


def failure(ending: str, data: Any, text: str) -> Failure:
    if ending == "Cancelled":
        from concurrent.futures import CancelledError

        return Failure(CancelledError())
    if ending != "Raised":
        return Failure(_ERRORS[ending](text))
    try:
        error = _pickling.loads(data)
    except Exception as cause:
        summary = text.rstrip().rpartition("\n")[2]
        error = _errors.TaskExceptionNotSerializableError(f"{summary} (it could not be loaded here: {cause})")
    error.__cause__ = RemoteTraceback(text.rstrip())
    return Failure(error)


def undecodable(cause: BaseException) -> Failure:
    if isinstance(cause, KeyboardInterrupt):
        raise cause
    error = _errors.DeserializeObjectError(f"the task's result cannot be unpickled: {type(cause).__name__}: {cause}")
    error.__cause__ = cause
    return Failure(error)


def pack(error: BaseException) -> list[_pickling.Part]:
    """Pickles an exception in the first way that keeps its type and its message."""
    message = _message(error)
    if parts := _survives(error, error, message):
        return parts
    args = tuple(value if _is_portable(value) else _message(value) for value in error.args)
    state = {name: value for name, value in vars(error).items() if _is_portable(value)}
    if isinstance(error, OSError):
        state |= {name: getattr(error, name) for name in ("errno", "strerror", "filename") if getattr(error, name)}
    for fixed_message in (None, message):
        if parts := _survives(_Remains(type(error), args, state, fixed_message), error, message):
            return parts
    return _pickling.dumps(_errors.TaskExceptionNotSerializableError(f"{type(error).__qualname__}: {message}"))


def _message(value: object) -> str:
    try:
        return str(value)
    except Exception:
        return f"<unprintable {type(value).__qualname__}>"


def _round_trip(value: object) -> tuple[list[_pickling.Part], object]:
    parts = _pickling.dumps(value)
    return parts, _pickling.loads(bytearray().join(parts))


def _is_portable(value: object) -> bool:
    try:
        _round_trip(value)
    except Exception:
        return False
    return True


def _survives(candidate: object, error: BaseException, message: str) -> list[_pickling.Part] | None:
    try:
        parts, copy = _round_trip(candidate)
    except Exception:
        return None
    # A message that shows an object's address changes with each copy.
    is_alike = _message(copy) == message or (" at 0x" in message and len(_message(copy)) == len(message))
    return parts if isinstance(copy, type(error)) and is_alike else None


class _Remains:
    """Unpickles as an exception whose constructor is not called."""

    def __init__(self, *fields: object) -> None:
        self._fields = fields

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, self._fields


def _rebuild(
    kind: type[BaseException], args: tuple[object, ...], state: dict[str, object], message: str | None
) -> object:
    if message is not None:
        members = {"__str__": lambda _: message, "__module__": kind.__module__, "__qualname__": kind.__qualname__}
        kind = type(kind.__name__, (kind,), members)
    builtin: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error = builtin.__new__(kind, *args)
    error.args = args
    for name, value in state.items():
        object.__setattr__(error, name, value)
    return error


def print_exception(limit: int | None = None) -> None:
    """The one being handled, for where there is nobody to raise it to."""
    import traceback

    traceback.print_exc(limit)
