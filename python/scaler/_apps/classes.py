"""The handle of a class, and of that class with one set of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from scaler._apps import function, inputs
from scaler._apps.function import Function
from scaler._apps.marks import NO_DEFAULT, Declared
from scaler._apps.owner import Owner
from scaler._client import Client
from scaler._errors import InvalidError
from scaler._state.operations import Steps, operation


class Cls:
    """What `@app.cls()` makes of a class. Call it with its parameters, and then call the methods of the result."""

    _owner: Owner

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("a Cls comes from @app.cls(), or from Cls.from_name(app_name, name)")

    @classmethod
    def from_name(
        cls, app_name: str, name: str, *, environment_name: str | None = None, client: Client | None = None
    ) -> Cls:
        """A deployed app's class. If there is none, its first use raises `NotFoundError`."""
        return handle(function.looked_up(app_name, name, environment_name, client))

    @operation
    def hydrate(self) -> Steps[Cls]:
        """Looks it up now, and returns it."""
        yield from self._owner.described()
        return self

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if args:
            raise TypeError(f"{self._owner.name} takes its parameters by name, as in {self._owner.name}(size=1)")
        if self._owner.interface is not None:
            self._owner.interface.suffix(self._owner.name, kwargs)
        return Instance(self._owner, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in ("with_options", "with_concurrency", "with_batching"):
            raise InvalidError(f"{name} cannot be honoured; decorate a subclass with the other options")
        if name.startswith("__") or name == "_owner" or self._owner._target is None:
            raise AttributeError(f"a Cls has no attribute {name!r}; call it first, as in Model().{name}")
        if self._owner.interface and name in self._owner.interface.members:
            raise AttributeError(
                f"{name} is a method of an instance; call it like {self._owner.name}().{name}.remote()"
            )
        return getattr(self._owner.target, name)

    def __mro_entries__(self, bases: object) -> tuple[type]:
        return (self._owner.target,)

    def __reduce__(self) -> tuple[object, ...]:
        return handle, (self._owner,)

    def __repr__(self) -> str:
        return f"<Cls {self._owner.name}>"


def handle(owner: Owner) -> Cls:
    kind = Cls.__new__(Cls)
    kind._owner = owner
    return kind


class Instance:
    """Its attributes are the class's methods, as `Function`s. The object itself is made only for `local`."""

    def __init__(self, owner: Owner, given: Mapping[str, object], is_self: bool = False) -> None:
        self._owner = owner
        self._given = dict(given)
        # It stands behind the methods of an object's own `self`, which can be called directly too.
        self._is_self = is_self
        self._object: object = None

    def _bound(self, name: str) -> Any:
        if self._object is None:
            self._object = entered(self._owner, self._given)
        return getattr(self._owner.target, name).__get__(self._object)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_owner", "_given"):
            raise AttributeError(name)
        interface = self._owner.interface
        if name == "update_autoscaler":
            return function.handle(self._owner, "", self).update_autoscaler
        if name in self._given:
            return self._given[name]
        if interface and name in interface.parameters:
            return interface.arguments("")[name]
        if interface is None or self._owner._target is None or name in interface.members:
            return vars(self).setdefault(name, function.handle(self._owner, name, self))
        raise AttributeError(f"{self._owner.name} has no @method() named {name!r}; the rest of it is in its containers")

    def __reduce__(self) -> tuple[object, ...]:
        return Instance, (self._owner, self._given)

    def __repr__(self) -> str:
        return f"<{self._owner.name}({', '.join(f'{key}={value!r}' for key, value in self._given.items())})>"


def entered(owner: Owner, given: Mapping[str, object]) -> Any:
    """An object of the class, with its parameters set and its enter hooks run."""
    kind, instance = owner.target, Instance(owner, given, is_self=True)
    made = instance._object = kind.__new__(kind)
    for name in dir(kind):
        declared = getattr(kind, name, None)
        if isinstance(declared, Declared) and (value := given.get(name, declared.default)) is not NO_DEFAULT:
            setattr(made, name, value)
    for name in owner.interface.members if owner.interface else ():
        method: Function = function.handle(owner, name, instance)
        setattr(made, name, method)
    made.__init__()
    hooks = ["__post_init__"] * hasattr(kind, "__post_init__") + (
        owner.interface.enter_hooks if owner.interface else []
    )
    for hook in hooks:
        inputs.completed(getattr(made, hook)())
    return made
