"""The actions that queues and dicts share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from scaler._client import Client
from scaler._commands.console import Actions, show_table
from scaler._state.named import Named


def add_named(
    actions: Actions, name: str, action: Callable[[Client, Any], object], *positionals: str, lists: bool = False
) -> argparse.ArgumentParser:
    parser = actions.add(name, action, *positionals, lists=lists)
    parser.add_argument("--env", help="its name space (default: main)")
    return parser


def handle(kind: type[Named], client: Client, options: Any) -> Any:
    return kind.from_name(options.name, environment_name=options.env, client=client)


def add_managing(actions: Actions, kind: type[Named], describe: Callable[[Any], dict[str, object]]) -> None:
    def list_all(client: Client, options: Any) -> None:
        """List them, newest first."""
        found = kind.objects.list(environment_name=options.env, client=client)
        show_table([describe(one) for one in found], options.json, f"There is no {kind._KIND}.")

    def create(client: Client, options: Any) -> None:
        """Create an empty one."""
        kind.objects.create(options.name, environment_name=options.env, client=client)

    def delete(client: Client, options: Any) -> None:
        """Delete one, with all that it holds."""
        kind.objects.delete(options.name, environment_name=options.env, client=client)

    add_named(actions, "list", list_all, lists=True)
    add_named(actions, "create", create, "name")
    add_named(actions, "delete", delete, "name")
