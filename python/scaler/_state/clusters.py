"""Finds the cluster that a handle belongs to."""

from __future__ import annotations

import os
import sys
import threading
import warnings
from typing import TYPE_CHECKING

from scaler import _connection
from scaler._client import Client, ClientView, open_clients
from scaler._state.requests import Request

if TYPE_CHECKING:
    from scaler._state.operations import Steps

# The clients of the apps that this process is running, the latest last.
of_running_apps: list[Client] = []

_LOCAL = ""
_defaults: dict[str, Client] = {}
_connecting = threading.Lock()


def checked_client(client: object) -> Client | None:
    if client is not None and not isinstance(client, Client | ClientView):
        raise TypeError(f"client must be a scaler.Client, such as Client('tcp://127.0.0.1:2345'), not {client!r}")
    return None if client is None else client._client


def client_for(given: Client | None, has_travelled: bool = False) -> Client:
    """The given one; else one of the task's own cluster, the running app's, `SCALER_ADDRESS` or the local cluster.

    A handle that came as a result, or from a queue or a dict, most likely belongs to the cluster that it came from.
    """
    if given is not None:
        # A handle outlives the client that made it, unless that took its cluster with it.
        outlived = given._is_disconnected and given._cluster is None
        return _default(given.address, given) if outlived else given
    if _connection.worker_address is None and of_running_apps:
        return of_running_apps[-1]
    address = _connection.worker_address or os.environ.get("SCALER_ADDRESS")
    if not address and has_travelled:
        clients = {client.address: client for client in list(open_clients) if not client._is_disconnected}
        if len(clients) == 1:
            return clients.popitem()[1]
    return _default(address or _LOCAL, None)


def _default(address: str, model: Client | None) -> Client:
    client = _defaults.get(address)
    if client is not None and client._connection.is_open:
        return client
    with _connecting:
        if _defaults.get(address) is client:
            if model is not None:
                _defaults[address] = Client.__new__(Client)
                _defaults[address]._configure(model._route, False, None, False)
            elif address == _LOCAL:
                from scaler._state import local_cluster

                _defaults[address] = local_cluster.connect()
            else:
                _defaults[address] = Client(address)
        return _defaults[address]


def warn_if_in_memory(client: Client, what: str) -> Steps[None]:
    """Once for each connection, and never in a task, whose user would not see it."""
    connection = client._connection
    if not connection.knows_durability and _connection.worker_address is None:
        connection.knows_durability = True
        if not (yield Request(client, "state.about", {})).fields["on_disk"]:
            frame, level = sys._getframe(), 1
            while frame.f_back and frame.f_globals.get("__name__", "").startswith("scaler."):
                frame, level = frame.f_back, level + 1
            text = f"{what} will not survive a restart of the scheduler at {client.address}; start it with --state-dir"
            warnings.warn(text, RuntimeWarning, stacklevel=level)
