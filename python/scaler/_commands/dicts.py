"""List, inspect, clear and delete dicts."""

from __future__ import annotations

import argparse
import ast
import contextlib
import itertools
from typing import Any

from scaler._client import Client
from scaler._commands.console import Actions, count, printable, show_table
from scaler._commands.named import add_managing, add_named, handle
from scaler._errors import NotFoundError
from scaler._state.dicts import Dict


def _describe(table: Dict) -> dict[str, object]:
    return {"name": table.name, "entries": table.len(), "created_at": table.info().created_at}


def _items(client: Client, options: Any) -> None:
    """Print the first entries."""
    entries = itertools.islice(handle(Dict, client, options).items(), options.n)
    show_table([{"key": repr(key), "value": repr(value)} for key, value in entries], options.json, "It is empty.")


def _get(client: Client, options: Any) -> None:
    """Print the value of a key, which is a string, or else a Python literal such as 42."""
    table = handle(Dict, client, options)
    for read in (str, ast.literal_eval):
        with contextlib.suppress(KeyError, ValueError, SyntaxError, TypeError):
            return print(printable(repr(table[read(options.key)])))
    raise NotFoundError(f"{options.name!r} has no key {options.key!r}; `scaler dict items` shows those it has")


def _clear(client: Client, options: Any) -> None:
    """Remove every entry."""
    handle(Dict, client, options).clear()


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = Actions(parser)
    add_managing(actions, Dict, _describe)
    items = add_named(actions, "items", _items, "name", lists=True)
    items.add_argument("-n", type=count, default=20, help="how many (default: 20)")
    add_named(actions, "get", _get, "name", "key")
    add_named(actions, "clear", _clear, "name")
    actions.run(arguments)
