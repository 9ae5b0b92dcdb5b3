"""Run Python calls on a laptop or a grid.

>>> from scaler import Client
>>> with Client.local() as client:
...     client.submit(pow, 2, 10).result()
1024
"""

import importlib as _importlib
import typing as _typing

from scaler import _aliases, _native
from scaler._errors import (
    AlreadyExistsError,
    ClientQuitException,
    ClientShutdownException,
    ConnectTimeoutError,
    DeserializeObjectError,
    DisconnectedError,
    InvalidError,
    MissingObjects,
    NotFoundError,
    NoWorkerError,
    ObjectStorageException,
    OutOfMemoryError,
    OutputExpiredError,
    ProcessorDiedError,
    RefusedError,
    ScalerError,
    SchedulerError,
    StateStorageError,
    TaskExceptionNotSerializableError,
    TaskTimeoutError,
    WorkerDiedError,
)
from scaler._serialization import imports as _imports

if _typing.TYPE_CHECKING:
    from scaler._apps.app import App, enable_output
    from scaler._apps.classes import Cls
    from scaler._apps.function import Function, is_local
    from scaler._apps.marks import batched, concurrent, enter, exit, method, parameter
    from scaler._apps.timing import Cron, Period, Retries
    from scaler._client import Client, ClientView
    from scaler._cluster import Scheduler, SchedulerClusterCombo
    from scaler._config import PolicyConfig, SchedulerConfig, SecurityConfig
    from scaler._environment import Image, Secret, Volume
    from scaler._environment.errors import ImageBuildError, IsolationError, SandboxTerminatedError, SandboxTimeoutError
    from scaler._future import ProfileResult, ScalerFuture
    from scaler._reference import ObjectReference
    from scaler._sandbox.sandbox import Probe, Sandbox
    from scaler._serializer import Serializer
    from scaler._state.calls import FunctionCall
    from scaler._state.dicts import Dict
    from scaler._state.queues import Queue
    from scaler._web.endpoints import asgi_app, fastapi_endpoint, web_server, wsgi_app

__version__: str = _native.VERSION

__all__ = [
    "AlreadyExistsError",
    "App",
    "Client",
    "ClientQuitException",
    "ClientShutdownException",
    "ClientView",
    "Cls",
    "ConnectTimeoutError",
    "Cron",
    "DeserializeObjectError",
    "Dict",
    "DisconnectedError",
    "Function",
    "FunctionCall",
    "Image",
    "ImageBuildError",
    "InvalidError",
    "IsolationError",
    "MissingObjects",
    "NoWorkerError",
    "NotFoundError",
    "ObjectReference",
    "ObjectStorageException",
    "OutOfMemoryError",
    "OutputExpiredError",
    "Period",
    "PolicyConfig",
    "Probe",
    "ProcessorDiedError",
    "ProfileResult",
    "Queue",
    "RefusedError",
    "Retries",
    "Sandbox",
    "SandboxTerminatedError",
    "SandboxTimeoutError",
    "ScalerError",
    "ScalerFuture",
    "Scheduler",
    "SchedulerClusterCombo",
    "SchedulerConfig",
    "SchedulerError",
    "Secret",
    "SecurityConfig",
    "Serializer",
    "StateStorageError",
    "TaskExceptionNotSerializableError",
    "TaskTimeoutError",
    "Volume",
    "WorkerDiedError",
    "__version__",
    "asgi_app",
    "batched",
    "concurrent",
    "enable_output",
    "enter",
    "exit",
    "fastapi_endpoint",
    "is_local",
    "method",
    "parameter",
    "web_server",
    "wsgi_app",
]

# Imported on first use, so that a program or a worker waits only for those that it needs.
_HOMES = {
    "_client": ("Client", "ClientView"),
    "_cluster": ("Scheduler", "SchedulerClusterCombo"),
    "_future": ("ProfileResult", "ScalerFuture"),
    "_reference": ("ObjectReference",),
    "_serializer": ("Serializer",),
    "_apps.app": ("App", "enable_output"),
    "_apps.classes": ("Cls",),
    "_apps.function": ("Function", "is_local"),
    "_apps.marks": ("batched", "concurrent", "enter", "exit", "method", "parameter"),
    "_apps.timing": ("Cron", "Period", "Retries"),
    "_web.endpoints": ("asgi_app", "fastapi_endpoint", "web_server", "wsgi_app"),
    "_config": ("PolicyConfig", "SchedulerConfig", "SecurityConfig"),
    "_environment": ("Image", "Secret", "Volume"),
    "_environment.errors": ("ImageBuildError", "IsolationError", "SandboxTerminatedError", "SandboxTimeoutError"),
    "_sandbox.sandbox": ("Probe", "Sandbox"),
    "_state.calls": ("FunctionCall",),
    "_state.dicts": ("Dict",),
    "_state.queues": ("Queue",),
}
_SUBMODULES = ("dask", "exception", "joblib")

_aliases.install()
_imports.install()


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(_importlib.import_module(f"scaler.{home}"), name))
    return _importlib.import_module(f"scaler.{name}") if name in _SUBMODULES else _aliases.attribute(__name__, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
