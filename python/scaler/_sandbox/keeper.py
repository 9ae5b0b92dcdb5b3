"""The container that owns a sandbox. Each of the client's requests is a call of `handle`."""

from __future__ import annotations

import contextlib
import os
import resource
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

from scaler._environment.errors import SandboxTerminatedError
from scaler._environment.setting import Setting
from scaler._sandbox import MAIN, PIPE
from scaler._sandbox.channels import Buffers, Channel
from scaler._sandbox.jail import Jail

_WATCH_SECONDS = 0.1
_OPEN_THINGS = 1000
_OPENING = {"r": 0, "w": os.O_CREAT | os.O_TRUNC, "x": os.O_CREAT | os.O_EXCL, "a": os.O_CREAT | os.O_APPEND}

_current: Keeper | None = None


def handle(verb: str, *arguments: object) -> Any:
    # A container that has been started in place of a lost one must not pass for it.
    if _current is None or not (_current.has_begun or verb == "begin"):
        return ("lost", {})
    return _current.handle(verb, arguments)


class Keeper:
    def __init__(self, setting: Setting, options: Mapping[str, Any]) -> None:
        self._setting = setting
        self._options = options
        self._exits = contextlib.ExitStack()
        self._buffers = Buffers()
        self._channels: dict[int, Channel] = {}
        self._files: dict[int, int] = {}
        self._ending = threading.Lock()
        self._ended = threading.Event()
        self._cause = ""
        self.has_begun = False

    def __enter__(self) -> Self:
        global _current
        options = self._options
        self._setting.workdir = options["workdir"] or self._setting.workdir
        self._jail = Jail(self._setting, options["network"], options["memory_bytes"], options["processes"])
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        self._exits.enter_context(self._setting.committing())
        _current = self
        return self

    def __exit__(self, *_: object) -> None:
        self._end("terminated")

    def handle(self, verb: str, arguments: tuple[object, ...]) -> tuple[str, Any]:
        """Once the sandbox has ended, each answer is the cause, and all that was unread."""
        if not self._cause:
            try:
                answer = getattr(self, f"on_{verb}")(*arguments)
                if not self._cause or verb in ("begin", "read", "write"):
                    return "", answer
            except SandboxTerminatedError:
                self._end("terminated")
        self._ended.wait()
        return self._cause, {number: channel.remains() for number, channel in list(self._channels.items())}

    def on_begin(self, command: Sequence[str]) -> None:
        self._jail.await_agent()
        self.has_begun = True
        if command:
            self.on_exec(MAIN, command, {}, None, None, (PIPE, PIPE), ())
        threading.Thread(target=self._watch, daemon=True).start()

    def on_exec(
        self,
        number: int,
        command: Sequence[str],
        variables: Mapping[str, str],
        workdir: str | None,
        timeout: float | None,
        outputs: tuple[int, int],
        released: Collection[int],
    ) -> None:
        self._make_room(released)
        on_exit = (lambda: self._end("exited")) if number == MAIN else None
        self._channels[number] = channel = Channel(self._buffers)
        with channel.pipes(outputs) as streams:
            channel.follow(self._jail.start(command, variables, workdir, streams), timeout, on_exit)

    def on_connect(self, number: int, port: int, released: Collection[int]) -> None:
        self._make_room(released)
        connection = self._jail.connect(port)
        self._channels[number] = Channel(self._buffers).connected(connection)

    def on_read(self, number: int, stream: int, patience: float) -> tuple[bytes, bool]:
        return self._channels[number].outputs[stream].read(patience)

    def on_write(self, number: int, data: bytes, patience: float) -> int:
        return self._channels[number].write(data, patience)

    def on_end_input(self, number: int) -> None:
        self._channels[number].end_input()

    def on_wait(self, number: int | None, patience: float) -> int | None:
        """With no number, for the sandbox itself."""
        if number is None:
            self._ended.wait(patience)
            return None
        return self._channels[number].wait(patience)

    def on_kill(self, number: int) -> None:
        self._channels[number].kill()

    def on_release(self, released: Collection[int]) -> None:
        for number in released:
            if (channel := self._channels.pop(number, None)) is not None:
                channel.release()

    def on_open(self, number: int, path: str, letter: str, updates: bool, released: Collection[int]) -> None:
        self._make_room(released)
        access = os.O_RDWR if updates else os.O_RDONLY if letter == "r" else os.O_WRONLY
        self._files[number] = self._jail.open(path, access | _OPENING[letter])
        os.lseek(self._files[number], 0, os.SEEK_END if letter == "a" else os.SEEK_SET)

    def on_file(self, number: int, operation: str, *arguments: Any) -> object:
        """`operation` is a function of `os`."""
        return getattr(os, operation)(
            self._files.pop(number) if operation == "close" else self._files[number], *arguments
        )

    def on_probe(self, port: int | None, command: Sequence[str], interval: float, patience: float) -> bool:
        deadline = time.monotonic() + patience
        while not self._is_ready(port, command, patience):
            if self._ended.wait(interval) or time.monotonic() >= deadline:
                return False
        return True

    def on_reload(self) -> None:
        for copy in self._setting.copies:
            copy.reload()

    def on_terminate(self) -> None:
        self._end("terminated")

    def _is_ready(self, port: int | None, command: Sequence[str], patience: float) -> bool:
        with contextlib.suppress(ConnectionRefusedError, TimeoutError), open(os.devnull, "r+b") as nothing:
            if port is not None:
                self._jail.connect(port).close()
                return True
            with self._jail.start(command, {}, None, [nothing.fileno()] * 3) as status:
                status.settimeout(max(patience, 1))
                return status.recv(8) == b"0"
        return False

    def _make_room(self, released: Collection[int]) -> None:
        self.on_release(released)
        if len(self._files) + sum(channel.is_open for channel in list(self._channels.values())) >= _OPEN_THINGS:
            raise OSError(f"a sandbox may have {_OPEN_THINGS} commands, connections and files open; close some")

    def _watch(self) -> None:
        deadline = time.monotonic() + self._options["timeout"]
        try:
            while not self._jail.has_ended(min(_WATCH_SECONDS, max(deadline - time.monotonic(), 0))):
                if time.monotonic() >= deadline:
                    self._end("timeout")
                elif self._jail.uses_more_than(self._options["memory_bytes"]):
                    self._end("memory")
        finally:
            self._end("terminated")

    def _end(self, cause: str) -> None:
        """The first cause stands. The volumes are committed before anyone is told."""
        with self._ending:
            if not self._cause:
                self._cause = cause
                self._jail.kill()
                self._exits.close()
                self._ended.set()
