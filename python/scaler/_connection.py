"""A connection to a cluster, and the thread that runs its callbacks and shows its messages."""

from __future__ import annotations

import os
import sys
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from scaler import _native
from scaler._outcomes import print_exception

if TYPE_CHECKING:
    from scaler._reference import ObjectReference
    from scaler._serialization.surroundings import OwnCluster

# How long closing waits for callbacks, one of which may be waiting for the thread that is closing.
_CALLBACK_GRACE_SECONDS = 5
_REMEMBERED_WARNINGS = 1024

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_native.note_fork)


class Route(NamedTuple):
    """How to reach a cluster."""

    address: str
    storage: str | None = None
    tls_ca: str | None = None
    timeout: float = 60
    heartbeat_interval: float = 2


class Access(NamedTuple):
    """What this process knows of a cluster that it started or works for."""

    shortcut: str | None
    token: str | None
    tls_ca: str | None
    storage: str | None = None
    # If this process started it.
    own: OwnCluster | None = None


known_clusters: dict[str, Access] = {}
# In a worker, the address of its cluster.
worker_address: str | None = None
# In a worker, tasks share connections, so that a nested client costs nothing to open.
shared_connections: dict[Route, Connection] = {}
_sharing = threading.Lock()


def shared(route: Route) -> Connection:
    with _sharing:
        if route not in shared_connections or not shared_connections[route].is_open:
            shared_connections[route] = Connection(route)
        return shared_connections[route]


class Connection:
    def __init__(self, route: Route) -> None:
        from scaler._serialization.sending import FunctionSender

        access = known_clusters.get(route.address, Access(None, None, None))
        self.sender = FunctionSender()
        self.own_cluster = access.own
        self.knows_durability = False
        self.native = _native.Session(
            route.address,
            shortcut=access.shortcut,
            storage=route.storage or access.storage,
            token=access.token,
            tls_ca=route.tls_ca or access.tls_ca,
            timeout=route.timeout,
            heartbeat_interval=route.heartbeat_interval,
        )
        self.identity = self.native.identity
        self._observed: dict[int, Callable[[], object]] = {}
        # Sent objects whose references have been pickled, and so may be anywhere.
        self.pins: set[ObjectReference] = set()
        self._warned: set[str] = set()
        self._showing = threading.RLock()
        self._notifier = threading.Thread(target=self._notify, name="scaler-callbacks", daemon=True)
        self._notifier.start()
        try:
            self.native.connect()
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        """False once it has closed or its cluster has shut down, and in a forked child."""
        return self._notifier.is_alive()

    def when_done(self, pending: _native.Handle | _native.Ticket, callback: Callable[[], object]) -> bool:
        """Has the callback called when that ends, in place of any earlier one. False if it has ended already."""
        self._observed[pending.id] = callback
        return pending.observe() or self._observed.pop(pending.id, None) is None

    def forget_functions(self) -> None:
        self.sender.clear()
        self.native.forget_functions()

    def show_texts(self) -> None:
        with self._showing:
            for kind, text in self.native.take_texts():
                try:
                    if kind == "warning":
                        self._warn(text)
                    else:
                        print(text, end="", file=getattr(sys, kind), flush=True)
                except (OSError, ValueError, Warning):
                    print_exception(limit=0)

    def _warn(self, text: str) -> None:
        """Once, however many workers say it."""
        if text not in self._warned:
            if len(self._warned) < _REMEMBERED_WARNINGS:
                self._warned.add(text)
            warnings.warn_explicit(text, RuntimeWarning, "scaler", 0)

    def _notify(self) -> None:
        while (ended := self.native.next_announcements()) is not None:
            try:
                self.show_texts()
            finally:
                self._announce(ended)

    def _announce(self, ended: list[int]) -> None:
        for task in ended:
            try:
                if (callback := self._observed.pop(task, None)) is not None:
                    callback()
            except BaseException:  # Not even a callback that calls `sys.exit` may leave other futures unannounced.
                print_exception()

    def close(self) -> None:
        self.native.close()
        self.sender.clear()
        if self._notifier is not threading.current_thread():
            self._notifier.join(_CALLBACK_GRACE_SECONDS)
