"""Joins apps to the HTTP ingress: `crates/scheduler/src/web.rs`."""

from __future__ import annotations

import collections
import contextlib
import json
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from scaler import _connection
from scaler._apps import inputs
from scaler._errors import InvalidError
from scaler._state.clusters import client_for
from scaler._state.operations import Steps, perform
from scaler._state.requests import Request
from scaler._web.endpoints import Endpoint

if TYPE_CHECKING:
    from scaler._apps.definition import Definition
    from scaler._apps.interface import Interface
    from scaler._client import Client

# How long a request may wait for a container, beyond the time that its server may take to listen.
_HOLD_SECONDS = 150
# A service takes what comes, since its pool follows its use of the CPU.
_SERVICE_REQUESTS = 1000
# How long a container that leaves waits for its requests, if they have no timeout. A service is killed after 45.
_DRAIN_SECONDS = 3600
_SERVICE_DRAIN_SECONDS = 30


def endpoints_of(interface: Interface) -> dict[str, Endpoint]:
    """By the name of the member."""
    return {name: Endpoint(**member.endpoint) for name, member in interface.members.items() if member.endpoint}


def _label(function: str, member: str, endpoint: Endpoint) -> str:
    return endpoint.label or (f"{function}-{member}" if member else function)


def _name(function: str, member: str) -> str:
    return f"{function}.{member}" if member else function


def routes(definition: Definition) -> list[dict[str, Any]]:
    """What the scheduler stores for the ingress."""
    interface = definition.interface
    parameters = [
        {"name": name, "type": kind, "default": None if default is None else json.dumps(default, ensure_ascii=False)}
        for name, (kind, default) in interface.parameters.items()
    ]
    return [
        {
            "label": _label(definition.name, member, endpoint),
            "endpoint": _name(definition.name, member),
            "parameters": parameters,
            "requires_token": endpoint.requires_token,
            "hold_ms": round((_HOLD_SECONDS + endpoint.startup_timeout) * 1000),
            "timeout_ms": interface.options.get("timeout_ms") or None,
        }
        for member, endpoint in endpoints_of(interface).items()
    ]


def _open(client: Client, requires_token: bool = False) -> Steps[dict[str, str]]:
    reply = yield Request(client, "web.open", {"scheduler": client.address, "requires_token": requires_token})
    return reply.fields


def check(client: Client, routes: list[dict[str, Any]]) -> None:
    """Raises unless the ingress can serve them. It comes before the app is stored."""
    by_label = collections.defaultdict(list)
    for route in routes:
        by_label[route["label"]].append(route["endpoint"])
    for label, names in by_label.items():
        if len(names) > 1:
            raise InvalidError(f"{' and '.join(names)} would share the URL of {label!r}; give each its own label=")
    perform(_open(client, any(route["requires_token"] for route in routes)))


def url(client: Client, stem: str, interface: Interface, member: str, given: Mapping[str, object]) -> Steps[str | None]:
    from urllib.parse import quote, urlencode

    if (endpoint := endpoints_of(interface).get(member)) is None:
        return None
    key, _, function = stem.partition("/")
    origin = (yield from _open(client))["origin"]
    query = urlencode({name: str(value).lower() if type(value) is bool else value for name, value in given.items()})
    return f"{origin}/{quote(key, safe='@')}/{quote(_label(function, member, endpoint))}{query and '?'}{query}"


def claim_ports(interface: Interface) -> None:
    """It comes before the app's code is loaded, any of which may start a server."""
    if declared := {endpoint.port for endpoint in endpoints_of(interface).values() if endpoint.port is not None}:
        from scaler._web import ports

        ports.claim(sorted(declared))


def serving(
    pool: str,
    container: int,
    interface: Interface,
    functions: Mapping[str, Callable[..., Any]],
    stop: Callable[[], None],
) -> contextlib.AbstractContextManager[object]:
    """`stop` ends the container."""
    from scaler._web.serving import Registration, serving

    def on_broken(text: str) -> None:
        print(f"{text}, so its container ends", file=sys.stderr, flush=True)
        stop()

    function, endpoints = pool.partition("?")[0].partition("/")[2], endpoints_of(interface)
    concurrency = interface.max_inputs or 1
    drain_seconds = interface.options.get("timeout_ms", 0) / 1000 or _DRAIN_SECONDS
    if interface.kind == "service":
        concurrency, drain_seconds = _SERVICE_REQUESTS, _SERVICE_DRAIN_SECONDS
    registration = None
    if not interface.trial:
        client = client_for(None)
        tunnel, tls_ca = perform(_open(client))["tunnel"], _connection.known_clusters[client.address].tls_ca
        registration = Registration(tunnel, tls_ca, pool, container, drain_seconds, on_broken)
    named = {_name(function, member): (functions[member], endpoint) for member, endpoint in endpoints.items()}
    return serving(named, concurrency, inputs.loop(), registration)
