"""A place to run commands that are not trusted."""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal, NamedTuple, Self

from scaler._environment.declaration import Environment, Volumes, remote_path
from scaler._environment.errors import SandboxTimeoutError
from scaler._environment.variables import checked_variables
from scaler._errors import InvalidError
from scaler._options import instance, seconds, whole_number
from scaler._sandbox import DEVNULL, KILLED, MAIN, PIPE, STDOUT
from scaler._sandbox.link import ENDED, PATIENCE_SECONDS, Link
from scaler._sandbox.process import Claim, ContainerProcess, StreamReader, StreamWriter
from scaler._state.operations import blocking, in_thread, of_class

if TYPE_CHECKING:
    from scaler._apps.app import App
    from scaler._client import Client
    from scaler._environment import Image, Secret
    from scaler._sandbox.tunnel import Tunnel

_LONGEST_SECONDS = 24 * 3600


class Probe(NamedTuple):
    """How to tell that a sandbox is ready."""

    port: int | None
    command: tuple[str, ...]
    interval_ms: int

    @classmethod
    def with_tcp(cls, port: int, *, interval_ms: int = 100) -> Self:
        """Something in it accepts connections on the port."""
        return cls(whole_number("port", port, 1, 65535), (), whole_number("interval_ms", interval_ms, 1, 60_000))

    @classmethod
    def with_exec(cls, *argv: str, interval_ms: int = 100) -> Self:
        """The command ends with the status 0."""
        return cls(None, _command(argv), whole_number("interval_ms", interval_ms, 1, 60_000))


class Sandbox:
    """Processes on a worker's machine that see the system read-only, and nothing of its users, cluster or network.

    It ends with `terminate`, its `timeout`, its own command, or the client that made it.

    >>> with Sandbox.create(client=client) as sandbox:
    ...     sandbox.exec("python3", "-c", "print(6 * 7)").stdout.read()
    '42\\n'
    """

    _link: Link
    _main: ContainerProcess[str] | None
    _ports: list[int]
    _probe: Probe | None
    _tunnels: dict[int, Tunnel]

    def __init__(self) -> None:
        raise TypeError("make a sandbox with Sandbox.create()")

    @of_class
    @blocking
    def create(
        cls: Any,
        /,
        *args: str,
        app: App | None = None,
        image: Image | None = None,
        env: Mapping[str, str | None] | None = None,
        secrets: Collection[Secret] | None = None,
        volumes: Volumes | None = None,
        timeout: float = 300,
        workdir: str | None = None,
        cpu: float | None = None,
        memory: int | tuple[int, int] = 2048,
        max_processes: int = 256,
        block_network: bool = True,
        encrypted_ports: Sequence[int] = (),
        unencrypted_ports: Sequence[int] = (),
        readiness_probe: Probe | None = None,
        capabilities: Mapping[str, int] | None = None,
        client: Client | None = None,
        **unsupported: object,
    ) -> Sandbox:
        """Returns once it runs. With `args`, it runs that command and ends with it.

        `memory` is a limit in MiB, and threads count among `max_processes`. The ports are those that `tunnels` reaches.
        """
        _refuse("Sandbox.create", unsupported)
        if seconds("timeout", timeout) > _LONGEST_SECONDS:
            raise InvalidError(f"a sandbox's timeout may be up to {_LONGEST_SECONDS} seconds, not {timeout}")
        limit = memory[-1] if isinstance(memory, tuple) and len(memory) == 2 else memory
        options = {
            "timeout": float(timeout),
            "workdir": workdir if workdir is None else remote_path("workdir", workdir),
            "memory_bytes": whole_number("memory, in MiB,", limit, 32, 1 << 24) << 20,
            "processes": whole_number("max_processes", max_processes, 1, 1 << 20),
            "network": not block_network,
        }
        command = _command(args) if args else ()
        sandbox: Sandbox = object.__new__(cls)
        sandbox._ports = [whole_number("a port", port, 1, 65535) for port in (*encrypted_ports, *unencrypted_ports)]
        sandbox._probe, sandbox._tunnels = instance("readiness_probe", readiness_probe, Probe), {}
        sandbox._link = link = Link(
            Environment.of(image, secrets, volumes, env), options, capabilities, cpu, app, client
        )
        link.begin(command)
        sandbox._main = ContainerProcess(Claim(link, MAIN), "", (True, True)) if command else None
        return sandbox

    @blocking
    def exec(
        self,
        /,
        *args: str,
        stdout: int = PIPE,
        stderr: int = PIPE,
        timeout: float | None = None,
        workdir: str | None = None,
        env: Mapping[str, str | None] | None = None,
        secrets: Collection[Secret] | None = None,
        text: bool = True,
        bufsize: Literal[-1, 1] = -1,
        **unsupported: object,
    ) -> ContainerProcess[Any]:
        """Starts a command, with no shell. It is killed after `timeout` seconds. One that is missing exits with 127.

        `stdout` and `stderr` may be `subprocess.DEVNULL`, and `stderr` may be `subprocess.STDOUT`.
        """
        _refuse("Sandbox.exec", unsupported)
        if stdout not in (PIPE, DEVNULL) or stderr not in (PIPE, DEVNULL, STDOUT):
            raise InvalidError("stdout may be subprocess.PIPE or DEVNULL, and stderr may also be subprocess.STDOUT")
        link, command = self._link, _command(args)
        variables = link.variables(Environment.of(secrets=secrets)) | checked_variables("env", env or {})
        directory = workdir if workdir is None else remote_path("workdir", workdir)
        limit = timeout if timeout is None else min(seconds("timeout", timeout), _LONGEST_SECONDS)
        claim = Claim(link, link.new_number())
        link.insist("exec", claim.number, command, variables, directory, limit, (stdout, stderr), link.take_released())
        piped = (stdout == PIPE, stderr == PIPE)
        return ContainerProcess(claim, "", piped) if text else ContainerProcess(claim, b"", piped)

    @blocking
    def open(self, path: str | os.PathLike[str], mode: str = "r", encoding: str | None = None) -> IO[Any]:
        """A file in the sandbox, as the built-in `open` gives. Text is UTF-8 by default."""
        from scaler._sandbox.files import open_file

        return open_file(self._link, _command([path])[0], mode, encoding)

    @blocking
    def tunnels(self) -> dict[int, Tunnel]:
        """For each port that was named at creation, an address on this machine that leads to it."""
        from scaler._sandbox.tunnel import Tunnel

        self._link.insist("wait", None, 0)
        for port in self._ports:
            self._tunnels[port] = self._tunnels.get(port) or Tunnel(self._link, port)
        return dict(self._tunnels)

    @blocking
    def wait_until_ready(self, timeout: float = 300) -> None:
        """Returns when the readiness probe passes. Raises `TimeoutError` if it has not within `timeout` seconds."""
        if self._probe is None:
            raise InvalidError("this sandbox has no readiness_probe; give it one, such as Probe.with_tcp(8080)")
        port, command, interval_ms = self._probe
        deadline = time.monotonic() + seconds("timeout", timeout)
        while (left := deadline - time.monotonic()) > 0:
            patience = min(left, PATIENCE_SECONDS)
            if self._link.running(self._link.wait("probe", port, command, interval_ms / 1000, patience=patience)):
                return
        raise TimeoutError(f"the sandbox's readiness probe has not passed in {timeout:g} s")

    @blocking
    def wait(self, raise_on_termination: bool = True) -> None:
        """Returns when its command ends. If it was cut short, raises `SandboxTimeoutError` or its base class."""
        while self._link.wait("wait", None) is not ENDED:
            pass
        error = self._link.error()
        if isinstance(error, SandboxTimeoutError) or (raise_on_termination and self._link.cause != "exited"):
            raise error

    @blocking
    def poll(self) -> int | None:
        """`returncode`, having asked whether it has ended."""
        self._link.ask("wait", None, 0)
        return self.returncode

    @property
    def returncode(self) -> int | None:
        """Once it is known to have ended: its command's status, 124 after its timeout, and otherwise 137."""
        if self._link.cause == "exited":
            return self._link.remains(MAIN)[0]
        return {"": None, "timeout": 124}.get(self._link.cause, KILLED)

    @blocking
    def terminate(self) -> None:
        """Kills all that runs in it, and commits its volumes. What its commands printed can still be read."""
        self._link.terminate()

    @blocking
    def reload_volumes(self) -> None:
        """Commits its changes to its volumes, and brings in those of others."""
        self._link.insist("reload")

    @property
    def stdin(self) -> StreamWriter:
        return self._own_command().stdin

    @property
    def stdout(self) -> StreamReader[str]:
        return self._own_command().stdout

    @property
    def stderr(self) -> StreamReader[str]:
        return self._own_command().stderr

    def _own_command(self) -> ContainerProcess[str]:
        if self._main is None:
            raise InvalidError("this sandbox was made with no command; use the streams of what `exec` returns")
        return self._main

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._link.terminate()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await in_thread(self._link.terminate)

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a sandbox belongs to the program that made it; make one where it is needed")

    def __repr__(self) -> str:
        return f"<Sandbox {self._link.cause or 'running'}>"


def _command(args: Sequence[object]) -> tuple[str, ...]:
    words = tuple(os.fspath(word) if isinstance(word, os.PathLike) else word for word in args)
    if not words or not words[0] or not all(isinstance(word, str) and "\0" not in word for word in words):
        raise TypeError(f'give a command as separate strings, such as "ls", "-l", not as {args!r}')
    return tuple(map(str, words))


def _refuse(method: str, options: Mapping[str, object]) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InvalidError(f"{method} does not support {name}={value!r}; leave it out")
