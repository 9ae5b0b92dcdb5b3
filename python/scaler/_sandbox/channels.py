"""The keeper's ends of a sandbox's commands and connections."""

from __future__ import annotations

import contextlib
import os
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Self

from scaler._sandbox import KILLED, PIPE, STDOUT, Remains

# What all streams may hold unread, besides a little of their own. Past it, whatever writes to them waits.
_SHARED_BYTES = 64 << 20
_OWN_BYTES = 64 << 10
_READ_BYTES = 4 << 20


class Buffers:
    """What the outputs of one sandbox share."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.unread = 0
        self.is_unlimited = False


class Output:
    """Drains a descriptor, so that a command can end before its output is read."""

    def __init__(self, descriptor: int, buffers: Buffers) -> None:
        self._buffers = buffers
        self._data = bytearray()
        self._taken = 0
        self._is_wanted = True
        self._has_ended = False
        threading.Thread(target=self._drain, args=(descriptor,), daemon=True).start()

    def read(self, patience: float) -> tuple[bytes, bool]:
        """What there is, and whether that is the last."""
        with self._buffers.changed:
            self._buffers.changed.wait_for(lambda: self._data or self._has_ended, patience)
            return self._take(_READ_BYTES), self._has_ended and not self._data

    def rest(self) -> tuple[int, bytes]:
        """Once the sandbox has been killed: how much has been read, and the rest, which a reader may yet take."""
        with self._buffers.changed:
            self._buffers.is_unlimited = True
            self._buffers.changed.notify_all()
            self._buffers.changed.wait_for(lambda: self._has_ended, 1)
            return self._taken, bytes(self._data)

    def discard(self) -> None:
        with self._buffers.changed:
            self._is_wanted = False
            self._take(len(self._data))

    def _take(self, size: int) -> bytes:
        taken = bytes(self._data[:size])
        del self._data[:size]
        self._taken += len(taken)
        self._buffers.unread -= len(taken)
        self._buffers.changed.notify_all()
        return taken

    def _has_room(self) -> bool:
        return len(self._data) < _OWN_BYTES or self._buffers.unread < _SHARED_BYTES or self._buffers.is_unlimited

    def _drain(self, descriptor: int) -> None:
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        with contextlib.suppress(OSError):
            while poller.poll() and (data := os.read(descriptor, 1 << 18)):
                with self._buffers.changed:
                    if self._is_wanted:
                        self._data += data
                        self._buffers.unread += len(data)
                        self._buffers.changed.notify_all()
                    self._buffers.changed.wait_for(self._has_room)
        os.close(descriptor)
        with self._buffers.changed:
            self._has_ended = True
            self._buffers.changed.notify_all()


class Channel:
    """One input and its outputs: those of a command, or of a connection."""

    def __init__(self, buffers: Buffers) -> None:
        self._buffers = buffers
        self._input: int | None = None
        self._writing = threading.Lock()
        # The connection, or where the agent tells the command's status.
        self._socket: socket.socket | None = None
        self._is_connection = False
        self._status: int | None = None
        self._exited = threading.Event()
        self.outputs: dict[int, Output] = {}

    @property
    def is_open(self) -> bool:
        return not self._exited.is_set()

    @contextlib.contextmanager
    def pipes(self, outputs: tuple[int, int]) -> Iterator[list[int]]:
        """The command's three streams, to be handed over before the end."""
        with contextlib.ExitStack() as closing:
            reading, self._input = os.pipe()
            os.set_blocking(self._input, False)
            streams = [reading]
            for number, kind in enumerate(outputs, 1):
                if kind == PIPE:
                    reading, writing = os.pipe()
                    streams.append(writing)
                    self.outputs[number] = Output(reading, self._buffers)
                else:
                    streams.append(os.dup(streams[1]) if kind == STDOUT else os.open(os.devnull, os.O_WRONLY))
            for stream in streams:
                closing.callback(os.close, stream)
                if os.fstat(stream).st_rdev == 0:
                    # A sandbox that runs as a user of its own could not otherwise open /dev/stdout.
                    os.fchmod(stream, 0o666)
            try:
                yield streams
            except BaseException:
                self._finish(KILLED)
                raise

    def follow(self, status: socket.socket, timeout: float | None, on_exit: Callable[[], None] | None) -> None:
        def wait() -> None:
            answer = b""
            with status, contextlib.suppress(OSError):
                status.settimeout(timeout)
                try:
                    answer = status.recv(8)
                except TimeoutError:
                    self.kill()
                    status.settimeout(None)
                    answer = status.recv(8)
            self._finish(int(answer) if answer.isdigit() else KILLED)
            if on_exit is not None:
                on_exit()

        self._socket = status
        threading.Thread(target=wait, daemon=True).start()

    def connected(self, connection: socket.socket) -> Self:
        self._socket, self._is_connection = connection, True
        connection.setblocking(False)
        self._input = os.dup(connection.fileno())
        self.outputs[1] = Output(os.dup(connection.fileno()), self._buffers)
        return self

    def write(self, data: bytes, patience: float) -> int:
        """Returns how much was taken in that time."""
        sent, deadline = 0, time.monotonic() + patience
        while True:
            with self._writing:
                if (descriptor := self._input) is None:
                    raise BrokenPipeError("the command has ended, or its input has been closed")
                poller = select.poll()
                poller.register(descriptor, select.POLLOUT)
                if poller.poll(min(patience, 0.1) * 1000):
                    with contextlib.suppress(BlockingIOError):
                        sent += os.write(descriptor, memoryview(data)[sent:])
            if sent == len(data) or time.monotonic() >= deadline:
                return sent

    def end_input(self) -> None:
        descriptor, self._input = self._input, None
        if descriptor is not None:
            with self._writing:
                os.close(descriptor)
            if self._is_connection and self._socket is not None:
                with contextlib.suppress(OSError):
                    self._socket.shutdown(socket.SHUT_WR)

    def wait(self, patience: float) -> int | None:
        self._exited.wait(patience)
        return self._status

    def kill(self) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR if self._is_connection else socket.SHUT_WR)

    def release(self) -> None:
        """Nobody will read or write again. A command goes on."""
        for output in self.outputs.values():
            output.discard()
        self.end_input()
        if self._is_connection and self._socket is not None:
            self.kill()
            self._socket.close()

    def remains(self) -> Remains:
        """Once the sandbox has ended: the status, and what each output holds."""
        status = None if self._is_connection else self.wait(1)
        return KILLED if status is None else status, {number: output.rest() for number, output in self.outputs.items()}

    def _finish(self, status: int) -> None:
        self._status = status
        self._exited.set()
        self.end_input()
