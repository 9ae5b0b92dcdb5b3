"""Joins apps to the HTTP ingress."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scaler._apps.definition import Definition
    from scaler._apps.interface import Interface
    from scaler._client import Client
    from scaler._state.operations import Steps


def routes(key: str, definition: Definition) -> list[dict[str, Any]]:
    """What the scheduler stores for the ingress."""
    return []


def check(client: Client, routes: list[dict[str, Any]]) -> None:
    """Raises unless the ingress can serve them. It comes before the app is stored."""


def url(client: Client, stem: str, interface: Interface, member: str, given: Mapping[str, object]) -> Steps[str | None]:
    yield from ()
    return None


def serving(
    pool: str, interface: Interface, functions: Mapping[str, Callable[..., Any]], stop: Callable[[], None]
) -> contextlib.AbstractContextManager[object]:
    """Called on the main thread, before a service's function is. `stop` ends the container."""
    return contextlib.nullcontext()
