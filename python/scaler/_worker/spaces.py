"""Imports the local modules that came with a task, and keeps each client's versions apart from the others'."""

from __future__ import annotations

import functools
import importlib.util
import os
import sys
import types
from collections.abc import Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from typing import Any, NamedTuple

from scaler._serialization import imports, naming
from scaler._serialization.bundles import Contents, Source
from scaler._worker.packages import Directories, has_text, sees_directory

_KEPT_COMPILATIONS = 2048


class Space:
    """The sources of one version of a program, and the modules that have been imported from them."""

    def __init__(self, contents: Contents) -> None:
        self.contents = Contents(dict(contents.sources), dict(contents.data))
        self.directories = Directories()
        # Empty while the space is entered, and `sys.modules` has them.
        self.modules: dict[str, types.ModuleType] = {}

    def accepts(self, other: Contents) -> bool:
        """Whether a bundle agrees with this space on all that both have."""
        sources, data = self.contents
        if any(sources[name] != other.sources[name] for name in sources.keys() & other.sources.keys()):
            return False

        for package in (data.keys() | other.data.keys()) & sources.keys() & other.sources.keys():
            versions = [found[package] for found in (data, other.data) if package in found]
            is_same = len(versions) == 2 and versions[0].files == versions[1].files
            if not is_same and not sees_directory(versions[-1]):
                return False
        return True

    def extend(self, other: Contents) -> None:
        self.contents.sources.update(other.sources)
        self.contents.data.update(other.data)
        self.directories.add_sources(self.contents)

    def is_pristine(self) -> bool:
        """Whether its modules are certainly as their import left them. It must not be entered."""
        records = (imports.record_of(module) for module in self.modules.values())
        return self.directories.is_untouched() and all(
            record is not None and record.baseline is not None and record.baseline.is_certainly_unchanged()
            for record in records
        )


class _Origin(NamedTuple):
    source: Source
    # What tracebacks call the file.
    shown_path: str


class Importer:
    """The finder and the loader of the entered space's modules."""

    def __init__(self) -> None:
        self._space: Space | None = None
        # The top-level packages that are the space's, and what the worker had imported for itself under their names.
        self._packages: set[str] = set()
        self._shadowed: dict[str, types.ModuleType] = {}
        # Those that have been imported from the worker's own path since the space was entered.
        self._found_here: set[str] = set()
        sys.meta_path.insert(0, self)

    def enter(self, space: Space) -> None:
        self.leave()
        names = (*space.contents.sources, *space.modules)
        # A package that the worker has imported for itself, such as by a preload, serves if it is the same.
        self._packages = {name for name in names if "." not in name and not _is_imported_alike(name, space)}
        self._shadowed = _evict(self._packages & sys.modules.keys())
        sys.modules.update(space.modules)
        self._space, space.modules = space, {}
        self._show_copies()

    def leave(self) -> None:
        if self._space is None:
            return
        packages = self._packages | set(filter(naming.is_local, self._found_here))
        self._space.modules = _evict(packages - _with_native_code(packages))
        sys.modules.update(self._shadowed)
        if self._space.directories.copies in sys.path:
            sys.path.remove(str(self._space.directories.copies))
        self._space, self._packages, self._shadowed, self._found_here = None, set(), {}, set()

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if self._space is None:
            return None
        source = self._space.contents.sources.get(name)
        if source is None:
            self._found_here.update(() if path else (name,))
            return None

        own = PathFinder.find_spec(name, path)
        file = self._space.directories.place_of(name, self._space.contents, own)
        self._show_copies()
        is_file = file.endswith(".py")
        shown_path = source.path if self._space.directories.is_copy(file) else file
        spec = ModuleSpec(name, self, origin=file if is_file else None, loader_state=_Origin(source, shown_path))  # type: ignore[arg-type]
        spec.has_location = is_file
        if source.is_package:
            # The worker's own copy, and the program's, may have extension modules.
            places = [os.path.dirname(each) if is_file else each for each in (file, source.path)]
            others = (own and own.submodule_search_locations) or ()
            spec.submodule_search_locations = list(dict.fromkeys([places[0], *filter(os.path.isdir, places), *others]))
        return spec

    def _show_copies(self) -> None:
        """A process that a task starts with `multiprocessing` is given this one's path."""
        copies = self._space.directories.copies if self._space else None
        if copies is not None and copies not in sys.path:
            sys.path.append(copies)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        import linecache

        spec: Any = module.__spec__
        source, path = spec.loader_state
        with imports.recording(module, source.text if spec.has_location else None, is_checked=True):
            if spec.has_location:
                text, code = _compile(source.text, path)
                linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
                exec(code, vars(module))

    def get_resource_reader(self, name: str) -> object:
        """For `importlib.resources`."""
        module = sys.modules[name]
        file = getattr(module, "__file__", None) or os.path.join(next(iter(module.__path__)), "__init__.py")
        return SourceFileLoader(name, file).get_resource_reader(name)

    def get_data(self, path: str) -> bytes:
        with open(path, "rb") as file:
            return file.read()


@functools.cache
def importer() -> Importer:
    return Importer()


@functools.lru_cache(_KEPT_COMPILATIONS)
def _compile(source: bytes, path: str) -> tuple[str, types.CodeType]:
    """Python's own cache of compilations can miss an edit made within the same second."""
    text = importlib.util.decode_source(source)
    return text, compile(text, path, "exec", dont_inherit=True)


def _members(packages: set[str]) -> list[str]:
    return [name for name in list(sys.modules) if name.partition(".")[0] in packages] if packages else []


def _evict(packages: set[str]) -> dict[str, types.ModuleType]:
    return {name: sys.modules.pop(name) for name in _members(packages)}


def _with_native_code(packages: set[str]) -> set[str]:
    """An extension module cannot be imported twice, so its package stays, as an installed one does."""
    loaders = ((name, naming.variables_of(sys.modules[name]).get("__loader__")) for name in _members(packages))
    return {name.partition(".")[0] for name, loader in loaders if isinstance(loader, ExtensionFileLoader)}


def _is_imported_alike(package: str, space: Space) -> bool:
    if package not in sys.modules or package in space.modules:
        return False
    for name in _members({package}):
        source, module = space.contents.sources.get(name), sys.modules[name]
        if source is not None and (file := naming.variables_of(module).get("__file__")):
            record = imports.record_of(module)
            if not (record.source == source.text if record else has_text(file, source.text)):
                return False
    return True
