"""Variables that reach only the containers that ask for them."""

from __future__ import annotations

import builtins
import json
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from scaler._environment.locale_text import from_system
from scaler._environment.payload import Source
from scaler._environment.store import Store
from scaler._environment.variables import checked_variables, read_dotenv
from scaler._errors import AlreadyExistsError, InvalidError
from scaler._state.named import Named, Objects
from scaler._state.operations import Steps, operation

if TYPE_CHECKING:
    from scaler._client import Client


class _Stored(Named):
    _KIND = "secret"


class Secrets:
    """Manages the cluster's secrets. An `environment_name` is a name space of its own."""

    @operation
    def create(
        self,
        name: str,
        env_dict: Mapping[str, str | None],
        *,
        allow_existing: bool = False,
        overwrite: bool = False,
        environment_name: str | None = None,
        client: Client | None = None,
    ) -> Steps[None]:
        """One that exists stays with `allow_existing`, is replaced with `overwrite`, and is otherwise an error."""
        variables = checked_variables("the secret", env_dict)
        stored = _Stored.from_name(name, environment_name=environment_name, create_if_missing=True, client=client)
        values = [json.dumps(variables).encode()]
        reply = yield from stored._ask("secret.set", values, keys=builtins.list(variables), replace=bool(overwrite))
        if not (reply.fields["written"] or allow_existing):
            raise AlreadyExistsError(
                f"a secret named {name!r} exists already; replace it with overwrite=True, or --force"
            )

    @operation
    def list(self, /, **options: Any) -> Steps[builtins.list[Secret]]:
        """Newest first. It takes the keywords of `Queue.objects.list`."""
        return [Secret._of(stored) for stored in (yield from Objects(_Stored).list.steps(**options))]

    @operation
    def delete(self, /, name: str, **options: Any) -> Steps[None]:
        """It takes the keywords of `Queue.objects.delete`."""
        yield from Objects(_Stored).delete.steps(name, **options)


class Secret:
    """Variables for a container. In a list of them, the later ones win.

    >>> Secret.from_dict({"API_KEY": "not shown"})
    <Secret of API_KEY>
    """

    objects = Secrets()

    # A stored secret, variables, or the path of a file and whether to look for it in the directories above.
    _origin: _Stored | dict[str, str] | tuple[str, bool]
    _required: tuple[str, ...]

    def __init__(self) -> None:
        raise TypeError("a secret comes from Secret.from_name, Secret.from_dict or Secret.from_dotenv")

    @classmethod
    def _of(cls, origin: _Stored | dict[str, str] | tuple[str, bool], required: Sequence[str] = ()) -> Self:
        if isinstance(required, str):
            raise TypeError(f"give a list of names, such as [{required!r}]")
        secret = object.__new__(cls)
        secret._origin, secret._required = origin, tuple(required)
        return secret

    @classmethod
    def from_name(cls, name: str, *, environment_name: str | None = None, required_keys: Sequence[str] = ()) -> Self:
        """One that the cluster keeps. Each container reads it as it starts."""
        return cls._of(_Stored.from_name(name, environment_name=environment_name), required_keys)

    @classmethod
    def from_dict(cls, env_dict: Mapping[str, str | None]) -> Self:
        """Those whose value is None are left out."""
        return cls._of(checked_variables("the secret", env_dict))

    @classmethod
    def from_local_environ(cls, env_keys: Sequence[str]) -> Self:
        """These variables of this process. Any that is missing is named when the app starts."""
        return cls._of({name: from_system(os.environ[name]) for name in env_keys if name in os.environ}, env_keys)

    @classmethod
    def from_dotenv(cls, path: str | os.PathLike[str] | None = None, *, filename: str = ".env") -> Self:
        """Read when the app starts. The file is looked for at `path` or in the current directory, and then above.

        `path` may be a directory, the file itself, or a Python file beside it such as `__file__`.
        """
        start = os.path.abspath(path or ".")
        if start.endswith(".py"):
            start = os.path.dirname(start)
        return cls._of((os.path.join(start, filename), True) if os.path.isdir(start) else (start, False))

    @property
    def name(self) -> str | None:
        """None unless the cluster keeps it."""
        return self._origin.name if isinstance(self._origin, _Stored) else None

    def _publish(self, client: Client) -> Source:
        source: Source
        if isinstance(self._origin, _Stored):
            source = self._origin._key[1:]
            names = Store(client).secret(source, "keys").fields["keys"]
        else:
            names = source = self._origin if isinstance(self._origin, dict) else read_dotenv(_found(*self._origin))
        if missing := [name for name in self._required if name not in names]:
            subject = f"the secret {self.name!r}" if self.name else "this program's environment"
            raise InvalidError(f"{subject} lacks {', '.join(missing)}; add it there")
        return source

    def __repr__(self) -> str:
        if isinstance(self._origin, _Stored):
            return f"<Secret {self.name!r}>"
        return f"<Secret of {', '.join(self._origin) if isinstance(self._origin, dict) else self._origin[0]}>"


def _found(path: str, looks_above: bool) -> str:
    directory, name = os.path.split(path)
    while not os.path.isfile(os.path.join(directory, name)):
        if not looks_above or directory == os.path.dirname(directory):
            where = ", nor one of that name above it" if looks_above else ""
            raise FileNotFoundError(f"Secret.from_dotenv: there is no file {path}{where}")
        directory = os.path.dirname(directory)
    return os.path.join(directory, name)
