"""Create, list and delete secrets. No action prints a value."""

from __future__ import annotations

import argparse
import getpass
import os
import sys
from typing import Any

from scaler._client import Client
from scaler._commands.console import Actions, show_table
from scaler._commands.named import add_named
from scaler._environment.locale_text import from_system
from scaler._environment.secret import Secret
from scaler._environment.store import Store
from scaler._environment.variables import checked_variables, read_dotenv
from scaler._errors import InvalidError

_INPUT_CHARACTERS = 1 << 20


def _create(client: Client, options: Any) -> None:
    """Store variables under a name."""
    variables: dict[str, str] = {}
    try:
        variables |= read_dotenv(options.from_dotenv) if options.from_dotenv else {}
    except OSError as error:
        raise InvalidError(f"cannot read {options.from_dotenv}: {error.strerror}") from None
    checked_variables("the secret", {pair.partition("=")[0]: "" for pair in options.pairs})
    for pair in options.pairs:
        key, has_value, value = pair.partition("=")
        variables[key] = from_system(value if has_value else os.environ.get(key) or _asked(key))
    if not variables:
        raise InvalidError("the secret would be empty; give it a KEY, or a file with --from-dotenv")
    client._connection.knows_durability = False
    Secret.objects.create(options.name, variables, overwrite=options.force, environment_name=options.env, client=client)


def _asked(key: str) -> str:
    value = getpass.getpass(f"{key}: ") if sys.stdin.isatty() else sys.stdin.read(_INPUT_CHARACTERS)
    if not (value := value.removeprefix("\ufeff").removesuffix("\n").removesuffix("\r")):
        raise InvalidError(f"there is no value for {key}; set that variable, or give the value on standard input")
    return value


def _list(client: Client, options: Any) -> None:
    """List them with their keys, newest first."""
    names = [secret.name or "" for secret in Secret.objects.list(environment_name=options.env, client=client)]
    keys = [Store(client).secret((options.env or "main", name), "keys").fields["keys"] for name in names]
    rows = [
        {"name": name, "keys": own if options.json else " ".join(own)} for name, own in zip(names, keys, strict=True)
    ]
    show_table(rows, options.json, "There is no secret.")


def _delete(client: Client, options: Any) -> None:
    """Delete one. Containers that are running keep their variables."""
    Secret.objects.delete(options.name, environment_name=options.env, client=client)


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = Actions(parser)
    create = add_named(actions, "create", _create, "name")
    create.add_argument(
        "pairs",
        nargs="*",
        metavar="KEY[=VALUE]",
        help="with no value, it is that of the variable KEY, else it is asked for or read from standard input",
    )
    create.add_argument("--from-dotenv", metavar="FILE", help="take variables from a .env file")
    create.add_argument("--force", action="store_true", help="replace any secret of this name")
    add_named(actions, "list", _list, lists=True)
    add_named(actions, "delete", _delete, "name")
    actions.run(arguments)
