"""Checks a graph, and submits the nodes that its keys need, each branch in one run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from scaler import _native
from scaler._arguments import Input, as_input
from scaler._future import ScalerFuture

# A value that this many nodes read goes to object storage once, unless it is tiny.
_POPULAR = 8
_IN_PROGRESS = -1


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


class Submission:
    def __init__(self, caller: _native.Caller, graph: Mapping[Any, Any]) -> None:
        self._caller = caller
        self._graph = graph
        self._builder = _native.GraphBuilder(caller)
        # For each key that has been reached: the index of its call, or its value.
        self._inputs: dict[Any, int | Input] = {}
        self._readers: dict[Any, int] = {}

    def submit(self, keys: list[Any]) -> list[_native.Handle]:
        """Nothing is sent unless the whole graph is sound. The keys are those of calls."""
        for key in keys:
            self._visit(key, build=True)
        outputs = [index for key in keys if isinstance(index := self._inputs[key], int)]
        if len(self._inputs) < len(self._graph):
            for key, node in self._graph.items():
                if is_call(node):
                    self._visit(key, build=False)
        return self._builder.submit(outputs)

    def _is_key(self, argument: object) -> bool:
        try:
            return argument in self._graph
        except TypeError:
            return False

    def _visit(self, root: Any, build: bool) -> None:
        """Adds the calls that the root needs, depth first and without recursion."""
        graph, inputs = self._graph, self._inputs
        if root in inputs:
            return
        inputs[root] = _IN_PROGRESS
        path: list[tuple[Any, Iterator[Any], list[int | Input]]] = [(root, iter(graph[root][1:]), [])]
        while path:
            key, arguments, gathered = path[-1]
            for argument in arguments:
                if type(argument) is str and argument in graph or self._is_key(argument):
                    known = inputs.get(argument)
                    if known is None and is_call(graph[argument]):
                        inputs[argument] = _IN_PROGRESS
                        path.append((argument, iter(graph[argument][1:]), []))
                        break
                    if known == _IN_PROGRESS:
                        raise _cycle([step[0] for step in path], argument)
                    if build:
                        gathered.append(known if type(known) is int else self._value(argument))
                elif isinstance(argument, str):
                    raise KeyError(f"the node {key!r} reads {argument!r}, which is not in the graph")
                elif build:
                    gathered.append(as_input(self._caller, argument, f"an argument of the node {key!r}"))
            else:
                path.pop()
                try:
                    index = inputs[key] = self._builder.add(graph[key][0], gathered) if build else 0
                except TypeError as error:
                    raise TypeError(f"the node {key!r}: {error}") from error.__cause__
                if path:
                    path[-1][2].append(index)

    def _value(self, key: Any) -> int | Input:
        readers = self._readers[key] = self._readers.get(key, 0) + 1
        known = self._inputs.get(key)
        if known is None or readers == _POPULAR and isinstance(known, _native.Encoded) and known.size <= 64 << 10:
            what = f"the value of {key!r}"
            known = self._inputs[key] = as_input(self._caller, self._graph[key], what, shared=readers > 1)
        return known


def _cycle(path: list[Any], key: Any) -> Exception:
    import graphlib

    cycle = [*path[path.index(key) :], key]
    shown = " -> ".join(map(repr, cycle if len(cycle) <= 20 else [*cycle[:10], ..., *cycle[-10:]]))
    return graphlib.CycleError(f"the graph has a cycle: {shown}", cycle)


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
