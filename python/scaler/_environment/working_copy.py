"""A container's own copy of a volume: what it has changed, and what others have.

Each machine caches a version of the volume once. A copy is a private layer over that, so it starts at no cost.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import stat
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from scaler._environment import cache, mounts, transfer
from scaler._environment.payload import Key, Mount
from scaler._environment.store import Listing, Store, again_if_superseded
from scaler._environment.tree import Entry, Tree
from scaler._errors import InvalidError

if TYPE_CHECKING:
    from scaler._client import Client

_COMMIT_SECONDS = 3
# Looking for changes in a large volume takes at most this share of a thread's time.
_SCANNING_SHARE = 0.05

# The copies that this process has mounted.
mounted: list[WorkingCopy] = []


class WorkingCopy:
    def __init__(self, mount: Mount, client: Client) -> None:
        self.path, self.key, self._is_read_only = mount
        self._lock = threading.Lock()
        self._snapshot, self._listing = again_if_superseded(lambda: _snapshot(Store(client), self.key))
        # How each file was when it last matched its entry. One that has none is still the snapshot's.
        self._stamps: dict[str, transfer.Stamp] = {}

    def mount(self, place: str, owner: int | None) -> mounts.Bind:
        view, self._written = mounts.writable_copy(f"{self._snapshot.path}/files", place, owner)
        self._tree = Tree(view, owner)
        if self._written is None:
            self._stamps = {path: transfer.stamp_of(status) for path, status in self._tree.scan()[0].items()}
        return mounts.Bind(view, os.path.realpath(self.path), self._is_read_only)

    def commit(self) -> None:
        """Commits all that it can, and then names what it could not."""
        with self._lock:
            problems = again_if_superseded(self._commit)
        if problems:
            path, problem = next(iter(problems.items()))
            others = f", like {len(problems) - 1} more" if len(problems) > 1 else ""
            raise InvalidError(f"{f'{self.path}/{path}'!r} {problem}, so it was left out of the commit{others}")

    def reload(self) -> None:
        with self._lock:
            again_if_superseded(self._commit)
            again_if_superseded(self._reload)

    def _commit(self) -> dict[str, str]:
        if self._is_read_only:
            return {}
        entries = self._listing.entries
        found, problems = self._tree.scan()
        changed = {path: status for path, status in found.items() if self._has_changed(path, status)}
        # What is under a directory that cannot be read has not been removed.
        unknown = tuple(f"{path}/" if path else "" for path in problems)
        removed = [path for path in entries if path not in found and not path.startswith(unknown)]
        if changed or removed:
            store = Store()
            written, stamps = transfer.push(store, self._tree, changed, problems, self.path)
            if written or removed:
                store.commit(self.key, written, removed=removed, identity=self._listing.identity)
            for path in removed:
                del entries[path]
                self._stamps.pop(path, None)
            entries.update(written)
            self._stamps.update(stamps)
        return problems

    def _has_changed(self, path: str, status: os.stat_result) -> bool:
        entry = self._listing.entries.get(path)
        if entry is None or stat.S_ISDIR(status.st_mode):
            return entry is None or entry.kind != "directory"
        if path in self._stamps or self._written is None:
            return self._stamps.get(path) != transfer.stamp_of(status)
        return os.path.lexists(f"{self._written}/{path}")

    def _reload(self) -> None:
        store, entries = Store(), self._listing.entries
        latest = store.listing(self.key, self._listing)
        if latest is self._listing:
            return
        # A file that another thread has written since the commit stays, to be committed in its turn.
        dirty = {path for path, status in self._tree.scan()[0].items() if self._has_changed(path, status)}
        for path in sorted(entries, reverse=True):
            new = latest.entries.get(path)
            if path not in dirty and (new is None or (new.kind == "directory") != (entries[path].kind == "directory")):
                self._tree.remove(path)
                del entries[path]
                self._stamps.pop(path, None)
        wanted = {
            path: new for path, new in latest.entries.items() if _differs(entries, path, new) and path not in dirty
        }
        for path in transfer.pull(store, self._tree, wanted, (self._tree, dict(entries))):
            entries[path], self._stamps[path] = wanted[path], transfer.stamp_of(self._tree.status(path))
        self._listing = latest._replace(entries=entries)


def _differs(entries: Mapping[str, Entry], path: str, new: Entry) -> bool:
    old = entries.get(path)
    return old is None or (old.kind, old.content) != (new.kind, new.content)


def _snapshot(store: Store, volume: Key) -> tuple[cache.Held, Listing]:
    """The volume's latest version, in this machine's cache. It shares what it can with the version before."""
    identity, version = store.version(volume)
    previous = cache.newest(f"volume-{identity}")
    if previous is not None and previous.generation == version:
        return previous, _listing_of(previous)
    listing = store.listing(volume)

    def fill(held: cache.Held) -> None:
        os.mkdir(f"{held.path}/files", 0o755)
        with contextlib.ExitStack() as stack:
            tree = stack.enter_context(contextlib.closing(Tree(f"{held.path}/files")))
            wanted, nearby = dict(listing.entries), None
            if previous is not None:
                old = stack.enter_context(contextlib.closing(Tree(f"{previous.path}/files")))
                nearby = (old, _listing_of(previous).entries)
                for path, entry in listing.entries.items():
                    if entry.is_file and entry == nearby[1].get(path):
                        with contextlib.suppress(OSError):
                            tree.link_from(old, path)
                            del wanted[path]
            list(transfer.pull(store, tree, wanted, nearby))
        with open(f"{held.path}/listing", "wb") as file:
            pickle.dump((*listing[:2], [(path, *entry) for path, entry in listing.entries.items()]), file)
        release.close()

    with contextlib.ExitStack() as release:
        if previous is not None:
            release.callback(previous.close)
        return cache.obtain(f"volume-{listing.identity}", listing.version, fill), listing


def _listing_of(held: cache.Held) -> Listing:
    with open(f"{held.path}/listing", "rb") as file:
        identity, version, rows = pickle.load(file)
    return Listing(identity, version, {path: Entry(*fields) for path, *fields in rows})


@contextlib.contextmanager
def in_use(copies: list[WorkingCopy]) -> Iterator[None]:
    """Commits them every few seconds, and at the end."""
    ending = threading.Event()
    complaints: dict[str, str] = {}

    def commit_all() -> None:
        for copy in copies:
            try:
                copy.commit()
            except Exception as error:
                if complaints.get(copy.path) != str(error):
                    complaints[copy.path] = str(error)
                    print(f"while committing the volume {copy.key[1]!r}: {error}", file=sys.stderr, flush=True)

    def keep_committing() -> None:
        busy_seconds = 0.0
        while not ending.wait(max(_COMMIT_SECONDS, busy_seconds / _SCANNING_SHARE)):
            start = time.thread_time()
            commit_all()
            busy_seconds = min(time.thread_time() - start, 3)

    mounted[:] = copies
    threading.Thread(target=keep_committing, name="scaler-commits", daemon=True).start()
    try:
        yield
    finally:
        ending.set()
        commit_all()
