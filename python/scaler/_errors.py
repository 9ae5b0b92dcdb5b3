"""The errors that are ours, as opposed to a task's own."""


class ScalerError(Exception):
    """The base of every error of ours."""


class ConnectTimeoutError(ScalerError, TimeoutError):
    """No scheduler answered within the client's timeout."""


class RefusedError(ScalerError, ConnectionError):
    """The scheduler and the client did not accept each other: the token, TLS, the version or the port is wrong."""


class DisconnectedError(ScalerError):
    """The scheduler stayed away for longer than the client's timeout."""


class ClientQuitException(ScalerError):
    """The client has been disconnected."""


class ClientShutdownException(ScalerError):
    """The cluster has been shut down."""


class SchedulerError(ScalerError):
    """The cluster could not start, or refused a task."""


class NoWorkerError(ScalerError):
    """Every queue is full, up to the scheduler's `max_number_of_tasks_waiting`."""


class ProcessorDiedError(ScalerError):
    """The process that ran the task died, more often than `crash_retries` allows."""


class OutOfMemoryError(ProcessorDiedError, MemoryError):
    """The task's process went past its manager's `--memory-limit`."""


class WorkerDiedError(ScalerError):
    """The manager that ran the task was lost, more often than `crash_retries` allows."""


class TaskTimeoutError(ScalerError, TimeoutError):
    """The task ran for longer than its timeout."""


class TaskExceptionNotSerializableError(ScalerError):
    """The task raised an exception that could arrive only as text."""


class DeserializeObjectError(ScalerError):
    """The task's result could not be loaded."""


class MissingObjects(ScalerError):
    """An object that the task needs has been freed or lost."""


class ObjectStorageException(ScalerError):
    """Object storage is full or out of reach."""


class NotFoundError(ScalerError, LookupError):
    """The cluster has no such call, queue, dict, app, secret or volume."""


class OutputExpiredError(NotFoundError):
    """The spawned call has ended, and its result is no longer kept."""


class AlreadyExistsError(ScalerError):
    """The cluster has an object of that name."""


class InvalidError(ScalerError, ValueError):
    """An argument or an option is wrong, unsupported or past a limit."""


class StateStorageError(ScalerError, OSError):
    """The scheduler could not write to its state directory, and changed nothing."""


class TaskNotFoundError(ScalerError):
    """Never raised: a task that a scheduler has forgotten is submitted again. Older programs catch it."""


class ClientCancelledException(ScalerError):
    """Never raised: a cancelled future raises `concurrent.futures.CancelledError`. Older programs catch it."""
