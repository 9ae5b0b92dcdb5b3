"""Pickles a function with all that a call of it can reach, and says when it will have to be pickled again."""

from __future__ import annotations

import operator
import sys
import types
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from scaler import _native
from scaler._serialization import (
    bundles,
    bytecode,
    contexts,
    encoding,
    reach,
    rebuild,
    settings,
    skeletons,
    specs,
    states,
    surroundings,
    value_pickler,
)
from scaler._serialization.contexts import Context, Destination, Initializer
from scaler._serialization.definition_pickler import DefinitionPickler, namespace_key
from scaler._serialization.frames import Part
from scaler._serialization.gathering import Bundle, gatherer
from scaler._serialization.reach import Reach, Variable
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import Roots, Scope
from scaler._serialization.signatures import name_of
from scaler._serialization.snapshots import Probes
from scaler._serialization.specs import Header, Place
from scaler._serialization.stand_ins import Input, StandIn
from scaler._serialization.surroundings import OwnCluster, Surroundings

_KEPT_CODES = 4096
_KEPT_REACHES = 256
# Each pass may find settings that name further code. Past this many, the last is taken as it is.
_PASSES = 8
_PROCESS_CHANGES = frozenset(
    {
        "argv",
        "chdir",
        "fchdir",
        "asyncio",
        "get_event_loop",
        "getcontext",
        "set_event_loop",
        "setcontext",
        "stderr",
        "stdout",
    }
)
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


class Guard(NamedTuple):
    """A pickle serves for as long as its function's fingerprint is the same, and all of these hold."""

    watches: list[_native.Watch]
    check: Callable[[], bool] | None

    def holds(self) -> bool:
        return all(watch.is_unchanged() for watch in self.watches) and (self.check is None or self.check())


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
    # The classes whose instances its result may hold.
    classes: Roots
    # None if it could change unseen.
    guard: Guard | None

    def spec(self) -> list[Part]:
        return specs.join(self.header, self.definitions, len(self.inputs))


class Blobs(NamedTuple):
    """The two parts of a spec, as the state stores them."""

    function: bytes
    modules: bytes


class _Survey(NamedTuple):
    """What follows from a `Reach`, for as long as that holds."""

    reach: Reach
    settings: settings.Sorted
    expectations: list[tuple[str, tuple[str | int, ...], str]]
    stateful: list[Variable]


class _Pass(NamedTuple):
    """One pickling of the definitions."""

    pickler: DefinitionPickler
    inputs: list[Input]
    members: list[object]


class FunctionPickler:
    """One serves a connection. It warns of each thing once."""

    def __init__(self) -> None:
        self._codes: set[types.CodeType] = set()
        self._surveys: dict[object, _Survey] = {}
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
        while type(function) is not types.FunctionType and hasattr(function, "func"):
            function = function.func
        assigned: frozenset[tuple[str, str]] = frozenset()
        if type(function) is types.FunctionType:
            key = namespace_key(function.__globals__)
            assigned = frozenset((key, name) for name in bytecode.uses(function.__code__).assigned_globals)
        return Initializer(b"".join(pickled.spec()), pickled.classes, assigned)

    def _pickle(self, request: Request, caller: _native.Caller | None) -> Pickled:
        context, inheritance = request.context, contexts.inheritance
        initializer_classes = context.initializer.classes if context.initializer else {}
        roots = {**initializer_classes, **(request.roots or {})}
        function = _wrapped(request)

        travelling: list[Variable] = []
        bound: frozenset[str] = frozenset()
        for _ in range(_PASSES):
            written = self._write(request, caller, specs.Definitions(function, roots, travelling), bound)
            bundle = self._bundle(written.pickler, context)
            survey = self._survey(written.pickler, roots, bundle, context)
            if survey is None:
                break
            wanted, now_bound = _settings_for(written, survey, request.aliased or frozenset(), travelling)
            if len(wanted) == len(travelling) and now_bound <= bound:
                break
            travelling, bound = wanted, bound | now_bound

        shared = written.members if request.aliased is not None else []
        if shared:
            written = self._write(request, caller, specs.Definitions(function, roots, travelling, shared), bound)
        self._warn(survey.settings.warnings if survey else ())
        self._warn(_replayed_streams(written.pickler))

        watch, around = self._capture(context)
        is_nested = context.owner is None and context.destination in (Destination.WORKER, Destination.IMAGE)
        header = Header(
            owner=inheritance.owner if is_nested and inheritance else context.owner,
            surroundings=around,
            is_loaded_afresh=request.is_loaded_afresh,
            changes_process=_may_change_process(written.pickler, survey),
            is_durable=context.is_durable,
            modules=sorted(survey.reach.modules) if survey and (travelling or survey.expectations) else (),
            expectations=survey.expectations if survey else (),
        )
        inherited_initializer = inheritance.initializer if is_nested and inheritance else None
        classes: Roots = {skeletons.identity_of(kind): kind for kind in written.pickler.classes}
        classes.update((id(kind), kind) for kind in (survey.reach.classes if survey else ()))
        unwatched = (*(variable.value for variable in travelling), *initializer_classes.values())
        return Pickled(
            header=header,
            definitions=written.pickler.collector.parts(),
            bundle=bundle.packed if bundle else b"",
            initializer=context.initializer.spec if context.initializer else inherited_initializer,
            inputs=written.inputs,
            members=written.members,
            module_values=[variable.value for variable in survey.stateful] if survey else [],
            shared={id(member): index for index, member in enumerate(shared)},
            classes=classes,
            guard=_guard(watch, survey, bundle, unwatched),
        )

    def _write(
        self, request: Request, caller: _native.Caller | None, definitions: specs.Definitions, bound: frozenset[str]
    ) -> _Pass:
        inputs: list[Input] = []

        def reduce_stand_in(stand_in: StandIn) -> Reduction:
            if not stand_in._can_nest:
                return NotImplemented
            if caller is None or request.context.is_durable:
                return rebuild.last, (stand_in._value(caller, "an object that the function uses"),)
            inputs.append(found := stand_in._as_input(caller, "an object that the function uses"))
            return rebuild.captured_input, (len(inputs) - 1, _by_value(found.roots or {}))

        pickler = DefinitionPickler(bound, _initialized_on_workers(request.context))
        pickler.reduce_stand_in, pickler.reduce_array = reduce_stand_in, request.context.reduce_array
        function, roots, travelling, shared = definitions
        pickler.dump((function, _by_value(roots), [tuple(variable) for variable in travelling], list(shared)))
        return _Pass(pickler, inputs, states.members(pickler, with_all_cells=request.aliased is not None))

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

    def _survey(
        self, pickler: DefinitionPickler, roots: Roots, bundle: Bundle | None, context: Context
    ) -> _Survey | None:
        if bundle is None or not bundle.packed or context.destination is Destination.OWN_PROCESS:
            return None

        noted = [root for key, root in (roots | pickler.roots).items() if not value_pickler.travels_by_value(key)]
        seeds = [*noted, *map(value_pickler.model_of, pickler.functions)]
        is_by_name = not any(reach.reads_any_attribute(function.__code__) for function in pickler.functions)
        named = {id(value) for _, value in pickler.captured} if is_by_name else set()
        whole = [seed for seed in noted if isinstance(seed, types.ModuleType) and id(seed) not in named]

        key = (frozenset(map(id, seeds)), frozenset(map(id, whole)), bundle, len(sys.modules))
        survey = self._surveys.get(key)
        if survey is None or not survey.reach.watch.is_unchanged():
            found = Reach(seeds, whole, bundle.unimported_code)
            stateful = [variable for variable in found.unchanged if states.has_state(variable.value)]
            survey = _Survey(found, settings.sort_out(found.changed), settings.expectations(found.unchanged), stateful)
            if len(self._surveys) >= _KEPT_REACHES:
                self._surveys.clear()
            self._surveys[key] = survey
        return survey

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

        if len(self._surroundings) >= _KEPT_REACHES:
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


def _may_change_process(pickler: DefinitionPickler, survey: _Survey | None) -> bool:
    if survey is not None:
        return not _PROCESS_CHANGES.isdisjoint(survey.reach.names)
    return any(not _PROCESS_CHANGES.isdisjoint(bytecode.uses(each.__code__).names) for each in pickler.functions)


def _by_value(roots: Roots) -> Roots:
    return {key: root for key, root in roots.items() if value_pickler.travels_by_value(key)}


def _initialized_on_workers(context: Context) -> Callable[[dict[str, Any], str], bool]:
    """Tells the globals that each worker's initializer makes, and that need not travel."""
    if context.initializer is not None:
        assigned = context.initializer.assigned
        return lambda variables, name: (namespace_key(variables), name) in assigned

    inherited = contexts.inheritance if context.owner is None else None
    initialized = (inherited and inherited.initialized) or {}
    if not initialized:
        return lambda *_: False
    return lambda variables, name: initialized.get(namespace_key(variables), {}).get(name, ...) is variables[name]


def _settings_for(
    written: _Pass, survey: _Survey, aliased: frozenset[int], so_far: list[Variable]
) -> tuple[list[Variable], frozenset[str]]:
    """The variables of local modules that have to travel, and the modules whose functions must not bring a copy."""
    wanted = {variable[:2]: variable for variable in (*so_far, *survey.settings.travelling)}

    # An object that both the call and a module hold has to be one object on the worker too.
    addresses = aliased.union(map(id, written.members))
    for variable in survey.stateful:
        if id(variable.value) in addresses and variable[:2] not in wanted and settings.can_travel(variable):
            wanted[variable[:2]] = variable

    # So does a global that both a copy and its module have, if the call may assign it.
    bound = set()
    for module, names in written.pickler.copied.items():
        if module in survey.reach.modules and not names.isdisjoint(survey.reach.assigned):
            read = [
                variable
                for variable in (*survey.reach.changed, *survey.reach.unchanged)
                if variable.module == module and len(variable.path) == 1 and variable.path[0] in names
            ]
            if all(map(settings.can_travel, read)):
                bound.add(module)
                wanted.update((variable[:2], variable) for variable in read)
    return list(wanted.values()), frozenset(bound)


def _guard(
    watch: _native.Watch, survey: _Survey | None, bundle: Bundle | None, unwatched: tuple[object, ...]
) -> Guard | None:
    """`unwatched` has what travels and is in neither the function's fingerprint nor a watch."""
    checks: list[Callable[[], bool]] = []
    if unwatched:
        found = _native.fingerprint(unwatched)
        if found is None:
            return None
        checks.append(lambda: (_native.fingerprint(unwatched) or (None,))[0] == found[0])

    if survey is not None and bundle is not None and contexts.inheritance is None:
        packages = {module.partition(".")[0] for module in survey.reach.modules}
        if survey.reach.imports_lazily or not packages.isdisjoint(bundle.contents.data):
            checks.append(lambda: gatherer.is_current(bundle))

    check = (lambda: all(map(operator.call, checks))) if len(checks) > 1 else next(iter(checks), None)
    return Guard([watch, survey.reach.watch] if survey and survey.reach.probes else [watch], check)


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


_METHODS = (types.MethodType, types.BuiltinFunctionType)


def _depth_of_own_frames() -> int:
    """The `stacklevel` at which the caller's warning points at the program."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).partition(".")[0] == "scaler":
        frame, depth = frame.f_back, depth + 1
    return depth
