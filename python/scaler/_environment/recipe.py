"""An image as a container receives it: a list of steps, and the layers that they make."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from scaler import _native

# Where a build step finds its home directory, in the image's own tree.
HOME = "/.home"

# Steps that run a program end a layer, so that changing a later step does not repeat them.
RUNNING = ("install", "commands", "function")
_SETTINGS = ("env", "workdir", "force")

# In a container, those of its image's steps.
active_titles: list[str] | None = None


class Step(NamedTuple):
    # One of RUNNING or _SETTINGS, or apt, files or sources.
    kind: str
    title: str
    # What the step does. With the steps before it, this decides whether a cached layer serves.
    identity: Any
    # Its own `environment` and the `digest` of that; for a function, `function`, `modules` and `timeout`.
    needs: dict[str, Any]
    # A layer that was built before this time does not serve.
    forced_ns: int = 0


class Layer(NamedTuple):
    key: str
    forced_ns: int
    # Its own steps are those from `start` up to `end`.
    start: int
    end: int


def layers(steps: Sequence[Step]) -> list[Layer]:
    """There is always one, for the virtual environment."""
    ends = [index + 1 for index, step in enumerate(steps) if step.kind in RUNNING]
    last = max((index + 1 for index, step in enumerate(steps) if step.kind not in _SETTINGS), default=0)
    last = max(last, 1 if steps and steps[0].kind == "force" else 0)
    base = (_native.VERSION, sys.version, interpreter(), os.path.realpath(os.path.dirname(_native.__file__)))
    found, start = [], 0
    for end in sorted({*ends, last}):
        identities = [(s.kind, s.identity, s.needs.get("digest")) for s in steps[:end] if s.kind != "force"]
        digest = _native.digest(ascii((base, identities)).encode())
        found.append(
            Layer(f"image-{digest[:12].hex()}", max((step.forced_ns for step in steps[:end]), default=0), start, end)
        )
        start = end
    return found


def variables(steps: Sequence[Step]) -> dict[str, str]:
    return {name: value for step in steps if step.kind == "env" for name, value in step.identity}


def workdir(steps: Sequence[Step]) -> str | None:
    return next((step.identity for step in reversed(steps) if step.kind == "workdir"), None)


def interpreter() -> str:
    """The one that this environment, if it is a virtual one, was made from."""
    return os.path.realpath(getattr(sys, "_base_executable", sys.executable))


def site_packages(layer: str) -> str:
    return f"{layer}/venv/lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"


def activated(layer: str, inherited: dict[str, str], own: dict[str, str]) -> dict[str, str]:
    """The variables of a process in the layer's virtual environment."""
    result = {name: value for name, value in inherited.items() if name not in ("PYTHONPATH", "PYTHONHOME")}
    if os.path.isdir(f"{layer}/root{HOME}"):
        result = {name: value for name, value in result.items() if name != "XDG_CACHE_HOME"} | {"HOME": HOME}
    result |= own
    path = result.get("PATH", os.defpath).split(":")
    if sys.prefix != sys.base_prefix:
        path = [entry for entry in path if entry != f"{sys.prefix}/bin"]
    return result | {"PATH": ":".join([f"{layer}/venv/bin", *path]), "VIRTUAL_ENV": f"{layer}/venv"}
