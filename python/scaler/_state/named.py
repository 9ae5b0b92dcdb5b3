"""What queues, dicts and other named objects share: how a handle names one, and how they are managed."""

from __future__ import annotations

import builtins
import contextlib
import datetime
import os
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

from scaler._client import Client
from scaler._errors import InvalidError, ScalerError
from scaler._options import whole_number
from scaler._state.clusters import checked_client, client_for, warn_if_in_memory
from scaler._state.operations import Scope, Steps, immediate, of_class, operation
from scaler._state.requests import Reply, Request, Wait

N = TypeVar("N", bound="Named")

_ENVIRONMENT = "main"
_NAME_BYTES = 256
# What the made-up names of ephemeral objects start with.
_EPHEMERAL = "~"


def checked_name(what: str, name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be a string, not {name!r}")
    if not (name.isprintable() and 0 < len(name.encode()) <= _NAME_BYTES) or name.startswith(_EPHEMERAL):
        shown = name if len(name) < 80 else f"{name[:40]}…"
        raise InvalidError(
            f"{what} must be from 1 to {_NAME_BYTES} bytes of printable text, not starting with ~: {shown!r}"
        )
    return name


def _environment(name: str | None) -> str:
    return checked_name("environment_name", name or _ENVIRONMENT)


def instant(milliseconds: int) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(milliseconds / 1000, datetime.UTC)


class Objects(Generic[N]):
    """Manages the named objects of one kind. An `environment_name` is a name space of its own."""

    def __init__(self, kind: type[N]) -> None:
        self._kind = kind

    @operation
    def create(
        self,
        name: str,
        *,
        allow_existing: bool = False,
        environment_name: str | None = None,
        client: Client | None = None,
    ) -> Steps[None]:
        """Raises `AlreadyExistsError`, unless `allow_existing`."""
        handle = self._kind.from_name(name, environment_name=environment_name, client=client)
        yield from handle._ask("object.create", lenient=bool(allow_existing))

    @operation
    def list(
        self,
        *,
        max_objects: int | None = None,
        created_before: datetime.datetime | str | None = None,
        environment_name: str | None = "",
        client: Client | None = None,
    ) -> Steps[builtins.list[N]]:
        """Newest first. A time with no zone is local."""
        if isinstance(created_before, str):
            try:
                created_before = datetime.datetime.fromisoformat(created_before)
            except ValueError:
                raise InvalidError(f"created_before must be a time like 2026-01-31, not {created_before!r}") from None
        fields = {
            "kind": self._kind._KIND,
            "environment": _environment(environment_name),
            "most": None if max_objects is None else whole_number("max_objects", max_objects, 0, 2**63 - 1),
            "before": created_before and round(created_before.timestamp() * 1000),
        }
        reply = yield Request(client_for(checked_client(client)), "object.list", fields)
        names = [name for name, _ in reply.fields["objects"]]
        return [self._kind.from_name(name, environment_name=environment_name, client=client) for name in names]

    @operation
    def delete(
        self,
        name: str,
        *,
        allow_missing: bool = False,
        environment_name: str | None = None,
        client: Client | None = None,
    ) -> Steps[None]:
        """With all that it holds. Raises `NotFoundError`, unless `allow_missing`."""
        handle = self._kind.from_name(name, environment_name=environment_name, client=client)
        yield from handle._ask("object.delete", lenient=bool(allow_missing))


class _ObjectsOfClass:
    def __get__(self, instance: object, owner: type[N]) -> Objects[N]:
        return Objects(owner)


class Named:
    """A handle, which can be passed to tasks and stored. Nothing is asked of the cluster until it is used."""

    _KIND: ClassVar[str]
    _name: str
    _environment: str
    _creates: bool
    _client: Client | None
    _has_travelled: bool

    objects = _ObjectsOfClass()

    def __init__(self, *_: object, **__: object) -> None:
        kind = type(self).__name__
        raise TypeError(f"a {kind} comes from {kind}.from_name(name, create_if_missing=True) or {kind}.ephemeral()")

    @classmethod
    def from_name(
        cls,
        name: str,
        *,
        environment_name: str | None = None,
        create_if_missing: bool = False,
        client: Client | None = None,
    ) -> Self:
        """If there is none of this name, its first use raises `NotFoundError`, unless `create_if_missing`."""
        handle = restore(cls, checked_name("a name", name), _environment(environment_name), bool(create_if_missing))
        handle._client, handle._has_travelled = checked_client(client), False
        return handle

    @of_class
    @immediate
    def ephemeral(cls: Any, client: Client | None = None, environment_name: str | None = None) -> Scope[Any]:
        """A context manager for one with no name, which goes when the block ends, or its client does."""
        handle: Named = restore(cls, _EPHEMERAL + os.urandom(16).hex(), _environment(environment_name), False)

        def enter() -> Steps[Named]:
            handle._client = client_for(checked_client(client))
            yield from handle._ask("object.create", ephemeral=True)
            return handle

        def leave() -> Steps[None]:
            with contextlib.suppress(ScalerError):  # Then it goes with the client.
                yield from handle._ask("object.delete", lenient=True)

        return Scope(enter, leave)

    @property
    def name(self) -> str | None:
        """None for an ephemeral one."""
        return None if self._name.startswith(_EPHEMERAL) else self._name

    @property
    def object_id(self) -> str:
        return "/".join(self._key)

    @operation
    def hydrate(self, client: Client | None = None) -> Steps[Any]:
        """Finds or creates it now, and returns this handle."""
        self._client = checked_client(client) or self._client
        yield from self._created_at()
        return self

    def _created_at(self) -> Steps[datetime.datetime]:
        return instant((yield from self._ask("object.info")).fields["created_at"])

    def _request(self, verb: str, values: Sequence[bytes] = (), held: Wait | None = None, **fields: object) -> Request:
        name = {"kind": self._KIND, "environment": self._environment, "name": self._name, "create": self._creates}
        return Request(client_for(self._client, self._has_travelled), verb, {"object": name, **fields}, values, held)

    def _ask(self, verb: str, values: Sequence[bytes] = (), held: Wait | None = None, **fields: object) -> Steps[Reply]:
        request = self._request(verb, values, held, **fields)
        if not request.client._connection.knows_durability:
            yield from warn_if_in_memory(request.client, f"this {self._KIND}")
        return (yield request)

    @property
    def _key(self) -> tuple[str, str, str]:
        return self._KIND, self._environment, self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (type(self), self._name, self._environment, self._creates)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._name!r}>" if self.name else f"<ephemeral {type(self).__name__}>"


def restore(kind: type[N], name: str, environment: str, creates: bool) -> N:
    handle = kind.__new__(kind)
    handle._name, handle._environment, handle._creates = name, environment, creates
    handle._client, handle._has_travelled = None, True
    return handle
