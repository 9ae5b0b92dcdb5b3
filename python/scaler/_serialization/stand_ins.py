"""What serialization needs to know of futures and references."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from scaler import _native
    from scaler._serialization.scope import Roots


class Input(NamedTuple):
    """One of a task's inputs."""

    # In a graph, a number stands for one that the native side has.
    source: _native.Handle | _native.Encoded | int
    # The definitions that its value may name.
    roots: Roots | None


class StandIn:
    """Among a task's arguments, it stands for a value that the cluster holds."""

    __slots__ = ()

    # Whether it may be inside another value.
    _can_nest = True

    def _as_input(self, caller: _native.Caller, what: str) -> Input:
        raise NotImplementedError

    def _value(self, caller: _native.Caller | None, what: str) -> object:
        """A new copy of the value, for where that has to travel itself."""
        raise NotImplementedError
