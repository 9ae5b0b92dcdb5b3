"""Gathers the source of a program's local modules, which travels with its functions.

A module is local unless it is in the standard library or a `site-packages`. Those that the program has imported
travel, and so do those that they, the script or a function name in an `import` statement.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import re
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec
from typing import NamedTuple

from scaler import _native

# A package past either of these sends only its modules that have been imported.
_PACKAGE_BYTES = 16 << 20
_PACKAGE_ENTRIES = 10_000
_BUNDLE_BYTES = 64 << 20

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_IMPORT = rb"(?m)^[ \t]*(?:from[ \t]+(\w+)|import[ \t]+([\w., \t]+))"


class Source(NamedTuple):
    is_package: bool
    # The file, or the directory of a package that has none.
    path: str
    text: bytes


class Bundle:
    """Sources by module name, packed. The native side keeps what it made of them in `encoded`."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.digest = _native.digest(data)
        self.encoded: object = None


def unpack(data: bytes) -> dict[str, Source]:
    return {name: Source(*fields) for name, *fields in pickle.loads(zlib.decompress(data))} if data else {}


# In a worker, the bundle of the running task, which its own tasks pass on.
inherited: bytes | None = None


class LocalModules:
    def __init__(self) -> None:
        self._bundle = Bundle(b"")
        self._modules_loaded = 0
        self._imports: set[str] = set()
        self._specs: dict[str, ModuleSpec | None] = {}
        self._files: dict[str, tuple[tuple[int, int], bytes, set[str]]] = {}
        self._sources: dict[str, Source] = {}

    def bundle(self, imports: Iterable[str], may_be_stale: bool) -> Bundle:
        if inherited is not None:
            if self._bundle.data is not inherited:
                self._bundle = Bundle(inherited)
        elif may_be_stale or len(sys.modules) != self._modules_loaded:
            self._modules_loaded = len(sys.modules)
            self._imports.update(name.partition(".")[0] for name in imports)
            sources = self._gather()
            if sources != self._sources:
                self._sources = sources
                listed = [(name, *source) for name, source in sorted(sources.items())]
                self._bundle = Bundle(zlib.compress(pickle.dumps(listed), 1) if listed else b"")
        return self._bundle

    def _gather(self) -> dict[str, Source]:
        script = self._read(getattr(sys.modules.get("__main__"), "__file__", None) or "")
        names = (
            {name for name in list(sys.modules) if "." not in name} | self._imports | (script[1] if script else set())
        )
        unvisited = sorted(names)
        sources: dict[str, Source] = {}
        room = _BUNDLE_BYTES
        while unvisited:
            spec = self._local_spec(unvisited.pop())
            for name, is_package, path in _members(spec) if spec else ():
                text, imports = self._read(path) or (b"", set())
                if not text and not os.path.exists(path):
                    continue
                room -= len(text)
                if room < 0:
                    warnings.warn(f"local modules exceed 64 MiB at {name}; install them on the workers", stacklevel=1)
                    return sources
                sources[name] = Source(is_package, path, text)
                unvisited += sorted(imports - names)
                names |= imports
        return sources

    def _local_spec(self, name: str) -> ModuleSpec | None:
        if name in sys.builtin_module_names or name in ("", "__main__", "__mp_main__", "scaler"):
            return None
        if name in sys.modules:
            # Looking in its dictionary does not wake a module that is imported lazily.
            spec = _own_spec(sys.modules.get(name))
        elif name in sys.stdlib_module_names:
            return None
        else:
            if name not in self._specs:
                self._specs[name] = _find(name)
            spec = self._specs[name]
        if not isinstance(spec, ModuleSpec) or spec.name != name:
            return None
        path = spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None)
        is_source = path is not None and (not spec.has_location or path.endswith(".py"))
        return spec if path is not None and is_source and not _is_installed(path) else None

    def _read(self, path: str) -> tuple[bytes, set[str]] | None:
        """A file's text, and the top-level modules that it seems to import."""
        try:
            status = os.stat(path)
            version = (status.st_mtime_ns, status.st_size)
            if path not in self._files or self._files[path][0] != version:
                with open(path, "rb") as file:
                    text = file.read()
                listed = (part for match in re.findall(_IMPORT, text) for part in b"".join(match).split(b","))
                imports = {re.split(rb"[.\s]", part.strip())[0].decode() for part in listed}
                self._files[path] = (version, text, imports)
        except OSError:
            return None
        return self._files[path][1:]


def _own_spec(module: object) -> object:
    try:
        return object.__getattribute__(module, "__dict__").get("__spec__")
    except AttributeError:
        return None


def _find(name: str) -> ModuleSpec | None:
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None


def _is_installed(path: str) -> bool:
    return path.startswith(_STANDARD_LIBRARY) or "site-packages" in path or "dist-packages" in path


def _members(spec: ModuleSpec) -> list[tuple[str, bool, str]]:
    """Each module of a top-level module or package: its name, whether it is a package, and its path."""
    locations = list(spec.submodule_search_locations or ())
    members = [(spec.name, bool(locations), spec.origin if spec.has_location and spec.origin else locations[0])]
    size = 0
    for count, (name, entry) in enumerate(found for location in locations for found in _walk(spec.name, location)):
        if entry.name.endswith(".py") and entry.name != "__init__.py" and entry.is_file():
            size += entry.stat().st_size
            members.append((name[:-3], False, entry.path))
        elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
            initializer = os.path.join(entry.path, "__init__.py")
            members.append((name, True, initializer if os.path.exists(initializer) else entry.path))
        if count > _PACKAGE_ENTRIES or size > _PACKAGE_BYTES:
            return [members[0], *_imported_members(spec.name)]
    # A directory of data hides no module of the same name.
    return sorted(members, key=lambda member: member[2].endswith(".py"))


def _walk(package: str, directory: str) -> Iterator[tuple[str, os.DirEntry[str]]]:
    try:
        with os.scandir(directory) as entries:
            for entry in entries:
                yield f"{package}.{entry.name}", entry
                if entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
                    yield from _walk(f"{package}.{entry.name}", entry.path)
    except OSError:
        return


def _imported_members(package: str) -> Iterator[tuple[str, bool, str]]:
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{package}.") and isinstance(spec := _own_spec(module), ModuleSpec):
            locations = list(spec.submodule_search_locations or ())
            if spec.origin and spec.origin.endswith(".py"):
                yield name, bool(locations), spec.origin
            elif locations and not spec.has_location:
                yield name, True, locations[0]
