"""The process that forks, kills and reaps a manager's workers: `crates/worker-manager/src/template.rs`.

It has imported the runtime and nothing of any user's, so a new worker costs one fork. It makes no garbage worth
collecting, and so starts with the collector off.
"""

from __future__ import annotations

import _socket  # `socket` would add milliseconds to every cluster's start.
import contextlib
import gc
import importlib
import io
import os
import select
import signal
import sys
from typing import NoReturn

from scaler import _native
from scaler._serialization import RUNTIME

# After this much quiet, it imports what later workers can then share.
_WARMING_SECONDS = 0.05
_FOR_WORKERS = ("scaler._worker.runtime", "scaler._serialization.baselines")
# Only where workers come and go, as containers do, is it worth importing these too.
_FOR_CONTAINERS = ("cloudpickle", "scaler._apps.container", "scaler._environment.activation", "scaler._sandbox.keeper")


def main() -> None:
    pairs = [argument.partition("=")[::2] for argument in sys.argv[1:]]
    path = [value for key, value in pairs if key == "path"]
    path += sys.path
    with contextlib.suppress(OSError):  # It has been deleted.
        path.append(os.getcwd())
    sys.path[:] = dict.fromkeys(path)
    del sys.argv[1:]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, errors="backslashreplace")
    control = _socket.socket(fileno=os.dup(0))
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    _Template(control, dict(pairs)).serve()


class _Template:
    def __init__(self, control: _socket.socket, settings: dict[str, str]) -> None:
        self._control = control
        self._settings = settings
        self._numbers: dict[int, str] = {}
        # It is made only if a worker needs it.
        self._scratch = os.path.join(
            os.path.abspath(os.environ.get("TMPDIR") or "/tmp"), f"scaler-{os.urandom(8).hex()}"
        )
        self._signals, self._signalled = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)

    def serve(self) -> NoReturn:
        signal.set_wakeup_fd(self._signalled, warn_on_full_buffer=False)
        # Only the manager ends this process, so that a signal to a whole service lets the manager drain.
        for number in (signal.SIGCHLD, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        try:
            self._tell(f"hello {_native.VERSION} {RUNTIME}")
            # The rest of the cluster, and its first client, get on with their own start meanwhile.
            _import(_FOR_WORKERS)
            patience: float | None = _WARMING_SECONDS
            has_reaped = False
            while True:
                readable, _, _ = select.select([self._control.fileno(), self._signals], [], [], patience)
                if not readable:
                    patience = None
                    sys.modules["scaler._worker.runtime"].warm_up()
                    _import(_FOR_CONTAINERS if has_reaped else ())
                elif self._signals in readable:
                    os.read(self._signals, 4096)
                    self._reap()
                    patience, has_reaped = patience if has_reaped else _WARMING_SECONDS, True
                elif not self._obey():
                    break
        except ConnectionError:
            pass
        finally:
            _kill_trees(list(self._numbers))
            for pid in self._numbers:
                os.waitpid(pid, 0)
            _remove(self._scratch)
        os._exit(0)

    def _tell(self, text: str) -> None:
        self._control.send(text.encode())

    def _obey(self) -> bool:
        packet, ancillary, _, _ = self._control.recvmsg(4096, _socket.CMSG_LEN(2 * 4))
        descriptors = [descriptor for *_, data in ancillary for descriptor in memoryview(data).cast("i")]
        verb, number, devices = (*packet.decode().split(" "), "", "")[:3]
        if verb == "kill":
            _kill_trees([pid for pid, known in self._numbers.items() if known == number])
        elif verb == "spawn":
            self._spawn(number, devices, descriptors)
        return bool(packet)

    def _spawn(self, number: str, devices: str, descriptors: list[int]) -> None:
        try:
            pid = os.fork()
        except OSError as error:
            self._tell(f"ended {number} could not be forked: {error}")
        else:
            if pid == 0:
                self._become_worker(devices, descriptors)
            with contextlib.suppress(OSError):
                os.setpgid(pid, pid)
            self._numbers[pid] = number
            self._tell(f"started {number} {pid}")
        for descriptor in descriptors:
            os.close(descriptor)

    def _become_worker(self, devices: str, descriptors: list[int]) -> NoReturn:
        from scaler._outcomes import print_exception
        from scaler._worker import packages, runtime

        status = 1
        try:
            gc.enable()
            _native.die_with_parent()
            os.setpgid(0, 0)
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._control.close()
            os.close(self._signals)
            os.close(self._signalled)
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
            packages.scratch = f"{self._scratch}/{os.getpid()}"
            runtime.work(_native.Worker(*descriptors), devices, self._settings)
            status = 0
        except BrokenPipeError:
            pass  # The manager has gone.
        except BaseException:
            print_exception()
        finally:
            os._exit(status)

    def _reap(self) -> None:
        # Until it is reaped, a worker's id cannot pass to another process, so its group can be killed safely.
        while self._numbers and (ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)):
            with contextlib.suppress(OSError):
                os.killpg(ended.si_pid, signal.SIGKILL)
            code = os.waitstatus_to_exitcode(os.waitpid(ended.si_pid, 0)[1])
            if ended.si_pid in self._numbers:
                self._tell(f"ended {self._numbers.pop(ended.si_pid)} {_describe_exit(code)}")
                _remove(f"{self._scratch}/{ended.si_pid}")


def _import(names: tuple[str, ...]) -> None:
    for name in names:
        importlib.import_module(name)
    # Otherwise a worker's first collection would copy every page that it shares with this process.
    gc.freeze()


def _remove(directory: str) -> None:
    if os.path.exists(directory):
        import shutil

        shutil.rmtree(directory, ignore_errors=True)


def _describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    name = next((known.name for known in signal.Signals if known == -code), "unnamed")
    return f"was killed by signal {-code} ({name})"


def _kill_trees(workers: list[int]) -> None:
    """Kills the workers, their groups, and those of their descendants that have left for groups of their own."""
    children = _children() if workers else {}
    doomed = list(workers)
    for pid in doomed:
        doomed += children.get(pid, ())
    for pid in (*(-worker for worker in workers), *doomed):
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def _children() -> dict[int, list[int]]:
    children: dict[int, list[int]] = {}
    # A /proc that belongs to another PID namespace names other processes.
    if os.readlink("/proc/self") == str(os.getpid()):
        for name in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
                children.setdefault(int(file.read().rpartition(b")")[2].split()[1]), []).append(int(name))
    return children
