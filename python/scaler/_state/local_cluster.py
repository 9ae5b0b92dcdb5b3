"""The cluster that one user's apps share when there is no `SCALER_ADDRESS`. It runs only while it is used."""

from __future__ import annotations

import contextlib
import json
import os
import random
import socket
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from scaler import _embedded, _native
from scaler._client import Client
from scaler._errors import ClientShutdownException, ConnectTimeoutError, SchedulerError
from scaler._worker.devices import count_nvidia_gpus

_RECORD_VERSION = 1
# The scheduler, its storage, its monitor, its web endpoints and their tunnel.
_PORTS = 5
_FIRST_PORT = 23450
_PROBE_SECONDS = 2
_STOP_SECONDS = 30
_LOG_BYTES = 16 << 20


def directory() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share").absolute() / "scaler"


def _working_directory(home: Path) -> Path:
    """Where tasks and containers run. It lies outside `home`, lest their relative paths meet the cluster's files."""
    return home.with_name("scaler-work")


@contextlib.contextmanager
def _locked(path: Path, wait: bool) -> Iterator[bool]:
    import fcntl

    # NFS gives an exclusive lock on a file only if that is open for writing.
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_WRONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            yield False
        else:
            yield True
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _turn() -> Iterator[Path]:
    """One process at a time starts or stops it."""
    if sys.platform != "linux":
        raise SchedulerError("a cluster runs only on Linux; start one there, and set SCALER_ADDRESS")
    home = directory()
    try:
        for path in (home, home / "state", _working_directory(home)):
            path.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise SchedulerError(f"cannot keep a local cluster in {home}: {error}; set XDG_DATA_HOME") from None
    with _locked(home, wait=True):
        yield home


def _is_locked(path: Path) -> bool:
    with _locked(path, wait=False) as is_free:
        return not is_free


def _refuse_if_running_elsewhere(home: Path) -> None:
    """Machines may share a home directory. `crates/state/src/lock.rs` keeps these files, and has the last word."""
    record = home / "state/state.owner"
    try:
        owner = json.loads(record.read_bytes())
        host, lock_is_shared = owner["host"], owner["lock_is_shared"]
        if host == socket.gethostname() or (lock_is_shared and not _is_locked(home / "state/state.lock")):
            return
    except (OSError, ValueError, LookupError, TypeError):
        return

    remedy = "run `scaler down` there, or set XDG_DATA_HOME to a directory on this machine's own disk"
    if not lock_is_shared:
        remedy += f"; if it has crashed there, remove {record}"
    raise SchedulerError(f"the local cluster in {home} is running on {host}; {remedy}")


def _record(home: Path) -> tuple[int, str]:
    """Its port and its interpreter, as they last were."""
    try:
        record = json.loads((home / "cluster.json").read_bytes())
        return int(record["port"]), str(record["python"])
    except (OSError, ValueError, LookupError, TypeError):
        return _FIRST_PORT, sys.executable


def _address(port: int) -> str:
    return f"tcp://127.0.0.1:{port}"


def _running(home: Path) -> Client | None:
    """One that was about to end, for want of use, is waited out. One on another machine is an error."""
    give_up = time.monotonic() + _STOP_SECONDS
    while _is_locked(home / "state"):
        try:
            with Client(_address(_record(home)[0]), timeout_seconds=_PROBE_SECONDS) as probe:
                return Client(probe.address)
        except (ConnectTimeoutError, ClientShutdownException) as error:
            if time.monotonic() > give_up:
                raise SchedulerError(f"the local cluster does not answer; see {home / 'cluster.log'}") from error
    _refuse_if_running_elsewhere(home)
    return None


def connect() -> Client:
    with _turn() as home:
        if (client := _running(home)) is None:
            return Client(_start(home))
        if os.path.dirname(python := _record(home)[1]) != os.path.dirname(sys.executable):
            text = f"the local cluster runs {python}, whose packages may differ; `scaler down` lets this one start it"
            warnings.warn(text, RuntimeWarning, stacklevel=1)
        return client


def stop() -> bool:
    """Returns whether it was running."""
    with _turn() as home:
        if (client := _running(home)) is None:
            return False
        client.shutdown()
        with _locked(home / "state", wait=True):
            return True


def _are_free(first: int) -> bool:
    try:
        for port in range(first, first + _PORTS):
            socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def _start(home: Path) -> str:
    # The same port each time keeps the URLs of web endpoints.
    port, log = _record(home)[0], home / "cluster.log"
    if log.exists() and log.stat().st_size > _LOG_BYTES:
        log.replace(log.with_suffix(".log.old"))
    while True:
        while not _are_free(port):
            port = random.SystemRandom().randrange(_FIRST_PORT, 32_000, 10)
        (home / "cluster.json").write_text(
            json.dumps({"version": _RECORD_VERSION, "port": port, "python": sys.executable})
        )
        sections: dict[str, dict[str, object]] = {
            "[scheduler]": {"bind_address": _address(port), "state_dir": str(home / "state")},
            "[[worker_manager]]": {
                "type": "baremetal_native",
                "mode": "dynamic",
                "python": sys.executable,
                "worker_manager_id": "local",
                "max_task_concurrency": _native.usable_cpus(),
                "resources": f"gpu={gpus}" if (gpus := count_nvidia_gpus()) else None,
            },
        }
        try:
            return _embedded.start_detached("the local cluster", sections, log, _working_directory(home))
        except SchedulerError:
            if _are_free(port):
                raise
