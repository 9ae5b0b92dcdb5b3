"""The app that test_web.py deploys. Containers import it, so it imports little."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import scaler
from jobs import note

app = scaler.App("site")
# Below 1024, and bound by several containers at once.
PORT = 987


def hold(directory):
    """Notes its process in a gate's directory, and waits for the gate to open."""
    if directory:
        note(Path(directory, "starts"), os.getpid())
        while not Path(directory, "open").exists():
            time.sleep(0.005)


def answer_for_ever(label):
    """Serves its label and its process id. A path names a gate to wait at."""
    from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            hold(self.path.partition("?")[0].rstrip("/"))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(f"{label} {os.getpid()}".encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer(("0.0.0.0", PORT), Handler).serve_forever()


@app.function()
def double(number):
    return 2 * number


@app.function()
@scaler.fastapi_endpoint(method="POST", label="twice", docs=True)
def relay(payload: dict, plus: int = 0):
    return double.remote(payload["number"]) + plus


@scaler.concurrent(max_inputs=50)
@scaler.asgi_app()
def make_api():
    from contextlib import asynccontextmanager

    from fastapi import FastAPI, Request, WebSocket
    from fastapi.responses import StreamingResponse

    @asynccontextmanager
    async def lifespan(_):
        yield {"greeting": "hello"}

    web = FastAPI(lifespan=lifespan)

    @web.get("/about/{word}")
    async def about(word: str, request: Request):
        link = str(request.url_for("about", word="x"))
        return [request.state.greeting, word, link, request.client.host, await double.remote.aio(4)]

    @web.get("/held")
    def held(gate: str):
        hold(gate)

    @web.get("/download")
    def download(gate: str):
        def parts():
            yield "first\n"
            hold(gate)
            yield "last\n"

        return StreamingResponse(parts())

    @web.post("/upload")
    async def upload(gate: str, request: Request):
        size = 0
        async for part in request.stream():
            if not size:
                await asyncio.to_thread(hold, gate)
            size += len(part)
        return size

    @web.websocket("/shout")
    async def shout(connection: WebSocket):
        await connection.accept()
        async for text in connection.iter_text():
            await connection.send_text(text.upper())

    return web


app.function(name="api")(make_api)


@app.function()
@scaler.wsgi_app()
def flask():
    from flask import Flask, request, url_for

    web = Flask("site")

    @web.post("/size")
    def size():
        return [url_for("size"), len(request.data)]

    return web


@app.function(max_containers=1)
@scaler.wsgi_app()
def bare():
    """It has one thread. The query names a file, in which it notes how an upload or an endless stream ended."""

    def upload(environ, record):
        note(record, "began")
        try:
            note(record, len(environ["wsgi.input"].read()))
        except OSError as error:
            note(record, type(error).__name__)

    def ticks(record):
        try:
            while True:
                yield b"tick\n"
                time.sleep(0.005)
        finally:
            note(record, "closed")

    def application(environ, start_response):
        path, record = environ["PATH_INFO"], Path(environ["QUERY_STRING"])
        if path == "/upload":
            upload(environ, record)
        write = start_response("200 OK", [])
        if path == "/written":
            with contextlib.closing(ticks(record)) as chunks:
                for chunk in chunks:
                    write(chunk)
        return ticks(record) if path == "/yielded" else [environ["HTTP_X_FORWARDED_FOR"].encode()]

    return application


@app.cls()
class Files:
    @scaler.enter()
    def start(self):
        self.server = subprocess.Popen([sys.executable, "-m", "http.server", str(PORT)], cwd=Path(os.__file__).parent)

    @scaler.web_server(PORT, startup_timeout=60, label="files")
    def serve(self):
        pass

    @scaler.method()
    def own_view(self):
        with socket.create_connection(("127.0.0.1", PORT)) as connection:
            return connection.getpeername()[0], self.server.pid


@app.cls()
class Model:
    name: str = scaler.parameter()
    size: int = scaler.parameter(default=7)
    rate: float = scaler.parameter(default=1)
    exact: bool = scaler.parameter(default=False)
    salt: bytes = scaler.parameter(default=b"")

    @scaler.method()
    def pid(self):
        return os.getpid()

    @scaler.web_server(PORT, startup_timeout=60)
    def plain(self):
        answer_for_ever(repr((self.name, self.size, self.rate, self.exact, self.salt)))

    @scaler.wsgi_app(requires_proxy_auth=True)
    def private(self):
        def application(environ, start_response):
            start_response("200 OK", [])
            return [f"{self.name} {environ.get('HTTP_AUTHORIZATION')}".encode()]

        return application


def server(label, **options):
    """An app with one plain server, which starts quickly."""
    made = scaler.App("plain")
    made.function(name="f", **options)(scaler.web_server(PORT, startup_timeout=60)(lambda: answer_for_ever(label)))
    return made


def service(label):
    made = scaler.App("service")
    made.service(name="f", port=PORT, min_replicas=2, max_replicas=2)(lambda: answer_for_ever(label))
    return made


def bound_to(host):
    """An app whose server binds every address that the host stands for, and answers with them."""

    async def start():
        async def answer(reader, writer):
            await reader.readuntil(b"\r\n\r\n")
            writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + " ".join(s.getsockname()[0] for s in bound.sockets).encode())
            writer.close()

        bound = await asyncio.start_server(answer, host, PORT)

    made = scaler.App("plain")
    made.function(name="f")(scaler.web_server(PORT)(start))
    return made


def failing(how):
    def raises():
        raise KeyError("a secret")

    def lifespan():
        async def application(scope, receive, send):
            await send({"type": "lifespan.startup.failed", "message": "no database"})

        return application

    def wsgi():
        return lambda environ, start_response: []

    class Lacking:
        @scaler.enter()
        def uninstall(self):
            sys.modules["uvicorn"] = None

        @scaler.asgi_app()
        def serve(self):
            pass

    made = scaler.App("plain")
    if how == "lacking":
        made.cls(name="f")(Lacking)
        return made
    decorate = scaler.web_server(PORT, startup_timeout=0.05) if how == "silent" else scaler.asgi_app()
    made.function(name="f")(decorate({"raises": raises, "lifespan": lifespan, "wsgi": wsgi}.get(how, lambda: None)))
    return made
