"""The cluster's side of secrets, volumes and the files of images: `crates/state`."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

from scaler._environment.payload import Key, Source
from scaler._environment.tree import Entry
from scaler._errors import NotFoundError
from scaler._state.clusters import client_for
from scaler._state.requests import Reply, Request, Superseded, ask

if TYPE_CHECKING:
    from scaler._client import Client

T = TypeVar("T")

_ATTEMPTS = 5


class Listing(NamedTuple):
    # Differs for a volume that is made again, and between clusters.
    identity: str
    version: int
    entries: dict[str, Entry]


def again_if_superseded(attempt: Callable[[], T]) -> T:
    """The cluster drops a chunk a minute after the last file that had it. Another attempt does without, or sends it."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return attempt()
        except Superseded:
            continue
    return attempt()


def entries_of(rows: Iterable[list[Any]]) -> dict[str, Entry]:
    return {path: Entry(kind, size, time, target or "".join(chunks)) for path, kind, size, time, target, chunks in rows}


def _rows(entries: Mapping[str, Entry]) -> list[tuple[object, ...]]:
    return [(path, *e[:3], e.content if e.kind == "link" else "", e.digests()) for path, e in entries.items()]


class Store:
    def __init__(self, client: Client | None = None) -> None:
        self._client = client_for(client)

    def secret(self, key: Key, verb: Literal["keys", "get"]) -> Reply:
        try:
            return self._about("secret", key, f"secret.{verb}")
        except NotFoundError:
            remedy = f"check the name, or run `scaler secret create {key[1]} KEY`"
            raise NotFoundError(f"there is no secret named {key[1]!r}; {remedy}") from None

    def variables(self, sources: Sequence[Source]) -> dict[str, str]:
        merged: dict[str, str] = {}
        for source in sources:
            merged |= source if isinstance(source, dict) else json.loads(self.secret(source, "get").values[0])
        return merged

    def missing(self, digests: list[str]) -> list[str]:
        return list(ask(Request(self._client, "chunk.missing", {"digests": digests})).fields["digests"])

    def put(self, chunks: list[bytes]) -> None:
        ask(Request(self._client, "chunk.put", {}, chunks))

    def get(self, digests: list[str]) -> list[bytes]:
        return ask(Request(self._client, "chunk.get", {"digests": digests})).values

    def version(self, volume: Key) -> tuple[str, int]:
        fields = self._about("volume", volume, "volume.version").fields
        return fields["identity"], fields["version"]

    def listing(self, volume: Key, known: Listing | None = None, path: str = "") -> Listing:
        """The one that is `known`, if that is still the latest."""
        held = {"identity": known.identity, "known": known.version} if known else {}
        fields = self._about("volume", volume, "volume.list", path=path, recursive=True, **held).fields
        if known is not None and fields["entries"] is None:
            return known
        return Listing(fields["identity"], fields["version"], entries_of(fields["entries"]))

    def commit(self, volume: Key, written: Mapping[str, Entry], **fields: object) -> None:
        self._about("volume", volume, "volume.commit", written=_rows(written), **fields)

    def keep(self, name: str, entries: Mapping[str, Entry], holder: str = "") -> None:
        """Keeps an image's files for an hour, and while a function has the payload whose digest is `holder`."""
        self._about("image", ("main", name), "volume.keep", create=not holder, written=_rows(entries), blob=holder)

    def kept(self, name: str) -> dict[str, Entry]:
        return entries_of(self._about("image", ("main", name), "volume.list", recursive=True).fields["entries"])

    def _about(self, kind: str, key: Key, verb: str, **fields: object) -> Reply:
        name = {"kind": kind, "environment": key[0], "name": key[1], "create": fields.pop("create", False)}
        return ask(Request(self._client, verb, {"object": name, **fields}))
