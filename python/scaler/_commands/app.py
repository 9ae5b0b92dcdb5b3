"""List and stop apps, and show their logs."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from scaler._apps import deployment
from scaler._apps.following import Follower
from scaler._client import Client
from scaler._commands.console import Actions, printable, show_table
from scaler._state.named import instant
from scaler._state.requests import Request, ask


def _list(client: Client, options: Any) -> None:
    """List those that are deployed or running."""
    pools = client.status()["pools"]
    rows = [
        {
            "name": name,
            "state": state,
            "version": version,
            "functions": functions,
            "containers": sum(pool["containers"] for pool in pools if pool["app"] == name),
            "changed_at": instant(time),
        }
        for name, state, version, time, functions in ask(Request(client, "app.list", {})).fields["apps"]
        if options.all or state != "stopped"
    ]
    show_table(rows, options.json, "No app is deployed or running.")


def _key(client: Client, name: str) -> str:
    """An app that is only running has a suffix, which may be left out for the latest."""
    apps = ask(Request(client, "app.list", {})).fields["apps"]
    matches = [
        (state != "stopped", key == name, key) for key, state, *_ in apps if name in (key, key.partition("@")[0])
    ]
    return str(max(reversed(matches), key=lambda match: match[:2])[2]) if matches else name


def _stop(client: Client, options: Any) -> None:
    """Stop one. Its unfinished calls fail."""
    deployment.stop(client, _key(client, options.name), missing_ok=False)


def _logs(client: Client, options: Any) -> None:
    """Print what its containers have printed."""
    at_line_start = True

    def show(time: int, source: str, stderr: bool, text: str) -> None:
        nonlocal at_line_start
        for line in text.splitlines(keepends=True):
            sys.stdout.write(f"{printable(instant(time))} {source}: {line}" if at_line_start else line)
            at_line_start = line.endswith("\n")
        sys.stdout.flush()

    follower = Follower(client, _key(client, options.name), 0, show)
    while follower.show_more(wait=options.follow):
        pass


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = Actions(parser)
    actions.add("list", _list, lists=True).add_argument(
        "--all", action="store_true", help="with those that have stopped"
    )
    actions.add("stop", _stop, "name")
    actions.add("logs", _logs, "name").add_argument("-f", "--follow", action="store_true", help="wait for more")
    actions.run(arguments)
