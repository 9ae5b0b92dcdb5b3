"""Compares an app behind the ingress with the same app served directly by uvicorn. It needs `wrk` and the web extra.

Each rate is the median of three runs, which take turns. Both sides have one server process and no access log.
"""

import contextlib
import re
import shutil
import socket
import statistics
import subprocess
import sys
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

import scaler

SECONDS = 2
ROUNDS = 3


def fastapi_json() -> object:
    from fastapi import FastAPI

    web = FastAPI()

    @web.get("/")
    async def greet(name: str = "world") -> dict[str, str]:
        return {"greeting": f"Hello, {name}"}

    return web


def bare_asgi() -> object:
    async def application(scope, receive, send) -> None:
        if scope["type"] == "http":
            await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]})
            await send({"type": "http.response.body", "body": b"ok"})

    return application


@contextlib.contextmanager
def directly(factory: Callable[[], object]) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = [sys.executable, "-m", "uvicorn", f"ingress:{factory.__name__}", "--factory", "--no-access-log"]
        command += ["--log-level", "warning", "--no-proxy-headers", "--no-server-header"]
        command += ["--fd", str(listener.fileno())]
        with subprocess.Popen(command, cwd=Path(__file__).parent, pass_fds=[listener.fileno()]) as server:
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
            finally:
                server.terminate()


def rate(url: str, connections: int) -> float:
    urllib.request.urlopen(url).close()
    report = subprocess.check_output(["wrk", "-t1", f"-c{connections}", f"-d{SECONDS}s", url], text=True)
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    return float(re.search(r"Requests/sec: +(\S+)", report)[1])


def main() -> None:
    if not shutil.which("wrk"):
        sys.exit("this needs wrk; install it with `apt-get install wrk`")
    app, factories = scaler.App("bench"), {"FastAPI, a small JSON reply": fastapi_json, "Bare ASGI, 2 bytes": bare_asgi}
    serve = app.function(max_containers=1)
    endpoints = {name: serve(scaler.concurrent(max_inputs=64)(scaler.asgi_app()(f))) for name, f in factories.items()}
    print("| App | Connections | Directly, requests/s | Through the ingress | Share |\n|---|--:|--:|--:|--:|")
    with scaler.Client.local(2) as client, app.run(client=client):
        for name, factory in factories.items():
            with directly(factory) as direct_url:
                urls = direct_url, f"{endpoints[name].get_web_url()}/"
                for connections in (32, 1):
                    rounds = [[rate(url, connections) for url in urls] for _ in range(ROUNDS)]
                    direct, proxied = map(statistics.median, zip(*rounds, strict=True))
                    print(f"| {name} | {connections} | {direct:,.0f} | {proxied:,.0f} | {proxied / direct:.0%} |")


if __name__ == "__main__":
    main()
