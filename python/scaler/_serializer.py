"""Custom serializers."""

from __future__ import annotations

import abc
import pickle
from typing import Any


class Serializer(abc.ABC):
    """Turns functions, arguments and results into bytes and back, on the client and on the workers.

    The serializer itself travels by cloudpickle, and so do exceptions.
    """

    @abc.abstractmethod
    def serialize(self, obj: Any) -> bytes:
        """Encodes a function, one argument or a result."""

    @abc.abstractmethod
    def deserialize(self, payload: bytes) -> Any:
        """Undoes `serialize`."""


class DefaultSerializer(Serializer):
    """cloudpickle. A client that is given this very class takes its quicker route to the same effect."""

    @staticmethod
    def serialize(obj: Any) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(obj, protocol=5))

    @staticmethod
    def deserialize(payload: bytes) -> Any:
        return pickle.loads(payload)
