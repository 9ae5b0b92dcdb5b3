"""How a task's failure crosses from the worker, and becomes an exception on the client."""

from __future__ import annotations

from typing import Any

from scaler import _errors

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
    from scaler._serialization import decoding

    try:
        error = decoding.loads_stored(data)
    except Exception as cause:
        summary = text.rstrip().rpartition("\n")[2]
        error = _errors.TaskExceptionNotSerializableError(f"{summary} (it could not be loaded here: {cause})")
    # Its class may be a frozen one.
    object.__setattr__(error, "__cause__", RemoteTraceback(text.rstrip()))
    return Failure(error)


def undecodable(cause: BaseException) -> Failure:
    if isinstance(cause, KeyboardInterrupt):
        raise cause
    error = _errors.DeserializeObjectError(f"the task's result cannot be unpickled: {type(cause).__name__}: {cause}")
    error.__cause__ = cause
    return Failure(error)


def _rebuild(*fields: Any) -> object:
    """The first release's stored exceptions name it."""
    from scaler._serialization import rebuild

    return rebuild.exception_with_state(*fields)


def print_exception(limit: int | None = None) -> None:
    """The one being handled, for where there is nobody to raise it to."""
    import traceback

    traceback.print_exc(limit)
