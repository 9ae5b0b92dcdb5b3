"""What the program has assigned in its local modules: which of it can travel, and how a worker applies it."""

from __future__ import annotations

import contextlib
import enum
import functools
import importlib
import os
import sys
import types
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from scaler import _native
from scaler._serialization import baselines, frames, imports, naming, rebuild
from scaler._serialization.baselines import Entry, Holder, Path
from scaler._serialization.bytecode import Uses
from scaler._serialization.reach import Variable
from scaler._serialization.snapshots import ABSENT, Snapshot
from scaler._serialization.value_pickler import ValuePickler

SETTING_BYTES = 1 << 20
_DESCRIBED_ITEMS = 100
_DESCRIBED_CHARACTERS = 200
_SHOWN_CHARACTERS = 80


class Sorted(NamedTuple):
    travelling: list[Variable]
    # A warning for each of the others.
    warnings: list[str]


def sort_out(changed: list[Variable], set_ups: Iterable[Uses]) -> Sorted:
    """What only records that a module has set something up stays behind, or the worker would not set that up too."""
    obstacles = [_obstacle(variable) for variable in changed]
    in_doubt = {variable.name for variable, why in zip(changed, obstacles, strict=True) if why}
    markers = {variable.name for variable in changed if _may_be_marker(variable.value)}
    # All that one function sets up belongs together.
    staying: set[str] = set()
    for uses in set_ups:
        if not uses.guarded.isdisjoint(markers):
            staying |= uses.guarded & markers | uses.assigned_globals
        elif not uses.assigned_globals.isdisjoint(in_doubt):
            staying |= uses.assigned_globals

    found = Sorted([], [])
    for variable, why in zip(changed, obstacles, strict=True):
        if why is None and variable.name in staying and variable.path[-1] != "__code__":
            why = "it may record what the module has set up in this process"
        if why is None:
            found.travelling.append(variable)
        else:
            found.warnings.append(
                f"{variable} has changed since its module was imported, and does not travel with tasks, since {why}. "
                "They see it as the import left it. If they need it, pass it as an argument, or set it up with "
                "Client(initializer=...)"
            )
    return found


def can_travel(variable: Variable) -> bool:
    return _obstacle(variable) is None


def _may_be_marker(value: object) -> bool:
    """Whether it may stand for something outside itself: work that has been done, a process or a file."""
    if isinstance(value, str | os.PathLike):
        return os.path.isabs(value)
    return value is True or type(value) is set or (type(value) is int and value == os.getpid())


class _TooLarge(Exception):
    pass


class _Scale(frames.Collector):
    """Gives up on a value as soon as it is too large."""

    __slots__ = ()

    def write(self, part: Any) -> None:
        super().write(part)
        if frames.size_of(self.parts()) > SETTING_BYTES:
            raise _TooLarge


def _obstacle(variable: Variable) -> str | None:
    if type(variable.value) in (type(None), bool, float):
        return None
    pickler = ValuePickler(_Scale())
    pickler.reduce_stand_in = lambda _: (rebuild.nothing, ())
    try:
        pickler.dump((variable.path, variable.value))
    except _TooLarge:
        return f"it has more than {SETTING_BYTES >> 20} MiB"
    except Exception as error:
        return f"it cannot be pickled ({error})"
    return None


class Applied:
    """A task's settings on a worker. While another function's tasks run, the modules have their own values again."""

    def __init__(self, settings: Sequence[tuple[str, Path, object]]) -> None:
        self._places = [(_holder_at(module, path), path[-1]) for module, path, _ in settings]
        self._is_in_place = False
        self._other_values = [value for *_, value in settings]
        # Those that no import has been seen to change.
        self._watched = [Variable(module, path, value) for module, path, value in settings]

    def __bool__(self) -> bool:
        return bool(self._places)

    def exchange(self) -> None:
        """Puts them in place, or takes them out again."""
        # Two of them may be for the same place, so they are taken out in the opposite order.
        self._is_in_place = not self._is_in_place
        for index in range(len(self._places))[:: 1 if self._is_in_place else -1]:
            (holder, key), value = self._places[index], self._other_values[index]
            self._other_values[index] = baselines.entries_of(holder).get(key, ABSENT)
            baselines.assign(holder, key, value)

    @contextlib.contextmanager
    def watching_import(self, module: str) -> Iterator[None]:
        """Surrounds a task's import of a local module, which may add to a setting, as a plugin does to a registry.

        The setting may have that addition already, from the program's own import. And other functions, which have
        their own copies of the setting, will find the module imported and never get it.
        """
        snapshots = {variable.place: Snapshot.of(variable.value) for variable in self._watched}
        yield
        for variable in list(self._watched):
            snapshot = snapshots[variable.place]
            if snapshot is not None and not snapshot.is_unchanged():
                self._watched = [other for other in self._watched if other is not variable]
                _native.warn_client(
                    f"a task imported {module}, which changed {variable}. The program has changed that too, so tasks "
                    f"may see the addition twice, or not at all. Import {module} in the program before submitting, "
                    "and name it in an import statement of the task's function"
                )


def _holder_at(module: str, path: Path) -> object:
    holder: object = importlib.import_module(module)
    for key in path[:-1]:
        try:
            holder = baselines.entries_of(holder)[key]
        except KeyError:
            raise LookupError(
                f"the program has changed {Variable(module, path, None)}, which its file no longer defines; reload "
                f"{module} with importlib.reload"
            ) from None
    return holder


def expectations(unchanged: list[Variable]) -> list[tuple[str, Path, str]]:
    """What a worker's import should give. It may not, if a module reads its surroundings or another's settings."""
    found = []
    for variable in unchanged:
        is_definition = isinstance(variable.value, type | types.FunctionType | types.ModuleType)
        if variable.value is not None and (not is_definition or _has_branches(variable.module)):
            record = imports.record_of(sys.modules.get(variable.module))
            text = record.description(variable.path, functools.partial(_described, variable)) if record else "?"
            found += [(variable.module, variable.path, text)] if text != "?" else []
    return found


def _has_branches(module: str) -> bool:
    record = imports.record_of(sys.modules.get(module))
    return record is not None and record.has_branches


def _described(variable: Variable) -> str:
    """A path within the program's own files is expected to differ between machines."""
    top = naming.variables_of(sys.modules.get(variable.module.partition(".")[0]))
    home = os.path.dirname(next(iter(top.get("__path__") or ()), None) or top.get("__file__") or "")
    text = describe(variable.value)
    return "?" if len(home) > 1 and repr(home)[1:-1] in text else text


def disappointments(expected: Iterable[tuple[str, Path, str]]) -> Iterator[str]:
    """A warning for each expectation that this process's modules have not met."""
    for module, path, text in expected:
        entry, record = _entry_at(module, path), imports.record_of(sys.modules.get(module))
        if entry is None or record is None or not (record.has_description(path) or entry.is_unchanged(entry.value)):
            continue
        if record.description(path, functools.partial(describe, entry.value)) != text:
            yield (
                f"{Variable(module, path, None)} is {_shown(text)} in the program, but importing its module on a "
                "worker gave another value, which is what tasks see. If they need the program's value, pass it as an "
                "argument, or give them what it depends on with options(env=...)"
            )


def _entry_at(module: str, path: Path) -> Entry | None:
    record = imports.record_of(sys.modules.get(module))
    if record is None or record.baseline is None:
        return None
    holder: Holder | None = record.baseline.top
    entry = None
    for key in path:
        entry = holder.entries.get(key) if holder else None
        holder = entry.holder if entry else None
    return entry


def describe(value: object) -> str:
    """Text that is the same in any process for equal plain data. Anything else is a question mark."""
    room = _DESCRIBED_ITEMS

    def of(value: Any) -> str:
        nonlocal room
        room -= 1
        kind = type(value)
        if room < 0:
            return "?"
        if kind is types.FunctionType:
            return f"the function {value.__module__}.{value.__qualname__} of line {value.__code__.co_firstlineno}"
        if isinstance(value, type | types.ModuleType):
            return f"{getattr(value, '__module__', 'the module')} {value.__name__}"
        if isinstance(value, os.PathLike) and naming.is_standard(kind.__module__):
            return repr(os.fspath(value))
        if kind in (str, bytes):
            return repr(value[:_DESCRIBED_CHARACTERS])
        if kind in (type(None), bool, float) or kind.__module__ in ("datetime", "decimal", "uuid"):
            return repr(value)
        if kind is int:
            return repr(value) if value.bit_length() < 1000 else "?"
        if isinstance(value, enum.Enum):
            return f"{kind.__name__}.{value._name_}"
        if kind in (tuple, list, set, frozenset, dict) and len(value) > _DESCRIBED_ITEMS:
            return f"<{len(value)} items>"
        if kind in (tuple, list):
            return f"[{', '.join(map(of, value))}]"
        if kind in (set, frozenset):
            return f"{{{', '.join(sorted(map(describe, value)))}}}"
        if kind is dict:
            return f"{{{', '.join(sorted(f'{describe(key)}: {of(item)}' for key, item in value.items()))}}}"
        if kind.__name__ in ("Namespace", "SimpleNamespace") or naming.is_local(kind.__module__):
            return f"{kind.__name__}({of(naming.variables_of(value))})"
        return "?"

    return of(value)


def _shown(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}…"
