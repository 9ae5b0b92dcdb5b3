"""The child process that runs a cluster for this program: `crates/embedded`."""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import re
import socket
import subprocess
import sys
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from scaler import _connection, _native
from scaler._errors import SchedulerError
from scaler._serialization.surroundings import OwnCluster, current_directory, raw_variables

_COMMAND = "scaler_scheduler"
_STOP_SECONDS = 5


class Embedded:
    """It stops when it is told to, when it is collected, and when this process ends in any way."""

    def __init__(self, label: str, sections: Mapping[str, Mapping[str, object]], tls_ca: str | None) -> None:
        if sys.platform != "linux":
            raise SchedulerError("a cluster runs only on Linux; start one there, and give Client its address")
        variables = dict(raw_variables())
        ours, theirs = socket.socketpair()
        with theirs:
            # In a session of its own, it is spared the Ctrl-C that interrupts a wait in a notebook.
            self.process = subprocess.Popen(
                [_executable(), "--embedded"], stdin=theirs.fileno(), start_new_session=True
            )
        addresses: list[str] = []
        self.stop = weakref.finalize(self, _stop, os.getpid(), self.process, ours, addresses)
        try:
            reply = _ask(ours, label, sections)
        except BaseException:
            self.stop()
            raise
        self.address: str = reply["address"]
        self.monitor_address: str = reply["monitor_address"]
        addresses.append(self.address)
        _native.follow_audit_events()
        own = OwnCluster(reply["shortcut"], variables)
        _connection.known_clusters[self.address] = _connection.Access(
            reply["shortcut"], reply["token"], tls_ca, own=own
        )


def start_detached(
    label: str, sections: Mapping[str, Mapping[str, object]], log: os.PathLike[str], working_directory: os.PathLike[str]
) -> str:
    """Returns the address of a cluster that outlives this process, and ends when nothing uses it.

    Tasks and containers inherit `working_directory`, so it must hold nothing of the cluster's own.
    """
    ours, theirs = socket.socketpair()
    with ours, open(log, "ab") as output:
        with theirs:
            # The shell ends at once, so the cluster is no child of ours.
            command = ["/bin/sh", "-c", 'exec 3<&0; "$0" --embedded <&3 3<&- &', _executable()]
            streams: dict[str, Any] = {"stdin": theirs.fileno(), "stdout": output, "stderr": output}
            subprocess.run(command, cwd=working_directory, start_new_session=True, check=True, **streams)
        return _ask(ours, label, sections, detached=True)["address"]


def _ask(
    child: socket.socket, label: str, sections: Mapping[str, Mapping[str, object]], detached: bool = False
) -> dict[str, str]:
    lines = []
    for header, settings in sections.items():
        lines.append(header)
        for key, value in settings.items():
            if value is not None:
                lines.append(f"{key} = {json.dumps(value, ensure_ascii=False, default=_plain)}")
    entries = [] if detached else [entry for entry in sys.path if isinstance(entry, str)]
    path = [os.path.abspath(entry) for entry in entries if os.path.isabs(entry) or current_directory()]
    request = {"label": label, "stack": "\n".join(lines), "python_path": path, "detached": detached}
    child.sendall(json.dumps(request).encode() + b"\n")
    # Nearly every program is about to need these, and they load while the cluster starts.
    for name in ("scaler._future", "scaler._serialization.calls", "scaler._serialization.sending"):
        importlib.import_module(name)

    with child.makefile("rb") as replies:
        reply: dict[str, str] = json.loads(replies.readline() or '{"error": "the cluster ended as it was starting"}')
    if "error" in reply:
        raise (ValueError if reply.get("is_configuration") else SchedulerError)(
            re.sub(r", line \d+:", ":", reply["error"], count=1)
        )
    return reply


def _plain(value: object) -> object:
    return value.__index__() if hasattr(value, "__index__") else str(value)


def _stop(owner: int, process: subprocess.Popen[bytes], child: socket.socket, addresses: list[str]) -> None:
    if os.getpid() != owner:
        return
    for address in addresses:
        _connection.known_clusters.pop(address, None)
    with child, contextlib.suppress(OSError):
        child.shutdown(socket.SHUT_RDWR)
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _executable() -> str:
    for path in _candidates():
        if os.access(path, os.X_OK):
            return path
    raise SchedulerError(f"cannot find {_COMMAND}, which is installed with this package; reinstall scaler-rs")


def _candidates() -> Iterator[str]:
    """Where an installer puts commands, given where it put this package; then, for a checkout, beside Python."""
    packages = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    if os.path.basename(packages) in ("site-packages", "dist-packages"):
        yield os.path.normpath(os.path.join(packages, "../../../bin", _COMMAND))
    yield os.path.join(packages, "bin", _COMMAND)
    for directory in (os.path.dirname(sys.executable), *os.get_exec_path()):
        yield os.path.join(directory, _COMMAND)
