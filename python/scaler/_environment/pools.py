"""Private apps of one pool: those that give plain tasks an image, and those that keep a sandbox."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler import _native
from scaler._apps.definition import Definition
from scaler._apps.deployment import Package
from scaler._apps.following import Follower
from scaler._apps.interface import Interface
from scaler._apps.settings import ClassOptions, Settings
from scaler._errors import NotFoundError
from scaler._serialization import specs
from scaler._serialization.functions import Blobs
from scaler._state.requests import Request, ask

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._options import Checked

_storing = threading.Lock()


class _Published(NamedTuple):
    payload: bytes

    def publish(self, client: Client) -> bytes:
        return self.payload


class _OwnCode(Package):
    """Its containers run code of ours, and need none of the program's modules."""

    def _pickled(self, definition: Definition) -> Blobs:
        return Blobs(specs.of_importable(functools.partial(tuple, definition.target)), b"")


def store(
    client: Client,
    pool: str,
    target: object,
    interface: Interface,
    payload: bytes,
    needs: Mapping[str, int],
    **options: Any,
) -> Follower:
    """It lasts as long as the client. The options are those of `@app.cls()`."""
    key, _, name = pool.partition("/")
    settings = Settings.of("cls", ClassOptions, options, None)
    settings = settings._replace(needs=[settings.needs[0] | dict(needs)])
    definition = Definition(name, target, interface, settings, _Published(payload), interface.max_inputs or 1)
    return Follower(client, key, _OwnCode(client, [definition]).store(key, "running"))


def in_pool(client: Client, options: Checked) -> Checked:
    """The same options, for the pool of their image. Its containers hold the capabilities, in the tasks' place."""
    name = _native.digest(ascii((client._connection.identity, options.capabilities)).encode() + options.environment)
    pool = f"image@{name[:6].hex()}/tasks"
    with _storing:
        try:
            ask(Request(client, "app.function", {"name": pool}))
        except NotFoundError:
            interface = Interface("tasks", "image", {}, {}, {}, [], [])
            store(client, pool, None, interface, options.environment, dict(options.capabilities)).__enter__()
    return options._replace(pool=pool, capabilities=())
