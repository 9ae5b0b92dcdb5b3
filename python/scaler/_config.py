"""Settings for a scheduler that Python starts. `docs/options.md` describes each under the same name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class PolicyConfig:
    """How dynamic worker managers are sized."""

    policy_engine_type: str = "simple"
    policy_content: str = "allocate=even_load; scaling=vanilla"


@dataclass
class SecurityConfig:
    """PEM files for `tls://`. A server presents `tls_cert`. A client trusts `tls_ca`, or with none, `tls_cert`."""

    tls_cert: str | None = None
    tls_key: str | None = None
    tls_ca: str | None = None

    def has_credentials(self) -> bool:
        return self.tls_cert is not None and self.tls_key is not None


@dataclass
class LoggingConfig:
    paths: Sequence[str] = ("/dev/stdout",)
    config_file: str | None = None
    level: str = "INFO"


class AddressConfig(str):
    """An address such as `tcp://127.0.0.1:2345`. A plain string serves as well."""

    __slots__ = ()

    @classmethod
    def from_string(cls, address: str) -> AddressConfig:
        return cls(address)

    @property
    def host(self) -> str:
        return self.partition("://")[2].rpartition(":")[0]

    @property
    def port(self) -> int:
        return int(self.rpartition(":")[2])


@dataclass
class SchedulerConfig:
    bind_address: str
    object_storage_address: str | None = None
    advertised_object_storage_address: str | None = None
    monitor_address: str | None = None
    status_report_interval_seconds: float = 1
    object_report_limit: int = 500
    protected: bool = False
    max_number_of_tasks_waiting: int = -1
    client_timeout_seconds: float = 60
    worker_timeout_seconds: float = 60
    object_retention_seconds: float = 60
    load_balance_seconds: float = 1
    load_balance_trigger_times: int = 2
    event_loop: str = "builtin"
    io_threads: int = 1
    logging_config: LoggingConfig = field(default_factory=LoggingConfig)
    policy: PolicyConfig = field(default_factory=PolicyConfig)
    security: SecurityConfig = field(default_factory=SecurityConfig)
