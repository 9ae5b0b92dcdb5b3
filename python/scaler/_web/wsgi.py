"""Serves a WSGI application through a2wsgi, and tells it when its visitor has gone, which a2wsgi does not."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

    from scaler._web.asgi import Application, Message, Receive, Scope, Send

_SCOPE_KEY = "scaler.connection"


def as_asgi(application: WSGIApplication, threads: int) -> Application:
    from a2wsgi import WSGIMiddleware

    adapter = cast("Application", WSGIMiddleware(cast(Any, functools.partial(_respond, application)), workers=threads))

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await adapter(scope, receive, send)
        connection = scope[_SCOPE_KEY] = _Connection(receive, send)
        await adapter(scope, connection.receive, connection.send)

    return serve


class _Connection:
    """One request's link to its visitor."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive = receive
        self._send = send
        self._has_failed = False

    @property
    def is_closed(self) -> bool:
        # From version 2.4 of ASGI, `send` raises once the visitor has gone. uvicorn's returns in silence, and `receive`
        # tells only after giving up a body that the application may yet read. So uvicorn's own record is asked too.
        request_cycle = getattr(self._receive, "__self__", None)
        return self._has_failed or getattr(request_cycle, "disconnected", False)

    async def receive(self) -> Message:
        """What this raises comes out of the application's read of `wsgi.input`."""
        message = await self._receive()
        if message["type"] == "http.disconnect":
            raise ConnectionResetError("the visitor left before the request's body had been read")
        return message

    async def send(self, message: Message) -> None:
        try:
            await self._send(message)
        except OSError:
            self._has_failed = True


def _respond(application: WSGIApplication, environ: WSGIEnvironment, start_response: StartResponse) -> Iterator[bytes]:
    """Yields the application's response for as long as anyone wants it, and then closes it."""
    connection: _Connection = environ["asgi.scope"][_SCOPE_KEY]
    wants_body = environ["REQUEST_METHOD"] != "HEAD"
    if "CONTENT_LENGTH" not in environ:
        # Without this key, frameworks take a chunked request to have no body.
        environ["wsgi.input_terminated"] = True

    def start(*arguments: Any, **keywords: Any) -> Callable[[bytes], None]:
        write = start_response(*arguments, **keywords)

        def write_if_open(chunk: bytes) -> None:
            if connection.is_closed:
                raise BrokenPipeError("the visitor left before the response had ended")
            write(chunk)

        return write_if_open

    chunks = application(environ, start)
    try:
        for chunk in chunks:
            yield chunk
            if connection.is_closed or (chunk and not wants_body):
                break
    finally:
        if hasattr(chunks, "close"):
            chunks.close()
