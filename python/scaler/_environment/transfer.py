"""Moves files between a directory and the cluster, in bounded memory, and only the chunks that the other end lacks."""

from __future__ import annotations

import collections
import itertools
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from scaler import _native
from scaler._environment.tree import CHUNK_BYTES, Entry, Tree, contained_target

if TYPE_CHECKING:
    from concurrent.futures import Future

    from scaler._environment.store import Store

T = TypeVar("T")
R = TypeVar("R")

_BATCH_BYTES = 4 << 20
_BATCH_CHUNKS = 1000
_BATCHES_IN_FLIGHT = 3
# Two writes this close together may leave a file with the same times.
_CLOCK_TICK_NS = 10_000_000

Stamp = tuple[int, ...]


def stamp_of(status: os.stat_result) -> Stamp:
    """It changes whenever the file does."""
    if stat.S_ISDIR(status.st_mode):
        return ()
    return status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def push(
    store: Store,
    tree: Tree,
    found: Mapping[str, os.stat_result],
    problems: dict[str, str],
    mounted_at: str | None = None,
) -> tuple[dict[str, Entry], dict[str, Stamp]]:
    """Uploads what was found. Returns its entries and their stamps, and adds to the problems."""
    latest_ns = max((status.st_ctime_ns for status in found.values()), default=0)
    time.sleep(min(max(latest_ns + _CLOCK_TICK_NS - time.time_ns(), 0), _CLOCK_TICK_NS) / 1e9)
    entries: dict[str, Entry] = {}

    def chunks() -> Iterator[tuple[str, bytes]]:
        for path, status in found.items():
            try:
                if stat.S_ISDIR(status.st_mode):
                    entries[path] = Entry("directory", 0, status.st_mtime_ns)
                elif stat.S_ISREG(status.st_mode):
                    with tree.open(path) as file:
                        yield from _cut(file, status, entries, path)
                elif target := contained_target(path, tree.target(path), mounted_at):
                    entries[path] = Entry("link", 0, status.st_mtime_ns, target)
                else:
                    problems[path] = "is a symbolic link that could lead outside"
            except FileNotFoundError:
                continue
            except OSError as error:
                problems[path] = f"cannot be read: {error.strerror}"

    _upload(store, chunks())
    return entries, {path: stamp_of(found[path]) for path in entries}


def push_stream(store: Store, file: BinaryIO) -> Entry:
    digests, size = [], 0

    def chunks() -> Iterator[tuple[str, bytes]]:
        nonlocal size
        while chunk := _read(file, CHUNK_BYTES):
            size += len(chunk)
            digests.append(_native.digest(chunk).hex())
            yield digests[-1], chunk

    _upload(store, chunks())
    return Entry("file", size, time.time_ns(), "".join(digests))


def _cut(file: BinaryIO, status: os.stat_result, entries: dict[str, Entry], path: str) -> Iterator[tuple[str, bytes]]:
    """It stops at the size that was found, so that a file which keeps growing cannot hold it up."""
    digests, size = [], 0
    while chunk := file.read(min(CHUNK_BYTES, status.st_size - size)):
        size += len(chunk)
        digests.append(_native.digest(chunk).hex())
        yield digests[-1], chunk
        if len(chunk) < CHUNK_BYTES:
            break
    entries[path] = Entry("program" if status.st_mode & 0o100 else "file", size, status.st_mtime_ns, "".join(digests))


def _read(file: BinaryIO, size: int) -> bytes:
    """A pipe may give less than it was asked for before its end."""
    chunk = file.read(size)
    while 0 < len(chunk) < size and (more := file.read(size - len(chunk))):
        chunk += more
    return chunk


def _upload(store: Store, chunks: Iterator[tuple[str, bytes]]) -> None:
    def send(batch: list[tuple[str, bytes]]) -> None:
        by_digest = dict(batch)
        if missing := store.missing(list(by_digest)):
            store.put([by_digest[digest] for digest in missing])

    collections.deque(_overlapped(send, _batches(chunks, lambda chunk: len(chunk[1]))), 0)


def contents(
    store: Store, entries: Iterable[Entry], nearby: tuple[Tree, Mapping[str, Entry]] | None = None
) -> Iterator[bytes]:
    """The chunks of the files, in order. Those that the files `nearby` still hold are read from there."""
    places = {
        digest: (path, index)
        for path, entry in (nearby[1].items() if nearby else ())
        for index, digest in enumerate(entry.digests())
    }

    def read_nearby(digest: str) -> bytes | None:
        if nearby is None or digest not in places:
            return None
        path, index = places[digest]
        try:
            with nearby[0].open(path) as file:
                file.seek(index * CHUNK_BYTES)
                chunk = file.read(CHUNK_BYTES)
        except OSError:
            return None
        return chunk if _native.digest(chunk).hex() == digest else None

    def fetch(batch: list[tuple[str, int]]) -> list[bytes]:
        chunks = {digest: chunk for digest, _ in batch if (chunk := read_nearby(digest)) is not None}
        if missing := list({digest for digest, _ in batch} - chunks.keys()):
            chunks.update(zip(missing, store.get(missing), strict=True))
        return [chunks[digest] for digest, _ in batch]

    wanted = ((digest, min(entry.size, CHUNK_BYTES)) for entry in entries for digest in entry.digests())
    return itertools.chain.from_iterable(_overlapped(fetch, _batches(wanted, lambda chunk: chunk[1])))


def pull(
    store: Store, tree: Tree, entries: Mapping[str, Entry], nearby: tuple[Tree, Mapping[str, Entry]] | None = None
) -> Iterator[str]:
    """Writes each entry, and then yields its path."""
    paths = sorted(entries)
    chunks = contents(store, (entries[path] for path in paths), nearby)
    for path in paths:
        tree.write(path, entries[path], itertools.islice(chunks, len(entries[path].digests())))
        yield path
    next(chunks, None)


def _batches(items: Iterator[T], size_of: Callable[[T], int]) -> Iterator[list[T]]:
    batch: list[T] = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if size >= _BATCH_BYTES or len(batch) == _BATCH_CHUNKS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _overlapped(work: Callable[[T], R], batches: Iterator[T]) -> Iterator[R]:
    """`map`, with a few batches under way at once."""
    first = list(itertools.islice(batches, 2))
    if len(first) < 2:
        yield from map(work, first)
        return
    from concurrent.futures import ThreadPoolExecutor

    under_way: collections.deque[Future[R]] = collections.deque()
    with ThreadPoolExecutor(_BATCHES_IN_FLIGHT, "scaler-transfer") as pool:
        for batch in itertools.chain((first.pop(0) for _ in range(2)), batches):
            under_way.append(pool.submit(work, batch))
            if len(under_way) == _BATCHES_IN_FLIGHT:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
