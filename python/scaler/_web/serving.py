"""Runs a container's web endpoints, and keeps them registered with the ingress."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import inspect
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from scaler import _native
from scaler._web import asgi, ports
from scaler._web.endpoints import Endpoint

_REGISTRATION_SECONDS = 30
_PROBE_SECONDS = 0.01

Endpoints = Mapping[str, tuple[Callable[..., Any], Endpoint]]


class Registration(NamedTuple):
    # The ingress's port for replicas.
    address: str
    tls_ca: str | None
    pool: str
    container: int
    # How long leaving waits for the requests in flight.
    drain_seconds: float
    # Called, on a thread of its own, if a server ends.
    on_broken: Callable[[str], None]


@contextlib.contextmanager
def serving(
    endpoints: Endpoints, concurrency: int, loop: asyncio.AbstractEventLoop, registration: Registration | None
) -> Iterator[None]:
    """The ports must have been claimed. A service's function is for the caller to run meanwhile, on another thread."""
    with contextlib.ExitStack() as servers:
        sockets: list[tuple[str, _native.PrivateSocket | int]] = []
        for name, (function, endpoint) in endpoints.items():
            if endpoint.port is not None:
                sockets.append((name, _start_server(name, function, endpoint, endpoint.port, loop)))
                continue
            asgi.require_packages(endpoint)
            made = function if endpoint.kind == "fastapi_endpoint" else _call(function, loop)
            application = asgi.application_of(name, made, endpoint, concurrency)
            sockets.append((name, servers.enter_context(asgi.listening(name, application, concurrency, loop))))
        if registration is not None:
            address, tls_ca, pool, container, drain_seconds, on_broken = registration
            replica = _native.Replica(
                address, tls_ca=tls_ca, pool=pool, container=container, concurrency=concurrency, sockets=sockets
            )
            servers.callback(replica.leave, drain_seconds)
            replica.wait_until_registered(_REGISTRATION_SECONDS)
            threading.Thread(target=_watch, args=(replica, on_broken), name="scaler-web", daemon=True).start()
        yield


def _call(function: Callable[[], Any], loop: asyncio.AbstractEventLoop) -> Any:
    result = function()
    return asyncio.run_coroutine_threadsafe(result, loop).result() if inspect.iscoroutine(result) else result


def _start_server(
    name: str, function: Callable[[], Any], endpoint: Endpoint, declared: int, loop: asyncio.AbstractEventLoop
) -> int:
    """Returns the actual port, once it listens. The function may return first, or may itself be the server."""
    call: Future[Any] = Future()

    def run() -> None:
        try:
            call.set_result(None if endpoint.kind == "service" else _call(function, loop))
        except BaseException as error:
            call.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), name=name, daemon=True).start()
    port = ports.actual_port(declared)
    while not wait([call], _PROBE_SECONDS).done:
        if ports.is_listening(port):
            return port
    call.result()
    deadline = time.monotonic() + endpoint.startup_timeout
    while not ports.is_listening(port):
        if time.monotonic() > deadline:
            raise TimeoutError(
                f"nothing listens on port {declared} after {endpoint.startup_timeout:g} s: check that {name} starts "
                f"a server on that port, or raise startup_timeout"
            )
        time.sleep(_PROBE_SECONDS)
    return port


def _watch(replica: _native.Replica, on_broken: Callable[[str], None]) -> None:
    if (name := replica.wait_until_broken()) is not None:
        on_broken(f"the server of {name} has stopped listening")
