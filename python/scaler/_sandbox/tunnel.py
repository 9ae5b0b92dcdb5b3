"""A port on the client's machine that leads to one in a sandbox, over the cluster's own links."""

from __future__ import annotations

import contextlib
import socket
import threading
from typing import TYPE_CHECKING

from scaler._errors import ScalerError
from scaler._sandbox.link import PIECE_BYTES
from scaler._sandbox.process import Claim, StreamReader

if TYPE_CHECKING:
    from scaler._sandbox.link import Link

# Further connections wait to be accepted.
_CONNECTIONS = 32


class Tunnel:
    """It listens on the loopback interface of the program that made the sandbox, until the sandbox ends."""

    def __init__(self, link: Link, port: int) -> None:
        self._link = link
        self._inner_port = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._room = threading.Semaphore(_CONNECTIONS)
        self.host: str = "127.0.0.1"
        self.port: int = self._listener.getsockname()[1]
        link.on_end(self._close)
        threading.Thread(target=self._accept, name="scaler-tunnel", daemon=True).start()

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.port}"

    @property
    def tcp_socket(self) -> tuple[str, int]:
        return self.host, self.port

    def _close(self) -> None:
        with self._listener, contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while self._room.acquire():
                threading.Thread(target=self._carry, args=(self._listener.accept()[0],), daemon=True).start()

    def _carry(self, connection: socket.socket) -> None:
        link, number = self._link, self._link.new_number()
        claim = Claim(link, number)
        with connection, contextlib.suppress(OSError, ScalerError), contextlib.ExitStack() as ending:
            ending.callback(self._room.release)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.insist("connect", number, self._inner_port, link.take_released())
            ending.callback(link.ask, "release", [number])
            (inward := threading.Thread(target=self._carry_in, args=(connection, number), daemon=True)).start()
            ending.callback(inward.join)
            try:
                for data in StreamReader(claim, 1, b""):
                    connection.sendall(data)
            except BaseException:
                connection.shutdown(socket.SHUT_RDWR)
                raise
            connection.shutdown(socket.SHUT_WR)

    def _carry_in(self, connection: socket.socket, number: int) -> None:
        with contextlib.suppress(OSError, ScalerError):
            try:
                while data := connection.recv(PIECE_BYTES):
                    self._link.write(number, data, False)
            except ConnectionResetError:
                self._link.ask("kill", number)
            else:
                self._link.write(number, b"", True)

    def __repr__(self) -> str:
        return f"<Tunnel {self.url} to port {self._inner_port}>"
