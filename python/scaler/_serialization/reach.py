"""Finds what a call can reach in the program's local modules, and which of that differs from a fresh import.

It goes by names, so it finds too much rather than too little: a module's variable counts if any code that the call
can reach uses that name.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from scaler import _native
from scaler._serialization import anatomy, baselines, bytecode, doubts, imports, naming
from scaler._serialization.baselines import Baseline, Entry, Holder, Key, Path
from scaler._serialization.snapshots import ABSENT, SCALARS, Probes, Snapshot

_READS_ANY_GLOBAL = frozenset({"eval", "exec", "globals"})
_READS_ANY_ATTRIBUTE = frozenset({"__dict__", "attrgetter", "dir", "getattr", "getmembers", "vars"})
_IMPORTS_ANY_MODULE = frozenset({"__import__", "import_module"})


class Variable(NamedTuple):
    """An entry of a local module, with the value that it has in the program."""

    module: str
    path: Path
    value: object
    # What code calls it, or calls the dict that it is an item of.
    name: str = ""
    is_item: bool = False

    @property
    def place(self) -> tuple[str, Path]:
        return self.module, self.path

    def __str__(self) -> str:
        path = self.path[:-1] if self.is_item else self.path
        text = ".".join((self.module, *(key if isinstance(key, str) else "<closure>" for key in path)))
        return text if self.is_item or not self.name or text.endswith(self.name) else f"{text}.{self.name}"


def _name_of(holder: Holder, key: Key) -> str:
    target: Any = holder.target
    return str(target.__code__.co_freevars[key] if isinstance(key, int) else key)


def _is_part(module: str, imported: str) -> bool:
    """Whether an `import` of this name, which may be a relative one, loads the module."""
    if not imported:
        return bool(module)
    return f"{imported}.".startswith(f"{module}.") or f".{module}".endswith(f".{imported}")


class _Module:
    def __init__(self, module: types.ModuleType, baseline: Baseline) -> None:
        self.module = module
        self.baseline = baseline
        self.taken: set[Key] = set()
        self.is_read_whole = False
        # False if the call only has copies of its functions.
        self.is_imported = False


class Reach:
    def __init__(
        self,
        seeds: Iterable[object],
        whole_modules: Iterable[types.ModuleType],
        unimported_code: Callable[[Callable[[str], bool]], Iterable[types.CodeType]],
    ) -> None:
        """`unimported_code` gives the code of the local modules that pass a test, and that the program lacks."""
        self.probes = Probes()
        self.classes: list[type] = []
        self.imports_lazily = False
        # Those that its code uses.
        self.names: set[str] = set()
        # The globals and attributes that its code assigns.
        self.assigned: set[str] = set()
        # Of its code that may set something up, once.
        self.set_ups: list[bytecode.Uses] = []

        self._unimported_code = unimported_code
        self._modules: dict[str, _Module | None] = {}
        self._visited: dict[int, object] = {}
        self._changed: list[Variable] = []
        self._unchanged: list[Variable] = []
        self._patched: list[Variable] = []
        # Each with its module's variables.
        self._scalar_settings: dict[tuple[str, Path], dict[str, Any]] = {}
        self.seeds, self.whole_modules = list(seeds), list(whole_modules)
        self._pending: list[object] = list(self.seeds)
        for module in self.whole_modules:
            self._read_whole(module)
        self._explore()

        self.modules = {name for name, found in self._modules.items() if found and found.is_imported}
        self.changed = [variable for variable in self._changed if variable.module in self.modules]
        self.unchanged = [variable for variable in self._unchanged if variable.module in self.modules]
        # Those of which only some items are among the changed.
        self.patched = [variable for variable in self._patched if variable.module in self.modules]
        self.watch = self.probes.watch()
        self.settings_watch = self._watch_scalar_settings()

    def follow_scalar_settings(self) -> bool:
        """Takes their new values, which cannot change what is reached. False if one is no longer a scalar."""
        now = {place: variables.get(place[1][0], ABSENT) for place, variables in self._scalar_settings.items()}
        if not SCALARS.issuperset(map(type, now.values())):
            return False
        self.changed = [variable._replace(value=now.get(variable.place, variable.value)) for variable in self.changed]
        self.settings_watch = self._watch_scalar_settings()
        return True

    def _watch_scalar_settings(self) -> _native.Watch | None:
        probes = Probes()
        probes.items += [(variables, path[0]) for (_, path), variables in self._scalar_settings.items()]
        return probes.watch() if probes else None

    def _explore(self) -> None:
        while True:
            while self._pending:
                found = self._pending.pop()
                if id(found) not in self._visited:
                    self._visited[id(found)] = found
                    self._visit(found)

            has_grown = False
            for name, reached in list(self._modules.items()):
                has_grown |= reached is not None and self._take_variables(name, reached)
            if not has_grown:
                return

    def _visit(self, value: Any) -> None:
        if isinstance(value, types.ModuleType):
            self._module(naming.variables_of(value).get("__name__"), is_imported=True)
            return
        if isinstance(value, types.CodeType):
            self._visit_code(value)
            return

        if type(value) is types.FunctionType:
            self._visit_function(value)
        elif isinstance(value, type):
            self._pending += (*value.__mro__, type(value))

        name = getattr(value, "__module__", None)
        is_named = naming.is_local(name) and naming.is_found_by_name(value)
        reached = self._module(name, is_imported=is_named)
        holder = reached and reached.baseline.holders.get(id(value))
        if holder:
            self.classes += [value] if isinstance(value, type) else []
            self._take_holder(str(name), holder)
        if is_named:
            self.names.add(value.__qualname__.partition(".")[0])

    def _visit_function(self, function: types.FunctionType) -> None:
        code, variables = function.__code__, function.__globals__
        if naming.is_installed(code.co_filename):
            return
        self._visit_code(code)

        uses = bytecode.uses(code)
        own = self._module(naming.module_of(variables), is_imported=False)
        if own is not None:
            own.is_read_whole |= not _READS_ANY_GLOBAL.isdisjoint(uses.globals)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        held = {name: value for name, cell in cells for value in anatomy.content_of(cell)}
        whole = [held.get(name, variables.get(name)) for name in uses.used_whole]
        if not _READS_ANY_ATTRIBUTE.isdisjoint(uses.names):
            whole += map(sys.modules.get, uses.imports)
        for value in whole:
            if isinstance(value, types.ModuleType):
                self._read_whole(value)

    def _visit_code(self, code: types.CodeType) -> None:
        uses = bytecode.uses(code)
        self.names |= uses.names
        if uses.guarded:
            self.set_ups.append(uses)
        self.assigned |= uses.assigned_globals | uses.assigned_attributes
        imports_any = not _IMPORTS_ANY_MODULE.isdisjoint(uses.names)
        if not uses.imports and not imports_any:
            return

        def is_wanted(module: str) -> bool:
            package, _, last = module.rpartition(".")
            if last in uses.names and (imports_any or any(_is_part(package, name) for name in uses.imports)):
                return True
            return any(name and _is_part(module, name) for name in uses.imports)

        words = {word for name in uses.names for word in name.split(".")}
        for name in list(sys.modules):
            if name.rpartition(".")[2] in words and is_wanted(name):
                self._module(name, is_imported=True)
        unimported = list(self._unimported_code(is_wanted))
        self.imports_lazily |= bool(unimported) or imports_any
        self._pending += unimported

    def _module(self, name: object, is_imported: bool) -> _Module | None:
        if not isinstance(name, str):
            return None
        if name not in self._modules:
            self._modules[name] = self._open(name)
        reached = self._modules[name]
        if reached is not None:
            reached.is_imported |= is_imported
        return reached

    def _open(self, name: str) -> _Module | None:
        if not naming.is_local(name) or not naming.is_imported_by_name(name):
            return None
        module = sys.modules[name]
        record = imports.record_of(module)
        if record is None or record.baseline is None:
            return None
        if not record.is_checked and record.may_be_edited:
            doubts.check_against_source(module)

        self.probes.items += [(sys.modules, name), (vars(module), "__spec__")]
        self.probes.lengths.append(vars(module))
        return _Module(module, record.baseline)

    def _read_whole(self, module: types.ModuleType) -> None:
        if reached := self._module(naming.variables_of(module).get("__name__"), is_imported=True):
            reached.is_read_whole = True

    def _take_variables(self, name: str, reached: _Module) -> bool:
        """Returns whether there were any more to take."""
        variables, top = vars(reached.module), reached.baseline.top
        keys: set[Key] = {*variables, *top.entries}
        if not reached.is_read_whole:
            keys &= self.names | {"__getattr__"}
        keys -= reached.taken
        reached.taken |= keys

        for key in sorted(keys, key=str):
            value = variables.get(key, ABSENT)
            if key in top.entries or baselines.is_entry(reached.module, key, value):
                count = len(self._changed)
                self._take(name, top, key, value)
                is_setting = len(self._changed) > count and self._changed[-1].place == (name, (key,))
                if is_setting and type(value) in SCALARS:
                    self._scalar_settings[name, (key,)] = variables
                else:
                    self.probes.items.append((variables, key))
        return bool(keys)

    def _take_holder(self, module: str, holder: Holder) -> None:
        if id(holder) in self._visited:
            return
        self._visited[id(holder)] = holder
        self._pending.append(holder.target)

        baselines.add_probes(self.probes, holder.target)
        current = baselines.entries_of(holder.target)
        for key in current | holder.entries:
            self._take(module, holder, key, current.get(key, ABSENT))

    def _take(self, module: str, holder: Holder, key: Key, value: object) -> None:
        entry, variable = holder.entries.get(key), Variable(module, (*holder.path, key), value, _name_of(holder, key))
        if entry is not None and doubts.could_have_been_assigned(sys.modules[module], key, entry):
            doubts.check_against_source(sys.modules[module])
        if entry is not None and entry.is_unchanged(value):
            snapshot = entry.snapshot
            if entry.holder is not None:
                self._take_holder(module, entry.holder)
            if entry.holder is None or not holder.path:
                self._unchanged.append(variable)
        else:
            snapshot = Snapshot.of(value)
            if not baselines.is_submodule(holder, key, value):
                self._note_change(variable, entry)

        if lazy := naming.lazily_imported(value):
            self._module(lazy, is_imported=True)
            self._module(lazy.rpartition(".")[0], is_imported=True)
        if snapshot is not None:
            self.probes.extend(snapshot.probes)
            self._pending += snapshot.mentions
            # Nothing says what is read of a module that is kept in a container.
            for mention in snapshot.mentions:
                if isinstance(mention, types.ModuleType) and mention is not value:
                    self._read_whole(mention)

    def _note_change(self, variable: Variable, entry: Entry | None) -> None:
        """Only the items that have changed travel, so that the worker keeps what it has put beside them."""
        is_in_place = entry is not None and entry.value is variable.value and not entry.is_doubted
        items = entry.snapshot.changed_items() if is_in_place and entry and entry.snapshot else None
        if items is None:
            self._changed.append(variable)
            return

        self._patched.append(variable)
        is_dict = type(variable.value) is dict
        for key, value in items.items():
            name = variable.name if is_dict else str(key)
            self._changed.append(Variable(variable.module, (*variable.path, key), value, name, is_item=is_dict))
