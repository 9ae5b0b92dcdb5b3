"""Sends what a task prints to its client."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable
from typing import Any

from scaler import _native
from scaler._serialization import as_text

# What one task may send on each stream, and the most that goes in one message.
_LIMIT_CHARACTERS = 1 << 20
_PIECE_CHARACTERS = 8 << 10
_CUT = "\n[the rest of this task's output is cut: a task may stream 1 MiB]\n"


class Relay:
    """Replaces a standard stream for good, since a log handler may keep it. For other tasks it passes through."""

    def __init__(self, stream: Any, is_stderr: bool) -> None:
        self._stream = stream
        self._is_stderr = is_stderr
        self._lock = threading.RLock()
        self._unsent = ""
        # None unless the running task's client wants its output.
        self.room: int | None = None

    def begin(self) -> None:
        self.room = _LIMIT_CHARACTERS

    def end(self) -> None:
        if self.room is not None:
            self.flush()
            self.room = None

    def write(self, text: str) -> int:
        if self.room is None or _native.lineage() is None:
            return int(self._stream.write(text))
        with self._lock:
            if self.room is not None and self.room >= 0:
                self._unsent += text if len(text) <= self.room else text[: self.room] + _CUT
                self.room -= len(text)
                if "\n" in text or len(self._unsent) >= _PIECE_CHARACTERS:
                    self.flush()
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def flush(self) -> None:
        if not self._unsent or _native.lineage() is None:
            self._stream.flush()
            return
        with self._lock:
            unsent, self._unsent = self._unsent, ""
            for start in range(0, len(unsent), _PIECE_CHARACTERS):
                _native.emit(self._is_stderr, as_text(unsent[start : start + _PIECE_CHARACTERS]))

    def current(self) -> Any:
        """The stream that it passes through to, opened again if a task has closed it."""
        if getattr(self._stream, "closed", False):
            descriptor = 2 if self._is_stderr else 1
            self._stream = open(descriptor, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
        return self._stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Relays:
    def __init__(self) -> None:
        self._relays = (Relay(sys.stdout, is_stderr=False), Relay(sys.stderr, is_stderr=True))

    def open(self) -> None:
        sys.stdout, sys.stderr = self._relays
        for relay in self._relays:
            relay.begin()

    def reset(self) -> None:
        """Takes out whatever streams tasks have put in."""
        sys.stdout, sys.stderr = (relay.current() if relay.room is None else relay for relay in self._relays)

    def mend(self) -> None:
        if getattr(sys.stdout, "closed", False) or getattr(sys.stderr, "closed", False):
            for relay in self._relays:
                relay.current()
            self.reset()

    def close(self) -> None:
        for relay in self._relays:
            relay.end()
