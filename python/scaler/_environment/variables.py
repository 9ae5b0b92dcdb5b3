"""Environment variables, from a mapping or a `.env` file. No error here shows a value."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Mapping

from scaler._environment.text import read_text
from scaler._errors import InvalidError

# Linux starts no program whose environment holds a longer one.
_VARIABLE_BYTES = (128 << 10) - 2
_TOTAL_BYTES = 1 << 20
_NAME = r"[A-Za-z_][A-Za-z0-9_.\-]*"


def checked_variables(what: str, given: object) -> dict[str, str]:
    """Those whose value is None are left out."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict of names and strings, not a {type(given).__qualname__}")
    total = 0
    for position, (name, value) in enumerate(given.items(), 1):
        if not isinstance(name, str) or not re.fullmatch(_NAME, name):
            raise InvalidError(f"name {position} of {what} is not a variable's name; use letters, digits and '_'")
        if not isinstance(value, str | None):
            raise TypeError(f"{name} in {what} must be a string, not a {type(value).__qualname__}; use str()")
        if value and re.search(r"[\0\ud800-\udfff]", value):
            raise InvalidError(f"{name} in {what} is not text that a variable can hold; encode it, as with base64")
        total += (size := len(f"{name}{value}".encode()))
        if size > _VARIABLE_BYTES or total > _TOTAL_BYTES:
            raise InvalidError(
                f"{name} in {what} passes 128 KiB a variable or 1 MiB in all; put large data in a volume"
            )
    return {name: value for name, value in given.items() if value is not None}


def read_dotenv(path: str | os.PathLike[str]) -> dict[str, str]:
    """As python-dotenv reads it, except that a line which that would skip is an error."""
    import dotenv
    from dotenv.parser import parse_stream

    text = read_text(path)
    for binding in parse_stream(io.StringIO(text)):
        if binding.error or (
            binding.key is not None and not (re.fullmatch(_NAME, binding.key) and binding.value is not None)
        ):
            blank_lines = re.match(r"\s*", binding.original.string)
            line = binding.original.line + (blank_lines[0].count("\n") if blank_lines else 0)
            raise InvalidError(f"{os.fspath(path)}, line {line}: write NAME=value, and close any quotation marks")
    return checked_variables(os.fspath(path), dotenv.dotenv_values(stream=io.StringIO(text)))
