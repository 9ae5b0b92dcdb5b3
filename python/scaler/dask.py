"""Computes Dask's collections as graphs of ours: `x.compute(scheduler=scaler.dask.scheduler(client))`."""
# ruff: noqa: E402

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Mapping
from typing import Any

from scaler import _versions

# An older Dask lacks what is imported below.
_versions.require("dask", "2025.1")

from dask._task_spec import Alias, DataNode, Task, convert_legacy_graph
from dask.core import flatten
from dask.utils import key_split

from scaler._client import Client, ClientView
from scaler._dask_shuffle import without_disk_shuffles
from scaler._graph import is_call
from scaler._serialization.states import carries_state

__all__ = ["scheduler"]

# A function that this many nodes call is sent once, and not with each of them, unless it has a state.
_POPULAR = 4


def scheduler(client: Client | ClientView) -> Callable[..., Any]:
    """What Dask takes as `scheduler`, in `compute`, `persist` and `dask.config.set`."""
    if not isinstance(client, Client | ClientView):
        raise TypeError(f"scheduler() takes a scaler.Client or a view from its options(), not {client!r}")
    return functools.partial(_compute, client)


def _compute(client: Client | ClientView, graph: Any, keys: Any, **_: object) -> Any:
    nodes = convert_legacy_graph(dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__()))
    nodes = without_disk_shuffles(nodes)
    wanted = {key: _target(nodes, key) for key in flatten([keys])}  # type: ignore[no-untyped-call]
    results = client.get(_translated(nodes), dict.fromkeys(wanted.values()))

    def arranged(part: Any) -> Any:
        return tuple(map(arranged, part)) if isinstance(part, list) else results[wanted[part]]

    return arranged(keys)


def _target(nodes: Mapping[Any, Any], key: Any) -> Any:
    """The key that it stands for, past any aliases."""
    for _ in range(len(nodes) + 1):
        if key not in nodes:
            raise KeyError(f"the Dask graph needs the key {key!r}, and lacks it")
        if not isinstance(nodes[key], Alias):
            return key
        key = nodes[key].target
    raise ValueError(f"the Dask graph has a cycle of aliases, through {key!r}")


def _translated(nodes: Mapping[Any, Any]) -> dict[Any, Any]:
    uses = collections.Counter(id(node.func) for node in nodes.values() if type(node) is Task)
    steps: dict[tuple[str, int], Callable[..., object]] = {}
    graph = {}
    for key, node in nodes.items():
        if isinstance(node, DataNode) and not is_call(node.value):
            graph[key] = node.value
        elif not isinstance(node, Alias):
            is_shared = type(node) is Task and uses[id(node.func)] >= _POPULAR and not carries_state(node.func)
            function = node.func if is_shared else None
            kind = (key_split(key), id(function))
            step = steps.get(kind) or steps.setdefault(kind, _step(kind[0], function))
            inputs = list(node.dependencies)
            # A list is never taken for a key.
            literal = [inputs, node] if function is None else [inputs, key, node.args, node.kwargs]
            graph[key] = (step, literal, *(_target(nodes, read) for read in inputs))
    return graph


def _step(name: str, function: Callable[..., object] | None) -> Callable[..., object]:
    """What runs the nodes of one layer, under its name."""

    def step(literal: list[Any], *values: object) -> object:
        return _run(function, literal, values)

    step.__name__ = step.__qualname__ = name
    return step


def _run(function: Callable[..., object] | None, literal: list[Any], values: tuple[object, ...]) -> object:
    if function is None:
        inputs, node = literal
    else:
        inputs, key, args, kwargs = literal
        node = Task(key, function, *args, **kwargs)
    return node(dict(zip(inputs, values, strict=True)))
