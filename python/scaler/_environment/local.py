"""Files on the client's machine that go into an image or a volume."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from scaler import _native
from scaler._environment import transfer
from scaler._environment.store import Store
from scaler._environment.tree import Entry, Tree, volume_path
from scaler._errors import InvalidError

if TYPE_CHECKING:
    from pathlib import Path

    from scaler._client import Client

Ignore = Sequence[str] | Callable[["Path"], bool]

_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


class LocalFiles(NamedTuple):
    """Nothing is read until it is uploaded, since a container may run the lines that name them too."""

    # file, directory or module.
    kind: str
    source: str
    ignore: Ignore | None = ()
    destination: str = ""

    @classmethod
    def file(cls, path: str | os.PathLike[str]) -> LocalFiles:
        return cls("file", os.path.abspath(os.path.expanduser(path)))

    @classmethod
    def directory(cls, path: str | os.PathLike[str], ignore: Ignore = ()) -> LocalFiles:
        return cls("directory", os.path.abspath(os.path.expanduser(path)), _checked(ignore))

    @classmethod
    def module(cls, name: str, ignore: Ignore | None) -> LocalFiles:
        if not all(part.isidentifier() for part in name.split(".")):
            raise InvalidError(f"{name!r} is not a module's name; give it as you would import it, or use add_local_dir")
        return cls("module", name, None if ignore is None else _checked(ignore))

    def at(self, destination: str) -> LocalFiles:
        return self._replace(destination=volume_path(destination))

    def publish(self, client: Client) -> str:
        """Keeps them in the cluster for an image, and returns the name of their content."""
        store = Store(client)
        entries = {path: entry._replace(mtime_ns=0) for path, entry in self.upload(store).items()}
        name = _native.digest(ascii(sorted(entries.items())).encode()).hex()
        store.keep(name, entries)
        return name

    def upload(self, store: Store) -> dict[str, Entry]:
        """Sends the chunks that the cluster lacks."""
        if self.kind == "module":
            return self._located().upload(store)
        if not (os.path.isfile if self.kind == "file" else os.path.isdir)(self.source):
            problem = f"is not a {self.kind}" if os.path.exists(self.source) else "does not exist"
            raise FileNotFoundError(f"the local path {self.source} {problem}")
        directory, name = os.path.split(os.path.realpath(self.source)) if self.kind == "file" else (self.source, "")
        if name and not self.destination:
            raise InvalidError(f"{self.source} needs a name at its destination, such as /{name}")
        with contextlib.closing(Tree(directory)) as tree:
            found, problems = ({name: tree.status(name)}, {}) if name else self._scan(tree)
            entries, _ = transfer.push(store, tree, found, problems)
        for path, problem in problems.items():
            raise InvalidError(f"{os.path.join(directory, path)!r} {problem}; move it, or leave it out")
        if name:
            return {self.destination: entries[name]}
        top = {self.destination: Entry("directory")} if self.destination else {}
        return top | {volume_path(f"{self.destination}/{path}"): entry for path, entry in entries.items()}

    def _scan(self, tree: Tree) -> tuple[dict[str, os.stat_result], dict[str, str]]:
        from pathlib import Path

        ignore = self.ignore
        if ignore is None:
            return tree.scan(lambda path: not path.endswith(".py") and not _is_package(tree.directory, path))
        if callable(ignore):
            return tree.scan(lambda path: ignore(Path(path)))
        rules = [(pattern.startswith("!"), _compiled(pattern.removeprefix("!"))) for pattern in reversed(ignore)]

        def is_ignored(path: str) -> bool:
            return not next((keeps for keeps, rule in rules if rule.fullmatch(path)), True)

        if not any(keeps for keeps, _ in rules):
            return tree.scan(is_ignored)
        # A later pattern may bring back part of an ignored directory.
        found, problems = tree.scan(lambda path: is_ignored(path) and not os.path.isdir(f"{tree.directory}/{path}"))
        return {path: status for path, status in found.items() if not is_ignored(path)}, problems

    def _located(self) -> LocalFiles:
        try:
            spec = importlib.util.find_spec(self.source)
        except (ImportError, ValueError):
            spec = None
        path = self.source.replace(".", "/")
        if spec is not None and spec.submodule_search_locations:
            return LocalFiles("directory", next(iter(spec.submodule_search_locations)), self.ignore, path)
        if spec is None or spec.origin is None or not spec.has_location:
            raise ModuleNotFoundError(f"add_local_python_source: this program cannot import a file for {self.source!r}")
        return LocalFiles.file(spec.origin).at(f"{path.rpartition('/')[0]}/{os.path.basename(spec.origin)}")


def _is_package(directory: str, path: str) -> bool:
    name = path.rpartition("/")[2]
    return name.isidentifier() and name != "__pycache__" and os.path.isdir(f"{directory}/{path}")


def _checked(ignore: Ignore) -> Ignore:
    if not callable(ignore) and (isinstance(ignore, str) or not all(isinstance(pattern, str) for pattern in ignore)):
        raise TypeError(f'ignore must be a list of patterns, such as ["**/*.pyc"], or a function, not {ignore!r}')
    return ignore if callable(ignore) else tuple(ignore)


def _compiled(pattern: str) -> re.Pattern[str]:
    """It matches a path, and all that is under it."""
    pieces = re.findall(r"\*\*/|\*\*|\[[^\]]+\]|.", pattern.strip().removeprefix("./").strip("/"))
    translated = (_WILDCARDS.get(p) or (re.escape(p) if len(p) == 1 else p.replace("[!", "[^")) for p in pieces)
    return re.compile(f"{''.join(translated)}(?:/.*)?", re.DOTALL)
