"""Turns Dask's shuffles through a disk into shuffles along the edges of the graph.

In Dask's own, one node makes a store in a local directory. A writer for each input partition appends pieces to it, and
a reader for each output partition gets its pieces back. That loses rows wherever two workers do not share the
directory, and doubles them when a writer runs twice. Dask picks the method before it calls a scheduler, so the graph
is what must change: each writer returns its pieces, and each reader depends on those that are meant for it.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from dask._task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key

T = TypeVar("T")
# A list of a bag's items or a part of a data frame, under the number of the output partition that it belongs to.
Pieces = dict[int, Any]

# One value is cut into at most this many, so that the number of nodes is not the product of the partitions' numbers.
_FAN_OUT = 32
_STORE_NAME = re.compile(r"z?partd-[0-9a-f]{32}")
_P2P_BARRIER_NAME = re.compile(r"shuffle-barrier-[0-9a-f]{32}")
_REMEDY = (
    'call dask.config.set({"dataframe.shuffle.method": "tasks"}) before you build the collection, '
    "and name no other method in `shuffle_method` or `shuffle`"
)


class _Positions(NamedTuple):
    """Where a function that reads a store takes its arguments."""

    store: int
    partition: int


_READERS = {
    ("dask.dataframe.shuffle", "collect"): _Positions(store=0, partition=1),
    ("dask.bag.core", "collect"): _Positions(store=2, partition=1),
}


def without_disk_shuffles(nodes: dict[Key, Any]) -> dict[Key, Any]:
    """An equivalent graph that needs no shared directory. Raises `ValueError` if there is none to be had."""
    if any(isinstance(key, str) and _P2P_BARRIER_NAME.match(key) for key in nodes):
        raise ValueError(
            'this Dask graph shuffles or rechunks by the method "p2p", which needs the workers of dask.distributed; '
            'build the collection with the method "tasks", or with no distributed.Client open'
        )

    stores = {key for key in nodes if _is_store(key)}
    if not stores:
        return nodes

    shuffles = {store: _Shuffle(store) for store in stores}
    for key, node in nodes.items():
        for store in stores.intersection(node.dependencies):
            shuffles[store].add(key, node)

    rewritten = {key: node for key, node in nodes.items() if key not in stores}
    # Dask may have fused one shuffle's reader with the next one's writer, which must then wrap the finished reader.
    for shuffle in shuffles.values():
        shuffle.rewrite_readers(rewritten)
    for shuffle in shuffles.values():
        shuffle.rewrite_writers(rewritten)
    return rewritten


def _is_store(key: Key) -> bool:
    return isinstance(key, tuple) and len(key) == 1 and _STORE_NAME.match(str(key[0])) is not None


def _unknown_shuffle() -> ValueError:
    return ValueError(
        "this Dask graph shuffles through a local directory, which workers on different machines do not share, "
        f"in a form that scaler.dask cannot replace; {_REMEDY}"
    )


class _Shuffle:
    """The nodes that use one store."""

    def __init__(self, store: Key) -> None:
        self._store = store
        self._writers: list[Key] = []
        self._partitions_by_reader: dict[Key, set[int]] = {}
        self._serials = itertools.count()

    def add(self, key: Key, node: object) -> None:
        if not isinstance(node, Task):
            raise _unknown_shuffle()
        if partitions := set(_partitions_read(node, self._store)):
            self._partitions_by_reader[key] = partitions
        else:
            self._writers.append(key)

    def rewrite_readers(self, nodes: dict[Key, Any]) -> None:
        if self._writers and not self._partitions_by_reader:
            raise _unknown_shuffle()

        wanted = sorted(set().union(*self._partitions_by_reader.values()))
        self._writers.sort(key=_input_order)
        sources_by_partition = self._route(nodes, [self._written(writer) for writer in self._writers], wanted)

        for key, partitions in self._partitions_by_reader.items():
            sources = [source for partition in partitions for source in sources_by_partition[partition]]
            nodes[key] = _Reader(nodes[key], self._store, partitions, sources)

    def rewrite_writers(self, nodes: dict[Key, Any]) -> None:
        for key in self._writers:
            nodes[self._written(key)] = _Writer(nodes[key], self._store)
            # Only the barrier before the readers depends on it, and that ignores the value.
            nodes[key] = DataNode(key, None)

    def _written(self, writer: Key) -> Key:
        return ("shuffle-write", self._store, writer)

    def _route(self, nodes: dict[Key, Any], sources: list[Key], partitions: Sequence[int]) -> dict[int, list[Key]]:
        """Adds the nodes that divide the sources, and returns for each partition those that hold its pieces alone."""
        if len(partitions) <= _FAN_OUT:
            return {partition: self._select(nodes, sources, [partition]) for partition in partitions}

        groups = _batches(partitions, max(_FAN_OUT, math.ceil(len(partitions) / _FAN_OUT)))
        routes: dict[int, list[Key]] = {}
        for group in groups:
            # Joining as many as a source was cut into keeps each value at about the size of a partition.
            batches = _batches(self._select(nodes, sources, group), len(groups))
            joined = [self._add_node(nodes, "shuffle-join", _joined, *map(TaskRef, batch)) for batch in batches]
            routes |= self._route(nodes, joined, group)
        return routes

    def _select(self, nodes: dict[Key, Any], sources: list[Key], partitions: Sequence[int]) -> list[Key]:
        return [self._add_node(nodes, "shuffle-split", _selected, TaskRef(source), *partitions) for source in sources]

    def _add_node(self, nodes: dict[Key, Any], name: str, function: Any, *arguments: object) -> Key:
        key = (name, self._store, next(self._serials))
        nodes[key] = Task(key, function, *arguments)
        return key


def _partitions_read(part: object, store: Key) -> Iterator[int]:
    """The partitions that a node gets from the store, however deep in it Dask has fused the calls."""
    if isinstance(part, dict):
        for inner in part.values():
            yield from _partitions_read(inner, store)
    elif isinstance(part, DataNode):
        yield from _partitions_read(part.value, store)
    elif isinstance(part, Task):
        positions = _READERS.get((getattr(part.func, "__module__", ""), getattr(part.func, "__name__", "")))
        if positions is not None and _refers_to(part.args[positions.store], store):
            partition = part.args[positions.partition]
            yield partition.value if isinstance(partition, DataNode) else partition
        inner_store = _key_within(part, store)
        for argument in part.args:
            yield from _partitions_read(argument, inner_store)


def _key_within(task: Task, key: Key) -> Key:
    """A fused task holds a graph, the keys that it has there for its inputs, and those inputs, which may be renamed."""
    match task.args:
        case (dict(), _, tuple() as inner_keys, *inputs):
            pairs = zip(inner_keys, inputs, strict=False)
            return next((inner_key for inner_key, given in pairs if _refers_to(given, key)), key)
    return key


def _refers_to(argument: object, key: Key) -> bool:
    if isinstance(argument, Alias):
        return bool(argument.target == key)
    return isinstance(argument, TaskRef) and argument.key == key


def _input_order(writer: Key) -> tuple[int, ...]:
    """A graph lists its nodes in no particular order, but their keys hold the numbers of their partitions."""
    return tuple(part for part in writer if isinstance(part, int)) if isinstance(writer, tuple) else ()


def _batches(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


@dataclasses.dataclass(frozen=True)
class _Writer:
    """A node that gives the pieces which Dask's node appends to the store."""

    node: Any
    store: Key

    @property
    def dependencies(self) -> set[Key]:
        return set(self.node.dependencies) - {self.store}

    def __call__(self, values: dict[Key, Any]) -> Pieces:
        store = _MemoryStore(readable=set())
        self.node(values | {self.store: store})
        return _joined(*store.appended)


@dataclasses.dataclass(frozen=True)
class _Reader:
    """A node that runs Dask's with a store of just the pieces that it reads."""

    node: Any
    store: Key
    partitions: set[int]
    sources: list[Key]

    @property
    def dependencies(self) -> set[Key]:
        return {*self.node.dependencies, *self.sources} - {self.store}

    def __call__(self, values: dict[Key, Any]) -> object:
        store = _MemoryStore(readable=self.partitions)
        for source in self.sources:
            store.append(values[source])
        return self.node(values | {self.store: store})


class _MemoryStore:
    """What Dask's writers and readers use of a partd."""

    def __init__(self, readable: set[int]) -> None:
        self._readable = readable
        self.appended: list[Pieces] = []

    def append(self, pieces: Mapping[int, Any], **_: object) -> None:
        self.appended.append(dict(pieces))

    def get(self, partition: int, **_: object) -> Any:
        if partition not in self._readable:
            raise _unknown_shuffle()
        return _concatenated(pieces[partition] for pieces in self.appended if partition in pieces)

    def drop(self) -> None:
        """Dask calls it after an error."""


def _selected(pieces: Pieces, *partitions: int) -> Pieces:
    return {partition: pieces[partition] for partition in partitions if partition in pieces}


def _joined(*sources: Pieces) -> Pieces:
    by_partition = collections.defaultdict(list)
    for pieces in sources:
        for partition, piece in pieces.items():
            by_partition[partition].append(piece)
    return {partition: _concatenated(pieces) for partition, pieces in by_partition.items()}


def _concatenated(pieces: Iterable[Any]) -> Any:
    listed = list(pieces)
    if all(isinstance(piece, list) for piece in listed):
        return list(itertools.chain.from_iterable(listed))

    from dask.dataframe.dispatch import concat

    return concat(listed)  # type: ignore[no-untyped-call]
