"""Run Python calls on a laptop or a grid.

>>> from scaler import Client
>>> with Client.local() as client:
...     client.submit(pow, 2, 10).result()
1024
"""

import typing as _typing

from scaler import _aliases, _native
from scaler._client import Client, ClientView
from scaler._cluster import Scheduler, SchedulerClusterCombo
from scaler._errors import (
    ClientQuitException,
    ClientShutdownException,
    ConnectTimeoutError,
    DeserializeObjectError,
    DisconnectedError,
    MissingObjects,
    NoWorkerError,
    ObjectStorageException,
    OutOfMemoryError,
    ProcessorDiedError,
    RefusedError,
    ScalerError,
    SchedulerError,
    TaskExceptionNotSerializableError,
    TaskTimeoutError,
    WorkerDiedError,
)
from scaler._future import ProfileResult, ScalerFuture
from scaler._reference import ObjectReference
from scaler._serializer import Serializer

if _typing.TYPE_CHECKING:
    from scaler._config import PolicyConfig, SchedulerConfig, SecurityConfig

__version__: str = _native.VERSION

__all__ = [
    "Client",
    "ClientQuitException",
    "ClientShutdownException",
    "ClientView",
    "ConnectTimeoutError",
    "DeserializeObjectError",
    "DisconnectedError",
    "MissingObjects",
    "NoWorkerError",
    "ObjectReference",
    "ObjectStorageException",
    "OutOfMemoryError",
    "PolicyConfig",
    "ProcessorDiedError",
    "ProfileResult",
    "RefusedError",
    "ScalerError",
    "ScalerFuture",
    "Scheduler",
    "SchedulerClusterCombo",
    "SchedulerConfig",
    "SchedulerError",
    "SecurityConfig",
    "Serializer",
    "TaskExceptionNotSerializableError",
    "TaskTimeoutError",
    "WorkerDiedError",
    "__version__",
]

_aliases.install()


def __getattr__(name: str) -> object:
    if name in __all__:
        from scaler import _config  # Dataclasses are slow to import, and few programs use these.

        return getattr(_config, name)
    return _aliases.attribute(__name__, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
