"""Prepares the calls whose arguments are more than plain values, or whose callable has a state.

`crates/python/src/caller.rs` prepares the rest, and describes the form of a call's arguments.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler import _native
from scaler._serialization import encoding, frames, rebuild, signatures, states, value_pickler
from scaler._serialization.frames import Part
from scaler._serialization.functions import Request
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots
from scaler._serialization.stand_ins import Input, StandIn
from scaler._serialization.value_pickler import ValuePickler

if TYPE_CHECKING:
    from scaler._serialization.sending import FunctionSender


class Call(NamedTuple):
    function: _native.Prepared
    arguments: list[Part]
    inputs: list[_native.Handle | _native.Encoded | int]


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
        return _held(self._pickler, addresses)

    def shares_state_with(self, other: Written) -> bool:
        held = self._containers if self._pickler is None else self._pickler.memo.copy()
        if not held:
            return False
        if other._pickler is None:
            return bool(other.among(frozenset(held)))
        memo: dict[int, tuple[int, object]] = other._pickler.memo.copy()
        common = (memo[address][1] for address in other.among(frozenset(held)))
        return self.assigns_cells or other.assigns_cells or any(map(states.has_state, common))


def _held(pickler: ValuePickler, addresses: frozenset[int]) -> frozenset[int]:
    found = addresses.intersection(pickler.memo.copy())
    return found and found.difference(map(id, pickler.roots.values()))


class _HasStandIn(Exception):
    pass


def _refuse_stand_in(_: StandIn) -> Reduction:
    raise _HasStandIn


class _AliasPickler(ValuePickler):
    def __init__(self, shared: Mapping[int, int]) -> None:
        super().__init__()
        self._shared = shared

    def persistent_id(self, value: object) -> int | None:
        return self._shared.get(id(value))


class _Arguments:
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


class Preparer:
    """Prepares the calls of one `submit`, or of one graph. It takes each function as it first finds it."""

    def __init__(self, caller: _native.Caller) -> None:
        self._caller = caller
        self._sender: FunctionSender = caller.sender
        self._found: dict[object, tuple[_native.Prepared, object]] = {}
        self._callables: dict[int, tuple[Written, Given | None, object]] = {}

    def prepare(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None = None) -> Call:
        check_callable(function)
        if self._caller.context.serializer is not None or not states.carries_state(function):
            call = self._with_function(function, args, kwargs)
            call.function.check_arguments(len(args), kwargs)
            return call

        # Its state is to be fresh for each task, so it travels as the first argument.
        name = signatures.name_of(function)
        signatures.check_arguments(name, signatures.required_by(function), len(args), kwargs or ())
        alone, given = self._callable(function, name)
        if given is not None:
            arguments = _Arguments(self._caller, (given, *args), kwargs)
            written = self._write(function, arguments, args, kwargs)
            if not written.shares_state_with(alone):
                prepared = self.find((operator.call, name), arguments.roots(written.roots))
                if not alone.among(prepared.sent.addresses) and not alone.assigns_cells:
                    return self._finish((operator.call, name), arguments, written)
        arguments = _Arguments(self._caller, (function, *args), kwargs)
        return self._finish((operator.call, name), arguments, self._write(function, arguments, args, kwargs))

    def prepare_node(self, function: Any, args: tuple[Any, ...]) -> Call:
        call = self.prepare(function, args)
        captured = call.function.sent.addresses
        # A value of the graph that the function has captured too must be the same object there.
        own = [arg.original if type(arg) is Given and id(arg.original) in captured else arg for arg in args]
        return call if all(map(operator.is_, own, args)) else self.prepare(function, tuple(own))

    def _with_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Call:
        arguments = _Arguments(self._caller, args, kwargs)
        return self._finish(function, arguments, self._write(function, arguments, args, kwargs))

    def find(self, function: Any, roots: Roots) -> _native.Prepared:
        key = (function if type(function) is tuple else id(function), *roots)
        if (found := self._found.get(key)) is None:
            found = self._found[key] = (self._caller.find(function, roots or None, may_loosen=False)[0], function)
        return found[0]

    def find_for_inputs(self, function: Any, roots: Iterable[Roots]) -> _native.Prepared | None:
        """For a graph's node whose arguments are inputs, or plain. None if it has to be prepared in full."""
        if states.carries_state(function):
            return None
        return self.find(function, {key: root for each in roots for key, root in each.items()})

    def _callable(self, function: Any, name: str) -> tuple[Written, Given | None]:
        """It is an input of its own, so that a large one is stored once, unless it holds references."""
        if id(function) not in self._callables:
            arguments = _Arguments(self._caller, (), None)
            try:
                written = Written(function, arguments.reduce_stand_in)
            except Exception as error:
                raise _explained(f"the function {name}, or something it uses,", error) from error
            given = None
            if not arguments.inputs:
                given = Given(self._sender.payload(self._caller, written.parts, f"the function {name}"), written.roots)
            self._callables[id(function)] = (written, given, function)
        return self._callables[id(function)][:2]

    def _write(
        self, function: Any, arguments: _Arguments, args: tuple[Any, ...], kwargs: dict[str, Any] | None
    ) -> Written:
        try:
            return arguments.write()
        except Exception as error:
            raise blame(signatures.name_of(function), args, kwargs, error) from error

    def _finish(self, function: Any, arguments: _Arguments, written: Written) -> Call:
        roots = arguments.roots(written.roots)
        prepared = self.find(function, roots)
        aliased = written.among(prepared.sent.addresses)
        if aliased or written.assigns_cells:
            prepared = self._sharing(function, roots, aliased)
            written = arguments.write(prepared.sent.shared)
        return Call(prepared, written.parts, [found.source for found in arguments.inputs])

    def _sharing(self, function: Any, roots: Roots, aliased: frozenset[int]) -> _native.Prepared:
        """The arguments hold something that the function has captured. To be fresh, both have to be."""
        function, name = function if type(function) is tuple else (function, None)
        key = (id(function), name, *roots)
        known = self._found.get(("sharing", key))
        if known is None or not aliased <= known[0].sent.shared.keys():
            request = Request(function, self._caller.context, roots, is_loaded_afresh=True, aliased=aliased)
            known = self._found["sharing", key] = (self._sender.send(self._caller, request, name)[0], function)
        return known[0]


class MapPreparer(Preparer):
    """Prepares the calls of one map. Their function gains the roots of each item, and a worker loads it once."""

    def __init__(self, caller: _native.Caller, function: Any) -> None:
        super().__init__(caller)
        check_callable(function)
        self._function = function
        self._roots: Roots = {}
        # None until an item holds something that the function has captured.
        self._aliased: frozenset[int] | None = None
        self._pickler = ValuePickler() if caller.context.serializer is None else None
        if self._pickler is not None:
            self._pickler.reduce_stand_in = _refuse_stand_in
        self._load()

    def prepare_item(self, args: tuple[Any, ...]) -> Call:
        """Most items need no more than pickling, and that is tried first, with a pickler that serves for them all."""
        pickler, prepared = self._pickler, self.prepared
        if pickler is None or self._aliased is not None:
            return self._with_function(self._function, args, None)
        try:
            pickler.dump(args)
            is_simple = pickler.roots.keys() <= self._roots.keys() and not pickler.assigns_cells
            if is_simple and not (self._addresses and _held(pickler, self._addresses)):
                return Call(prepared, pickler.collector.parts(), [])
        except _HasStandIn:
            self._pickler = None
        except Exception as error:
            raise blame(signatures.name_of(self._function), args, None, error) from error
        finally:
            pickler.reset()
        return self._with_function(self._function, args, None)

    def find(self, function: Any, roots: Roots) -> _native.Prepared:
        if roots and not roots.keys() <= self._roots.keys():
            self._roots = self._roots | roots
            self._load()
        return self.prepared

    def _sharing(self, function: Any, roots: Roots, aliased: frozenset[int]) -> _native.Prepared:
        new = [address for address in aliased if address not in self.prepared.sent.shared]
        if self._aliased is None or not self._aliased.issuperset(new):
            self._aliased = (self._aliased or frozenset()).union(new)
            self._load()
        return self.prepared

    def _load(self) -> None:
        self.prepared = self._find_for_map()
        self._addresses = self.prepared.sent.addresses

    def _find_for_map(self) -> _native.Prepared:
        has_state = states.carries_state(self._function)
        if self._aliased is None and not (has_state and self._caller.context.serializer is not None):
            prepared = self._caller.find(self._function, self._roots or None, may_loosen=False)[0]
            return prepared.renewed() if has_state else prepared
        request = Request(self._function, self._caller.context, self._roots, aliased=self._aliased)
        return self._sender.send(self._caller, request)[0].renewed()


class _SubmitPreparer(Preparer):
    """A loop of submits may vary the scalars that its function captures, and then those come with each call."""

    def _with_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Call:
        arguments = _Arguments(self._caller, args, kwargs)
        written = self._write(function, arguments, args, kwargs)
        roots = arguments.roots(written.roots)
        prepared, captured = self._caller.find(function, roots or None, self._caller.context.serializer is None)
        if written.assigns_cells or written.among(prepared.sent.addresses):
            return self._finish(function, arguments, written)

        if captured is not None:
            arguments = _Arguments(self._caller, (captured, *args), kwargs)
            written = self._write(function, arguments, args, kwargs)
        return Call(prepared, written.parts, [found.source for found in arguments.inputs])


def prepare(caller: _native.Caller, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Call:
    return _SubmitPreparer(caller).prepare(function, args, kwargs)


def check_callable(function: object) -> None:
    if not callable(function):
        raise TypeError(f"a task needs a function, but {type(function).__qualname__!r} objects are not callable")


def as_input(caller: _native.Caller, value: object, what: str, is_shared: bool = False) -> Input:
    """What a worker turns back into the value, or into the one that it stands for. Many tasks may read a shared one."""
    if isinstance(value, StandIn):
        return value._as_input(caller, what)

    roots = None
    try:
        if caller.context.serializer is not None:
            parts = encoding.serialize(value, caller.context.serializer)
        else:
            written = Written(value, by_value(caller, what))
            parts, roots = written.parts, written.roots
            if is_shared and written._pickler is not None:
                parts = written._pickler.collector.parts(_tag_of_shared(written._pickler))
    except Exception as error:
        raise _explained(what, error) from error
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
    roots = (root for key, root in pickler.roots.items() if value_pickler.travels_by_value(key))
    return frames.LOAD_ONCE if all(isinstance(root, type) for root in roots) else frames.LOAD_ONCE_PER_SCOPE


def _explained(what: str, error: BaseException) -> BaseException:
    return error if isinstance(error, encoding.PASSED_ON) else encoding.unpicklable(what, error)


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
