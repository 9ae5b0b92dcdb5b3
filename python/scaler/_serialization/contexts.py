"""Whom a function is pickled for: all that travels with it besides what it captures."""

from __future__ import annotations

import enum
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler._serialization.scope import Roots
from scaler._serialization.surroundings import OwnCluster, Surroundings, Variables

if TYPE_CHECKING:
    from scaler._serializer import Serializer


class Destination(enum.Enum):
    """Where the function runs."""

    WORKER = enum.auto()
    # A container that runs plain tasks in an image, which has its own directory and variables.
    IMAGE = enum.auto()
    # An app's container, which has the app's own modules too.
    APP = enum.auto()
    # A process that is started for it, and that imports the local modules for itself: a deployment, or a build step.
    OWN_PROCESS = enum.auto()


class Initializer:
    """A client's, as it was when the client was made."""

    def __init__(self, spec: bytes, classes: Roots, assigned: frozenset[tuple[str, str]]) -> None:
        # For a client in a task, which otherwise has no identity of its own.
        self.owner = int.from_bytes(os.urandom(8))
        self.spec = spec
        self.classes = classes
        # The globals that it assigns, each with the key of its module's copy.
        self.assigned = assigned


class Context(NamedTuple):
    destination: Destination = Destination.WORKER
    # None in a task, whose own tasks belong to the same client as it does.
    owner: int | None = None
    serializer: Serializer | None = None
    initializer: Initializer | None = None
    cluster: OwnCluster | None = None
    env: Variables = ()
    # May return another reduction for a NumPy array, as the joblib backend does.
    reduce_array: Callable[[Any], Any] | None = None
    # Whether the call outlives its client.
    is_durable: bool = False

    def inherited(self) -> Inheritance | None:
        """That of the running task, if this is for one of its own tasks."""
        return (
            inheritance if self.owner is None and self.destination in (Destination.WORKER, Destination.IMAGE) else None
        )

    def initializer_spec(self) -> bytes | None:
        inherited = self.inherited()
        return self.initializer.spec if self.initializer else inherited.initializer if inherited else None


class Inheritance(NamedTuple):
    """What a task passes on to the tasks that it submits."""

    owner: int | None
    bundle: bytes
    initializer: bytes | None = None
    surroundings: Surroundings | None = None
    # What the initializer has set up, by class or by the key of a module's copy. Each worker makes its own.
    initialized: Mapping[object, Mapping[str, Any]] | None = None


# In a worker, that of the running task.
inheritance: Inheritance | None = None
