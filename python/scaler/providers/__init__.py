"""The interface for launching workers on a service of your own: `scaler_worker_manager custom --provider mod:Class`.

A provider only launches, lists and terminates. Its manager decides when, retries what fails, and drains a launch
before it is terminated. Calls come one at a time, in a process that may be replaced between any two of them, so
a provider keeps nothing that it cannot find again on the service.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from scaler._errors import ScalerError

__all__ = ["Context", "Instance", "Launch", "Provider", "ProviderError", "State"]

State = Literal["queued", "running", "ended"]


class ProviderError(ScalerError):
    """The service said no, and did nothing. After any other exception, a launch is taken to have perhaps happened."""


@dataclasses.dataclass(frozen=True)
class Context:
    """What a provider is told once."""

    options: Mapping[str, Any]
    """The manager's `provider_options`."""
    tag: str
    """What the name of every launch starts with. It is the same after a restart."""
    token: str | None = dataclasses.field(repr=False)
    """Give it to launches as `SCALER_TOKEN` or `SCALER_TOKEN_FILE`, through a secret store or a private file."""
    tls_ca: str | None
    """A file here with the certificates that launches must trust. Give it to them as `--tls-ca`."""
    drain_seconds: float
    """How long a launch may take to exit after SIGTERM."""
    executable: str
    """Where `scaler_worker_manager` is on this machine."""


@dataclasses.dataclass(frozen=True)
class Launch:
    """One machine, job or container to start."""

    name: str
    """At most 64 lower-case letters, digits and hyphens. A launch that may have happened is retried under its name."""
    workers: int
    arguments: Sequence[str]
    """What it must run `scaler_worker_manager` with."""


@dataclasses.dataclass(frozen=True)
class Instance:
    """A launch, as the service sees it."""

    id: str
    name: str
    state: State = "running"
    """The deadline for joining the scheduler does not run while it is `queued`."""
    reason: str = ""
    """Why it ended, or why it is stuck in the queue. Leave it empty for one that only waits its turn."""


class Provider(abc.ABC):
    """Starts, finds and ends launches on one service.

    An exception from the constructor stops the manager, and `warnings.warn` there goes to its log. Any later exception
    is shown in the log and the monitors, and the call is made again.
    """

    def __init__(self, context: Context) -> None:
        self.context = context

    @abc.abstractmethod
    def launch(self, launch: Launch) -> str:
        """Starts it under its name, without waiting for it to run, and returns the service's id for it."""

    @abc.abstractmethod
    def list(self) -> Iterable[Instance]:
        """Every launch whose name starts with the tag, whichever process started it. Ended ones may be left out."""

    @abc.abstractmethod
    def terminate(self, ids: Sequence[str]) -> None:
        """Ends these launches. It is no error if some have ended already."""

    def workers_per_launch(self) -> int:
        """How many workers a launch has room for, where the manager's options do not say."""
        return 1

    def close(self) -> None:  # noqa: B027 (it is optional)
        """Removes what the launches shared, once the manager has ended them all and is about to exit."""
