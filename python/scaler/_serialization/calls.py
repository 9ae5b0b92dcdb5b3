"""Prepares the calls whose arguments are more than plain values, or whose callable has a state.

`crates/python/src/caller.rs` prepares the rest, and describes the form of a call's arguments.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler import _native
from scaler._serialization import encoding, signatures, states
from scaler._serialization.arguments import Arguments, Given, Written, blame, held
from scaler._serialization.frames import Part
from scaler._serialization.functions import Request
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots
from scaler._serialization.stand_ins import StandIn
from scaler._serialization.value_pickler import ValuePickler

if TYPE_CHECKING:
    from scaler._serialization.sending import FunctionSender


class Call(NamedTuple):
    function: _native.Prepared
    arguments: list[Part]
    inputs: list[_native.Handle | _native.Encoded | int]


class _HasStandIn(Exception):
    pass


def _refuse_stand_in(_: StandIn) -> Reduction:
    raise _HasStandIn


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
            arguments = Arguments(self._caller, (given, *args), kwargs)
            written = self._write(function, arguments, args, kwargs)
            if not written.shares_state_with(alone):
                prepared = self.find((operator.call, name), arguments.roots(written.roots))
                if not alone.among(prepared.sent.addresses) and not alone.assigns_cells:
                    return self._finish((operator.call, name), arguments, written)
        arguments = Arguments(self._caller, (function, *args), kwargs)
        return self._finish((operator.call, name), arguments, self._write(function, arguments, args, kwargs))

    def prepare_node(self, function: Any, args: tuple[Any, ...]) -> Call:
        call = self.prepare(function, args)
        captured = call.function.sent.addresses
        # A value of the graph that the function has captured too must be the same object there.
        own = [arg.original if type(arg) is Given and id(arg.original) in captured else arg for arg in args]
        return call if all(map(operator.is_, own, args)) else self.prepare(function, tuple(own))

    def _with_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Call:
        arguments = Arguments(self._caller, args, kwargs)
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
            arguments = Arguments(self._caller, (), None)
            with encoding.explaining(f"the function {name}, or something it uses,"):
                written = Written(function, arguments.reduce_stand_in)
            given = None
            if not arguments.inputs:
                given = Given(self._sender.payload(self._caller, written.parts, f"the function {name}"), written.roots)
            self._callables[id(function)] = (written, given, function)
        return self._callables[id(function)][:2]

    def _write(
        self, function: Any, arguments: Arguments, args: tuple[Any, ...], kwargs: dict[str, Any] | None
    ) -> Written:
        try:
            return arguments.write()
        except Exception as error:
            raise blame(signatures.name_of(function), args, kwargs, error) from error

    def _finish(self, function: Any, arguments: Arguments, written: Written) -> Call:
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
            if is_simple and not (self._addresses and held(pickler, self._addresses)):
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
        arguments = Arguments(self._caller, args, kwargs)
        written = self._write(function, arguments, args, kwargs)
        roots = arguments.roots(written.roots)
        prepared, captured = self._caller.find(function, roots or None, self._caller.context.serializer is None)
        if written.assigns_cells or written.among(prepared.sent.addresses):
            return self._finish(function, arguments, written)

        if captured is not None:
            arguments = Arguments(self._caller, (captured, *args), kwargs)
            written = self._write(function, arguments, args, kwargs)
        return Call(prepared, written.parts, [found.source for found in arguments.inputs])


def prepare(caller: _native.Caller, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Call:
    return _SubmitPreparer(caller).prepare(function, args, kwargs)


def check_callable(function: object) -> None:
    if not callable(function):
        raise TypeError(f"a task needs a function, but {type(function).__qualname__!r} objects are not callable")
