"""Runs a client's initializer, and keeps what it did to the script's globals and classes for that client's tasks."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from scaler._serialization import anatomy, specs, surroundings
from scaler._serialization.baselines import Entry
from scaler._serialization.scope import Scope, set_class_attribute
from scaler._serialization.snapshots import Snapshot

T = TypeVar("T")


class Initialized:
    """What it assigned, or changed in place. Tasks see that instead of the program's value."""

    def __init__(self, scope: Scope, context: contextvars.Context, run: Callable[[], object]) -> None:
        modules = {key: _entries(vars(module)) for key, module in scope.modules.items()}
        classes = {kind: _entries(anatomy.class_attributes(kind)) for kind in scope.classes}
        directory, decimal = surroundings.current_directory(), context.run(surroundings.current_decimal)
        run()

        # Each is None unless it chose one.
        self.directory = _if_changed(directory, surroundings.current_directory())
        self.decimal = _if_changed(decimal, context.run(surroundings.current_decimal))
        self._scope = scope
        self.globals = {key: _changes(before, vars(scope.modules[key])) for key, before in modules.items()}
        self._attributes = {kind: _changes(before, anatomy.class_attributes(kind)) for kind, before in classes.items()}

    def apply_to(self, scope: Scope, function: object) -> None:
        for key in scope.modules.keys() & self.globals.keys():
            vars(scope.modules[key]).update(self.globals[key])
            if isinstance(function, specs.Rebound):
                function.leave_alone(vars(scope.modules[key]), self.globals[key])
        for kind in scope.classes.keys() & self._attributes.keys():
            for name, value in self._attributes[kind].items():
                set_class_attribute(kind, name, value)


def _if_changed(before: T, after: T) -> T | None:
    return None if after == before else after


def _entries(variables: Mapping[str, Any]) -> dict[str, Entry]:
    entries = {name: Entry(value) for name, value in variables.items() if not name.startswith("__")}
    for entry in entries.values():
        entry.snapshot = Snapshot.of(entry.value)
    return entries


def _changes(before: dict[str, Entry], now: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in now.items()
        if not name.startswith("__") and (name not in before or not before[name].is_unchanged(value))
    }
