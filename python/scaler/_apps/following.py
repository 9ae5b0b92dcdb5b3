"""Shows an app's log here."""

from __future__ import annotations

import codecs
import contextlib
import re
import sys
import threading
from collections.abc import Callable
from typing import Self

from scaler._client import Client
from scaler._errors import ScalerError
from scaler._state.requests import Request, Wait, Withdrawn, ask

_CHECK_SECONDS = 1
# All control characters but tabs, ends of lines and colours.
_OBEYED = re.compile(r"\x1b(?!\[[\d;]*m)|[\x00-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f\x7f-\x9f]")


def harmless(text: str) -> str:
    return _OBEYED.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


class Follower:
    """As a context manager, it follows the log on a thread, and shows the rest of it at the end."""

    def __init__(
        self, client: Client, key: str, after: int, show: Callable[[int, str, bool, str], None] | None = None
    ) -> None:
        self._client, self._key, self._after, self._show = client, key, after, show or _print
        self._decoders = [codecs.getincrementaldecoder("utf-8")("replace") for _ in range(2)]
        self._showing = threading.Lock()
        self._is_over = False

    def show_more(self, wait: bool) -> bool:
        """False if there is no more, or with `wait`, never will be."""
        fields = {"name": self._key, "after": self._after, "wait": wait}
        try:
            reply = ask(Request(self._client, "app.logs", fields, (), Wait(_CHECK_SECONDS, "none") if wait else None))
        except Withdrawn:
            return True
        with self._showing:
            for (row, time, source, stderr), data in zip(reply.fields["rows"], reply.values, strict=True):
                if row > self._after:
                    self._after = row
                    self._show(time, source, stderr, harmless(self._decoders[stderr].decode(data)))
        return bool(reply.values)

    def _follow(self) -> None:
        with contextlib.suppress(ScalerError):
            while not self._is_over and self.show_more(wait=True):
                pass

    def __enter__(self) -> Self:
        threading.Thread(target=self._follow, name="scaler-logs", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        with contextlib.suppress(ScalerError):
            while self.show_more(wait=False):
                pass


def _print(time: int, source: str, stderr: bool, text: str) -> None:
    with contextlib.suppress(OSError, ValueError):
        print(text, end="", file=sys.stderr if stderr else sys.stdout, flush=True)
