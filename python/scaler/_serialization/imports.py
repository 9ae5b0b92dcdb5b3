"""Records each local module as the program imports it: its source then, and what it held straight afterwards.

The file may be edited later, and the module's variables assigned. `import scaler` calls `install`, so little is
imported here until there is a local module to record.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import time
import types
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from typing import TYPE_CHECKING, Any

from scaler._serialization import naming
from scaler._serialization.naming import RECORD_ATTRIBUTE

if TYPE_CHECKING:
    from scaler._serialization.baselines import Baseline

# A file server's clock may differ from this machine's.
_CLOCK_MARGIN_SECONDS = 60

# A worker sets this while a task's settings are in place. It takes a local module's name, and surrounds its import.
watch_import: Callable[[str], contextlib.AbstractContextManager[None]] | None = None


class Record:
    """It is kept on the module's spec, which a reload replaces."""

    def __init__(self, source: bytes | None, is_checked: bool, may_be_edited: bool = True) -> None:
        # None if the module has no file, or that has gone.
        self.source = source
        # None while the module is being imported.
        self.baseline: Baseline | None = None
        # False if the source may not be what the module was made from, and has yet to be compared with it.
        self.is_checked = is_checked
        # Otherwise only the module's variables are in doubt, and not its code.
        self.may_be_edited = may_be_edited
        self._descriptions: dict[object, str] = {}

    @functools.cached_property
    def has_branches(self) -> bool:
        """Whether what it defines may depend on where it is imported."""
        import re

        return (
            re.search(rb"(?m)^(?:if (?!__name__|(?:\w+\.)?TYPE_CHECKING)|try:|match )", self.source or b"") is not None
        )

    def description(self, path: object, describe: Callable[[], str]) -> str:
        """Of what an entry held straight after the import."""
        if path not in self._descriptions:
            self._descriptions[path] = describe()
        return self._descriptions[path]

    def has_description(self, path: object) -> bool:
        return path in self._descriptions

    def complete(self, module: types.ModuleType) -> None:
        from scaler._serialization.baselines import Baseline

        self.baseline = Baseline(module)

    def defines(self, definition: object) -> bool:
        """Whether importing the source gives this class or function."""
        return self.baseline is None or id(definition) in self.baseline.holders

    def __reduce__(self) -> tuple[object, ...]:
        return type(None), ()


def record_of(module: object) -> Record | None:
    """None unless it is a local module. One that was imported unseen is recorded now."""
    spec: Any = naming.variables_of(module).get("__spec__")
    record: Record | None = getattr(spec, RECORD_ATTRIBUTE, None)
    if record is not None or not naming.is_local_spec(spec) or not isinstance(module, types.ModuleType):
        return record

    source = read_file(spec.origin) if spec.has_location else None
    record = Record(source, is_checked=False, may_be_edited=spec.has_location and not _predates_process(spec.origin))
    setattr(spec, RECORD_ATTRIBUTE, record)
    if not getattr(spec, "_initializing", False):
        record.complete(module)
    elif type(spec) is ModuleSpec:
        spec.__class__ = _UnfinishedSpec
    return record


def local_modules() -> Iterator[tuple[str, types.ModuleType, Record]]:
    for name, module in list(sys.modules.items()):
        if naming.is_local(name) and (record := record_of(module)) is not None:
            yield name, module, record


@contextlib.contextmanager
def recording(module: types.ModuleType, source: bytes | None, is_checked: bool) -> Iterator[None]:
    """Surrounds the running of a module's code."""
    record = Record(source, is_checked)
    setattr(module.__spec__, RECORD_ATTRIBUTE, record)
    try:
        with watch_import(module.__name__) if watch_import else contextlib.nullcontext():
            yield
    finally:  # A reload that fails halfway leaves the module in use.
        record.complete(module)


def install() -> None:
    if PathFinder in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder())
    for _ in local_modules():
        pass


class _UnfinishedSpec(ModuleSpec):
    """Of a module that is importing `scaler`, directly or not. It notices when the import system has finished."""

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == "_initializing" and not value:
            object.__setattr__(self, "__class__", ModuleSpec)
            if isinstance(module := sys.modules.get(self.name), types.ModuleType):
                getattr(self, RECORD_ATTRIBUTE).complete(module)


class _Finder:
    """Finds what Python's own finder would, and gives local modules a loader that records them."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        # A finder that has been put between the two comes first.
        later = sys.meta_path[sys.meta_path.index(self) + 1 :][:1] if self in sys.meta_path else []
        if later != [PathFinder]:
            return None

        spec = PathFinder.find_spec(name, path)
        if spec is not None and type(spec.loader) is SourceFileLoader and naming.is_local_spec(spec):
            spec.loader = _Loader(spec.loader.name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: types.ModuleType) -> None:
        if not naming.is_local_spec(module.__spec__):
            return super().exec_module(module)
        from scaler._serialization import doubts

        earlier = naming.variables_of(module).copy()
        is_reload = "__builtins__" in earlier
        with recording(module, read_file(self.path), is_checked=not is_reload and not self._may_run_stale_code(module)):
            super().exec_module(module)
        doubts.note_import(module, earlier if is_reload else None)

    def _may_run_stale_code(self, module: types.ModuleType) -> bool:
        """Python trusts a cached compilation if an edit has kept the file's size, and came within a second."""
        try:
            cached = module.__spec__ and module.__spec__.cached
            return os.stat(cached or "").st_mtime_ns <= os.stat(self.path).st_mtime_ns
        except OSError:
            return False


def _predates_process(path: str) -> bool:
    """False if that cannot be told."""
    try:
        ticks = int((read_file("/proc/self/stat") or b"").rpartition(b")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
        return os.stat(path).st_ctime < time.time() - age - _CLOCK_MARGIN_SECONDS
    except (AttributeError, IndexError, OSError, ValueError):
        return False


def read_file(path: str) -> bytes | None:
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return None
