"""Files that the cluster keeps, and containers mount."""

from __future__ import annotations

import enum
import os
import posixpath
import sys
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, Self

from scaler import _connection
from scaler._environment import transfer
from scaler._environment.local import LocalFiles
from scaler._environment.payload import Key
from scaler._environment.store import Store, again_if_superseded, entries_of
from scaler._environment.tree import Entry, volume_path
from scaler._errors import InvalidError
from scaler._state.clusters import client_for
from scaler._state.named import Named
from scaler._state.operations import (
    Steps,
    Streamed,
    blocking,
    immediate,
    in_thread,
    operation,
    perform,
    streaming,
)

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._environment.working_copy import WorkingCopy

Path = str | os.PathLike[str]

# How many links one path may go through.
_LINKS = 40


class FileEntryType(enum.IntEnum):
    FILE = 1
    DIRECTORY = 2
    SYMLINK = 3


class FileEntry(NamedTuple):
    path: str
    type: FileEntryType
    mtime: int
    size: int


_TYPES = {"directory": FileEntryType.DIRECTORY, "link": FileEntryType.SYMLINK}


class Volume(Named):
    """A container sees the volume as it was when it started or last reloaded, with its own changes.

    The methods other than `commit` and `reload` work anywhere, on what has been committed.

    >>> import io
    >>> with Volume.ephemeral(client) as volume:
    ...     with volume.batch_upload() as batch:
    ...         batch.put_file(io.BytesIO(b"hello"), "/notes/a.txt")
    ...     b"".join(volume.read_file("notes/a.txt"))
    b'hello'
    """

    _KIND = "volume"
    _is_read_only = False

    def read_only(self) -> Self:
        """A handle whose mounts cannot be written to."""
        handle = object.__new__(type(self))
        vars(handle).update(vars(self), _is_read_only=True)
        return handle

    @blocking
    def commit(self) -> None:
        """Makes this container's changes durable and visible to others, all at once."""
        for copy in self._copies():
            copy.commit()

    @blocking
    def reload(self) -> None:
        """Commits, and then brings in what others have committed. A file that is open keeps its old content."""
        for copy in self._copies():
            copy.reload()

    @operation
    def listdir(self, path: Path = "/", *, recursive: bool = False) -> Steps[list[FileEntry]]:
        """What is in a directory, or the one file, with paths from the top of the volume."""
        own = volume_path(path)
        entries = entries_of(
            (yield from self._ask("volume.list", path=own, recursive=bool(recursive))).fields["entries"]
        )
        return [
            FileEntry(name, _TYPES.get(entry.kind, FileEntryType.FILE), entry.mtime_ns // 10**9, entry.size)
            for name, entry in entries.items()
            if name != own or entry.kind != "directory"
        ]

    @streaming
    def iterdir(self, path: Path = "/", *, recursive: bool = True) -> Streamed[FileEntry]:
        yield (yield from self.listdir.steps(path, recursive=recursive))

    @streaming
    def read_file(self, path: Path) -> Streamed[bytes]:
        """Its content, in pieces."""
        digests = (yield from self._file(path)).digests()
        for start in range(0, len(digests), 4):
            yield (yield from self._ask("chunk.get", digests=digests[start : start + 4])).values

    @blocking
    def read_file_into_fileobj(self, path: Path, fileobj: BinaryIO) -> int:
        """Returns how many bytes it wrote."""
        entry = perform(self._file(path))
        for chunk in transfer.contents(self._store(), [entry]):
            fileobj.write(chunk)
        return entry.size

    @operation
    def remove_file(self, path: Path, recursive: bool = False) -> Steps[None]:
        self._check_writable()
        yield from self._ask("volume.remove", path=volume_path(path), recursive=bool(recursive))

    @immediate
    def batch_upload(self, force: bool = False) -> Upload:
        """A context manager, whose files are committed together at its end. Only with `force` does it replace any."""
        self._check_writable()
        return Upload(self, force)

    def _file(self, path: Path) -> Steps[Entry]:
        name = volume_path(path)
        for _ in range(_LINKS):
            entry = entries_of((yield from self._ask("volume.list", path=name)).fields["entries"]).get(name)
            if entry is None or entry.kind == "directory":
                raise IsADirectoryError(f"'/{name}' is a directory of the volume")
            if entry.is_file:
                return entry
            name = volume_path(posixpath.normpath(posixpath.join(posixpath.dirname(name), entry.content)))
        raise OSError(f"'{path}' goes through over {_LINKS} symbolic links")

    def _check_writable(self) -> None:
        if self._is_read_only:
            raise InvalidError(f"{self!r} is a read-only handle")

    def _store(self) -> Store:
        return Store(client_for(self._client, self._has_travelled))

    def _copies(self) -> list[WorkingCopy]:
        """Outside the cluster, as under `local`, there are none and that is no mistake."""
        module = sys.modules.get("scaler._environment.working_copy")
        copies = [copy for copy in (module.mounted if module else ()) if copy.key == self._key[1:]]
        if not copies and _connection.worker_address is not None:
            raise InvalidError(f"{self!r} is not mounted here; name it in the function's `volumes`")
        return copies

    def _publish(self, client: Client) -> Key:
        there = object.__new__(Volume)
        vars(there).update(vars(self), _client=client)
        there.hydrate()
        return self._key[1:]


class Upload:
    """What `Volume.batch_upload` returns."""

    def __init__(self, volume: Volume, force: bool) -> None:
        self._volume = volume
        self._replace = "files" if force else "nothing"
        self._sources: list[LocalFiles] = []
        self._streamed: dict[str, Entry] = {}

    def put_file(self, local_file: Path | BinaryIO, remote_path: Path) -> None:
        """A file object is read now, from where it stands. A `remote_path` that ends in a slash is the directory."""
        if isinstance(local_file, str | os.PathLike):
            name = os.path.basename(local_file) if str(remote_path).endswith("/") else ""
            self._sources.append(LocalFiles.file(local_file).at(f"{volume_path(remote_path)}/{name}"))
        elif not volume_path(remote_path) or str(remote_path).endswith("/"):
            raise InvalidError(f"a file object needs a name in the volume, which {remote_path!r} lacks")
        else:
            self._streamed[volume_path(remote_path)] = transfer.push_stream(self._volume._store(), local_file)

    def put_directory(self, local_path: Path, remote_path: Path) -> None:
        """Puts all that is in it under `remote_path`."""
        self._sources.append(LocalFiles.directory(local_path).at(volume_path(remote_path)))

    def _commit(self) -> None:
        self._volume.hydrate()
        store, entries = self._volume._store(), dict(self._streamed)
        for source in self._sources:
            entries |= source.upload(store)
        store.commit(self._volume._key[1:], entries, replace=self._replace)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            again_if_superseded(self._commit)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        await in_thread(lambda: self.__exit__(kind))
