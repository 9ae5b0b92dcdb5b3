"""Refuses a library that is too old for its integration, before that fails in some obscure way."""

from __future__ import annotations

import importlib
import re


def require(library: str, least: str) -> None:
    """A development build that does not know its version passes."""
    found = importlib.import_module(library).__version__
    if (numbers := _major_and_minor(found)) and numbers < _major_and_minor(least):
        raise ImportError(
            f"scaler.{library} needs {library} {least} or later, and this is {found}; "
            f"run `pip install --upgrade {library}` for the client and the workers"
        )


def _major_and_minor(version: str) -> tuple[int, ...]:
    found = re.match(r"(\d+)\.(\d+)", version)
    return tuple(map(int, found.groups())) if found else ()
