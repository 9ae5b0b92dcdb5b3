"""Reads the small text files that describe an environment, however an editor saved them."""

from __future__ import annotations

import codecs
import os
import re

from scaler._errors import InvalidError

_FILE_BYTES = 4 << 20
# Without a byte-order mark, the zeros around the first character, which is ASCII, tell the encodings apart.
_ENCODINGS = (
    (rb"\xff\xfe\0\0|[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0", "utf-32-be"),
    (rb"\xff\xfe|[^\0]\0", "utf-16-le"),
    (rb"\xfe\xff|\0", "utf-16-be"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """Without a byte-order mark, and with a line feed ending each line."""
    with open(path, "rb") as file:
        data = file.read(_FILE_BYTES + 1)
    if len(data) > _FILE_BYTES:
        raise InvalidError(f"{os.fspath(path)} is over 4 MiB, which is too large for a file of settings")
    encoding = next((name for start, name in _ENCODINGS if re.match(start, data)), "utf-8")
    try:
        text = codecs.decode(data, encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise InvalidError(
            f"{os.fspath(path)}, line {line}: this is not Unicode text; save the file as UTF-8"
        ) from None
    return re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def printable(text: str) -> str:
    """On one line, with nothing in it that a terminal would obey."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
