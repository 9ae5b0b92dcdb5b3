"""What callers and containers know of a function or a class, without its code. It is stored, as JSON."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from scaler._errors import InvalidError

Kind = Literal["function", "cls", "service", "daemon", "tasks"]

PARAMETER_TYPES: dict[str, type] = {kind.__name__: kind for kind in (str, int, bool, bytes, float)}
_PARAMETER_BYTES = 16 << 10


class Member(NamedTuple):
    """A method. A function is its own one member, whose name is empty."""

    is_generator: bool = False
    # The most inputs in a batch, and how many seconds the first may wait for the rest.
    batch: tuple[int, float] | None = None
    # The fields of a `scaler._web.endpoints.Endpoint`.
    endpoint: dict[str, Any] | None = None


class Parameter(NamedTuple):
    type: str
    # As JSON holds it; None if there is none.
    default: Any = None


class Interface(NamedTuple):
    kind: Kind
    app_name: str
    members: dict[str, Member]
    parameters: dict[str, Parameter]
    # The fields of `scaler._options.Checked` that its calls have.
    options: dict[str, Any]
    enter_hooks: list[str]
    exit_hooks: list[str]
    # How many inputs one container takes at once. With none, one.
    max_inputs: int | None = None
    single_use: bool = False
    # In the trial before a deployment: how far a container goes.
    trial: Literal["load", "enter"] | None = None

    def to_json(self) -> dict[str, Any]:
        members = {name: member._asdict() for name, member in self.members.items()}
        return {**self._asdict(), "members": members}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> Interface:
        members = {name: Member(**member) for name, member in fields["members"].items()}
        parameters = {name: Parameter(*parameter) for name, parameter in fields["parameters"].items()}
        return cls(**{**fields, "members": members, "parameters": parameters})

    def suffix(self, name: str, given: Mapping[str, object]) -> str:
        """What follows the stem in the key of the pool that has these parameters."""
        for unknown in given.keys() - self.parameters.keys():
            raise TypeError(f"{name} has no parameter {unknown!r}; it has {', '.join(self.parameters) or 'none'}")
        chosen = {}
        for key, (kind, default) in self.parameters.items():
            if key not in given and default is None:
                raise TypeError(f"{name} needs the parameter {key!r}; call it like {name}({key}=…)")
            if key in given and (value := as_json(f"the parameter {key!r} of {name}", kind, given[key])) != default:
                chosen[key] = value
        text = json.dumps(chosen, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        if (
            sum(len(value) if isinstance(value, bytes) else len(str(value).encode()) for value in given.values())
            > _PARAMETER_BYTES
        ):
            raise InvalidError(f"the parameters of {name} add up to over 16 KiB; pass large values to its methods")
        return f"?{text}" if chosen else ""

    def arguments(self, pool: str) -> dict[str, object]:
        """The value of each parameter in the pool of this key."""
        chosen = json.loads(pool.partition("?")[2] or "{}")
        values = {key: (kind, chosen.get(key, default)) for key, (kind, default) in self.parameters.items()}
        return {key: base64.b64decode(value) if kind == "bytes" else value for key, (kind, value) in values.items()}


def as_json(what: str, kind: str, value: object) -> object:
    if kind == "float" and type(value) is int:
        return float(value)
    if not isinstance(value, PARAMETER_TYPES[kind]) or (isinstance(value, bool) and kind != "bool"):
        raise TypeError(f"{what} must be {kind}, not {type(value).__qualname__}")
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value
