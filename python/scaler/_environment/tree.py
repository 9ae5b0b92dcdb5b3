"""The files of a volume in a local directory, read and written without ever following a symbolic link."""

from __future__ import annotations

import contextlib
import os
import posixpath
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, NamedTuple

from scaler._errors import InvalidError

CHUNK_BYTES = 1 << 20
ENTRIES = 100_000
_PATH_BYTES = 1024
_DIGEST_CHARACTERS = 64

# Windows has neither descriptors of directories nor these flags.
_HAS_DESCRIPTORS = os.open in os.supports_dir_fd
_NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
_DIRECTORY = os.O_RDONLY | getattr(os, "O_DIRECTORY", 0)


class Entry(NamedTuple):
    # file, program (a file that may be executed), directory or link.
    kind: str
    size: int = 0
    mtime_ns: int = 0
    # The digests of a file's chunks, one after another, or a link's target.
    content: str = ""

    @property
    def is_file(self) -> bool:
        return self.kind in ("file", "program")

    def digests(self) -> list[str]:
        starts = range(0, len(self.content) if self.is_file else 0, _DIGEST_CHARACTERS)
        return [self.content[start : start + _DIGEST_CHARACTERS] for start in starts]


def volume_path(path: str | os.PathLike[str]) -> str:
    """As the cluster spells it: from the volume's top, which is the empty path, with no slash at either end."""
    text = path if isinstance(path, str) else os.fspath(path).replace(os.sep, "/")
    parts = [part for part in text.split("/") if part not in ("", ".")]
    if ".." in parts:
        raise InvalidError(f"the path {text!r} has '..' in it; write it from the top of the volume")
    if problem := _problem_with("/".join(parts)):
        raise InvalidError(f"the path {text[:100]!r} {problem}")
    return "/".join(parts)


def _problem_with(path: str) -> str | None:
    try:
        encoded = path.encode()
    except UnicodeEncodeError:
        return "is not UTF-8"
    if len(encoded) > _PATH_BYTES or any(len(part) > 255 for part in encoded.split(b"/")):
        return f"is too long; a path may have {_PATH_BYTES} bytes, and each of its parts 255"
    return "has a NUL character in it" if b"\0" in encoded else None


def contained_target(path: str, target: str, mounted_at: str | None = None) -> str | None:
    """A link's target, if no other link could ever lead it out of the volume: all of its steps up come first."""
    if mounted_at is not None and f"{target}/".startswith(f"{mounted_at}/") and ".." not in target.split("/"):
        target = posixpath.relpath(target, posixpath.dirname(f"{mounted_at}/{path}"))
    parts = [part for part in target.split("/") if part not in ("", ".")]
    ups = parts.count("..")
    if target.startswith("/") or ups > path.count("/") or ".." in parts[ups:] or _problem_with(target):
        return None
    return "/".join(parts) or "."


class Tree:
    """Whoever else writes in the directory, and whenever, nothing outside it is read or changed."""

    def __init__(self, directory: str, owner: int | None = None) -> None:
        self.directory = directory
        self._owner = owner
        self._root = os.open(directory, _DIRECTORY) if _HAS_DESCRIPTORS else None

    def close(self) -> None:
        if self._root is not None:
            os.close(self._root)

    def scan(self, ignores: Callable[[str], bool] | None = None) -> tuple[dict[str, os.stat_result], dict[str, str]]:
        """All that a volume can hold, parents first; and why it cannot hold each of the rest."""
        found: dict[str, os.stat_result] = {}
        problems: dict[str, str] = {}
        prefixes = [""]
        for prefix in prefixes:
            try:
                with self._parent(prefix) as (parent, name), os.scandir(name if parent is None else parent) as entries:
                    for entry in entries:
                        path = prefix + entry.name
                        if ignores is not None and ignores(path):
                            continue
                        if problem := _problem_with(path):
                            problems[path] = problem
                        elif (status := _status(entry)) is not None:
                            found[path] = status
                            prefixes += [f"{path}/"] if stat.S_ISDIR(status.st_mode) else []
                        if len(found) + len(problems) > ENTRIES:
                            raise InvalidError(
                                f"there are over {ENTRIES:,} files and directories; pack some in archives"
                            )
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                problems[prefix.rstrip("/")] = f"cannot be read: {error.strerror}"
        return found, problems

    def status(self, path: str) -> os.stat_result:
        with self._parent(path) as (parent, name):
            return os.lstat(name, dir_fd=parent)

    def target(self, path: str) -> str:
        with self._parent(path) as (parent, name):
            return os.readlink(name, dir_fd=parent)

    def open(self, path: str) -> BinaryIO:
        with self._parent(path) as (parent, name):
            descriptor = os.open(name, os.O_RDONLY | _NO_FOLLOW | getattr(os, "O_NONBLOCK", 0), dir_fd=parent)
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise FileNotFoundError(f"{path} is no longer a file")
        return open(descriptor, "rb")

    def write(self, path: str, entry: Entry, chunks: Iterable[bytes]) -> None:
        """A file or a link appears whole. Missing parents are made."""
        if entry.kind == "directory":
            with self._parent(f"{path}/", create=True):
                return
        with self._parent(path, create=True) as (parent, name):
            draft = os.path.join(os.path.dirname(name), f".scaler-{os.urandom(8).hex()}")
            try:
                if entry.kind == "link":
                    os.symlink(entry.content, draft, dir_fd=parent)
                else:
                    flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o755 if entry.kind == "program" else 0o644
                    with open(os.open(draft, flags | _NO_FOLLOW, mode, dir_fd=parent), "wb") as file:
                        file.writelines(chunks)
                        file.flush()
                        os.utime(draft if parent is None else file.fileno(), ns=(entry.mtime_ns, entry.mtime_ns))
                self._give(parent, draft)
                os.replace(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
            except BaseException:
                with contextlib.suppress(OSError):
                    os.unlink(draft, dir_fd=parent)
                raise

    def link_from(self, other: Tree, path: str) -> None:
        """Shares a file with another tree."""
        with other._parent(path) as (source, name), self._parent(path, create=True) as (parent, _):
            os.link(name, name, src_dir_fd=source, dst_dir_fd=parent, follow_symlinks=False)

    def remove(self, path: str) -> None:
        """A directory that is not empty stays."""
        with contextlib.suppress(OSError), self._parent(path) as (parent, name):
            (os.rmdir if stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode) else os.unlink)(name, dir_fd=parent)

    @contextlib.contextmanager
    def _parent(self, path: str, create: bool = False) -> Iterator[tuple[int | None, str]]:
        *parts, name = path.split("/")
        if self._root is None:
            if ".." in parts or "\\" in path or ":" in path:
                raise InvalidError(f"{path!r} is not a name that this system allows")
            if create:
                os.makedirs(os.path.join(self.directory, *parts), exist_ok=True)
            yield None, os.path.join(self.directory, *parts, name)
            return
        parent = os.open(".", _DIRECTORY, dir_fd=self._root)
        try:
            for part in parts:
                if part == "..":
                    raise InvalidError(f"{path!r} leads out of the volume")
                if create:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(part, 0o755, dir_fd=parent)
                        self._give(parent, part)
                above, parent = parent, os.open(part, _DIRECTORY | _NO_FOLLOW, dir_fd=parent)
                os.close(above)
            yield parent, name
        finally:
            os.close(parent)

    def _give(self, parent: int | None, name: str) -> None:
        if self._owner is not None:
            os.chown(name, self._owner, self._owner, dir_fd=parent, follow_symlinks=False)


def _status(entry: os.DirEntry[str]) -> os.stat_result | None:
    """None for what has just gone, and for sockets, pipes and devices, which have no content to keep."""
    try:
        status = entry.stat(follow_symlinks=False)
    except FileNotFoundError:
        return None
    return status if stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK) else None
