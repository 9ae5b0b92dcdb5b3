"""Gathers the program's local modules, and their packages' data files, into a bundle.

A module is local unless it is in the standard library or a `site-packages`. Those that the program has imported
travel as it imported them. Those that are only named, in an `import` of theirs, the script's or a function's, travel as
they are on disk.
"""

from __future__ import annotations

import contextlib
import importlib.util
import os
import re
import sys
import threading
import time
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from typing import NamedTuple

from scaler._serialization import bundles, imports, naming
from scaler._serialization.bundles import Contents, Data, Source, Stamp

# Past either, a package sends only the modules that have been imported; or none of its data.
_PACKAGE_BYTES = 16 << 20
_PACKAGE_ENTRIES = 10_000
_BUNDLE_BYTES = 64 << 20
_STAMPED_FILES = 4
# Files are looked at again only after this many times as long as the last look took.
_LOOKING_PAUSE = 5

_IMPORT = rb"(?m)^[ \t]*(?:lazy[ \t]+)?(?:from[ \t]+(\w+)|import[ \t]+([\w., \t]+))"
_NOT_DATA = (".pyc", ".pyi", "py.typed", "~", *EXTENSION_SUFFIXES)


class Bundle:
    def __init__(self, contents: Contents, packed: bytes | None = None) -> None:
        self.contents = contents
        self.packed = bundles.pack(contents) if packed is None else packed
        self._codes: dict[str, types.CodeType | None] = {}

    def unimported_code(self, is_wanted: Callable[[str], bool]) -> Iterator[types.CodeType]:
        """Of each of the wanted modules that the program has not imported."""
        for name, source in self.contents.sources.items():
            if name not in sys.modules and is_wanted(name):
                if name not in self._codes:
                    self._codes[name] = None
                    with contextlib.suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
                        self._codes[name] = compile(source.text, source.path, "exec", dont_inherit=True)
                yield from filter(None, [self._codes[name]])


class _Listing(NamedTuple):
    """What is in a package's directories."""

    # Each module's name, whether it is a package, and its path.
    modules: list[tuple[str, bool, str]]
    # Each one's path within the package. None if they are past the limit.
    data: list[str] | None
    directories: list[str]


class Gatherer:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bundle = Bundle(Contents({}, {}))
        self._module_count = 0
        self._records: dict[str, imports.Record] = {}
        self._imports: set[str] = set()
        # What the bundle was read from, but for the modules that the program has imported.
        self._stamps: dict[str, Stamp | None] = {}
        self._texts: dict[str, tuple[Stamp, bytes]] = {}
        self._named_imports: dict[bytes, set[str]] = {}
        self._next_look = 0.0

    def bundle(self, imported_names: Iterable[str], is_for_new_code: bool) -> Bundle:
        with self._lock:
            wanted = {name.partition(".")[0] for name in imported_names} - self._imports
            self._imports |= wanted
            if is_for_new_code:
                self._next_look = 0
            if wanted or self._have_modules_changed() or not self.is_current(self._bundle):
                self._module_count = len(sys.modules)
                self._records = {name: record for name, _, record in imports.local_modules()}
                contents = self._gather()
                if contents != self._bundle.contents:
                    self._bundle = Bundle(contents)
            return self._bundle

    def is_current(self, bundle: Bundle) -> bool:
        """Whether the files that it took from the disk are as they were."""
        start = time.perf_counter()
        if bundle is not self._bundle or start < self._next_look:
            return bundle is self._bundle
        if any(Stamp.of(path) != stamp for path, stamp in list(self._stamps.items())):
            return False
        self._next_look = start + (time.perf_counter() - start) * (1 + _LOOKING_PAUSE)
        return True

    def _have_modules_changed(self) -> bool:
        return len(sys.modules) != self._module_count or any(
            imports.record_of(sys.modules.get(name)) is not record for name, record in self._records.items()
        )

    def _gather(self) -> Contents:
        self._stamps = {}
        script = imports.read_file(naming.variables_of(sys.modules.get("__main__")).get("__file__") or "")
        names = {name for name in self._records if "." not in name} | self._imports | self._imports_in(script or b"")
        unvisited = sorted(names)
        contents = Contents({}, {})
        listings: dict[str, tuple[ModuleSpec, _Listing]] = {}
        room = _BUNDLE_BYTES

        while unvisited:
            spec = _local_spec(unvisited.pop())
            if spec is None:
                continue
            listings[spec.name] = (spec, listing := _list(spec))
            for name, source in self._sources(spec.name, listing).items():
                room -= len(source.text)
                if room < 0:
                    warnings.warn(f"local modules exceed 64 MiB at {name}; install them on the workers", stacklevel=1)
                    return contents
                contents.sources[name] = source
                unvisited += sorted(self._imports_in(source.text) - names)
                names |= self._imports_in(source.text)

        for name, (spec, listing) in sorted(listings.items()):
            self._stamps.update((directory, Stamp.of(directory)) for directory in listing.directories)
            if listing.data != []:
                contents.data[name] = data = self._data(spec, listing, room)
                room -= sum(map(len, (data.files or {}).values()))

        self._texts = {path: known for path, known in self._texts.items() if path in self._stamps}
        texts = {script, *(source.text for source in contents.sources.values())}
        self._named_imports = {text: known for text, known in self._named_imports.items() if text in texts}
        return contents

    def _sources(self, package: str, listing: _Listing) -> dict[str, Source]:
        sources = {}
        for name, record in self._records.items():
            spec = naming.variables_of(sys.modules.get(name)).get("__spec__")
            if name.partition(".")[0] == package and spec and (record.source is not None or not spec.has_location):
                locations = spec.submodule_search_locations
                path = spec.origin if spec.has_location else next(iter(locations))
                sources[name] = Source(locations is not None, path, record.source or b"")

        imported = set(sources)
        for name, is_package, path in listing.modules:
            text = None if name in imported else self._text(path) if path.endswith(".py") else b""
            if text is not None:
                sources[name] = Source(is_package, path, text)
        return sources

    def _data(self, spec: ModuleSpec, listing: _Listing, room: int) -> Data:
        directory = next(iter(spec.submodule_search_locations or ()))
        stamped = {name: Stamp.of(os.path.join(directory, name)) for name in (listing.data or [])[:_STAMPED_FILES]}
        stamped |= {name: Stamp.of(os.path.join(directory, name)) for name in ("__init__.py", "")}
        stamps = {name: tuple(stamp) for name, stamp in stamped.items() if stamp and (name or len(stamped) == 2)}
        if listing.data is None:
            return Data(directory, None, stamps)

        texts = {name: self._text(os.path.join(directory, name)) for name in listing.data}
        files = {name: text for name, text in texts.items() if text is not None}
        executables = tuple(name for name in files if os.access(os.path.join(directory, name), os.X_OK))
        return Data(directory, files if sum(map(len, files.values())) <= room else None, stamps, executables)

    def _text(self, path: str) -> bytes | None:
        stamp = self._stamps[path] = Stamp.of(path)
        if (
            stamp is not None
            and self._texts.get(path, (None,))[0] != stamp
            and (text := imports.read_file(path)) is not None
        ):
            self._texts[path] = (stamp, text)
        return self._texts[path][1] if stamp is not None and path in self._texts else None

    def _imports_in(self, text: bytes) -> set[str]:
        """The top-level modules that a source seems to import."""
        if text not in self._named_imports:
            listed = (part for match in re.findall(_IMPORT, text) for part in b"".join(match).split(b","))
            self._named_imports[text] = {re.split(rb"[.\s]", part.strip())[0].decode() for part in listed}
        return self._named_imports[text]


gatherer = Gatherer()


def _local_spec(name: str) -> ModuleSpec | None:
    if name in sys.modules:
        return naming.variables_of(sys.modules[name])["__spec__"] if naming.is_local(name) else None
    if not name or name in sys.stdlib_module_names:
        return None
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    return spec if naming.is_local_spec(spec) else None


def _list(spec: ModuleSpec) -> _Listing:
    locations = list(spec.submodule_search_locations or ())
    own = (spec.name, bool(locations), spec.origin if spec.has_location and spec.origin else locations[0])
    modules, data, directories = [own], [], list(locations)
    source_bytes = data_bytes = 0

    entries = (found for location in locations for found in _walk(location, ()))
    for count, (location, parts, entry) in enumerate(entries):
        name = ".".join((spec.name, *parts))
        is_importable = all(part.isidentifier() for part in parts[:-1])
        if entry.is_dir():
            directories.append(entry.path)
            if is_importable and entry.name.isidentifier():
                initializer = os.path.join(entry.path, "__init__.py")
                modules.append((name, True, initializer if os.path.exists(initializer) else entry.path))
        elif entry.name.endswith(".py") and is_importable:
            source_bytes += entry.stat().st_size
            modules += [] if entry.name == "__init__.py" else [(name[:-3], False, entry.path)]
        elif not entry.name.endswith(_NOT_DATA) and location == locations[0]:
            data_bytes += entry.stat().st_size
            data.append("/".join(parts))
        if count > _PACKAGE_ENTRIES or source_bytes > _PACKAGE_BYTES:
            return _Listing([own], None, [])

    # A directory of data hides no module of the same name.
    modules.sort(key=lambda module: module[2].endswith(".py"))
    return _Listing(modules, sorted(data) if data_bytes <= _PACKAGE_BYTES else None, directories)


def _walk(location: str, parts: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...], os.DirEntry[str]]]:
    """The files and directories that are not hidden, each with its path within the location."""
    try:
        with os.scandir(os.path.join(location, *parts)) as found:
            entries = [entry for entry in found if not entry.name.startswith(".") and entry.name != "__pycache__"]
    except OSError:
        return
    for entry in entries:
        with contextlib.suppress(OSError):
            if entry.is_dir() or entry.is_file():
                yield location, (*parts, entry.name), entry
            if entry.is_dir():
                yield from _walk(location, (*parts, entry.name))
