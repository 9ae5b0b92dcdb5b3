"""Imports the local modules that came with a task, and keeps each client's versions apart from the others'."""

from __future__ import annotations

import functools
import importlib.util
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from scaler import _classes, _connection, _modules

_KEPT_SPACES = 32


class Space:
    """One bundle of sources, and the modules that have been imported from it."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.sources = _modules.unpack(data)
        self.modules: dict[str, ModuleType] = {}


class Spaces:
    """Also the finder and the loader of the current space's modules."""

    def __init__(self) -> None:
        self._unpacked = functools.lru_cache(_KEPT_SPACES)(Space)
        self._current = self._unpacked(b"")
        # What the worker had imported from its own files under the current space's names.
        self._shadowed: dict[str, ModuleType] = {}
        self._owned_packages: set[str] = set()
        _modules.inherited = b""
        sys.meta_path.insert(0, self)

    def space_of(self, data: Any) -> Space:
        return self._unpacked(bytes(data))

    def enter(self, space: Space) -> None:
        if space is self._current:
            return
        self._current.modules = self._evict()
        sys.modules.update(self._shadowed)
        # A package that the worker has imported for itself, such as by a preload, serves if it is the same.
        packages = {name for name in space.sources if "." not in name}
        self._owned_packages = {package for package in packages if not _is_imported_alike(package, space)}
        self._shadowed = self._evict()
        sys.modules.update(space.modules)
        self._current, _modules.inherited = space, space.data
        _classes.forget_loaded()
        for connection in list(_connection.shared_connections.values()):
            connection.native.forget_functions()

    def _evict(self) -> dict[str, ModuleType]:
        if not self._owned_packages:
            return {}
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self._owned_packages]
        return {name: sys.modules.pop(name) for name in names}

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        source = self._current.sources.get(name)
        if source is None:
            return None
        # The worker's own copy has the data files and extension modules beside it.
        own = PathFinder.find_spec(name, path)
        file = own.origin if own and own.origin and _has_text(own.origin, source.text) else source.path
        is_file = file.endswith(".py")
        spec = ModuleSpec(name, self, origin=file if is_file else None, loader_state=source)  # type: ignore[arg-type]
        spec.has_location = is_file
        if source.is_package:
            locations = [os.path.dirname(file) if is_file else file, *((own and own.submodule_search_locations) or ())]
            spec.submodule_search_locations = list(dict.fromkeys(locations))
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        import linecache

        spec = module.__spec__
        if spec is not None and spec.origin is not None:
            # Compiled from the text, since a cached compilation can miss an edit made within the same second.
            text = importlib.util.decode_source(spec.loader_state.text)
            linecache.cache[spec.origin] = (len(text), None, text.splitlines(keepends=True), spec.origin)
            exec(compile(text, spec.origin, "exec", dont_inherit=True), vars(module))

    def get_resource_reader(self, name: str) -> object:
        """For `importlib.resources`, where the package's directory is on this machine."""
        from importlib.machinery import SourceFileLoader

        return SourceFileLoader(name, sys.modules[name].__file__ or "").get_resource_reader(name)

    def get_data(self, path: str) -> bytes:
        with open(path, "rb") as file:
            return file.read()


@functools.cache
def installed() -> Spaces:
    return Spaces()


def _has_text(path: str, text: bytes) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(text) + 1) == text
    except OSError:
        return False


def _is_imported_alike(package: str, space: Space) -> bool:
    if package not in sys.modules or package in space.modules:
        return False
    for name, source in space.sources.items():
        module = sys.modules.get(name) if name.partition(".")[0] == package else None
        if module is not None and (file := getattr(module, "__file__", None)) and not _has_text(file, source.text):
            return False
    return True
