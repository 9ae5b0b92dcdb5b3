"""Runs an ASGI, WSGI or FastAPI endpoint in uvicorn, on a private socket."""

from __future__ import annotations

import asyncio
import contextlib
import importlib.util
import inspect
import socket
import sys
from collections.abc import Awaitable, Callable, Iterator, MutableMapping
from typing import Any, cast
from urllib.parse import unquote

from scaler import _native
from scaler._web import wsgi
from scaler._web.endpoints import Endpoint

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Application = Callable[[Scope, Receive, Send], Awaitable[None]]

_PACKAGES = {"fastapi_endpoint": ["uvicorn", "fastapi"], "asgi_app": ["uvicorn"], "wsgi_app": ["uvicorn", "a2wsgi"]}
# Longer than the ingress keeps a connection, so that a request never crosses with its closing.
_KEEP_ALIVE_SECONDS = 3600
# For what goes on after the last response, such as background tasks.
_SHUTDOWN_SECONDS = 20


def require_packages(endpoint: Endpoint) -> None:
    if missing := [name for name in _PACKAGES[endpoint.kind] if importlib.util.find_spec(name) is None]:
        raise ModuleNotFoundError(
            f"@{endpoint.kind} needs {' and '.join(missing)}, which the worker's Python lacks: install "
            f"'scaler-rs[web]' there, or add {' and '.join(missing)} to the function's image"
        )


def application_of(name: str, made: Any, endpoint: Endpoint, concurrency: int) -> Application:
    """`made` is the function of a `fastapi_endpoint`, or what that of another kind has returned."""
    if not callable(made):
        raise TypeError(f"{name} must return the application that @{endpoint.kind} is to serve, not {made!r}")
    if endpoint.kind == "fastapi_endpoint":
        return _route(name, made, endpoint, concurrency)
    is_async = inspect.iscoroutinefunction(made) or inspect.iscoroutinefunction(made.__call__)
    if endpoint.kind == "wsgi_app":
        if is_async:
            raise TypeError(f"{name} returned an ASGI application: use @asgi_app() in place of @wsgi_app()")
        return wsgi.as_asgi(made, threads=concurrency)
    if not is_async and not _takes(made, arguments=3):
        raise TypeError(f"{name} did not return an ASGI application: for Flask or other WSGI, use @wsgi_app()")
    return cast(Application, made)


def _takes(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except TypeError:
        return False
    return True


def _route(name: str, function: Callable[..., Any], endpoint: Endpoint, concurrency: int) -> Application:
    from fastapi import FastAPI

    application = FastAPI(title=name, openapi_url="/openapi.json" if endpoint.docs else None)
    application.add_api_route("/", function, methods=[endpoint.method])
    # The ingress frees a request's place when its sender hangs up, but the function runs on.
    places = asyncio.Semaphore(concurrency)

    async def limited(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await application(scope, receive, send)
        async with places:
            await application(scope, receive, send)

    return limited


class _BehindIngress:
    """Tells an application where it is mounted and who asks, and notes why its start-up fails."""

    def __init__(self, application: Application) -> None:
        self._application = application
        self.failure = ""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._live(scope, receive, send)
        for name, value in scope["headers"]:
            if name == b"x-forwarded-prefix":
                scope["root_path"] = unquote(value)
                scope["path"] = scope["root_path"] + scope["path"]
                scope["raw_path"] = value + scope["raw_path"]
            elif name == b"x-forwarded-for":
                scope["client"] = (value.rpartition(b",")[2].strip().decode("latin-1"), 0)
            elif name == b"x-forwarded-proto" and value == b"https":
                scope["scheme"] = "https" if scope["type"] == "http" else "wss"
        scope["server"] = None
        await self._application(scope, receive, send)

    async def _live(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def noting(message: Message) -> None:
            if message["type"] == "lifespan.startup.failed":
                self.failure = message.get("message", "")
            await send(message)

        await self._application(scope, receive, noting)


@contextlib.contextmanager
def listening(
    name: str, application: Application, concurrency: int, loop: asyncio.AbstractEventLoop
) -> Iterator[_native.PrivateSocket]:
    import uvicorn

    wrapped = _BehindIngress(application)
    config = uvicorn.Config(
        wrapped,
        interface="asgi3",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    server, private = uvicorn.Server(config), _native.PrivateSocket()
    with socket.socket(fileno=private.detach()) as listener:

        async def serve() -> None:
            _allow_threads(concurrency)
            # uvicorn exits when a start-up fails, which would stop the loop.
            with contextlib.suppress(SystemExit):
                await server.serve([listener])

        async def started() -> None:
            while not (server.started or serving.done()):
                await asyncio.sleep(0.001)

        serving = asyncio.run_coroutine_threadsafe(serve(), loop)
        asyncio.run_coroutine_threadsafe(started(), loop).result()
        if not server.started:
            serving.result()
            raise RuntimeError(f"the lifespan of {name} failed to start:\n{wrapped.failure}")
        try:
            yield private
        finally:
            server.should_exit = True
            serving.result()


def _allow_threads(concurrency: int) -> None:
    """Starlette runs plain functions in anyio's threads, of which there are 40 unless it is told otherwise."""
    if "starlette" in sys.modules:
        from anyio.to_thread import current_default_thread_limiter

        limiter = current_default_thread_limiter()
        limiter.total_tokens = max(limiter.total_tokens, concurrency)
