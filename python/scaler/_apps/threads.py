"""A container's workers, which are threads, and its manager: `crates/worker-manager/src/container.rs`."""

from __future__ import annotations

import os
import queue
import signal
import socket
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from scaler import _connection, _native
from scaler._apps import inputs, printing
from scaler._serialization import RUNTIME
from scaler._worker.loading import Loader
from scaler._worker.runtime import Runtime

_NEVER_SECONDS = 2**31


class Interrupted(BaseException):
    """Raised in a call that has been cancelled or has timed out, as its container ends."""


class _MemberLoader(Loader):
    def complete(self, coroutine: Coroutine[Any, Any, object]) -> object:
        return inputs.completed(coroutine)


class MemberRuntime(Runtime):
    """Calls run under the app's own modules and surroundings, whatever their callers have."""

    def __init__(self) -> None:
        super().__init__(trim_bytes=2**63, loader=_MemberLoader())
        self._own = printing.new_relays()

    def begin(self, stream_output: bool, profile: bool) -> None:
        super().begin(False, profile)
        if stream_output:
            printing.relays.set(self._own)
            for relay in self._own:
                relay.begin()

    def end(self) -> tuple[int, int]:
        printing.relays.set(None)
        for relay in self._own:
            relay.end()
        return super().end()

    def tidy(self) -> None:
        pass


class Threads:
    """Stands in for the template. A lone worker runs on the main thread, as some libraries need."""

    def __init__(self, count: int, runtime: Callable[[], Runtime], uses_main_thread: bool) -> None:
        self._count, self._runtime, self._uses_main_thread = count, runtime, uses_main_thread
        self._manager = _native.ContainerManager()
        self._control, self._theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._idents: dict[bytes, int | None] = {}
        self._for_main: queue.SimpleQueue[_native.Worker | None] = queue.SimpleQueue()
        self.unwind = self._manager.unwind

    def manage(self, pool: str, identity: int, single_use: bool, grace: float) -> None:
        """Returns when the container is retired. Unless `unwind` is called within `grace` seconds, it is killed."""
        threading.Thread(target=self._obey, name="scaler-control", daemon=True).start()
        address = _connection.worker_address or ""
        access = _connection.known_clusters[address]
        name = f"{pool.partition('?')[0].partition('/')[2]}-{identity & 0xFFFF}"
        arguments = ["baremetal_native", address, "--mode=fixed", f"--max-task-concurrency={self._count}"]
        arguments += [f"--worker-manager-id={name}", "--death-timeout-seconds=0.001", "--object-cache-size=512MiB"]
        arguments += [
            "--heartbeat-interval-seconds=1",
            *([f"--object-storage-address={access.storage}"] * bool(access.storage)),
        ]
        try:
            self._manager.run(
                arguments,
                shortcut=access.shortcut,
                tls_ca=access.tls_ca,
                pool=pool,
                id=identity,
                runtime=RUNTIME,
                single_use=single_use,
                control=self._theirs.detach(),
                grace=grace,
            )
        finally:
            self._for_main.put(None)

    def serve_on_main_thread(self) -> None:
        """Returns once the manager has."""

        def interrupt(*_: object) -> None:
            raise Interrupted

        signal.signal(signal.SIGUSR1, interrupt)
        try:
            try:
                while (worker := self._for_main.get()) is not None:
                    worker.serve(self._runtime(), _NEVER_SECONDS, is_alone=True)
            finally:
                signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        except (Interrupted, BrokenPipeError):
            signal.signal(signal.SIGUSR1, signal.SIG_IGN)

    def _obey(self) -> None:
        while True:
            try:
                packet, descriptors, _, _ = socket.recv_fds(self._control, 4096, 2)
            except ConnectionError:
                return
            if not packet:
                return
            verb, number = packet.split(b" ")[:2]
            if verb == b"spawn":
                self._spawn(number, descriptors)
            elif (waited := inputs.on_loop.get(self._idents.get(number) or 0)) is not None:
                waited.cancel()
            elif self._idents.get(number) == threading.main_thread().ident:
                signal.pthread_kill(self._idents[number] or 0, signal.SIGUSR1)

    def _spawn(self, number: bytes, descriptors: list[int]) -> None:
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        worker = _native.Worker(*descriptors)
        if self._uses_main_thread and self._count == 1:
            self._idents[number] = threading.main_thread().ident
            return self._for_main.put(worker)
        thread = threading.Thread(target=worker.serve, args=(self._runtime(), _NEVER_SECONDS, False), daemon=True)
        thread.start()
        self._idents[number] = thread.ident
