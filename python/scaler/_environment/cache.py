"""A machine's directories of images and volumes: each built once under a lock, and evicted by size.

An entry is a directory `KEY.GENERATION`, with a lock file beside it. Its builder holds the lock alone, and its users
share it. It is whole once it has a marker, whose text is its size and whose time is that of its last use.
"""

from __future__ import annotations

import contextlib
import fcntl
import math
import os
import time
from collections.abc import Callable

from scaler import _syscalls
from scaler._errors import InvalidError

_LIMIT_VARIABLE = "SCALER_CACHE_GIB"
_DEFAULT_GIB = 20
_MARKER = "whole"
_POLL_SECONDS = 0.02
# The directories of a layer or a volume may have been made read-only.
_REMOVAL = 'rm -rf -- "$1" 2>/dev/null || { chmod -R u+rwX -- "$1"; rm -rf -- "$1"; }; rm -f -- "$1.lock"'

# In a build step, whose variables are the image's: the manager's directory of caches.
chosen_home: str | None = None


class Held:
    """An entry, which is not evicted until this is closed or the process ends."""

    def __init__(self, path: str, lock: int) -> None:
        self.path = path
        self.lock = lock

    @property
    def generation(self) -> int:
        return int(self.path.rpartition(".")[2])

    def close(self) -> None:
        os.close(self.lock)


def home() -> str:
    return chosen_home or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")


def directory() -> str:
    path = os.path.realpath(os.path.join(home(), "scaler", "environments"))
    try:
        os.makedirs(path, 0o700, exist_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"cannot create {path}; start the manager with a writable XDG_CACHE_HOME") from None
    return path


def newest(key: str, least: int = 0) -> Held | None:
    """The latest whole generation of a key, if it is `least` or later."""
    root = directory()
    generations = [int(name.partition(".")[2]) for name in _names(root) if name.startswith(f"{key}.")]
    for generation in sorted(generations, reverse=True):
        path = f"{root}/{key}.{generation}"
        if generation >= least and os.path.exists(f"{path}/{_MARKER}") and (held := _use(path)):
            return held
    return None


def obtain(key: str, generation: int, build: Callable[[Held], None]) -> Held:
    """Builds the entry, unless another process has or is about to. A build that fails leaves nothing."""
    path, limit = f"{directory()}/{key}.{generation}", _limit_bytes()
    while (held := _use(path)) is None:
        if (lock := _lock(path, fcntl.LOCK_EX | fcntl.LOCK_NB)) is None:
            time.sleep(_POLL_SECONDS)
            continue
        with contextlib.ExitStack() as unlocking:
            unlocking.callback(os.close, lock)
            if not os.path.isdir(path):
                _fill(held := Held(path, lock), build)
                fcntl.flock(lock, fcntl.LOCK_SH)
                _sweep(limit)
                unlocking.pop_all()
                break
            if not os.path.exists(f"{path}/{_MARKER}"):
                _remove(path)  # Its builder was killed.
    return held


def scratch() -> Held:
    """An empty directory, which goes when this process ends in any way. Call it before making private mounts.

    The process that removes it stays among the host's mounts, so it can never follow one of ours to other files.
    """
    path = f"{directory()}/scratch-{os.urandom(8).hex()}.0"
    while (lock := _lock(path, fcntl.LOCK_EX)) is None:
        pass
    os.mkdir(path)
    # The other end stays open for as long as this process lives.
    ending, _ = os.pipe()
    script = f"exec 3<&0 >/dev/null 2>&1; cd /; (read _ <&3; {_REMOVAL}) &"
    _shell(script, path, (os.POSIX_SPAWN_DUP2, ending, 0))
    os.close(ending)
    return Held(path, lock)


def _fill(held: Held, build: Callable[[Held], None]) -> None:
    try:
        os.mkdir(held.path)
        build(held)
        size = _size(held.path, set())
        with open(f"{held.path}/{_MARKER}", "w") as marker:
            marker.write(str(size))
    except BaseException:
        _remove(held.path)
        raise


def _use(path: str) -> Held | None:
    if (lock := _lock(path, fcntl.LOCK_SH)) is None:
        return None
    try:
        os.utime(f"{path}/{_MARKER}")
    except FileNotFoundError:
        os.close(lock)
        return None
    return Held(path, lock)


def _lock(path: str, operation: int) -> int | None:
    """None if it is taken, or if its file was removed in the meantime."""
    lock = os.open(f"{path}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    with contextlib.suppress(BlockingIOError, FileNotFoundError):
        fcntl.flock(lock, operation)
        if os.path.samestat(os.fstat(lock), os.stat(f"{path}.lock")):
            return lock
    os.close(lock)
    return None


def _names(root: str) -> list[str]:
    names = (name.removesuffix(".lock") for name in os.listdir(root) if name.endswith(".lock"))
    return [name for name in names if name.partition(".")[2].isdigit()]


def _sweep(limit: float) -> None:
    """Of the entries that nobody holds, removes the unfinished, the superseded, and the oldest past the limit."""
    root = directory()
    whole: dict[str, tuple[float, int]] = {}
    latest: dict[str, str] = {}
    for name in sorted(_names(root), key=lambda name: int(name.partition(".")[2])):
        path = f"{root}/{name}"
        try:
            with open(f"{path}/{_MARKER}") as marker:
                whole[path] = os.fstat(marker.fileno()).st_mtime, int(marker.read())
        except (OSError, ValueError):
            _evict(path, only_unfinished=True)
            continue
        key = name.partition(".")[0]
        earlier, latest[key] = latest.get(key), path
        if earlier is not None and _evict(earlier):
            del whole[earlier]
    if sum(size for _, size in whole.values()) > limit:
        # Entries share files. Each is charged to the newest that has it, and so is freed when that one goes.
        counted: set[int] = set()
        sizes = [(path, _size(path, counted)) for path in sorted(whole, key=whole.__getitem__, reverse=True)]
        total = sum(size for _, size in sizes)
        for path, size in reversed(sizes):
            if total > limit and _evict(path):
                total -= size


def _size(path: str, counted: set[int]) -> int:
    total = 0
    for parent, _, files in os.walk(path):
        for name in files:
            with contextlib.suppress(OSError):
                status = os.lstat(f"{parent}/{name}")
                total += 0 if status.st_ino in counted else status.st_size
                counted.add(status.st_ino)
    return total


def _evict(path: str, only_unfinished: bool = False) -> bool:
    if (lock := _lock(path, fcntl.LOCK_EX | fcntl.LOCK_NB)) is None:
        return False
    with open(lock), contextlib.suppress(OSError):
        if not (only_unfinished and os.path.exists(f"{path}/{_MARKER}")):
            _remove(path)
    return True


def _remove(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(f"{path}/{_MARKER}")
    _shell(_REMOVAL, path)
    if os.path.exists(path):
        raise OSError(f"cannot remove {path} from the cache; remove it by hand")


def _shell(script: str, path: str, *actions: tuple[int, int, int]) -> None:
    variables = {"PATH": os.environ.get("PATH", os.defpath)}
    os.waitpid(_syscalls.spawn_detached("/bin/sh", ["sh", "-c", script, "sh", path], variables, actions), 0)


def _limit_bytes() -> float:
    text = os.environ.get(_LIMIT_VARIABLE) or str(_DEFAULT_GIB)
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 2**30
    raise InvalidError(f"the manager's {_LIMIT_VARIABLE} must be a number of GiB, such as 20, not {text!r}")
