"""Run Python calls on a laptop or a grid.

>>> from scaler import Client
>>> with Client.local() as client:
...     client.submit(pow, 2, 10).result()
1024
"""

from scaler import _aliases, _native
from scaler._client import Client, ClientView
from scaler._cluster import Scheduler, SchedulerClusterCombo
from scaler._config import PolicyConfig, SchedulerConfig, SecurityConfig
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
    return _aliases.attribute(__name__, name)
