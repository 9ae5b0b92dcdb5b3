"""The Python side of `get`: its keys, its errors and the wait for its results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from scaler._future import ScalerFuture


def is_call(node: object) -> bool:
    return isinstance(node, tuple) and len(node) > 0 and callable(node[0])


def checked_keys(graph: Mapping[Any, Any], keys: Iterable[Any]) -> list[Any]:
    if not isinstance(graph, Mapping):
        raise TypeError(f"the graph must be a dict, not a {type(graph).__qualname__}")
    if isinstance(keys, str | bytes):
        raise TypeError(f"keys must be a list of keys; write [{keys!r}]")
    unique: dict[Any, None] = {}
    for key in keys:
        if key not in graph:
            raise KeyError(f"the requested key {key!r} is not in the graph")
        if key in unique:
            raise KeyError(f"the key {key!r} is requested twice")
        unique[key] = None
    return list(unique)


def cycle(path: list[Any], key: Any) -> Exception:
    import graphlib

    keys = [*path[path.index(key) :], key]
    shown = " -> ".join(map(repr, keys if len(keys) <= 20 else [*keys[:10], ..., *keys[-10:]]))
    return graphlib.CycleError(f"the graph has a cycle: {shown}", keys)


def results(futures: Mapping[Any, ScalerFuture[Any]]) -> dict[Any, Any]:
    """Waits for them all. The first failure cancels the rest."""
    import concurrent.futures

    try:
        waiting = list(futures.values())
        while waiting:
            try:
                waiting[-1].result(timeout=None if len(waiting) == 1 else 0.05)
                waiting.pop()
            except TimeoutError:
                # Some are slow, which makes it worth watching them all.
                for future in concurrent.futures.as_completed(waiting):
                    future.result()
                break
        return {key: future.result() for key, future in futures.items()}
    except BaseException:
        for future in futures.values():
            future.cancel()
        raise
