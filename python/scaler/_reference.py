"""A value that has been sent to the cluster."""

from __future__ import annotations

from scaler import _native
from scaler._errors import MissingObjects


class ObjectReference:
    """What `Client.send_object` returns. As an argument or a graph value, it stands for the object.

    The object is freed once no reference to it is left and no task needs it. If the reference has been pickled, the
    object stays until its client is cleared or disconnects.
    """

    __slots__ = ("__weakref__", "_encoded", "_pins", "name", "size")

    def __init__(self, name: bytes, encoded: _native.Encoded, pins: set[ObjectReference] | None) -> None:
        self.name = name
        self.size = encoded.size
        self._encoded: _native.Encoded | None = encoded
        self._pins = pins

    def _input(self) -> _native.Encoded:
        if self._encoded is None:
            raise MissingObjects(f"{self!r} was freed when its client was cleared; send the object again")
        return self._encoded

    def __reduce__(self) -> tuple[object, ...]:
        exported = self._input().export()
        if self._pins is not None:
            self._pins.add(self)
        return _restore, (self.name, *exported)

    def __repr__(self) -> str:
        return f"ObjectReference(name={self.name!r}, size={self.size})"


def _restore(name: bytes, data: bytes, stored_size: int | None) -> ObjectReference:
    return ObjectReference(name, _native.Encoded(data, stored_size), None)
