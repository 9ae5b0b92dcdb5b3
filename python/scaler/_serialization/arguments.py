"""Encodes the arguments of a call, and the values that are its inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from scaler import _native
from scaler._serialization import encoding, frames, rebuild, states, value_pickler
from scaler._serialization.frames import Part
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots, are_classes
from scaler._serialization.stand_ins import Input, StandIn
from scaler._serialization.value_pickler import ValuePickler


class Given(StandIn):
    """An argument that is an input already, such as the result of a graph's node."""

    __slots__ = ("_input", "original")

    def __init__(self, source: _native.Encoded | int, roots: Roots | None, original: object = None) -> None:
        self._input = Input(source, roots)
        # For a value of a graph, that value.
        self.original = original

    def _as_input(self, caller: _native.Caller, what: str) -> Input:
        return self._input


class Written:
    """A value that has been encoded, and what it holds."""

    __slots__ = ("_containers", "_pickler", "assigns_cells", "parts", "roots")

    def __init__(
        self,
        value: object,
        reduce_stand_in: Callable[[Any], Reduction],
        shared: Mapping[int, int] | None = None,
        reduce_array: Callable[[Any], Reduction] | None = None,
    ) -> None:
        """The objects whose addresses are in `shared` are only named."""
        plain = None if shared else _native.encode_plain(value)
        if plain is not None:
            self.parts: list[Part] = [plain[0]]
            self.roots: Roots = {}
            self._containers, self._pickler, self.assigns_cells = plain[1], None, False
            return

        pickler = self._pickler = _AliasPickler(shared) if shared else ValuePickler()
        pickler.reduce_stand_in, pickler.reduce_array = reduce_stand_in, reduce_array
        pickler.dump(value)
        self.parts = pickler.collector.parts(frames.ALIASED if shared else None)
        self.roots, self.assigns_cells = pickler.roots, pickler.assigns_cells

    def among(self, addresses: frozenset[int]) -> frozenset[int]:
        """Those of the addresses whose objects it holds."""
        if not addresses:
            return addresses
        if self._pickler is None:
            return addresses.intersection(self._containers)
        return held(self._pickler, addresses)

    def shares_state_with(self, other: Written) -> bool:
        own = frozenset(self._containers if self._pickler is None else map(id, self._pickler.written()))
        common = other.among(own)
        if not common or other._pickler is None:
            return bool(common)
        objects = (value for value in other._pickler.written() if id(value) in common)
        return self.assigns_cells or other.assigns_cells or any(map(states.has_state, objects))


def held(pickler: ValuePickler, addresses: frozenset[int]) -> frozenset[int]:
    found = addresses.intersection(map(id, pickler.written()))
    return found and found.difference(map(id, pickler.roots.values()))


class _AliasPickler(ValuePickler):
    def __init__(self, shared: Mapping[int, int]) -> None:
        super().__init__()
        self._shared = shared

    def persistent_id(self, value: object) -> int | None:
        return self._shared.get(id(value))


class Arguments:
    """Those of one call, with the futures and references taken out."""

    def __init__(self, caller: _native.Caller, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> None:
        self._caller = caller
        self.inputs: list[Input] = []
        self._positions: dict[int, int] = {}
        self._kept: list[StandIn] = []
        self.whole: object = [args, kwargs, None] if kwargs else args

        is_serialized = caller.context.serializer is not None
        if is_serialized or any(isinstance(value, StandIn) for value in (*args, *(kwargs or {}).values())):
            self._take_out(list(args), dict(kwargs or {}), is_serialized)

    def _take_out(self, args: list[Any], kwargs: dict[str, Any], is_serialized: bool) -> None:
        places: list[int | str] = []
        given: list[tuple[Any, object]] = [*enumerate(args), *kwargs.items()]
        for place, value in given:
            what = f"argument {place + 1 if isinstance(place, int) else place!r}"
            if isinstance(value, StandIn) and id(value) not in self._positions:
                self._add(value, what)
            elif is_serialized and not isinstance(value, StandIn):
                self.inputs.append(as_input(self._caller, value, what))
            else:
                continue
            places.append(place)
            (args if isinstance(place, int) else kwargs)[place] = None
        self.whole = [tuple(args), kwargs or None, places]

    def _add(self, stand_in: StandIn, what: str) -> None:
        self._positions[id(stand_in)] = len(self.inputs)
        self._kept.append(stand_in)
        self.inputs.append(stand_in._as_input(self._caller, what))

    def reduce_stand_in(self, stand_in: StandIn) -> Reduction:
        if id(stand_in) not in self._positions:
            if not stand_in._can_nest:
                return NotImplemented
            self._add(stand_in, "an object inside an argument")
        return rebuild.task_input, (self._positions[id(stand_in)],)

    def write(self, shared: Mapping[int, int] | None = None) -> Written:
        return Written(self.whole, self.reduce_stand_in, shared, self._caller.context.reduce_array)

    def roots(self, own: Roots) -> Roots:
        for found in self.inputs:
            if found.roots:
                own = own | found.roots
        return own


def as_input(caller: _native.Caller, value: object, what: str, is_shared: bool = False) -> Input:
    """What a worker turns back into the value, or into the one that it stands for. Many tasks may read a shared one."""
    if isinstance(value, StandIn):
        return value._as_input(caller, what)

    roots = None
    with encoding.explaining(what):
        if caller.context.serializer is not None:
            parts = encoding.serialize(value, caller.context.serializer)
        else:
            written = Written(value, by_value(caller, what))
            parts, roots = written.parts, written.roots
            if is_shared and written._pickler is not None:
                parts = written._pickler.collector.parts(_tag_of_shared(written._pickler))
    return Input(caller.store(parts, what, is_shared), roots or None)


def by_value(caller: _native.Caller, what: str, takes_futures: bool = False) -> Callable[[StandIn], Reduction]:
    """Has a reference inside a value pickled as what it stands for."""

    def reduce(stand_in: StandIn) -> Reduction:
        if stand_in._can_nest or takes_futures:
            return rebuild.last, (stand_in._value(caller, what),)
        return NotImplemented

    return reduce


def _tag_of_shared(pickler: ValuePickler) -> int:
    if frames.size_of(pickler.collector.stream) < frames.LARGE_BYTES:
        return frames.SENT
    return frames.LOAD_ONCE if are_classes(value_pickler.roots_by_value(pickler.roots)) else frames.LOAD_ONCE_PER_SCOPE


def blame(
    function: str, args: tuple[Any, ...], kwargs: Mapping[str, Any] | None, error: BaseException
) -> BaseException:
    """The error to raise when a call's arguments could not be pickled."""
    if isinstance(error, encoding.PASSED_ON):
        return error
    for label, value in (*enumerate(args, 1), *(kwargs or {}).items()):
        try:
            if not isinstance(value, StandIn):
                Written(value, lambda stand_in: (rebuild.nothing, ()) if stand_in._can_nest else NotImplemented)
        except Exception as cause:
            return encoding.unpicklable(f"argument {label!r} of {function}, a {type(value).__qualname__},", cause)
    # No argument is at fault by itself, so a reduction that the caller gave has refused one.
    return error
