"""Decides what has to travel of the local modules that a call can reach."""

from __future__ import annotations

import sys
import types
from collections.abc import Set
from typing import NamedTuple, TypeVar

from scaler._serialization import bytecode, settings, states, value_pickler
from scaler._serialization.baselines import Path
from scaler._serialization.definition_pickler import DefinitionPickler
from scaler._serialization.gathering import Bundle
from scaler._serialization.reach import Reach, Variable
from scaler._serialization.scope import Roots

T = TypeVar("T")

# Past this many, the cache is emptied.
_KEPT_SURVEYS = 64


class Plan(NamedTuple):
    """What to pickle along with a function."""

    settings: tuple[Variable, ...] = ()
    # The modules whose functions use the worker's import of the module, where others bring a copy of its globals.
    bound_modules: frozenset[str] = frozenset()
    # For code that finds classes with `__subclasses__`.
    subclasses: tuple[type, ...] = ()

    def covers(self, other: Plan) -> bool:
        """Of a plan that was made from this one."""
        return all(len(own) == len(others) for own, others in zip(self, other, strict=True))


class Survey:
    """What follows from a `Reach`, for as long as that holds."""

    def __init__(self, reach: Reach) -> None:
        self.reach = reach
        self.settings = settings.sort_out(reach.changed, reach.set_ups)
        self.expectations: list[tuple[str, Path, str]] = settings.expectations(reach.unchanged)
        self.stateful = [
            variable for variable in (*reach.unchanged, *reach.patched) if states.has_state(variable.value)
        ]
        # Whether code that it has reached reads anything that the program could assign later.
        self.reads_data = bool(reach.changed) or not all(map(_is_code, reach.unchanged))
        # In the order of the program's imports.
        self.modules = [name for name in list(sys.modules) if name in reach.modules]

    def is_current(self) -> bool:
        """A loop may assign a number or a string before each call, and that needs no new survey."""
        reach = self.reach
        if not reach.watch.is_unchanged():
            return False
        if reach.settings_watch is not None and not reach.settings_watch.is_unchanged():
            if not reach.follow_scalar_settings():
                return False
            self.settings = settings.sort_out(reach.changed, reach.set_ups)
        return True

    def extend(self, plan: Plan, addresses: frozenset[int], copied: dict[str, set[str]]) -> Plan:
        """`addresses` are of the objects that the call holds, and `copied` has the globals that it has copies of."""
        wanted = {variable.place: variable for variable in (*plan.settings, *self.settings.travelling)}

        # An object that both the call and a module hold has to be one object on the worker too.
        for variable in self.stateful:
            if id(variable.value) in addresses and variable.place not in wanted and settings.can_travel(variable):
                wanted[variable.place] = variable

        # So does a global that both a copy and its module have, if the call may assign it.
        bound = set(plan.bound_modules)
        for module, names in copied.items():
            if module in self.reach.modules and not names.isdisjoint(self.reach.assigned):
                places = {(module, (name,)) for name in names}
                read = [
                    found
                    for found in (*self.reach.changed, *self.reach.unchanged, *self.reach.patched)
                    if found.place in places
                ]
                if all(map(settings.can_travel, read)):
                    bound.add(module)
                    wanted.update((variable.place, variable) for variable in read)
        return plan._replace(settings=tuple(wanted.values()), bound_modules=frozenset(bound))


def _is_code(variable: Variable) -> bool:
    return (variable.value is None and variable.name.startswith("__")) or isinstance(
        variable.value, types.CodeType | types.FunctionType
    )


def _distinct(values: list[T]) -> list[T]:
    return list({id(value): value for value in values}.values())


class Surveyor:
    def __init__(self) -> None:
        self._surveys: dict[object, Survey] = {}

    def survey(self, pickler: DefinitionPickler, roots: Roots, bundle: Bundle) -> Survey:
        """Of what the pickler has written, and the roots of the call's arguments."""
        noted = [root for key, root in (roots | pickler.roots).items() if not value_pickler.travels_by_value(key)]
        # The result of an earlier task may be anything that that task could reach.
        earlier = [root for root in noted if isinstance(root, Reach)]
        noted = [root for root in noted if not isinstance(root, Reach)]
        seeds = [*noted, *map(value_pickler.model_of, pickler.functions)]

        # Of a module that functions only take attributes from, those alone count.
        used_whole = {name for function in pickler.functions for name in bytecode.uses(function.__code__).used_whole}
        by_name = {id(value) for name, value in pickler.captured if name not in used_whole}
        by_name -= {id(value) for name, value in pickler.captured if name in used_whole} | roots.keys()
        whole = [seed for seed in noted if isinstance(seed, types.ModuleType) and id(seed) not in by_name]
        for reach in earlier:
            seeds += reach.seeds
            whole += reach.whole_modules

        key = (frozenset(map(id, seeds)), frozenset(map(id, whole)), bundle, len(sys.modules))
        found = self._surveys.get(key)
        if found is None or not found.is_current():
            if len(self._surveys) >= _KEPT_SURVEYS:
                self._surveys.clear()
            found = self._surveys[key] = Survey(Reach(_distinct(seeds), _distinct(whole), bundle.unimported_code))
        return found


surveyor = Surveyor()


def uses_any(names: Set[str], pickler: DefinitionPickler, survey: Survey | None) -> bool:
    """Whether any code that the call can reach uses one of the names."""
    used = [survey.reach.names] if survey else [bytecode.uses(each.__code__).names for each in pickler.functions]
    return not all(map(names.isdisjoint, used))


def with_subclasses(plan: Plan, pickler: DefinitionPickler, survey: Survey | None) -> Plan:
    """If the call's code asks a class for its subclasses, those of the program's have to be there."""
    if not uses_any({"__subclasses__"}, pickler, survey):
        return plan

    found = dict.fromkeys(plan.subclasses)
    for kind in (*pickler.classes, *(survey.reach.classes if survey else ())):
        found.update(dict.fromkeys(type.__subclasses__(kind)))
    return plan._replace(subclasses=tuple(found))
