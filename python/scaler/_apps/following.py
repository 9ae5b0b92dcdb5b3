"""Shows an app's log here."""

from __future__ import annotations

import codecs
import contextlib
import re
import sys
import threading
from collections.abc import Callable
from typing import Self

from scaler import _native
from scaler._client import Client
from scaler._errors import ScalerError
from scaler._state.requests import Reply, Request, ask, reply_of, send, withdraw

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
        # The request that the scheduler holds until there is more.
        self._held: _native.Ticket | None = None

    def _request(self, wait: bool) -> Request:
        return Request(self._client, "app.logs", {"name": self._key, "after": self._after, "wait": wait})

    def _take(self, reply: Reply) -> bool:
        for (row, time, source, stderr), data in zip(reply.fields["rows"], reply.values, strict=True):
            self._after = row
            self._show(time, source, stderr, harmless(self._decoders[stderr].decode(data)))
        return bool(reply.values)

    def show_more(self, wait: bool) -> bool:
        """False if there is no more, or with `wait`, never will be."""
        return self._take(ask(self._request(wait)))

    def _show_arrivals(self) -> None:
        with self._showing, contextlib.suppress(ScalerError):
            if (ticket := self._held) is not None and ticket.done():
                self._held = None
                if self._take(reply_of(ticket)):
                    self._held = send(self._request(wait=True))[1]

    def _follow(self) -> None:
        while True:
            with self._showing:
                if (ticket := self._held) is None:
                    return
            ticket.wait(None)
            self._show_arrivals()

    def __enter__(self) -> Self:
        self._held = send(self._request(wait=True))[1]
        _following.append(self)
        threading.Thread(target=self._follow, name="scaler-logs", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        _following.remove(self)
        with self._showing, contextlib.suppress(ScalerError):
            if self._held is not None:
                withdraw(self._client._connection, self._held)
            self._held = None
            while self.show_more(wait=False):
                pass


_following: list[Follower] = []


def catch_up() -> None:
    """Shows what has arrived, so that what a call printed comes before what its caller prints next."""
    for follower in _following:
        follower._show_arrivals()


def _print(time: int, source: str, stderr: bool, text: str) -> None:
    with contextlib.suppress(OSError, ValueError):
        print(text, end="", file=sys.stderr if stderr else sys.stdout, flush=True)
