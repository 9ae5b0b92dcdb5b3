"""List, inspect and cancel spawned calls."""

from __future__ import annotations

import argparse
import json
from typing import Any

from scaler._apps.following import harmless
from scaler._client import Client
from scaler._commands.console import Actions, count, printable, show_table
from scaler._errors import InvalidError, ScalerError
from scaler._state.calls import FunctionCall
from scaler._state.named import instant
from scaler._state.requests import Request, ask


def _list(client: Client, options: Any) -> None:
    """List the latest."""
    calls = ask(Request(client, "call.list", {"most": options.n, "state": options.state})).fields["calls"]
    rows = [
        {key: call[key] for key in ("id", "function", "state")} | {"created_at": instant(call["created_at"])}
        for call in calls
    ]
    show_table(rows, options.json, "There is no call.")


def _status(client: Client, options: Any) -> None:
    """Print where one stands, and the calls that it spawned."""
    call = FunctionCall.from_id(options.id, client)
    if "function" in (status := call.status()):
        status["children"] = [child.object_id for child in call.children()]
    if options.json:
        return print(json.dumps(status, default=lambda time: time.isoformat()))
    for key, value in status.items():
        if value or key == "attempts":
            print(f"{key:12} {printable(' '.join(value) if isinstance(value, list) else value)}")


def _get(client: Client, options: Any) -> None:
    """Wait for one, and print its result."""
    try:
        print(harmless(repr(FunctionCall.from_id(options.id, client).get(options.timeout))))
    except ScalerError:
        raise
    except Exception as error:
        raise ScalerError(harmless(str(error.__cause__ or error).strip()) or "the call was cancelled") from None


def _logs(client: Client, options: Any) -> None:
    """Print what one has printed."""
    print(harmless(FunctionCall.from_id(options.id, client).logs()), end="")


def _cancel(client: Client, options: Any) -> None:
    """Stop one, even if it is running."""
    if not FunctionCall.from_id(options.id, client).cancel():
        raise InvalidError("the call has finished already")


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = Actions(parser)
    listing = actions.add("list", _list, lists=True)
    listing.add_argument("-n", type=count, default=20, help="how many (default: 20)")
    listing.add_argument(
        "--state", type=str.lower, choices=("pending", "success", "failed", "canceled"), help="only these"
    )
    actions.add("status", _status, "id", lists=True)
    actions.add("get", _get, "id").add_argument("--timeout", type=float, help="in seconds (default: none)")
    actions.add("logs", _logs, "id")
    actions.add("cancel", _cancel, "id")
    actions.run(arguments)
