"""Clusters and schedulers that a Python program starts."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from scaler._options import checked_capabilities, fields_of, trusted_certificate, whole_number

if TYPE_CHECKING:
    from scaler._config import AddressConfig, PolicyConfig, SchedulerConfig, SecurityConfig
    from scaler._embedded import Embedded


class SchedulerClusterCombo:
    """A scheduler, object storage and `n_workers` workers on this machine, ready when the constructor returns.

    With no `address` it listens on a free loopback port. The other keywords are the options of the commands, which
    `docs/options.md` describes. It stops with `shutdown`, or when this process ends in any way.

    >>> from scaler import Client
    >>> with SchedulerClusterCombo(n_workers=2) as cluster, Client(cluster.get_address()) as client:  # doctest: +SKIP
    ...     client.submit(pow, 2, 10).result()
    1024
    """

    def __init__(
        self,
        n_workers: int,
        address: str | None = None,
        object_storage_address: str | None = None,
        monitor_address: str | None = None,
        per_worker_capabilities: Mapping[str, int] | None = None,
        worker_io_threads: int = 1,
        scheduler_io_threads: int = 1,
        max_number_of_tasks_waiting: int = -1,
        heartbeat_interval_seconds: float = 2,
        client_timeout_seconds: float = 60,
        worker_timeout_seconds: float = 60,
        object_retention_seconds: float = 60,
        task_timeout_seconds: float = 0,
        death_timeout_seconds: float = 300,
        load_balance_seconds: float = 1,
        load_balance_trigger_times: int = 2,
        garbage_collect_interval_seconds: float = 30,
        trim_memory_threshold_bytes: int = 1 << 30,
        per_worker_task_queue_size: int = 1000,
        hard_processor_suspend: bool = False,
        protected: bool = True,
        scaler_policy: PolicyConfig | None = None,
        event_loop: str = "builtin",
        logging_paths: Sequence[str] = ("/dev/stdout",),
        logging_level: str = "INFO",
        logging_config_file: str | None = None,
        worker_manager_id: str = "combo",
        security_config: SecurityConfig | None = None,
        *,
        resources: Mapping[str, int] | None = None,
        preload: str | None = None,
        memory_limit: int | str | None = None,
        max_tasks_per_worker: int | None = None,
        state_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        n_workers = self._n_workers = whole_number("n_workers", n_workers, 0, 2**32 - 1)
        security = fields_of("security_config", security_config, "SecurityConfig")
        address = address or f"{'tls' if security.get('tls_cert') and security['tls_key'] else 'tcp'}://127.0.0.1:0"
        scheduler = {
            "bind_address": address,
            "monitor_address": monitor_address,
            "protected": protected,
            "state_dir": state_dir and os.fspath(state_dir),
            "max_number_of_tasks_waiting": max_number_of_tasks_waiting,
            "client_timeout_seconds": client_timeout_seconds,
            "worker_timeout_seconds": worker_timeout_seconds,
            "object_retention_seconds": object_retention_seconds,
            "load_balance_seconds": load_balance_seconds,
            "logging_paths": logging_paths,
            "logging_config_file": logging_config_file,
            "logging_level": logging_level,
            **fields_of("scaler_policy", scaler_policy, "PolicyConfig"),
            **security,
        }
        host, _, port = str(address).rpartition(":")
        if "://" not in host or not port.isdigit():
            raise ValueError(f"{address!r} is not an address; write it like tcp://127.0.0.1:2345")
        storage = {"bind_address": object_storage_address or f"{host}:0", **security}
        manager = {
            "type": "baremetal_native",
            "mode": "fixed",
            "python": sys.executable,
            "worker_manager_id": worker_manager_id,
            "max_task_concurrency": n_workers,
            "per_worker_capabilities": _pairs(per_worker_capabilities),
            "resources": _pairs(resources),
            "per_worker_task_queue_size": per_worker_task_queue_size,
            "heartbeat_interval_seconds": heartbeat_interval_seconds,
            "task_timeout_seconds": task_timeout_seconds,
            "death_timeout_seconds": death_timeout_seconds,
            "garbage_collect_interval_seconds": garbage_collect_interval_seconds,
            "trim_memory_threshold_bytes": trim_memory_threshold_bytes,
            "preload": preload,
            "memory_limit": memory_limit,
            "max_tasks_per_worker": max_tasks_per_worker,
        }
        self._embedded = _start(self, scheduler, {"[object_storage_server]": storage, "[[worker_manager]]": manager})

    def get_address(self) -> str:
        """Where clients and further managers connect."""
        return self._embedded.address

    def shutdown(self) -> None:
        """Stops the cluster, with any running tasks. It may be repeated."""
        self._embedded.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()

    def __repr__(self) -> str:
        return f"<SchedulerClusterCombo {self.get_address()}{'' if self._embedded.stop.alive else ' stopped'}>"

    def _repr_html_(self) -> str:
        from scaler import _notebook

        return _notebook.of_cluster(self)


class Scheduler:
    """A scheduler with no workers of its own. It serves from its construction until `get_loops` ends.

    With no `object_storage_address` in its configuration, it runs storage too.
    """

    def __init__(self, config: SchedulerConfig) -> None:
        settings = dict(vars(config))
        settings |= {f"logging_{key}": value for key, value in vars(settings.pop("logging_config")).items()}
        settings |= vars(settings.pop("policy")) | vars(settings.pop("security"))
        self._embedded = _start(self, settings, {})

    @property
    def address(self) -> AddressConfig:
        from scaler._config import AddressConfig

        return AddressConfig(self._embedded.address)

    async def get_loops(self) -> None:
        """Returns when a client shuts the cluster down. Cancelling it stops the scheduler."""
        import asyncio

        try:
            while self._embedded.process.poll() is None:
                await asyncio.sleep(0.1)
        finally:
            self._embedded.stop()


def _start(owner: object, scheduler: Mapping[str, Any], others: Mapping[str, Mapping[str, object]]) -> Embedded:
    from scaler._embedded import Embedded

    return Embedded(type(owner).__name__, {"[scheduler]": scheduler, **others}, trusted_certificate(scheduler))


def _pairs(amounts: Mapping[str, int] | None) -> str | None:
    pairs = checked_capabilities(amounts or None)
    for name, _ in pairs:
        if "," in name or "=" in name:
            raise ValueError(f"the capability {name!r} cannot have ',' or '=' in its name; give each its own key")
    return ",".join(f"{name}={amount}" for name, amount in pairs) or None
