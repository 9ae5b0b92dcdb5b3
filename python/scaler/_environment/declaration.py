"""A decorator's image, secrets and volumes: checked at once, and published when the app starts."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler import _native
from scaler._environment.payload import Mount, Payload
from scaler._environment.secret import Secret
from scaler._environment.store import Store
from scaler._environment.variables import checked_variables
from scaler._environment.volume import Volume
from scaler._errors import InvalidError

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._environment.image import Image

Volumes = Mapping[str, Volume] | Mapping[os.PathLike[str], Volume]

_KERNEL_DIRECTORIES = ("dev", "proc", "sys")
_SYSTEM_DIRECTORIES = ("/", "/bin", "/etc", "/lib", "/lib64", "/sbin", "/tmp", "/usr", "/usr/bin", "/usr/lib")


class Environment(NamedTuple):
    image: Image | None
    secrets: tuple[Secret, ...]
    volumes: dict[str, Volume]

    @classmethod
    def of(
        cls,
        image: Image | None = None,
        secrets: Collection[Secret] | None = None,
        volumes: Volumes | None = None,
        env: Mapping[str, str | None] | None = None,
    ) -> Environment:
        from scaler._environment.image import Image

        if not isinstance(image, Image | None):
            raise TypeError(f"image must be a scaler.Image, such as Image.debian_slim(), not {image!r}")
        listed = list(secrets) if isinstance(secrets, Collection) and not isinstance(secrets, Mapping) else [None]
        if secrets is not None and not all(isinstance(secret, Secret) for secret in listed):
            raise TypeError('secrets must be a list of scaler.Secret, such as [Secret.from_name("name")]')
        own = [] if env is None else [Secret.from_dict(checked_variables("env", env))]
        return cls(image, (*(secrets or ()), *(own if env else ())), _checked_volumes(volumes))

    def publish(self, client: Client, sandbox: dict[str, Any] | None = None) -> bytes:
        """Names what is missing, and puts local files in the cluster. An empty environment gives no bytes."""
        if not (self.image or self.secrets or self.volumes or sandbox):
            return b""
        data = (payload := self.described(client)._replace(sandbox=sandbox)).encode()
        for step in payload.steps or ():
            if step.kind in ("files", "sources"):
                Store(client).keep(step.identity, {}, holder=_native.digest(data).hex())
        return data

    def described(self, client: Client) -> Payload:
        secrets = [secret._publish(client) for secret in self.secrets]
        mounts = [Mount(path, volume._publish(client), volume._is_read_only) for path, volume in self.volumes.items()]
        return Payload(self.image._publish(client) if self.image else None, secrets, mounts)


def remote_path(what: str, path: object) -> str:
    text = os.fspath(path).replace(os.sep, "/") if isinstance(path, os.PathLike) else path
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a path, not {path!r}")
    if not text.startswith("/") or "\0" in text:
        raise InvalidError(f"{what} must be an absolute path, such as '/data', not {text!r}")
    normal = posixpath.normpath(f"/{text.lstrip('/')}")
    if normal.split("/")[1] in _KERNEL_DIRECTORIES:
        raise InvalidError(f"{what} cannot be {normal!r}, which is the kernel's; choose a path such as '/data'")
    return normal


def _checked_volumes(volumes: Volumes | None) -> dict[str, Volume]:
    if volumes is None:
        return {}
    if not isinstance(volumes, Mapping) or not all(isinstance(volume, Volume) for volume in volumes.values()):
        raise TypeError(
            f'volumes must map paths to volumes, like {{"/data": Volume.from_name("name")}}, not {volumes!r}'
        )
    checked: dict[str, Volume] = {}
    for given, volume in volumes.items():
        path = remote_path("a volume's mount point", given)
        if path in _SYSTEM_DIRECTORIES:
            raise InvalidError(f"a volume at {path} would hide the system's files; choose a path such as '/data'")
        for other in checked:
            if posixpath.commonpath([path, other]) in (path, other):
                raise InvalidError(f"the volumes at {other} and {path} overlap; give each a directory of its own")
        checked[path] = volume
    return checked
