"""A decorated function or class, checked, and all that deploying it takes."""

from __future__ import annotations

import inspect
import re
import typing
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from scaler import _annotations
from scaler._apps.interface import PARAMETER_TYPES, Interface, Kind, Member, Parameter, as_json
from scaler._apps.marks import NO_DEFAULT, Declared, marks_of
from scaler._apps.settings import Settings
from scaler._errors import InvalidError

if TYPE_CHECKING:
    from scaler._client import Client


class Publishable(Protocol):
    def publish(self, client: Client) -> bytes: ...


class Definition(NamedTuple):
    name: str
    target: Any
    interface: Interface
    settings: Settings
    environment: Publishable | None
    # How many inputs at once a container should have, or for a service, what share of a CPU it should use.
    target_inputs: int = 1
    target_cpu: float = 0

    @property
    def has_endpoints(self) -> bool:
        return any(member.endpoint for member in self.interface.members.values())


def checked_name(what: str, name: object) -> str:
    """It is part of URLs and of the keys of pools."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,127}", name):
        raise InvalidError(f"{what} must be up to 128 letters, digits, dots, dashes and underscores, not {name!r}")
    return name


def define(kind: Kind, app_name: str, target: Any, settings: Settings, environment: Publishable | None) -> Definition:
    if isinstance(target, type) != (kind == "cls"):
        raise InvalidError(
            f"{target!r} is {'no class; use @app.function()' if kind == 'cls' else 'a class; use @app.cls()'}"
        )
    if type(target).__module__.startswith("scaler.") or not callable(target):
        raise InvalidError(f"an app's decorator goes on a plain function, once, and not on {target!r}")
    own_name = getattr(target, "__name__", "")
    if not settings.given.get("name") and not own_name.isidentifier():
        raise InvalidError(f"{target!r} has no name of its own; give it one with name=")
    name, marks = checked_name("a function's name", settings.given.get("name") or own_name), marks_of(target)
    interface = _of_class(name, target) if kind == "cls" else _of_function(name, target, settings, kind)
    most, wanted = marks.get("concurrent", (None, 1))
    batch_sizes = [member.batch[0] for member in interface.members.values() if member.batch]
    single_use = bool(settings.given.get("single_use_containers"))
    if batch_sizes and most:
        raise InvalidError(f"{name} cannot be both batched and concurrent; keep one of the two")
    if single_use and (batch_sizes or most or any(member.endpoint for member in interface.members.values())):
        raise InvalidError(f"{name} has a process for each call, so it cannot be batched, concurrent or a web endpoint")
    interface = interface._replace(
        app_name=app_name, options=settings.call_options, max_inputs=most, single_use=single_use
    )
    return Definition(name, target, interface, settings, environment, max(batch_sizes, default=wanted))


def _of_function(name: str, function: Callable[..., object], settings: Settings, kind: Kind) -> Interface:
    for mark in marks_of(function).keys() & {"method", "enter", "exit"}:
        raise InvalidError(f"@{mark} goes on a method of an @app.cls() class; take it off {name}")
    if next(iter(_signature(function).parameters), None) == "self":
        raise InvalidError(f"{name} is a method; decorate its class with @app.cls(), and it with @method()")
    member = _member(name, function, settings.given.get("is_generator"))
    if kind in ("service", "daemon") or settings.given.get("schedule"):
        what = f"a {kind}" if kind != "function" else "scheduled"
        if member != Member() or (kind != "function" and marks_of(function)):
            raise InvalidError(f"{name} is {what}, so it must be a plain function: no generator, batch or endpoint")
        try:
            _signature(function).bind()
        except TypeError:
            raise InvalidError(f"{name} is {what}, so it is called with no arguments; give each a default") from None
    return Interface(kind, "", {"": member}, {}, {}, [], [])


def _signature(function: Callable[..., object]) -> inspect.Signature:
    try:
        return _annotations.signature(function)
    except ValueError:
        return _annotations.signature(lambda *args, **kwargs: None)


def _member(name: str, function: Any, is_generator: bool | None) -> Member:
    endpoint = getattr(function, "_scaler_endpoint", None)
    if is_generator is None:
        is_generator = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    if batch := marks_of(function).get("batched"):
        if is_generator or endpoint:
            raise InvalidError(f"{name} cannot be batched, since it is a generator or a web endpoint")
        for given in _signature(function).parameters.values():
            if given.default is not given.empty or given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
                raise InvalidError(f"{name} is batched, so each parameter gets a list; make {given} a plain one")
    return Member(is_generator, batch, endpoint and endpoint._asdict())


def _of_class(name: str, kind: type) -> Interface:
    attributes = {key: value for base in reversed(kind.__mro__[:-1]) for key, value in vars(base).items()}
    try:
        if "__init__" in attributes:
            _annotations.signature(attributes["__init__"]).bind(None)
    except TypeError:
        raise InvalidError(
            f"{name}.__init__ cannot take arguments; declare each as `size: int = parameter()`, and use @enter()"
        ) from None
    interface = Interface("cls", "", {}, _parameters(name, kind, attributes), {}, [], [])
    for key, function in attributes.items():
        marks = marks_of(function) if inspect.isfunction(function) else {}
        if "concurrent" in marks:
            raise InvalidError(f"@concurrent goes on the class {name}, whose methods share containers, not on {key}")
        is_member = marks.keys() & {"method", "batched"} or (
            inspect.isfunction(function) and hasattr(function, "_scaler_endpoint")
        )
        if is_member and marks.keys() & {"enter", "exit"}:
            raise InvalidError(f"{name}.{key} cannot be both a method and an enter or exit hook; write two")
        if is_member:
            interface.members[key] = _member(f"{name}.{key}", function, marks.get("method"))
        for mark, hooks in (("enter", interface.enter_hooks), ("exit", interface.exit_hooks)):
            if mark in marks and len(_signature(function).parameters) != 1:
                raise InvalidError(f"{name}.{key} is an {mark} hook, so it must take only self")
            hooks += [key] if mark in marks else []
    return interface


def _parameters(name: str, kind: type, attributes: dict[str, Any]) -> dict[str, Parameter]:
    hints = {key: hint for base in reversed(kind.__mro__) for key, hint in _annotations.of_class(base).items()}
    parameters = {}
    for key, declared in attributes.items():
        if isinstance(declared, Declared) and declared.init:
            hint = hints.get(key, typing.Any)
            type_name = next((known for known, actual in PARAMETER_TYPES.items() if hint in (known, actual)), None)
            what = f"the parameter {key!r} of {name}"
            if type_name is None:
                raise InvalidError(f"{what} must be annotated as one of {', '.join(PARAMETER_TYPES)}")
            has_default = declared.default is not NO_DEFAULT
            default = as_json(f"the default of {what}", type_name, declared.default) if has_default else None
            parameters[key] = Parameter(type_name, default)
    return parameters
