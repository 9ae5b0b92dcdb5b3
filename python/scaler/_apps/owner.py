"""What the handles of one function or class share: where it runs, and what is known of it."""

from __future__ import annotations

import functools
import importlib
import math
import sys
import time
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler._apps.interface import Interface
from scaler._client import Client
from scaler._errors import InvalidError
from scaler._serialization.naming import is_imported_by_name
from scaler._state.clusters import client_for
from scaler._state.operations import Steps
from scaler._state.requests import Request

if TYPE_CHECKING:
    from scaler._apps.app import App

_FRESH_SECONDS = 1


class Binding(NamedTuple):
    """An app in a cluster. Its key is its name if it is deployed, and otherwise that, `@` and a suffix."""

    key: str
    client: Client | None = None
    is_detached: bool = False


# In a container: the name of its app, and that app's key.
own_app: tuple[str, str] | None = None


class Located(NamedTuple):
    """A function or a class as its module has it, where an app's decorator may have put a handle in its place."""

    module: str
    name: str

    def found(self) -> Any:
        value = functools.reduce(getattr, self.name.split("."), importlib.import_module(self.module))
        owner = getattr(value, "__dict__", {}).get("_owner")
        return owner.target if isinstance(owner, Owner) else value


def located(target: Any) -> Any:
    """What to pickle for it, so that it is imported with its module if it can be."""
    module, name = getattr(target, "__module__", None), getattr(target, "__qualname__", "<")
    if (
        module is None
        or "<" in name
        or not is_imported_by_name(module)
        or not hasattr(sys.modules[module], name.split(".")[0])
    ):
        return target
    return place if (place := Located(module, name)).found() is target else target


class Owner:
    def __init__(self, name: str, app: App | None, binding: Binding | None, interface: Interface | None) -> None:
        self.name = name
        self.app = app
        self.interface = interface
        self._binding = binding
        self._target: Any = None
        # For one that was looked up: when to ask again, in case it has been redeployed.
        self._stale_at = math.inf

    def __setstate__(self, state: tuple[object]) -> None:
        (self._target,) = state

    def __reduce__(self) -> tuple[object, ...]:
        binding = self.app._current_binding() if self.app else self._binding
        interface = self.interface.to_json() if self.interface and self._target is not None else None
        # As its state, the target may refer back to this.
        return _restore, (self.name, binding and binding.key, interface), (located(self._target),)

    @property
    def target(self) -> Any:
        if isinstance(self._target, Located):
            self._target = self._target.found()
        if self._target is None:
            raise InvalidError(f"{self.name} was looked up by name, so its code is not here; use remote(), not local()")
        return self._target

    @property
    def binding(self) -> Binding:
        binding = self.app._current_binding() if self.app else self._binding
        if binding is None:
            raise InvalidError(
                f"the app of {self.name} is not running; call it inside `with app.run():` or from `scaler run`, or if "
                f"the app is deployed, look it up with from_name"
            )
        return binding

    @property
    def client(self) -> Client:
        return client_for(self.binding.client, has_travelled=self.app is None and self._target is not None)

    @property
    def stem(self) -> str:
        return f"{self.binding.key}/{self.name}"

    @property
    def is_stale(self) -> bool:
        return time.monotonic() > self._stale_at

    def described(self, afresh: bool = False) -> Steps[Interface]:
        if self.interface is None or afresh or self.is_stale:
            self._stale_at = time.monotonic() + _FRESH_SECONDS
            self.interface = Interface.from_json(
                (yield Request(self.client, "app.function", {"name": self.stem})).fields
            )
        return self.interface


def _restore(name: str, key: str | None, interface: dict[str, Any] | None) -> Owner:
    return Owner(name, None, Binding(key) if key else None, Interface.from_json(interface) if interface else None)
