"""The form in which a program's local modules travel."""

from __future__ import annotations

import os
import pickle
import zlib
from typing import NamedTuple


class Source(NamedTuple):
    is_package: bool
    # The file, or the directory of a package that has none.
    path: str
    text: bytes


class Stamp(NamedTuple):
    """Tells a file from any copy of it, and from itself once it has changed."""

    inode: int
    size: int
    changed_ns: int
    modified_ns: int

    @classmethod
    def of(cls, path: str) -> Stamp | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        return cls(status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns)


class Data(NamedTuple):
    """The files of a top-level package that are not Python source."""

    directory: str
    # By path within the directory, with `/` between its parts. None if they are past the limit.
    files: dict[str, bytes] | None
    # Of a few of the package's files, for a worker to tell whether it sees this very directory.
    stamps: dict[str, tuple[int, ...]]
    executables: tuple[str, ...] = ()


class Contents(NamedTuple):
    # By module, and by package.
    sources: dict[str, Source]
    data: dict[str, Data]


def pack(contents: Contents) -> bytes:
    """The state stores it: a list of sources, or if there is data, a dict of two lists."""
    sources = [(name, *source) for name, source in sorted(contents.sources.items())]
    data = [(name, *found) for name, found in sorted(contents.data.items())]
    return zlib.compress(pickle.dumps({"sources": sources, "data": data} if data else sources), 1) if sources else b""


def unpack(packed: bytes | memoryview) -> Contents:
    found = pickle.loads(zlib.decompress(packed)) if packed else []
    lists = found if isinstance(found, dict) else {"sources": found, "data": []}
    return Contents(
        sources={name: Source(*fields) for name, *fields in lists["sources"]},
        data={name: Data(*fields) for name, *fields in lists["data"]},
    )
