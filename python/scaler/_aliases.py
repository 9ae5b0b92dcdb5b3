"""Serves OpenGRIS Scaler's import paths from one table."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_EXCEPTIONS = (
    "ClientCancelledException",
    "ClientQuitException",
    "ClientShutdownException",
    "DeserializeObjectError",
    "DisconnectedError",
    "MissingObjects",
    "NoWorkerError",
    "ObjectStorageException",
    "ProcessorDiedError",
    "SchedulerError",
    "TaskExceptionNotSerializableError",
    "TaskNotFoundError",
    "WorkerDiedError",
)

# Each old module, with the module of ours that has its names, and those names.
ALIASES: dict[str, tuple[str, tuple[str, ...]]] = {
    "scaler.client.client": ("scaler._client", ("Client",)),
    "scaler.client.future": ("scaler._future", ("ScalerFuture",)),
    "scaler.client.object_reference": ("scaler._reference", ("ObjectReference",)),
    "scaler.client.serializer.default": ("scaler._serializer", ("DefaultSerializer",)),
    "scaler.client.serializer.mixins": ("scaler._serializer", ("Serializer",)),
    "scaler.cluster.combo": ("scaler._cluster", ("SchedulerClusterCombo",)),
    "scaler.config.common.logging": ("scaler._config", ("LoggingConfig",)),
    "scaler.config.common.security": ("scaler._config", ("SecurityConfig",)),
    "scaler.config.section.scheduler": ("scaler._config", ("PolicyConfig", "SchedulerConfig")),
    "scaler.config.types.address": ("scaler._config", ("AddressConfig",)),
    "scaler.scheduler.scheduler": ("scaler._cluster", ("Scheduler",)),
    "scaler.utility.exceptions": ("scaler._errors", _EXCEPTIONS),
    "scaler.utility.logging.utility": ("scaler._legacy", ("setup_logger",)),
    "scaler.utility.network_util": ("scaler._legacy", ("get_available_tcp_port",)),
    "scaler.worker.agent.processor.processor": ("scaler._legacy", ("Processor",)),
}


def _is_package(name: str) -> bool:
    return name != "scaler" and any(alias.startswith(f"{name}.") for alias in ALIASES)


def attribute(package: str, name: str) -> ModuleType:
    """An old module as an attribute of its package, which it was without being imported."""
    module = f"{package}.{name}"
    if module not in ALIASES and not _is_package(module):
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(module)


class _Importer:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in ALIASES and not (name.startswith("scaler.") and _is_package(name)):
            return None
        return ModuleSpec(name, self, is_package=name not in ALIASES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in ALIASES:
            home, names = ALIASES[module.__name__]
            vars(module).update({name: getattr(importlib.import_module(home), name) for name in names})
        else:
            vars(module)["__getattr__"] = functools.partial(attribute, module.__name__)


def install() -> None:
    # Ahead of the rest, since uninstalling OpenGRIS Scaler can leave empty directories with these names.
    sys.meta_path.insert(0, _Importer())
