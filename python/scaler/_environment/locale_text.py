"""Carries text through variables and arguments where the locale's encoding cannot, as in ASCII. UTF-8 stands in."""

from __future__ import annotations

import os
from collections.abc import Mapping


def to_system(text: str) -> str:
    """What to give a new process, so that it receives the text."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode())
    return text


def from_system(text: str) -> str:
    """The text that this process was given, where the locale left some of its bytes undecoded."""
    try:
        return text.encode(errors="surrogateescape").decode()
    except UnicodeError:
        return text


def export(variables: Mapping[str, str]) -> None:
    """Sets the variables, so that `os.environ` gives back the same text."""
    os.environ.update({name: to_system(value) for name, value in variables.items()})
    foreign = {value for value in variables.values() if to_system(value) != value}
    if not foreign:
        return

    # A process cannot change its file system's encoding, so `os.environ` is taught these values alone.
    encode, decode = os.environ.encodevalue, os.environ.decodevalue
    texts = {value.encode(): value for value in foreign}
    vars(os.environ).update(
        encodevalue=lambda value: value.encode() if isinstance(value, str) and value in foreign else encode(value),
        decodevalue=lambda stored: texts.get(stored) or decode(stored),
    )
