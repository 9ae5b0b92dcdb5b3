"""Finds a directory on this machine for each local package, so that its code finds the files beside it."""

from __future__ import annotations

import contextlib
import os
import weakref
from collections.abc import Callable
from importlib.machinery import ModuleSpec

from scaler import _native
from scaler._serialization.bundles import Contents, Data, Stamp

# Where this worker may write. The template removes it when the worker ends.
scratch: str | None = None


class Directories:
    """Those of one space. It writes a copy of a package or a module only if this machine has none."""

    def __init__(self) -> None:
        self._chosen: dict[str, str | None] = {}
        self.copies: str | None = None
        # Of each file and directory among the copies, as it was written.
        self._stamps: dict[str, Stamp | None] = {}
        self.remove: Callable[[], object] = lambda: None

    def is_untouched(self) -> bool:
        return all(Stamp.of(path) == stamp for path, stamp in self._stamps.items())

    def add_sources(self, contents: Contents) -> None:
        """Writes those that the copied packages lack."""
        for package, directory in self._chosen.items():
            if directory is not None and self.is_copy(directory):
                self._write(directory, _source_files(package, contents))

    def is_copy(self, path: str) -> bool:
        return self.copies is not None and path.startswith(self.copies)

    def place_of(self, name: str, contents: Contents, own: ModuleSpec | None) -> str:
        """The path of a module's file, or of a package that has none. `own` is what the worker's path gives."""
        source, package = contents.sources[name], name.partition(".")[0]
        if package not in self._chosen:
            self._chosen[package] = self._choose(package, contents, own)

        directory = self._chosen[package]
        if directory is not None:
            return os.path.normpath(os.path.join(directory, _relative_path(name, contents)))
        return own.origin if own and own.origin and has_text(own.origin, source.text) else source.path

    def _choose(self, package: str, contents: Contents, own: ModuleSpec | None) -> str | None:
        """None if the files are where the program has them, or the worker's path does."""
        source, data = contents.sources.get(package), contents.data.get(package)
        if source is None:
            return None
        if not source.is_package:
            # It is only for the processes that a task starts with `multiprocessing`, which import it for themselves.
            if own is None and not os.path.exists(source.path):
                with contextlib.suppress(OSError):
                    self._write(self._make_copies(), {f"{package}.py": source.text})
            return None
        original = os.path.dirname(source.path) if source.path.endswith(".py") else source.path
        existing = list(filter(os.path.isdir, (*((own and own.submodule_search_locations) or ()), original)))

        if data is not None and sees_directory(data):
            return data.directory
        if data is not None and data.files is not None:
            alike = (directory for directory in existing if _has_files(directory, data.files))
            return next(alike, None) or self._copy(package, contents, data.files)
        if existing:
            return None

        if data is not None:
            _native.warn_client(
                f"the package {package} has more data than travels with tasks (16 MiB, or 10,000 files), and "
                f"{os.uname().nodename} has no copy of it, so tasks there find only its Python files. Install it on "
                "the workers, or pass them the data"
            )
        try:
            return self._copy(package, contents, {})
        except OSError:  # Most packages never look at their directory.
            return None

    def _copy(self, package: str, contents: Contents, data: dict[str, bytes]) -> str:
        directory = os.path.join(self._make_copies(), package)
        self._write(directory, data | _source_files(package, contents))
        for name in contents.data[package].executables if data else ():
            os.chmod(path := os.path.normpath(os.path.join(directory, name)), 0o755)
            self._stamps[path] = Stamp.of(path)
        return directory

    def _make_copies(self) -> str:
        import shutil
        import tempfile

        if self.copies is None:
            if scratch is not None:
                for directory in (os.path.dirname(scratch), scratch):
                    os.makedirs(directory, 0o700, exist_ok=True)
            self.copies = tempfile.mkdtemp(prefix="scaler-modules-", dir=scratch)
            self.remove = weakref.finalize(self, shutil.rmtree, self.copies, ignore_errors=True)
        return self.copies

    def _write(self, directory: str, files: dict[str, bytes]) -> None:
        """A name that ends with a slash is of a directory. What has been written once is left alone."""
        written = set()
        for name, content in files.items():
            path = os.path.normpath(os.path.join(directory, name))
            if path not in self._stamps:
                os.makedirs(path if name.endswith("/") else os.path.dirname(path), exist_ok=True)
                if not name.endswith("/"):
                    with open(path, "wb") as file:
                        file.write(content)
                written |= {path, os.path.dirname(path)}
        self._stamps.update((path, Stamp.of(path)) for path in written - {self.copies})


def _source_files(package: str, contents: Contents) -> dict[str, bytes]:
    names = (name for name in contents.sources if name.partition(".")[0] == package)
    return {_relative_path(name, contents): contents.sources[name].text for name in names}


def sees_directory(data: Data) -> bool:
    """Whether this machine has the program's own directory, and not merely a copy at the same path."""
    return any(Stamp.of(os.path.join(data.directory, name)) == stamp for name, stamp in data.stamps.items())


def has_text(path: str, text: bytes) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(text) + 1) == text
    except OSError:
        return False


def _has_files(directory: str, files: dict[str, bytes]) -> bool:
    return all(has_text(os.path.join(directory, name), text) for name, text in files.items())


def _relative_path(name: str, contents: Contents) -> str:
    """Within its top-level package. That of a directory ends with a slash."""
    source, stem = contents.sources[name], "/".join([".", *name.split(".")[1:]])
    if not source.is_package:
        return f"{stem}.py"
    return f"{stem}/__init__.py" if source.path.endswith(".py") else f"{stem}/"
