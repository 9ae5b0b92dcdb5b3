"""What the subcommands share: their cluster, their actions and their tables."""

from __future__ import annotations

import argparse
import datetime
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from scaler._client import Client
from scaler._errors import InvalidError
from scaler._state.clusters import client_for

_CELL_CHARACTERS = 120


def add_address(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--address", help="the scheduler's (default: SCALER_ADDRESS, else this user's local cluster)")


def connect(options: argparse.Namespace, quietly: bool = True) -> Client:
    try:
        client = Client(options.address, timeout_seconds=10 if quietly else 60) if options.address else client_for(None)
    except ValueError as error:
        raise InvalidError(str(error)) from None
    client._connection.knows_durability |= quietly
    return client


class Actions:
    """A command's actions. Each is a function of the client and the options, described by its docstring."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self._parser = parser
        self._actions = parser.add_subparsers(required=True, metavar="ACTION")

    def add(
        self, name: str, action: Callable[[Client, Any], object], *positionals: str, lists: bool = False
    ) -> argparse.ArgumentParser:
        parser = self._actions.add_parser(name, help=action.__doc__, description=action.__doc__)
        for positional in positionals:
            parser.add_argument(positional, metavar=positional.upper())
        if lists:
            parser.add_argument("--json", action="store_true", help="print JSON")
        add_address(parser)
        parser.set_defaults(action=action)
        return parser

    def run(self, arguments: Sequence[str]) -> None:
        # Only an action's own parser takes flags between its positional arguments.
        own = self._actions.choices.get(arguments[0]) if arguments else None
        options = own.parse_intermixed_args(arguments[1:]) if own else self._parser.parse_args(arguments)
        options.action(connect(options), options)


def count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count; write it like 20")
    return int(text)


def printable(value: object) -> str:
    """On one line, with nothing in it that a terminal would obey."""
    if isinstance(value, datetime.datetime):
        return value.astimezone().strftime("%Y-%m-%d %H:%M:%S")
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in ("" if value is None else str(value)))


def show_table(rows: Sequence[Mapping[str, object]], as_json: bool, if_empty: str) -> None:
    if as_json or not rows:
        return print(json.dumps(rows, default=datetime.datetime.isoformat) if as_json else if_empty)
    lines = [[key.replace("_", " ").upper() for key in rows[0]]]
    lines += [[printable(value)[:_CELL_CHARACTERS] for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
