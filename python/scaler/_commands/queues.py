"""List, inspect, clear and delete queues."""

from __future__ import annotations

import argparse
import itertools
from typing import Any

from scaler._client import Client
from scaler._commands.console import Actions, count, printable
from scaler._commands.named import add_managing, add_named, handle
from scaler._state.queues import Queue


def _describe(queue: Queue) -> dict[str, object]:
    info = queue.info()
    return {
        "name": info.name,
        "items": info.total_size,
        "partitions": info.num_partitions,
        "created_at": info.created_at,
    }


def _peek(client: Client, options: Any) -> None:
    """Print the next items, without taking them."""
    for item in itertools.islice(handle(Queue, client, options).iterate(partition=options.partition), options.n):
        print(printable(repr(item)))


def _len(client: Client, options: Any) -> None:
    """Print how many items there are."""
    print(handle(Queue, client, options).len(partition=options.partition, total=options.total))


def _clear(client: Client, options: Any) -> None:
    """Empty a partition, or all of them."""
    handle(Queue, client, options).clear(partition=options.partition, all=options.all)


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = Actions(parser)
    add_managing(actions, Queue, _describe)
    peek, length, clear = (add_named(actions, one.__name__[1:], one, "name") for one in (_peek, _len, _clear))
    for one in (peek, length, clear):
        one.add_argument("-p", "--partition", help="a partition's key (default: the default partition)")
    peek.add_argument("-n", type=count, default=10, help="how many (default: 10)")
    length.add_argument("--total", action="store_true", help="count every partition")
    clear.add_argument("--all", action="store_true", help="empty every partition")
    actions.run(arguments)
