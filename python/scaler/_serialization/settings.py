"""What the program has assigned in its local modules: which of it can travel, and how a worker applies it."""

from __future__ import annotations

import contextlib
import enum
import importlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from scaler._serialization import baselines, frames, imports, naming, rebuild
from scaler._serialization.baselines import ABSENT, Entry, Holder, Path
from scaler._serialization.reach import Variable
from scaler._serialization.value_pickler import ValuePickler

SETTING_BYTES = 1 << 20
_DESCRIBED_ITEMS = 100
_DESCRIBED_CHARACTERS = 200
_SHOWN_CHARACTERS = 80


class Sorted(NamedTuple):
    travelling: list[Variable]
    # A warning for each of the others.
    warnings: list[str]


def sort_out(changed: list[Variable]) -> Sorted:
    obstacles = [_obstacle(variable) for variable in changed]
    # A module's private variables belong together. With only some of them, it could take itself to be set up.
    partial = {
        variable.module for variable, why in zip(changed, obstacles, strict=True) if why and _is_private(variable)
    }

    found = Sorted([], [])
    for variable, why in zip(changed, obstacles, strict=True):
        if why is None and variable.module in partial and _is_private(variable):
            why = "another of the module's private variables cannot"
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


def _is_private(variable: Variable) -> bool:
    name = str(variable.path[-1])
    return name.startswith("_") and not name.endswith("__")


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
    if variable.value is True and _is_private(variable):
        return "a private flag may only record what the module has done in this process"
    pickler = ValuePickler(_Scale())
    pickler.reduce_stand_in = lambda _: (rebuild.nothing, ())
    try:
        pickler.dump(variable.value)
    except _TooLarge:
        return f"it has more than {SETTING_BYTES >> 20} MiB"
    except Exception as error:
        return f"it cannot be pickled ({error})"
    return None


def import_all(modules: Iterable[str]) -> None:
    """One that a task imported later would copy that task's settings for good."""
    for module in modules:
        with contextlib.suppress(Exception):  # If the task does need it, it will fail there.
            importlib.import_module(module)


class Applied:
    """A task's settings on a worker. While another function's tasks run, the modules have their own values again."""

    def __init__(self, settings: Sequence[tuple[str, Path, object]]) -> None:
        self._places = [(_holder_at(module, path), path[-1]) for module, path, _ in settings]
        self._other_values = [value for *_, value in settings]

    def __bool__(self) -> bool:
        return bool(self._places)

    def exchange(self) -> None:
        """Puts them in place, or takes them out again."""
        for index, (holder, key) in enumerate(self._places):
            value = self._other_values[index]
            self._other_values[index] = baselines.entries_of(holder).get(key, ABSENT)
            baselines.assign(holder, key, value)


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
    described = ((variable, describe(variable.value)) for variable in unchanged)
    return [(variable.module, variable.path, text) for variable, text in described if text not in ("?", "None")]


def disappointments(expected: Iterable[tuple[str, Path, str]]) -> Iterator[str]:
    """A warning for each expectation that this process's modules have not met."""
    for module, path, text in expected:
        entry = _entry_at(module, path)
        if entry is not None and entry.is_unchanged(entry.value) and describe(entry.value) != text:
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
        if room < 0 or (kind is str and os.path.isabs(value)):  # A path is expected to differ between machines.
            return "?"
        if kind in (str, bytes):
            return repr(value[:_DESCRIBED_CHARACTERS])
        if kind in (type(None), bool, float) or kind.__module__ in ("datetime", "decimal"):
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
