"""Pickles a function with all that a call of it can reach, and says when it will have to be pickled again."""

from __future__ import annotations

import sys
import types
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from scaler import _native
from scaler._serialization import (
    anatomy,
    bundles,
    bytecode,
    contexts,
    encoding,
    guards,
    rebuild,
    skeletons,
    specs,
    states,
    surroundings,
    surveys,
)
from scaler._serialization.contexts import Context, Destination, Initializer
from scaler._serialization.definition_pickler import DefinitionPickler, namespace_key
from scaler._serialization.frames import Part
from scaler._serialization.gathering import Bundle, gatherer
from scaler._serialization.guards import Guard
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots, Scope
from scaler._serialization.signatures import name_of
from scaler._serialization.snapshots import Probes
from scaler._serialization.specs import Header, Place
from scaler._serialization.stand_ins import Input, StandIn
from scaler._serialization.surroundings import OwnCluster, Surroundings
from scaler._serialization.surveys import Plan, Survey
from scaler._serialization.value_pickler import roots_by_value

_KEPT_CODES = 4096
_KEPT_SURROUNDINGS = 256
# Code that uses one of these names may change what a worker restores after a task.
_PROCESS_CHANGES = frozenset(
    {"argv", "asyncio", "chdir", "fchdir", "getcontext", "set_event_loop", "setcontext", "stderr", "stdout"}
)
_METHODS = (types.MethodType, types.BuiltinFunctionType)
_GENERATORS = frozenset({"random.Random", "numpy.random.Generator", "numpy.random.RandomState"})


class Request(NamedTuple):
    function: Any
    context: Context
    # The definitions that its arguments name.
    roots: Roots | None = None
    # The captured scalars that will come with each call.
    places: list[Place] | None = None
    is_loaded_afresh: bool = False
    # Unless None, arguments may name what the function has captured, and those variables of local modules that have
    # these addresses.
    aliased: frozenset[int] | None = None


class Pickled(NamedTuple):
    header: Header
    definitions: list[Part]
    bundle: bytes
    initializer: bytes | None
    # The sent objects that it has captured.
    inputs: list[Input]
    # The objects with a state that it has captured, and those that it can reach in local modules.
    members: list[object]
    module_values: list[object]
    # The position of each member that arguments may name, by address.
    shared: dict[int, int]
    # The definitions that its result may name, and what it can reach in local modules.
    classes: Roots
    # None if it could change unseen.
    guard: Guard | None

    def spec(self) -> list[Part]:
        return specs.join(self.header, self.definitions, len(self.inputs))


class Blobs(NamedTuple):
    """The two parts of a spec, as the state stores them."""

    function: bytes
    modules: bytes


class _Pass(NamedTuple):
    """One pickling of the definitions."""

    pickler: DefinitionPickler
    inputs: list[Input]
    members: list[object]
    bundle: Bundle | None
    # None if no local modules, or none of their settings, travel.
    survey: Survey | None


class FunctionPickler:
    """One serves a connection. It warns of each thing once."""

    def __init__(self) -> None:
        self._codes: set[types.CodeType] = set()
        self._surroundings: dict[object, tuple[_native.Watch, Surroundings]] = {}
        self._warned: set[str] = set()

    def pickle(self, request: Request, caller: _native.Caller | None = None) -> Pickled:
        """The caller is needed for the references that the function may have captured."""
        function = request.function
        try:
            return self._pickle(request, caller)
        except (*encoding.PASSED_ON, Warning):
            raise
        except Exception as error:
            raise encoding.unpicklable(f"the function {name_of(function)}, or something it uses,", error) from error

    def for_own_process(self, function: Any) -> Blobs:
        pickled = self.pickle(Request(function, Context(Destination.OWN_PROCESS, is_durable=True)))
        return Blobs(b"".join(pickled.spec()), pickled.bundle)

    def initializer(self, function: Callable[[], object], cluster: OwnCluster | None) -> Initializer:
        pickled = self.pickle(Request(function, Context(cluster=cluster, is_durable=True)))
        assigned = frozenset((namespace_key(variables), name) for variables, name in anatomy.assigned_globals(function))
        return Initializer(b"".join(pickled.spec()), pickled.classes, assigned)

    def _pickle(self, request: Request, caller: _native.Caller | None) -> Pickled:
        context = request.context
        initializer_classes = context.initializer.classes if context.initializer else {}
        request = request._replace(roots={**initializer_classes, **(request.roots or {})})

        plan = Plan()
        written = self._write(request, caller, plan)
        # Settings may name further code, and that code further settings.
        while True:
            extended = surveys.with_subclasses(plan, written.pickler, written.survey)
            if written.survey is not None:
                addresses = (request.aliased or frozenset()).union(map(id, written.members))
                extended = written.survey.extend(extended, addresses, written.pickler.copied)
            if plan.covers(extended):
                break
            written = self._write(request, caller, plan := extended)

        shared = written.members if request.aliased is not None else []
        if shared:
            written = self._write(request, caller, plan, shared)
        survey, bundle = written.survey, written.bundle
        self._warn(survey.settings.warnings if survey else ())
        self._warn(_replayed_streams(written.pickler))

        watch, around = self._capture(context)
        classes: Roots = {skeletons.identity_of(kind): kind for kind in written.pickler.classes}
        if survey is not None and survey.reads_data:
            classes[id(survey.reach)] = survey.reach
        unwatched = (*(variable.value for variable in plan.settings), *initializer_classes.values())
        return Pickled(
            header=_header(request, written)._replace(surroundings=around),
            definitions=written.pickler.collector.parts(),
            bundle=bundle.packed if bundle else b"",
            initializer=context.initializer_spec(),
            inputs=written.inputs,
            members=written.members,
            module_values=[variable.value for variable in survey.stateful] if survey else [],
            shared={id(member): index for index, member in enumerate(shared)},
            classes=classes,
            guard=None if plan.subclasses else guards.guard(watch, survey.reach if survey else None, bundle, unwatched),
        )

    def _write(
        self, request: Request, caller: _native.Caller | None, plan: Plan, shared: Sequence[object] = ()
    ) -> _Pass:
        inputs: list[Input] = []

        def reduce_stand_in(stand_in: StandIn) -> Reduction:
            if not stand_in._can_nest:
                return NotImplemented
            if caller is None or request.context.is_durable:
                return rebuild.last, (stand_in._value(caller, "an object that the function uses"),)
            inputs.append(found := stand_in._as_input(caller, "an object that the function uses"))
            return rebuild.captured_input, (len(inputs) - 1, roots_by_value(found.roots or {}))

        context, roots = request.context, request.roots or {}
        pickler = DefinitionPickler(plan.bound_modules, _initialized_on_workers(context))
        pickler.reduce_stand_in, pickler.reduce_array = reduce_stand_in, context.reduce_array
        # These are the fields of `specs.Definitions`.
        settings = tuple((*variable.place, variable.value) for variable in plan.settings)
        pickler.dump((_wrapped(request), roots_by_value(roots), settings, (*shared, *plan.subclasses)))
        members = states.members(pickler, with_all_cells=request.aliased is not None)

        bundle, survey = self._bundle(pickler, context), None
        if bundle is not None and bundle.packed and context.destination is not Destination.OWN_PROCESS:
            survey = surveys.surveyor.survey(pickler, roots, bundle)
        return _Pass(pickler, inputs, members, bundle, survey)

    def _bundle(self, pickler: DefinitionPickler, context: Context) -> Bundle | None:
        if context.destination is Destination.APP:
            return None
        if contexts.inheritance is not None:
            return _inherited_bundle(contexts.inheritance.bundle)

        codes = {function.__code__ for function in pickler.functions}
        codes.update(root.__code__ for root in pickler.roots.values() if type(root) is types.FunctionType)
        new = codes - self._codes
        if len(self._codes) > _KEPT_CODES:
            self._codes.clear()
        self._codes |= new
        return gatherer.bundle((name for code in new for name in bytecode.uses(code).imports), bool(new))

    def _capture(self, context: Context) -> tuple[_native.Watch, Surroundings]:
        key = (context.destination, context.cluster, context.env)
        known = self._surroundings.get(key)
        if known is not None and known[0].is_unchanged():
            return known

        # An import can change which local modules and which submodules travel with a function.
        probes = Probes()
        probes.lengths.append(sys.modules)
        probes.items.append((vars(contexts), "inheritance"))
        found = Surroundings()
        if context.destination in (Destination.WORKER, Destination.IMAGE):
            parent = contexts.inheritance and contexts.inheritance.surroundings
            is_on_host = context.destination is Destination.WORKER
            if parent and not is_on_host:
                parent = Surroundings(env=parent.env)
            found = surroundings.capture(context.env, context.cluster if is_on_host else None, parent or None, probes)

        if len(self._surroundings) >= _KEPT_SURROUNDINGS:
            self._surroundings.clear()
        known = self._surroundings[key] = (probes.watch(), found)
        return known

    def _warn(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text not in self._warned:
                warnings.warn(text, RuntimeWarning, stacklevel=_depth_of_own_frames())
                self._warned.add(text)


def warm_up() -> None:
    """Imports and builds all that the first function would have to wait for."""
    pickled = FunctionPickler().pickle(Request(lambda: len, Context(Destination.APP)))
    spec = b"".join(pickled.spec())
    specs.read_header(spec)
    specs.read_definitions(spec, Scope())
    bytecode.uses(name_of.__code__)


def _wrapped(request: Request) -> object:
    if request.context.serializer is not None:
        return specs.Serialized(request.context.serializer, request.function)
    return specs.Rebound(request.function, request.places) if request.places else request.function


def _header(request: Request, written: _Pass) -> Header:
    survey, inherited = written.survey, request.context.inherited()
    return Header(
        owner=inherited.owner if inherited else request.context.owner,
        is_loaded_afresh=request.is_loaded_afresh,
        changes_process=surveys.uses_any(_PROCESS_CHANGES, written.pickler, survey),
        is_durable=request.context.is_durable,
        modules=survey.modules if survey and (survey.reads_data or len(survey.modules) > 1) else (),
        expectations=survey.expectations if survey else (),
    )


def _initialized_on_workers(context: Context) -> Callable[[dict[str, Any] | type, str], bool]:
    """Tells the globals and class attributes that each worker's initializer makes, and that need not travel."""
    if context.initializer is not None:
        assigned = context.initializer.assigned
        return lambda owner, name: not isinstance(owner, type) and (namespace_key(owner), name) in assigned

    inherited = context.inherited()
    initialized = (inherited and inherited.initialized) or {}
    if not initialized:
        return lambda *_: False

    def is_initialized(owner: dict[str, Any] | type, name: str) -> bool:
        key, variables = (owner, vars(owner)) if isinstance(owner, type) else (namespace_key(owner), owner)
        return initialized.get(key, {}).get(name, ...) is variables.get(name)

    return is_initialized


_inherited_bundles: dict[int, Bundle] = {}


def _inherited_bundle(packed: bytes) -> Bundle:
    if id(packed) not in _inherited_bundles:
        _inherited_bundles.clear()
        _inherited_bundles[id(packed)] = Bundle(bundles.unpack(packed), packed)
    return _inherited_bundles[id(packed)]


def _replayed_streams(pickler: DefinitionPickler) -> Iterable[str]:
    for name, value in pickler.captured:
        generator = getattr(value, "__self__", None) if type(value) in _METHODS else value
        module = str(type(generator).__module__).removesuffix("._generator").removesuffix(".mtrand")
        if f"{module}.{type(generator).__qualname__}" in _GENERATORS and states.has_state(generator):
            yield (
                f"a task uses the program's random generator {name!r}. Each worker gets a copy of it, so they all draw "
                "the same numbers. Pass each task a seed or a generator of its own, or make one inside the task"
            )


def _depth_of_own_frames() -> int:
    """The `stacklevel` at which the caller's warning points at the program."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).partition(".")[0] == "scaler":
        frame, depth = frame.f_back, depth + 1
    return depth
