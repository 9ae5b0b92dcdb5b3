"""A call that the cluster owns."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from scaler import _native, _outcomes
from scaler._client import Client
from scaler._options import patience
from scaler._state import spawning, values
from scaler._state.clusters import checked_client, client_for
from scaler._state.named import instant
from scaler._state.operations import Steps, of_class, operation
from scaler._state.requests import Request, Wait, Withdrawn

if TYPE_CHECKING:
    from scaler._submitter import Submitter

T = TypeVar("T")


class FunctionCall(Generic[T]):
    """What `spawn` returns. Any process of the cluster can have its result, now or later, by its `object_id`.

    >>> call = client.spawn(pow, 2, 10)
    >>> FunctionCall.from_id(call.object_id, client).get()
    1024
    """

    def __init__(self, object_id: str, client: Client | None = None) -> None:
        if not isinstance(object_id, str):
            raise TypeError(f"a call's id is a string, its object_id, not {object_id!r}")
        self._id = object_id.strip()
        self._client = checked_client(client)
        self._has_travelled = False
        # The task that spawned it, if one did.
        self._parent: object = None

    @classmethod
    def from_id(cls, function_call_id: str, client: Client | None = None) -> FunctionCall[Any]:
        """Nothing is asked of the cluster until it is used."""
        return cls(function_call_id, client)

    @property
    def object_id(self) -> str:
        return self._id

    def _request(self, verb: str, wait: Wait | None = None) -> Request:
        fields = {"id": self._id[:200].encode(errors="replace").decode(), "wait": wait is not None}
        return Request(client_for(self._client, self._has_travelled), verb, fields, (), wait)

    @operation
    def get(self, timeout: float | None = None) -> Steps[T]:
        """The result, as often as it is asked for. Raises the call's exception, or after `timeout`, `TimeoutError`.

        Raises `OutputExpiredError` if the result is no longer kept, and `NotFoundError` if there never was such a call.
        """
        task, timeout = _native.current_task(), patience(timeout)
        wait = Wait(timeout, "deeper" if task and task[:2] == self._parent else "any")
        try:
            fields, found = yield self._request("call.get", None if timeout == 0 else wait)
        except Withdrawn:
            fields = {}
        if not fields:
            _native.lend_until_task_ends()  # It may be polling.
            raise TimeoutError(f"the call {self._id} has not ended yet")
        if fields["ending"] != "Returned":
            raise _outcomes.failure(fields["ending"], bytearray(found[0]), fields["text"]).error
        return values.loads(found[0], "the call's result")  # type: ignore[no-any-return]

    @of_class
    @operation
    def gather(cls, *function_calls: FunctionCall[Any]) -> Steps[list[Any]]:
        """Their results, in order."""
        results = []
        for call in function_calls:
            results.append((yield from call.get.steps()))
        return results

    @operation
    def cancel(self, terminate_containers: bool = False) -> Steps[bool]:
        """Stops it, even if that takes ending its process. False if it had finished. Its children go on."""
        return bool((yield self._request("call.cancel")).fields["cancelled"])

    @operation
    def status(self) -> Steps[dict[str, Any]]:
        """Its `state`: queued, running, success, failed, canceled, expired or unknown.

        All but the last two come with `function`, `worker`, `attempts`, `created_at` and `finished_at`, and a call
        that waits or has failed has a `reason`.
        """
        status = (yield self._request("call.status")).fields
        return {key: instant(value) if key.endswith("_at") and value else value for key, value in status.items()}

    @operation
    def logs(self) -> Steps[str]:
        """What it has printed so far, on either stream, in all of its attempts."""
        return (yield self._request("call.logs")).values[0].decode()

    @operation
    def children(self) -> Steps[list[FunctionCall[Any]]]:
        """The calls that it has spawned, oldest first."""
        request = self._request("call.children")
        return [FunctionCall(child, request.client) for child in (yield request).fields["ids"]]

    @property
    def _key(self) -> tuple[str, str]:
        return "call", self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionCall) and self._id == other._id

    def __hash__(self) -> int:
        return hash(self._id)

    def __reduce__(self) -> tuple[object, ...]:
        return FunctionCall, (self._id,), {"_has_travelled": True}

    def __repr__(self) -> str:
        return f"<FunctionCall {self._id}>"


def handle_of(object_id: str, client: Client) -> FunctionCall[Any]:
    call = FunctionCall[Any](object_id, client)
    call._parent = (task := _native.current_task()) and task[:2]
    return call


class Spawner:
    """Holds what `Client.spawn` is, so that the client need not import this module."""

    def __init__(self, submitter: Submitter) -> None:
        self._submitter = submitter

    @operation
    def spawn(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Steps[FunctionCall[Any]]:
        client, options = self._submitter._client, self._submitter._options
        spawning.check_options(options)
        code, arguments = spawning.prepare(self._submitter._caller, fn, args, kwargs)
        return handle_of((yield from spawning.spawn(client, options, code, [arguments])), client)
