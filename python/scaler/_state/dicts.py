"""A dict in the cluster."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from scaler._errors import InvalidError
from scaler._state import values
from scaler._state.keys import canonical
from scaler._state.named import Named
from scaler._state.operations import Steps, Streamed, operation, streaming

_UPDATE_ENTRIES = 1_000_000
_KEY, _VALUE = "a key of a dict", "a value of a dict"
_RAISE: Any = object()


class DictInfo(NamedTuple):
    name: str | None
    created_at: datetime.datetime


def _entry(key: object, value: object) -> list[bytes]:
    return [canonical(key), values.dumps(key, _KEY), values.dumps(value, _VALUE)]


class Dict(Named):
    """A mapping for any processes of a cluster. A value is a copy, so put it again after changing it.

    >>> with Dict.ephemeral(client) as owners:
    ...     claims = client.map(lambda n: owners.put("lock", n, skip_if_exists=True), range(5))
    ...     claims.count(True), claims[owners["lock"]]
    (1, True)
    """

    _KIND = "dict"

    @operation
    def get(self, key: Any, default: Any = None) -> Steps[Any]:
        return self._read("dict.get", key, default)

    @operation
    def pop(self, key: Any, default: Any = _RAISE) -> Steps[Any]:
        """Removes an entry and returns its value. With none and no default, raises `KeyError`."""
        return self._read("dict.pop", key, default)

    def _read(self, verb: str, key: object, default: object) -> Steps[Any]:
        found = (yield from self._ask(verb, [canonical(key)])).values
        if not found and default is _RAISE:
            raise KeyError(key)
        try:
            return values.loads(found[0], _VALUE) if found else default
        except Exception:
            if verb == "dict.pop":
                yield from self._ask("dict.put", [canonical(key), values.dumps(key, _KEY), *found], skip_if_exists=True)
            raise

    @operation
    def contains(self, key: Any) -> Steps[bool]:
        return bool((yield from self._ask("dict.contains", [canonical(key)])).fields["found"])

    @operation
    def put(self, key: Any, value: Any, *, skip_if_exists: bool = False) -> Steps[bool]:
        """Returns whether it wrote. Of those that race with `skip_if_exists`, exactly one does."""
        reply = yield from self._ask("dict.put", _entry(key, value), skip_if_exists=bool(skip_if_exists))
        return bool(reply.fields["written"])

    @operation
    def update(
        self, other: Mapping[Any, Any] | Iterable[tuple[Any, Any]] | None = None, /, **kwargs: Any
    ) -> Steps[None]:
        """Puts all of the entries, or none."""
        pairs = [*(other.items() if isinstance(other, Mapping | Dict) else other or ()), *kwargs.items()]
        if len(pairs) > _UPDATE_ENTRIES:
            raise InvalidError(f"one update may have {_UPDATE_ENTRIES} entries, not {len(pairs)}; make several")
        yield from self._ask("dict.put", [part for key, value in pairs for part in _entry(key, value)])

    @operation
    def len(self) -> Steps[int]:
        return int((yield from self._ask("dict.len")).fields["length"])

    @operation
    def clear(self) -> Steps[None]:
        yield from self._ask("dict.clear")

    @operation
    def info(self) -> Steps[DictInfo]:
        return DictInfo(self.name, (yield from self._created_at()))

    @streaming
    def keys(self) -> Streamed[Any]:
        """In the order of their first puts. It reads a page at a time, so it may see changes made meanwhile."""
        return self._pages(with_keys=True, with_values=False)

    @streaming
    def values(self) -> Streamed[Any]:
        return self._pages(with_keys=False, with_values=True)

    @streaming
    def items(self) -> Streamed[tuple[Any, Any]]:
        return self._pages(with_keys=True, with_values=True)

    def _pages(self, with_keys: bool, with_values: bool) -> Streamed[Any]:
        last = 0
        while (reply := (yield from self._ask("dict.page", after=last, with_values=with_values))).values:
            last = reply.fields["last"]
            keys = [values.loads(key, _KEY) for key in reply.values[::2]] if with_keys else []
            found = [values.loads(value, _VALUE) for value in reply.values[1::2]] if with_values else []
            yield list(zip(keys, found, strict=True)) if keys and found else keys or found

    def __getitem__(self, key: Any) -> Any:
        return self.get(key, _RAISE)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.put(key, value)

    def __delitem__(self, key: Any) -> None:
        if not self._delete(key):
            raise KeyError(key)

    @operation
    def _delete(self, key: Any) -> Steps[bool]:
        return bool((yield from self._ask("dict.pop", [canonical(key)])).fields["found"])

    def __contains__(self, key: Any) -> bool:
        return self.contains(key)

    def __iter__(self) -> Iterator[Any]:
        return self.keys()

    def __len__(self) -> int:
        return self.len()

    def __bool__(self) -> bool:
        """A handle is true, as on Modal, so that `given or default` asks nothing of the cluster."""
        return True
