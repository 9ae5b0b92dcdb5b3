"""Calls, maps and the errors of tasks."""

import dataclasses
import functools
import math
import os

from stage import connected, show


@dataclasses.dataclass
class Point:
    x: int
    y: int

    def norm(self):
        return math.hypot(self.x, self.y)


def scale(value, factor=2):
    return value * factor


def reject(reason):
    raise LookupError(reason, 7)


def main(client):
    show("built-in", lambda: client.submit(math.sqrt, 16).result())
    show("default", lambda: client.submit(scale, 3).result())
    show("keywords", lambda: client.submit(scale, factor=5, value=3).result())
    show("fn as a keyword", lambda: client.submit(fn=scale, value=3).result())
    show("verbose", lambda: client.submit_verbose(scale, args=(3,), kwargs={"factor": 4}).result())
    show("partial", lambda: client.submit(functools.partial(scale, 6)).result())
    show("method", lambda: client.submit(Point(3, 4).norm).result())
    show("own class", lambda: client.submit(Point, 1, 2).result() == Point(1, 2))
    show("none", lambda: client.submit(lambda: None).result())
    show("large", lambda: len(client.submit(scale, b"x" * 1_000_000).result()))
    show("missing argument", lambda: client.submit(scale))
    show("map", lambda: client.map(scale, range(5)))
    show("uneven map", lambda: client.map(scale, [1, 2, 3], [10, 20]))
    show("map of a generator", lambda: client.map(scale, (letter for letter in "ab")))
    show("map of nothing", lambda: client.map(scale))
    show("starmap", lambda: client.starmap(scale, [(1, 2), [3, 4]]))
    show("exception", lambda: client.submit(reject, "no").result())
    show("its arguments", lambda: client.submit(reject, "no").exception().args)
    show("exception as a value", lambda: client.submit(lambda: KeyError("k")).result())
    show("unpicklable argument", lambda: client.submit(scale, (letter for letter in "ab")).exception() is None)
    show("crash", lambda: client.submit(lambda: os._exit(1)).result())
    show("afterwards", lambda: client.submit(scale, 1).result())


if __name__ == "__main__":
    with connected() as client:
        main(client)
