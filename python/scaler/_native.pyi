"""The parts of the package that each task passes through, in Rust: `crates/python`."""

import builtins
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, final

from scaler._outcomes import Failure
from scaler._serialization.contexts import Context
from scaler._serialization.frames import Part
from scaler._serialization.scope import Roots
from scaler._serialization.sending import FunctionSender, Sent
from scaler._serialization.signatures import Required
from scaler._worker.runtime import Runtime

VERSION: str

def usable_cpus() -> int:
    """Given the process's quota and affinity."""

def check_schedule(json: str, now: int) -> None:
    """Raises `ValueError` unless it has a next time."""

def digest(*parts: Part) -> bytes: ...
def fingerprint(value: object) -> tuple[bytes, list[object]] | None:
    """Bytes that change whenever its pickle would, and the objects to keep alive while they are compared."""

def note_fork() -> None:
    """Marks the connections made so far as the parent's."""

def prepare_connections() -> None:
    """Does the work that only the first connection of a process, or of those that it forks, would."""

def lineage() -> tuple[int, int] | None:
    """In a task: the identities of the client at the root of its nesting, and of the one that submitted it."""

def current_task() -> tuple[int, int, str, int, int, int] | None:
    """In a task: its client, its id and its pool; then the depth, priority and origin that its children inherit."""

def lend_until_task_ends() -> None: ...
def encode_plain(value: object) -> tuple[bytes, list[int]] | None:
    """With the addresses of its lists and dicts. None if it needs pickle."""

def is_plain(bytes: bytes) -> bool: ...
def decode_plain(bytes: bytes) -> Any: ...
def warn_client(text: str) -> bool:
    """Warns the client of the running task, if there is one."""

def emit(stderr: bool, text: str) -> bool:
    """Sends output to the client of the running task, if there is one."""

def follow_audit_events() -> None:
    """Makes watches of the directory, the variables and functions' code quicker, for the rest of the process's life."""

def die_with_parent() -> None: ...

@final
class Session:
    """One connection. Every wait releases the GIL and can be interrupted."""

    def __new__(
        cls,
        address: str,
        *,
        shortcut: str | None,
        storage: str | None,
        token: str | None,
        tls_ca: str | None,
        timeout: float,
        heartbeat_interval: float,
    ) -> Self: ...
    @property
    def identity(self) -> int: ...
    def connect(self) -> None: ...
    def status(self, task: int) -> dict[str, Any]:
        """Of the cluster, for task 0."""

    def shutdown(self) -> None: ...
    def cancel_scope(self, scope: int) -> None: ...
    def forget_functions(self) -> None: ...
    def next_announcements(self) -> list[int] | None:
        """Waits for observed tasks to end, or for texts. None once the session has closed."""

    def take_texts(self) -> list[tuple[str, str]]:
        """Each with its kind: stdout, stderr or warning."""

    def close(self) -> None: ...

@final
class Caller:
    """Submits calls under one set of options."""

    def __new__(
        cls,
        session: Session,
        scope: int,
        sender: FunctionSender,
        context: Context,
        *,
        runtime: str,
        profile: bool,
        stream_output: bool,
        retries: int,
        crash_retries: int,
        timeout_ms: int,
        priority: int | None,
        capabilities: Sequence[tuple[str, int]],
        name: str,
        pool: str,
        backoff: tuple[int, float, int],
    ) -> Self: ...
    def submit(self, function: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Handle: ...
    @property
    def sender(self) -> FunctionSender: ...
    @property
    def context(self) -> Context: ...
    def find(self, function: object, roots: Roots | None, may_loosen: bool) -> tuple[Prepared, tuple[Any, ...] | None]:
        """It is pickled only if need be. If it may be loosened, it may come with values to put before its arguments."""

    def forget_functions(self) -> None: ...
    def store(self, parts: Sequence[Part], name: str, is_shared: bool) -> Encoded:
        """`is_shared` says that many tasks will read it."""

    def confirm(self, encoded: Encoded) -> Handle | None:
        """Ends when object storage has the value. None if it needs no storing."""

    def finished(self) -> Handle:
        """Stands for no task, and has returned nothing."""

    def awaits(self, handle: Handle) -> bool:
        """Whether the handle is of a task of this session, and so can be an input."""

@final
class Prepared:
    """A function that has been sent."""

    def __new__(
        cls,
        sent: Sent,
        *,
        function: Encoded,
        modules: Encoded,
        hash: bytes,
        name: str,
        required: Sequence[Required],
        inputs: Sequence[object],
        classes: Roots | None,
    ) -> Self: ...
    @property
    def sent(self) -> Sent: ...
    def renewed(self) -> Prepared:
        """The same function, which each worker loads again."""

    def check_arguments(self, positional: int, keywords: dict[str, Any] | None) -> None: ...

@final
class Watch:
    """Notices that some objects are no longer as they were. `snapshots.Probes` describes the arguments."""

    def __new__(
        cls,
        *,
        items: Sequence[tuple[Any, object]],
        attributes: Sequence[tuple[object, str]],
        contents: Sequence[object],
        lengths: Sequence[object],
        calls: Sequence[Callable[[], object]],
        variables: object | None,
        directory: bool,
    ) -> Self: ...
    def is_unchanged(self) -> bool: ...

@final
class Encoded:
    """A value that is ready to be a task's input. A large one stays in object storage for as long as this exists."""

    def __new__(cls, bytes: builtins.bytes, stored_size: int | None) -> Self:
        """From what `export` returned."""

    def export(self) -> tuple[builtins.bytes, int | None]: ...
    def bytes(self) -> builtins.bytes | None:
        """None unless this client has kept them."""

    @property
    def size(self) -> int: ...

@final
class Handle:
    """The native half of a future."""

    @property
    def id(self) -> int: ...
    @property
    def classes(self) -> Roots | None:
        """Those that its result may name."""

    def wait(self, timeout: float | None) -> Any:
        """A new copy of the result, or a `Failure`."""

    def done(self) -> bool:
        """In a task, a false answer lends the task's slot, since it may be polling."""

    def cancelled(self) -> bool: ...
    def cancel(self) -> bool:
        """Whether this call ended the task."""

    def observe(self) -> bool:
        """Has its end announced. False if it has ended."""

    def record(self) -> tuple[str | None, int, int, int, int] | None:
        """Once it has ended: the worker, the attempts, the duration and CPU time in ns, and the peak memory."""

@final
class Batch:
    """The native half of a map."""

    def __new__(cls, caller: Caller, function: object, ordered: bool) -> Self: ...
    @property
    def submitted(self) -> int: ...
    @property
    def finished(self) -> int: ...
    @property
    def taken(self) -> int: ...
    @property
    def result_bytes(self) -> int: ...
    @property
    def failure(self) -> Failure | None: ...
    def feed(self, arguments: Iterator[tuple[Any, ...]], most: int) -> bool:
        """Submits calls for a moment. False once the iterator has ended."""

    def take(self, timeout: float) -> list[Any]:
        """The results and failures that are ready to be handed on."""

    def cancel(self) -> None: ...

def submit_graph(caller: Caller, graph: dict[Any, Any], keys: list[Any]) -> list[Handle]:
    """The keys are those of calls. Nothing is sent unless the whole graph is sound."""

@final
class Worker:
    def __new__(cls, socket: int, desk: int) -> Self:
        """Takes over both descriptors."""

    def complain(self, text: str) -> None:
        """Says why this worker cannot start."""

    def serve(self, runtime: Runtime, tidy_seconds: float, is_alone: bool) -> None:
        """Runs tasks until the manager dismisses it. Unless `is_alone`, other threads are workers too."""

@final
class ContainerManager:
    def __new__(cls) -> Self: ...
    def run(
        self,
        arguments: Sequence[str],
        *,
        shortcut: str | None,
        tls_ca: str | None,
        pool: str,
        id: int,
        runtime: str,
        single_use: bool,
        control: int,
        grace: float,
    ) -> None:
        """Takes over `control`, and serves until it is retired. `grace` seconds later it kills this process."""

    def unwind(self) -> None:
        """Says that no user code is in the way of the process's end, so that it is not killed. It also ends `run`."""

@final
class Ticket:
    """A request for the cluster's state."""

    def __new__(cls, session: Session, verb: str, fields: str, values: Sequence[bytes]) -> Self: ...
    @property
    def id(self) -> int: ...
    def wait(self, timeout: float | None) -> bool: ...
    def done(self) -> bool: ...
    def observe(self) -> bool:
        """Has its end announced. False if it has ended."""

    def take(self) -> tuple[str, str, list[bytes]]:
        """The reply, once: its refusal, its fields and its values."""

@final
class Loan:
    """In a task, lends its slot until it is closed: to deeper tasks, or if it `parks`, to any."""

    def __new__(cls, parks: bool) -> Self: ...
    def close(self) -> None: ...

@final
class PrivateSocket:
    """A listening Unix socket that only this user reaches, for as long as this object exists."""

    def __new__(cls) -> Self: ...
    def detach(self) -> int:
        """Gives up the descriptor to accept on."""

@final
class Replica:
    """Registers with the ingress, and stays so. A socket that is a number is a port on loopback."""

    def __new__(
        cls,
        ingress: str,
        *,
        tls_ca: str | None,
        pool: str,
        container: int,
        concurrency: int,
        sockets: list[tuple[str, PrivateSocket | int]],
    ) -> Self: ...
    def wait_until_registered(self, timeout: float) -> None: ...
    def wait_until_broken(self) -> str | None:
        """The name of an endpoint whose server has ended, or None once the replica has left."""

    def leave(self, timeout: float) -> bool:
        """Takes no more requests, and returns whether those that it has ended in time."""

def redirect_ports(declared: list[int]) -> list[int]:
    """The free ports on loopback that this process and its descendants will get when they ask for these."""
