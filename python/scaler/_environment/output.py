"""Runs a build's program, and shows what it prints with the secrets struck out."""

from __future__ import annotations

import collections
import contextlib
import math
import os
import re
import select
import subprocess
import time
from collections.abc import Iterable, Iterator

from scaler import _syscalls
from scaler._environment.errors import ImageBuildError
from scaler._environment.locale_text import to_system
from scaler._environment.text import printable

_KEPT_LINES = 40
_LINE_CHARACTERS = 500
_LINE_BYTES = 1 << 20
# Striking out anything shorter would garble the output, and show where it had been.
_SHORTEST_SECRET = 4
_POLL_SECONDS = 0.1


class Output:
    def __init__(self, title: str, secrets: Iterable[str]) -> None:
        lines = {line.strip() for secret in secrets for line in secret.splitlines()}
        hidden = sorted((line for line in lines if len(line) >= _SHORTEST_SECRET), key=len, reverse=True)
        self._secret = re.compile("|".join([*map(re.escape, hidden), r"(?<=://)[^/@\s]+(?=@)"]))
        self._title = self._safe(title)
        self._last: collections.deque[str] = collections.deque(maxlen=_KEPT_LINES)

    def announce(self) -> None:
        print(f"Building an image on {os.uname().nodename}: {self._title}", flush=True)

    def run(
        self,
        command: list[str],
        variables: dict[str, str],
        directory: str,
        lock: int,
        given: bytes = b"",
        timeout: float | None = None,
    ) -> None:
        """The program reads `given`. It holds the lock too, so that nobody starts again while it still writes."""
        with open(_syscalls.memfd_create("input"), "w+b") as source:
            source.write(given)
            source.seek(0)
            process = subprocess.Popen(
                command,
                0,
                None,
                source,
                subprocess.PIPE,
                subprocess.STDOUT,
                cwd=directory,
                env={name: to_system(value) for name, value in variables.items()},
                pass_fds=[lock],
            )
        with process:
            try:
                for line in _lines(process, time.monotonic() + (timeout or math.inf)):
                    self._last.append(self._safe(line.decode(errors="replace").expandtabs()))
                    print(f"  {self._last[-1]}", flush=True)
            except TimeoutError:
                raise self._failure(f"ran past its timeout of {timeout:g} s") from None
            finally:
                process.kill()
        if process.returncode != 0:
            raise self._failure(f"failed with status {process.returncode}")

    def _failure(self, what: str) -> ImageBuildError:
        return ImageBuildError("\n".join([f"on {os.uname().nodename}, `{self._title}` {what}:", *self._last]))

    def _safe(self, text: str) -> str:
        return printable(self._secret.sub("***", text)[:_LINE_CHARACTERS])


def _lines(process: subprocess.Popen[bytes], deadline: float) -> Iterator[bytes]:
    """Until the process ends, even if one that it started keeps the pipe open."""
    assert process.stdout is not None
    rest, is_open = b"", True
    while time.monotonic() < deadline:
        has_ended = process.poll() is not None
        if is_open and select.select([process.stdout], [], [], 0 if has_ended else _POLL_SECONDS)[0]:
            is_open = bool(data := process.stdout.read(1 << 16))
            *whole, rest = re.split(rb"[\r\n]+", rest + data)
            rest = rest[:_LINE_BYTES]
            yield from filter(None, whole)
        elif has_ended:
            yield from filter(None, [rest])
            return
        elif not is_open:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
    raise TimeoutError
