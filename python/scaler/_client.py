"""The client: a connection's lifetime, and the objects that it holds."""

from __future__ import annotations

import functools
import itertools
import os
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from scaler import _connection, _native
from scaler._cluster import SchedulerClusterCombo
from scaler._connection import Connection, Route
from scaler._errors import ClientQuitException
from scaler._options import Checked, fields_of, instance, seconds, trusted_certificate
from scaler._reference import ObjectReference
from scaler._serialization import RUNTIME
from scaler._serialization.contexts import Context, Destination, Initializer
from scaler._serializer import DefaultSerializer, Serializer
from scaler._submitter import Submitter

if TYPE_CHECKING:
    from scaler._config import SecurityConfig

_DEFAULT_SERIALIZER = DefaultSerializer()
_scopes = itertools.count()
# Those that the program has connected itself.
open_clients: weakref.WeakSet[Client] = weakref.WeakSet()


class Client(Submitter):
    """A connection to a cluster. It is thread-safe, and can be passed to a task, which can then submit its own.

    With no `address` it uses the cluster of the task that it is in, or else `SCALER_ADDRESS`. If the scheduler is away
    for `timeout_seconds`, connecting raises `TimeoutError` and pending futures raise `DisconnectedError`. With
    `profiling`, futures tell their CPU time and memory. With `stream_output`, what tasks print is shown here.
    An `initializer` is called, with no arguments, in each worker before the first of this client's tasks there.

    >>> with Client.local() as client:
    ...     client.map(abs, [-1, -2])
    [1, 2]
    """

    _options = Checked()
    _initializer: Initializer | None = None

    def __init__(
        self,
        address: str | None = None,
        profiling: bool = False,
        timeout_seconds: float = 60,
        heartbeat_interval_seconds: float = 2,
        serializer: Serializer = _DEFAULT_SERIALIZER,
        stream_output: bool = False,
        object_storage_address: str | None = None,
        security_config: SecurityConfig | None = None,
        *,
        initializer: Callable[[], object] | None = None,
    ) -> None:
        address = address if address is not None else _connection.worker_address or os.environ.get("SCALER_ADDRESS")
        if not address:
            raise ValueError(
                "No scheduler address provided and not running inside a worker context; pass an address such as "
                "tcp://127.0.0.1:2345, set SCALER_ADDRESS, or use Client.local()"
            )
        if not all(callable(getattr(serializer, method, None)) for method in ("serialize", "deserialize")):
            raise TypeError(f"a serializer needs the methods serialize and deserialize, which {serializer!r} lacks")
        route = Route(
            str(address),
            storage=object_storage_address and str(object_storage_address),
            tls_ca=trusted_certificate(fields_of("security_config", security_config, "SecurityConfig")),
            timeout=seconds("timeout_seconds", timeout_seconds),
            heartbeat_interval=seconds("heartbeat_interval_seconds", heartbeat_interval_seconds),
        )
        self._configure(route, profiling, None if type(serializer) is DefaultSerializer else serializer, stream_output)
        if initializer is not None:
            self._initializer = _pickled_initializer(initializer, route)
        self._connection  # noqa: B018 (connecting now reports a wrong address where it was given)
        open_clients.add(self)

    def _configure(self, route: Route, profiling: bool, serializer: Serializer | None, stream_output: bool) -> None:
        self._route = route
        self._profiling = bool(profiling)
        self._serializer = serializer
        self._streams_output = bool(stream_output)
        self._scope = next(_scopes)
        self._is_disconnected = False
        self._references: weakref.WeakSet[ObjectReference] = weakref.WeakSet()
        self._cluster: SchedulerClusterCombo | None = None

    @classmethod
    def local(
        cls, n_workers: int | None = None, *, state_dir: str | os.PathLike[str] | None = None, **options: Any
    ) -> Self:
        """A client with a cluster of its own, by default one worker for each usable CPU. Disconnecting stops it.

        `state_dir` keeps its spawned calls, queues and dicts for the next. Further keywords are those of `Client`.
        """
        if n_workers == 0:
            raise ValueError("n_workers must be at least 1, or no task would ever run")
        count = _native.usable_cpus() if n_workers is None else n_workers
        cluster = SchedulerClusterCombo(
            count, protected=False, logging_level="ERROR", logging_paths=("/dev/stderr",), state_dir=state_dir
        )
        try:
            client = cls(cluster.get_address(), **options)
        except BaseException:
            cluster.shutdown()
            raise
        client._cluster = cluster
        return client

    @property
    def _client(self) -> Client:
        return self

    @functools.cached_property
    def _connection(self) -> Connection:
        if _native.lineage() is not None:
            return _connection.shared(self._route)
        connection = Connection(self._route)
        self._close = weakref.finalize(self, connection.close)
        return connection

    def _caller_with(self, options: Checked) -> _native.Caller:
        if self._is_disconnected:
            raise ClientQuitException("the client is disconnected; create a new one")
        context = self._context_for(options)
        if options.environment:
            from scaler._environment.pools import in_pool

            options = in_pool(self, options)
        return _native.Caller(
            self._connection.native,
            self._scope,
            self._connection.sender,
            context,
            runtime=RUNTIME,
            profile=self._profiling,
            stream_output=self._streams_output,
            **options.of_task(),
        )

    def _context_for(self, options: Checked) -> Context:
        connection = self._connection
        if options.pool:
            return connection.sender.interned(Context(Destination.APP, serializer=self._serializer))

        # A task's own tasks belong to the same client as it does, unless they are given an initializer of their own.
        is_nested = _native.lineage() is not None
        own = self._initializer.owner if is_nested and self._initializer else None
        context = Context(
            destination=Destination.IMAGE if options.environment else Destination.WORKER,
            owner=own if is_nested else connection.identity,
            serializer=self._serializer,
            initializer=self._initializer,
            cluster=connection.own_cluster,
            env=options.env,
            reduce_array=options.reduce_array,
        )
        return connection.sender.interned(context)

    @property
    def address(self) -> str:
        """The scheduler's."""
        return self._route.address

    @property
    def identity(self) -> bytes:
        """What the cluster knows this client by."""
        return f"{self._connection.identity:016x}".encode()

    def send_object(self, obj: object, name: str | None = None) -> ObjectReference:
        """Sends a value once, for any number of tasks to read. Workers on one machine share its arrays' memory.

        >>> table = client.send_object(list(range(10_000)))
        >>> client.submit(len, table).result()
        10000
        """
        from scaler._future import ScalerFuture
        from scaler._serialization.arguments import as_input

        label = instance("name", name, str) or f"<{type(obj).__qualname__}>"
        encoded, roots = as_input(self._caller, obj, f"the object {label!r}", is_shared=True)
        if not isinstance(encoded, _native.Encoded):
            raise TypeError("a future needs no sending; pass it to tasks as it is")
        if (confirmation := self._caller.confirm(encoded)) is not None:
            ScalerFuture[None](self, confirmation).result()
        reference = ObjectReference(label.encode(errors="backslashreplace"), encoded, self._connection.pins, roots)
        self._references.add(reference)
        return reference

    def status(self) -> dict[str, Any]:
        """What the cluster is doing: its `workers`, its `tasks` by state, and all else that the monitors show."""
        return self._connection.native.status(0)

    def clear(self) -> None:
        """Cancels every pending future and frees every object. The client stays usable."""
        if "_connection" in vars(self):
            self._connection.native.cancel_scope(self._scope)
        for reference in list(self._references):
            reference._encoded = None
            self._connection.pins.discard(reference)
            # A function that has been sent may have captured it.
            self._connection.forget_functions()

    def disconnect(self) -> None:
        """Cancels every pending future, frees every object and closes the connection. It may be repeated."""
        self._is_disconnected = True
        vars(self).pop("_caller", None)
        if "_close" in vars(self):
            self._close()
        else:
            self.clear()
        if self._cluster is not None:
            self._cluster.shutdown()

    def shutdown(self) -> None:
        """Stops the whole cluster and disconnects. Raises `ValueError` if the scheduler is protected."""
        if not self._is_disconnected:
            self._connection.native.shutdown()
            self.disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.disconnect()

    def __reduce__(self) -> tuple[object, ...]:
        identity = self._connection.identity if "_connection" in vars(self) else 0
        return _restore, (
            type(self),
            identity,
            tuple(self._route),
            self._profiling,
            self._serializer,
            self._streams_output,
        )

    def __repr__(self) -> str:
        return f"<Client {self.address}{' disconnected' if self._is_disconnected else ''}>"

    def _repr_html_(self) -> str:
        from scaler import _notebook

        return _notebook.of_client(self)


def _pickled_initializer(initializer: Callable[[], object], route: Route) -> Initializer:
    from scaler._serialization import signatures
    from scaler._serialization.functions import FunctionPickler

    if not callable(initializer):
        raise TypeError(f"initializer must be a function, not {initializer!r}; pass it without calling it")
    for required in signatures.required_by(initializer):
        raise TypeError(
            f"an initializer is called with no arguments, but {signatures.name_of(initializer)} needs "
            f"{required.name!r}; bind that with functools.partial"
        )
    access = _connection.known_clusters.get(route.address)
    return FunctionPickler().initializer(initializer, access.own if access else None)


def _restore(
    kind: type[Client], identity: int, fields: tuple[Any, ...], profiling: bool, serializer: Any, stream_output: bool
) -> Client:
    """A copy connects when it is first used. In one of the original's tasks, it goes by the worker's own route."""
    route = Route(*fields)
    if _connection.worker_address is not None and identity in (_native.lineage() or ()):
        route = route._replace(address=_connection.worker_address, storage=None, tls_ca=None)
    client = kind.__new__(kind)
    client._configure(route, profiling, serializer, stream_output)
    return client


class ClientView(Submitter):
    """What `Client.options` returns: the client's ways to run tasks, with other options."""

    def __init__(self, client: Client, options: Checked) -> None:
        self._viewed = client
        self._options = options

    @property
    def _client(self) -> Client:
        return self._viewed

    def __reduce__(self) -> tuple[object, ...]:
        return ClientView, (self._viewed, self._options)

    def __repr__(self) -> str:
        return f"<ClientView of {self._viewed!r}>"
