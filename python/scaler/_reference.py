"""A value that has been sent to the cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scaler import _native
from scaler._errors import InvalidError, MissingObjects
from scaler._outcomes import Failure
from scaler._serialization.stand_ins import Input, StandIn

if TYPE_CHECKING:
    from scaler._serialization.scope import Roots


class ObjectReference(StandIn):
    """What `Client.send_object` returns. Anywhere in a task's arguments or function, it stands for the object.

    The object is freed once no reference to it is left and no task needs it. If the reference has been pickled, the
    object stays until its client is cleared or disconnects.
    """

    __slots__ = ("__weakref__", "_encoded", "_pins", "_roots", "name", "size")

    def __init__(
        self, name: bytes, encoded: _native.Encoded, pins: set[ObjectReference] | None, roots: Roots | None = None
    ) -> None:
        self.name = name
        self.size = encoded.size
        self._encoded: _native.Encoded | None = encoded
        self._roots = roots
        self._pins = pins

    def _input(self) -> _native.Encoded:
        if self._encoded is None:
            raise MissingObjects(f"{self!r} was freed when its client was cleared; send the object again")
        return self._encoded

    def _as_input(self, caller: _native.Caller, what: str) -> Input:
        return Input(self._input(), self._roots)

    def _value(self, caller: _native.Caller | None, what: str) -> object:
        from scaler._serialization import decoding, frames
        from scaler._serialization.scope import Scope

        kept = self._input().bytes()
        if kept and kept[0] != frames.SERIALIZED:
            return decoding.loads_any(bytearray(kept), Scope.of_roots(self._roots or {}))
        if caller is None:
            raise InvalidError(f"{what} is {self!r}, which ends with its client; use the object itself")

        value = caller.submit(itself, (self,), {}).wait(None)
        if type(value) is Failure:
            raise value.error
        return value

    def __reduce__(self) -> tuple[object, ...]:
        exported = self._input().export()
        if self._pins is not None:
            self._pins.add(self)
        return _restore, (self.name, *exported, self._roots)

    def __repr__(self) -> str:
        return f"ObjectReference(name={self.name!r}, size={self.size})"


def itself(value: object) -> object:
    return value


def _restore(name: bytes, data: bytes, stored_size: int | None, roots: Roots | None = None) -> ObjectReference:
    return ObjectReference(name, _native.Encoded(data, stored_size), None, roots)
