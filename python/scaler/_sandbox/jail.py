"""One bubblewrap process, seen from outside: commands, files and connections in it, and its memory."""

from __future__ import annotations

import contextlib
import errno
import marshal
import os
import re
import select
import signal
import socket
import stat
from collections.abc import Mapping, Sequence

from scaler import _syscalls
from scaler._environment import mounts, recipe
from scaler._environment.errors import IsolationError, SandboxTerminatedError
from scaler._environment.setting import Setting
from scaler._sandbox import layout

_ANSWER_SECONDS = 60
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")


class Jail:
    """Make it while the process has one thread, and on a thread that lasts: it ends with that."""

    def __init__(self, setting: Setting, network: bool, memory_bytes: int, processes: int) -> None:
        program = _bubblewrap()
        user = layout.own_user()
        binds = setting.isolate(user)
        root = setting.writable_root(user)
        layout.furnish(root, user)
        self._workdir = setting.workdir or recipe.HOME
        layout.make_workdir(root, self._workdir, user)
        path = _PATH if setting.layer else f"{os.path.dirname(recipe.interpreter())}:{_PATH}"
        self._variables = {"PATH": path, "HOME": recipe.HOME, "LANG": "C.UTF-8", "PYTHONUNBUFFERED": "1"}
        self._variables |= setting.variables
        if setting.layer is not None:
            self._variables = recipe.activated(setting.layer, {}, self._variables)
        with open(os.path.join(os.path.dirname(__file__), "agent.py")) as file:
            agent = [recipe.interpreter(), "-ISX", "utf8", "-c", file.read()]
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        (self._told, telling), self._complaints = os.pipe(), _syscalls.memfd_create("complaints")
        command = [program, "--info-fd", str(telling), *layout.arguments(root, setting.layer, binds, user, network)]
        # The agent and bubblewrap itself count as processes.
        limits = (theirs.fileno(), user or 0, processes + 1, memory_bytes, self._workdir)
        actions = [
            *((os.POSIX_SPAWN_DUP2, self._complaints, number) for number in (0, 1, 2)),
            *((os.POSIX_SPAWN_DUP2, kept, kept) for kept in (telling, theirs.fileno())),
        ]
        with theirs, open(telling, "wb"):
            self._outer = os.posix_spawn(program, [*command, *agent, *map(str, limits)], {}, file_actions=actions)
        self._first: int | None = None

    def await_agent(self) -> None:
        """Call it before all else but `kill`. Until then, the jail starts while the container does."""
        with open(self._told, "rb", 0) as information, open(self._complaints, "rb") as complaints:
            descriptors = socket.recv_fds(self._control, 16, 3)[1]
            if len(descriptors) != 3:
                os.waitpid(self._outer, 0)
                text = os.pread(complaints.fileno(), 2000, 0).decode(errors="replace").strip()
                raise IsolationError(f"bubblewrap failed on {os.uname().nodename}: {text}\nFor it, {mounts.REMEDY}")
            self._first = _syscalls.pidfd_open(int(re.findall(rb'"child-pid": *(\d+)', information.read(4096))[0]))
        self._proc, *self._in_memory = descriptors

    def start(
        self, command: Sequence[str], variables: Mapping[str, str], workdir: str | None, streams: Sequence[int]
    ) -> socket.socket:
        """The command's status arrives on the socket. Shutting that for writing kills the command and its group."""
        return self._ask(("exec", list(command), self._variables | dict(variables), workdir or "."), streams)[0]

    def open(self, path: str, flags: int) -> int:
        """A regular file, with the sandbox's own rights and its own view of links."""
        try:
            descriptor = self._descriptor(("open", path, flags))
        except OSError as error:
            raise OSError(error.errno, error.strerror, path) from None
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode) or status.st_dev == os.fstat(self._proc).st_dev:
            os.close(descriptor)
            raise OSError(errno.EISDIR if stat.S_ISDIR(status.st_mode) else errno.EINVAL, "Not a regular file", path)
        return descriptor

    def connect(self, port: int) -> socket.socket:
        """To a port on the sandbox's loopback interface."""
        for family, host in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
            with contextlib.suppress(OSError), contextlib.ExitStack() as closing:
                connection = closing.enter_context(socket.socket(fileno=self._descriptor(("socket", int(family)))))
                if connection.family == family:
                    connection.settimeout(_ANSWER_SECONDS)
                    connection.connect((host, port))
                    connection.settimeout(None)
                    closing.pop_all()
                    return connection
        raise ConnectionRefusedError(errno.ECONNREFUSED, f"nothing in the sandbox listens on port {port}")

    def has_ended(self, patience: float | None) -> bool:
        if self._first is None:
            return True
        poller = select.poll()
        poller.register(self._first, select.POLLIN)
        return bool(poller.poll(None if patience is None else patience * 1000))

    def kill(self) -> None:
        """Returns when every command in it has ended. One that has run none ends with this process."""
        if self._first is not None:
            with contextlib.suppress(ProcessLookupError):
                _syscalls.pidfd_send_signal(self._first, signal.SIGKILL)
        self.has_ended(None)

    def uses_more_than(self, limit_bytes: int) -> bool:
        """Counts its processes and its files in memory."""
        sizes = (os.fstatvfs(directory) for directory in self._in_memory)
        room = limit_bytes - sum((size.f_blocks - size.f_bfree) * size.f_frsize for size in sizes)
        pids = [name for name in os.listdir(self._proc) if name.isdigit()]
        resident = {pid: int((self._read(f"{pid}/statm").split() or [b"0"] * 2)[1]) * _PAGE_BYTES for pid in pids}
        if sum(resident.values()) <= room:
            return False
        # That counted shared pages for each sharer. This is exact, and slow.
        for pid in pids:
            if shares := re.findall(rb"Pss_(?:Anon|Shmem): *(\d+)", self._read(f"{pid}/smaps_rollup")):
                resident[pid] = sum(map(int, shares)) << 10
        return sum(resident.values()) > room

    def _read(self, path: str) -> bytes:
        with contextlib.suppress(OSError), open(os.open(path, os.O_RDONLY, dir_fd=self._proc), "rb") as file:
            return file.read()
        return b""

    def _descriptor(self, request: tuple[object, ...]) -> int:
        channel, descriptors = self._ask(request, ())
        channel.close()
        if not descriptors:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        return descriptors[0]

    def _ask(self, request: tuple[object, ...], streams: Sequence[int]) -> tuple[socket.socket, list[int]]:
        channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        answer, descriptors = b"", list[int]()
        with contextlib.suppress(ConnectionError, TimeoutError):
            with theirs, open(_syscalls.memfd_create("request"), "wb", 0) as file:
                file.write(marshal.dumps(request))  # type: ignore[arg-type]
                socket.send_fds(self._control, [b"?"], [file.fileno(), theirs.fileno(), *streams])
            channel.settimeout(_ANSWER_SECONDS)
            answer, descriptors, _, _ = socket.recv_fds(channel, 8, 1)
        if answer == b"0":
            return channel, descriptors
        channel.close()
        for descriptor in descriptors:
            os.close(descriptor)
        if not answer.isdigit():
            raise SandboxTerminatedError("the sandbox has ended")
        raise OSError(int(answer), os.strerror(int(answer)))


def _bubblewrap() -> str:
    for directory in os.get_exec_path():
        if os.access(f"{directory}/bwrap", os.X_OK):
            return f"{directory}/bwrap"
    raise IsolationError(
        f"sandboxes need bubblewrap, which {os.uname().nodename} lacks; run `apt-get install bubblewrap`"
    )
