"""Turns a function's parameters into flags."""

from __future__ import annotations

import argparse
import datetime
import inspect
import pathlib
import types
import typing
from collections.abc import Callable
from typing import Any

from scaler import _annotations
from scaler._errors import InvalidError

_READERS: dict[object, Callable[[str], object]] = {
    **{kind: kind for kind in (str, int, float, pathlib.Path, pathlib.PosixPath)},
    bytes: str.encode,
    datetime.datetime: datetime.datetime.fromisoformat,
    datetime.date: datetime.date.fromisoformat,
}


def add_flag(parser: argparse.ArgumentParser, name: str, hint: Any, default: object) -> None:
    """`default` is `inspect.Parameter.empty` for one that is required."""
    is_required = default is inspect.Parameter.empty
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        kinds = [kind for kind in typing.get_args(hint) if kind is not types.NoneType]
        hint = kinds[0] if len(kinds) == 1 else hint
    if hint in (inspect.Parameter.empty, Any):
        hint = str if is_required or default is None else type(default)
    how: dict[str, Any]
    if hint is bool:
        how = {"action": argparse.BooleanOptionalAction}
    elif typing.get_origin(hint) is typing.Literal:
        how = {"choices": typing.get_args(hint), "type": type(typing.get_args(hint)[0])}
    elif hint in _READERS:
        how = {"type": _READERS[hint], "metavar": hint.__name__.upper()}
    elif not is_required:
        return
    else:
        raise InvalidError(
            f"the parameter {name!r} cannot be a flag; annotate it as str, int, float, bool, Path or datetime"
        )
    flags = dict.fromkeys(
        [f"--{name.replace('_', '-')}", f"--{name}"] if hint is not bool else [f"--{name.replace('_', '-')}"]
    )
    shown = None if is_required else f"default: {default!r}".replace("%", "%%")
    parser.add_argument(*flags, dest=name, required=is_required, default=argparse.SUPPRESS, help=shown, **how)


def add_flags(parser: argparse.ArgumentParser, function: Callable[..., object], skips_self: bool) -> list[str]:
    """Returns the names of the parameters."""
    parameters = list(_annotations.signature(function).parameters.values())[skips_self:]
    named = [one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    for parameter in named:
        hint = parameter.annotation
        if isinstance(hint, str):
            try:
                hint = eval(hint, getattr(inspect.unwrap(function), "__globals__", {}))
            except NameError:
                hint = object
        add_flag(parser, parameter.name, hint, parameter.default)
    return [parameter.name for parameter in named]
