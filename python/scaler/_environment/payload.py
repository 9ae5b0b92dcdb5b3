"""An environment as it is stored with a function."""

from __future__ import annotations

import pickle
from typing import Any, NamedTuple

from scaler._environment.recipe import Step
from scaler._errors import ScalerError

_VERSION = 1

# A stored secret or a volume: its name space and its name.
Key = tuple[str, str]
# A stored secret, or the variables themselves.
Source = Key | dict[str, str]


class Mount(NamedTuple):
    path: str
    volume: Key
    read_only: bool


class Payload(NamedTuple):
    # None for the manager's own environment.
    steps: list[Step] | None
    secrets: list[Source]
    mounts: list[Mount]
    # The options of the sandbox that the container keeps. It then stays outside the environment itself.
    sandbox: dict[str, Any] | None = None

    def encode(self) -> bytes:
        steps = None if self.steps is None else [tuple(step) for step in self.steps]
        return bytes([_VERSION]) + pickle.dumps((steps, self.secrets, [*map(tuple, self.mounts)], self.sandbox), 5)

    @classmethod
    def decode(cls, data: bytes) -> Payload:
        if not data:
            return cls(None, [], [])
        if data[0] != _VERSION:
            raise ScalerError("the function's environment was described by another version of scaler; deploy it again")
        steps, secrets, mounts, sandbox = pickle.loads(data[1:])
        return cls(steps and [Step(*step) for step in steps], secrets, [Mount(*mount) for mount in mounts], sandbox)
