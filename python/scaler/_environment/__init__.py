"""What a function runs in: its image, its secrets and its volumes. `docs/environments.md` is the manual.

The client turns them into a payload (`declaration`), and a container turns that into its surroundings (`setting`).
"""

from __future__ import annotations

import importlib
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._environment.declaration import Environment
    from scaler._environment.image import Image
    from scaler._environment.secret import Secret
    from scaler._environment.volume import Volume

__all__ = ["Environment", "Image", "Secret", "Volume", "prepare"]

_HOMES = {"Environment": "declaration", "Image": "image", "Secret": "secret", "Volume": "volume"}


def prepare(payload: bytes, client: Client) -> AbstractContextManager[object]:
    """Builds and fetches what this machine lacks. Enter the result once, while the process has one thread."""
    from scaler._environment.payload import Payload
    from scaler._environment.setting import Setting

    decoded = Payload.decode(payload)
    setting = Setting.prepared(decoded, client)
    if decoded.sandbox is None:
        return setting
    from scaler._sandbox.keeper import Keeper

    return Keeper(setting, decoded.sandbox)


def __getattr__(name: str) -> object:
    # A cold start pays for each import, and a container needs few of these.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
