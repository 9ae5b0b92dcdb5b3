"""Sends what a container and its subprocesses print to its app's log.

The standard streams go to files in memory, which a thread reads. A pipe could fill while that thread lacks the GIL.
"""

from __future__ import annotations

import contextlib
import contextvars
import io
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

from scaler import _syscalls
from scaler._errors import ScalerError
from scaler._state.clusters import client_for
from scaler._state.requests import Request, ask
from scaler._worker.output import Relay

_POLL_SECONDS = 0.2
# A call's result waits for what it printed, unless the last was sent this recently.
_HURRY_SECONDS = 0.02
_PIECE_BYTES = 1 << 20
# Past this much unsent, output is dropped.
_BACKLOG_BYTES = 64 << 20

# Of a spawned call, which has a log of its own too.
relays: contextvars.ContextVar[tuple[Relay, Relay] | None] = contextvars.ContextVar("relays", default=None)


class _Tee:
    def __init__(self, stream: Any, index: int, log: Log) -> None:
        self._stream, self._index, self._log = stream, index, log

    def write(self, text: str) -> int:
        self._log.has_news = True
        if (own := relays.get()) is not None:
            own[self._index].write(text)
        return int(self._stream.write(text))

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Nowhere(io.StringIO):
    def write(self, text: str) -> int:
        return len(text)


def new_relays() -> tuple[Relay, Relay]:
    return Relay(_Nowhere(), is_stderr=False), Relay(_Nowhere(), is_stderr=True)


class Log:
    """It takes the streams over at once, and has a thread only while it is `pumping`."""

    def __init__(self, pool: str) -> None:
        import fcntl

        self.has_news = False
        self._pool = pool.partition("?")[0]
        self._files = [_syscalls.memfd_create("scaler-output") for _ in range(2)]
        self._offsets = [0, 0]
        self._sending = threading.Lock()
        self._last_sent = 0.0
        for number, file in enumerate(self._files, 1):
            fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
            os.dup2(file, number)
        self._streams = sys.stdout, sys.stderr
        sys.stdout, sys.stderr = (_Tee(stream, index, self) for index, stream in enumerate(self._streams))

    @contextlib.contextmanager
    def pumping(self) -> Iterator[None]:
        def pump() -> None:
            while not ended.wait(_POLL_SECONDS):
                self._send()

        ended, thread = threading.Event(), threading.Thread(target=pump, name="scaler-output", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def after_call(self) -> None:
        if self.has_news and time.monotonic() > self._last_sent + _HURRY_SECONDS:
            self.flush()

    def flush(self) -> None:
        self.has_news = False
        for stream in self._streams:
            with contextlib.suppress(ValueError):  # The user's code has closed it.
                stream.flush()
        self._send()

    def _send(self) -> None:
        with self._sending, contextlib.suppress(ScalerError):  # The cluster is away, or the app forgotten.
            sizes = [os.fstat(file).st_size for file in self._files]
            while any(pieces := [self._take(index, size) for index, size in enumerate(sizes)]):
                ask(Request(client_for(None), "app.print", {"name": self._pool}, pieces))
                self._last_sent = time.monotonic()
            for index, file in enumerate(self._files):
                if self._offsets[index] > _BACKLOG_BYTES // 4 and self._offsets[index] == os.fstat(file).st_size:
                    os.ftruncate(file, 0)
                    self._offsets[index] = 0

    def _take(self, index: int, size: int) -> bytes:
        file, offset = self._files[index], self._offsets[index]
        if size - offset > _BACKLOG_BYTES and os.fstat(file).st_size >= size:
            os.ftruncate(file, 0)
            self._offsets[index] = 0
            return b"\n[output is dropped here: over 64 MiB of it were waiting]\n"
        piece = os.pread(file, max(min(size - offset, _PIECE_BYTES), 0), offset)
        self._offsets[index] += len(piece)
        return piece
