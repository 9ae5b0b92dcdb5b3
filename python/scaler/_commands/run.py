"""Run an app, and call its entrypoint or one of its functions. The flags after FILE are that one's parameters."""

from __future__ import annotations

import argparse
import asyncio
import inspect
import sys
import threading
from collections.abc import Callable
from typing import Any

from scaler import _annotations
from scaler._apps import classes, function
from scaler._apps.app import App
from scaler._apps.interface import PARAMETER_TYPES
from scaler._apps.owner import Owner
from scaler._commands import flags, loading
from scaler._commands.console import connect
from scaler._commands.deploy import show_endpoints
from scaler._errors import InvalidError


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    parser.add_argument("-d", "--detach", action="store_true", help="let its calls go on after this command ends")
    loading.add_reference(parser, "the entrypoint, function or Class.method to call")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="see `scaler run FILE --help`")
    options = parser.parse_args(arguments)
    _, app, name = loading.load(options.reference, options.is_module)
    own = argparse.ArgumentParser(f"scaler run {options.reference}", allow_abbrev=False, conflict_handler="resolve")
    own.add_argument(
        "--detach", action="store_true", dest=" detach", help="let its calls go on after this command ends"
    )
    call = _callable(app, name or _only_name(app, options.reference), own)
    given, unknown = own.parse_known_args(options.flags)
    if unknown and not own.get_default(" takes_words"):
        own.error(f"unrecognized arguments: {' '.join(unknown)}")
    detach = options.detach or vars(given)[" detach"]
    with app.run(client=connect(options, quietly=False), detach=detach):
        show_endpoints(app, sys.stderr)
        if detach:
            print(f"{app.app_id} goes on until its calls end; see `scaler app logs {app.app_id}`", file=sys.stderr)
        if inspect.iscoroutine(result := call(vars(given), unknown)):
            asyncio.run(result)


def _callable_names(app: App) -> list[str]:
    definitions = [one for one in app._definitions.values() if one.interface.kind != "daemon"]
    members = [
        (one.name, key) for one in definitions for key, member in one.interface.members.items() if not member.endpoint
    ]
    return [*app._entrypoints, *(f"{name}.{key}" if key else name for name, key in members)]


def _only_name(app: App, reference: str) -> str:
    """Empty for an app that runs by itself."""
    names = list(app._entrypoints) or _callable_names(app)
    if not app._entrypoints and any(
        one.has_endpoints or one.interface.kind == "daemon" for one in app._definitions.values()
    ):
        return ""
    if len(names) != 1:
        choice = f"name one, as in {reference}::{names[0]}; it has {', '.join(names)}" if names else "add one"
        raise InvalidError(f"the app has no single @app.local_entrypoint() or function to call; {choice}")
    return names[0]


def _callable(app: App, name: str, parser: argparse.ArgumentParser) -> Callable[[dict[str, Any], list[str]], object]:
    """Adds its flags to the parser."""
    if not name:
        return lambda given, words: threading.Event().wait()
    if name not in (names := _callable_names(app)):
        raise InvalidError(f"the app has nothing named {name!r} to call; it has {', '.join(names) or 'nothing'}")
    first, _, member = (name, "", "") if name in (*app._definitions, *app._entrypoints) else name.rpartition(".")
    definition = None if name in app._entrypoints else app._definitions[first]
    target = (
        app._entrypoints[name]
        if definition is None
        else getattr(definition.target, member)
        if member
        else definition.target
    )
    parser.description = (inspect.getdoc(target) or "").replace("%", "%%")
    parameters = _annotations.signature(target).parameters.values()
    parser.set_defaults(**{" takes_words": any(one.kind is one.VAR_POSITIONAL for one in parameters)})
    keys = flags.add_flags(parser, target, skips_self=bool(member))
    if definition is None:
        return lambda given, words: target(*words, **_among(given, keys))

    owner = Owner(definition.name, app, None, definition.interface)
    for key, (kind, default) in definition.interface.parameters.items():
        flags.add_flag(parser, key, PARAMETER_TYPES[kind], inspect.Parameter.empty if default is None else default)

    def call(given: dict[str, Any], words: list[str]) -> None:
        instance = classes.Instance(owner, _among(given, list(definition.interface.parameters))) if member else None
        handle, kwargs = function.handle(owner, member, instance), _among(given, keys)
        is_generator = definition.interface.members[member].is_generator
        for result in handle.remote_gen(*words, **kwargs) if is_generator else [handle.remote(*words, **kwargs)]:
            if result is not None:
                print(result)

    return call


def _among(given: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    return {key: given[key] for key in keys if key in given}
