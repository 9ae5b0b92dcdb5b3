"""A file in a sandbox, as the raw layer of Python's own file objects."""

from __future__ import annotations

import contextlib
import io
import os
from typing import IO, TYPE_CHECKING, Any

from scaler._environment.errors import SandboxTerminatedError
from scaler._sandbox.link import PIECE_BYTES

if TYPE_CHECKING:
    from scaler._sandbox.link import Link


def open_file(link: Link, path: str, mode: str, encoding: str | None) -> IO[Any]:
    letters = set(mode)
    if (
        len(letters) != len(mode)
        or letters - set("rwxabt+")
        or len(letters & set("rwxa")) != 1
        or {"b", "t"} <= letters
    ):
        raise ValueError(f"invalid mode {mode!r}; use one of r, w, x and a, with any of b and +")
    reads, writes = bool(letters & set("r+")), bool(letters & set("wxa+"))
    raw = _File(link, path, reads, writes)
    raw.start("".join(letters & set("rwxa")))
    kind = io.BufferedRandom if reads and writes else io.BufferedReader if reads else io.BufferedWriter
    buffered: Any = kind(raw, PIECE_BYTES)
    return (
        buffered if "b" in letters else io.TextIOWrapper(buffered, encoding or "utf-8", newline=None if reads else "")
    )


class _File(io.RawIOBase):
    def __init__(self, link: Link, name: str, reads: bool, writes: bool) -> None:
        self._link, self._reads, self._writes = link, reads, writes
        self._number: int | None = None
        self.name = name

    def start(self, letter: str) -> None:
        number = self._link.new_number()
        self._link.insist("open", number, self.name, letter, self._reads and self._writes, self._link.take_released())
        self._number = number

    def readable(self) -> bool:
        return self._reads

    def writable(self) -> bool:
        return self._writes

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._do("read", min(len(buffer), PIECE_BYTES))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._do("read", PIECE_BYTES), b""))

    def write(self, data: Any) -> int:
        return int(self._do("write", bytes(memoryview(data)[:PIECE_BYTES])))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return int(self._do("lseek", offset, whence))

    def truncate(self, size: int | None = None) -> int:
        self._do("ftruncate", size := self.tell() if size is None else size)
        return size

    def close(self) -> None:
        if self._number is not None and not self.closed:
            with contextlib.suppress(SandboxTerminatedError):
                self._do("close")
        super().close()

    def _do(self, operation: str, *arguments: object) -> Any:
        return self._link.insist("file", self._number, operation, *arguments)
