"""A command in a sandbox, and its streams."""

from __future__ import annotations

import codecs
import weakref
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, AnyStr, Generic

from scaler._errors import InvalidError
from scaler._sandbox.link import ENDED, PATIENCE_SECONDS, PIECE_BYTES
from scaler._state.operations import blocking, in_thread

if TYPE_CHECKING:
    from scaler._sandbox.link import Link


class Claim:
    """The keeper holds a command's output for as long as something here holds this."""

    def __init__(self, link: Link, number: int) -> None:
        self.link = link
        self.number = number
        weakref.finalize(self, link.released.append, number)


class StreamReader(Generic[AnyStr]):
    """Iterating gives text line by line, and bytes as they come. Bytes that are not UTF-8 read as U+FFFD in text."""

    def __init__(self, claim: Claim, stream: int, empty: AnyStr, is_piped: bool = True) -> None:
        self._claim = claim
        self._stream = stream
        self._is_piped = is_piped
        self._empty: AnyStr = empty
        self._held: AnyStr = empty
        self._start = 0
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._received = 0
        self._has_ended = False

    @blocking
    def read(self) -> AnyStr:
        """All that is left, once the stream has ended."""
        pieces = [self._take(len(self._held))]
        while not self._has_ended:
            pieces.append(self._fetch())
        return self._empty.join(pieces)

    def __iter__(self) -> Iterator[AnyStr]:
        return iter(self._next, self._empty)

    async def __aiter__(self) -> AsyncIterator[AnyStr]:
        while piece := self._take_line() or await in_thread(self._next):
            yield piece

    def _next(self) -> AnyStr:
        while not (piece := self._take_line()) and not self._has_ended:
            self._held = self._take(len(self._held)) + self._fetch()
            self._start = 0
        return piece or self._take(len(self._held))

    def _take_line(self) -> AnyStr:
        if isinstance(self._held, bytes):
            return self._take(len(self._held))
        return self._take(self._held.find("\n", self._start) + 1)

    def _take(self, end: int) -> AnyStr:
        piece, self._start = self._held[self._start : end], max(self._start, end)
        return piece

    def _fetch(self) -> AnyStr:
        if not self._is_piped:
            raise InvalidError("this stream is not kept; leave it as subprocess.PIPE to read it")
        link, number = self._claim.link, self._claim.number
        if (answer := link.wait("read", number, self._stream)) is ENDED:
            start, rest = link.remains(number)[1].get(self._stream, (self._received, b""))
            answer = rest[self._received - start :], True
        data, self._has_ended = answer
        self._received += len(data)
        piece: AnyStr = data if isinstance(self._empty, bytes) else self._decoder.decode(data, self._has_ended)
        return piece


class StreamWriter:
    """What is written is sent by `drain` or `write_eof`, or once there is a MiB of it."""

    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._unsent = bytearray()
        self._has_ended = False

    def write(self, data: str | bytes | bytearray | memoryview) -> None:
        if self._has_ended:
            raise InvalidError("nothing can be written after write_eof()")
        self._unsent += data.encode() if isinstance(data, str) else data
        if len(self._unsent) >= PIECE_BYTES:
            self._send(False)

    def write_eof(self) -> None:
        """Ends the command's input."""
        if not self._has_ended:
            self._has_ended = True
            self._send(True)

    @blocking
    def drain(self) -> None:
        """Returns when the command's pipe has taken it all. Raises `BrokenPipeError` if the command has ended."""
        if self._unsent:
            self._send(False)

    def _send(self, is_last: bool) -> None:
        unsent, self._unsent = self._unsent, bytearray()
        self._claim.link.write(self._claim.number, unsent, is_last)


class ContainerProcess(Generic[AnyStr]):
    """What `Sandbox.exec` returns. A command that a signal ended has the status 128 plus the signal's number."""

    def __init__(self, claim: Claim, empty: AnyStr, piped: tuple[bool, bool]) -> None:
        self._claim = claim
        self.stdin = StreamWriter(claim)
        self.stdout: StreamReader[AnyStr] = StreamReader(claim, 1, empty, piped[0])
        self.stderr: StreamReader[AnyStr] = StreamReader(claim, 2, empty, piped[1])
        self.returncode: int | None = None

    @blocking
    def wait(self) -> int:
        """Its status, once it has ended."""
        while (status := self._status(PATIENCE_SECONDS)) is None:
            pass
        return status

    @blocking
    def poll(self) -> int | None:
        """Its status, or None while it runs."""
        return self._status(0)

    @blocking
    def kill(self) -> None:
        """Kills it, and the processes of its group."""
        self._claim.link.ask("kill", self._claim.number)

    def _status(self, patience: float) -> int | None:
        if self.returncode is None:
            link, number = self._claim.link, self._claim.number
            status = link.wait("wait", number, patience=patience)
            self.returncode = link.remains(number)[0] if status is ENDED else status
        return self.returncode
