"""Tasks that tests hold at a known point, through files."""

import os
import time
from pathlib import Path


class Gate:
    """A task that notes each start, and returns its process id once the gate opens."""

    def __init__(self, directory):
        self.directory = Path(directory)
        self.directory.mkdir()

    def __call__(self, *_):
        with open(self.directory / "starts", "a") as starts:
            starts.write(f"{os.getpid()}\n")
        while not (self.directory / "open").exists():
            time.sleep(0.005)
        return os.getpid()

    @property
    def starts(self):
        """The process id of each start."""
        path = self.directory / "starts"
        return [int(line) for line in path.read_text().splitlines()] if path.exists() else []

    def open(self):
        (self.directory / "open").touch()


def note(path, text):
    """Appends a line, and returns how many there are."""
    with open(path, "a") as file:
        file.write(f"{text}\n")
    return len(Path(path).read_text().splitlines())


def echo(value):
    return value


def fail(message="boom"):
    raise ValueError(message)


def fibonacci(client, n):
    if n < 2:
        return n
    first, second = client.submit(fibonacci, client, n - 1), client.submit(fibonacci, client, n - 2)
    return first.result() + second.result()
