"""Runs a client's initializer, and keeps what it did to the script's globals and classes for that client's tasks."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from scaler._serialization import anatomy, baselines, specs, surroundings
from scaler._serialization.baselines import Entry
from scaler._serialization.scope import Scope
from scaler._serialization.snapshots import Snapshot

T = TypeVar("T")


class Initialized:
    """What it assigned, or changed in place. Tasks see that instead of the program's value."""

    def __init__(self, scope: Scope, function: object, context: contextvars.Context, run: Callable[[], object]) -> None:
        before = {key: _entries(read()) for key, (_, read) in _owners(scope).items()}
        directory, decimal = surroundings.current_directory(), context.run(surroundings.current_decimal)
        run()

        # Each is None unless it chose one.
        self.directory = _if_changed(directory, surroundings.current_directory())
        self.decimal = _if_changed(decimal, context.run(surroundings.current_decimal))

        # By class, or by the key of a module's copy.
        self.values: dict[object, dict[str, Any]] = {}
        # For the dicts and objects among those of which it changed only some items: these items.
        self._items: dict[tuple[object, str], dict[object, object]] = {}
        # The program sends none of these, even if they have kept their values.
        assigned = {(id(variables), name) for variables, name in anatomy.assigned_globals(function)}
        for key, (_, read) in _owners(scope).items():
            self.values[key] = {}
            for name, value in (variables := read()).items():
                is_assigned = (id(variables), name) in assigned
                if not name.startswith("__"):
                    self._note(key, name, value, None if is_assigned else before.get(key, {}).get(name))
        # Its classes keep their attributes for as long as it lives.
        self._scope = scope

    def _note(self, key: object, name: str, value: object, before: Entry | None) -> None:
        if before is not None and before.is_unchanged(value):
            return
        self.values[key][name] = value
        snapshot = before.snapshot if before is not None and before.value is value else None
        if snapshot is not None and (items := snapshot.changed_items()) is not None:
            self._items[key, name] = items

    def apply_to(self, scope: Scope, function: object) -> None:
        for key, (owner, read) in _owners(scope).items():
            for name, value in self.values.get(key, {}).items():
                given = read().get(name)
                if (key, name) in self._items and type(given) is type(value):
                    for item, its_value in self._items[key, name].items():
                        baselines.assign(given, item, its_value)
                else:
                    baselines.assign(owner, name, value)
            if isinstance(function, specs.Rebound):
                function.leave_alone(vars(owner), self.values.get(key, ()))


def _owners(scope: Scope) -> dict[object, tuple[object, Callable[[], Mapping[str, Any]]]]:
    """The scope's copies of modules and its classes, each with what reads its variables."""
    owners: dict[object, tuple[object, Callable[[], Mapping[str, Any]]]] = {}
    owners.update((key, (module, functools.partial(vars, module))) for key, module in scope.modules.items())
    owners.update((kind, (kind, functools.partial(anatomy.class_attributes, kind))) for kind in scope.classes)
    return owners


def _if_changed(before: T, after: T) -> T | None:
    return None if after == before else after


def _entries(variables: Mapping[str, Any]) -> dict[str, Entry]:
    entries = {name: Entry(value) for name, value in variables.items() if not name.startswith("__")}
    for entry in entries.values():
        entry.snapshot = Snapshot.of(entry.value)
    return entries
