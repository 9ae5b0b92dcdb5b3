"""The client's connection to a sandbox's keeper, and what it knows once the sandbox has ended."""

from __future__ import annotations

import collections
import contextlib
import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from scaler._apps import inputs
from scaler._apps.app import App
from scaler._apps.deployment import fresh_key
from scaler._apps.interface import Interface, Member
from scaler._apps.owner import Located
from scaler._client import Client, ClientView
from scaler._environment import pools
from scaler._environment.declaration import Environment
from scaler._environment.errors import SandboxTerminatedError, SandboxTimeoutError
from scaler._environment.store import Store
from scaler._errors import ScalerError
from scaler._options import Checked, checked_capabilities, instance
from scaler._outcomes import RemoteTraceback
from scaler._sandbox import KILLED, Remains
from scaler._state.clusters import checked_client, client_for
from scaler._state.requests import Request, ask

# How long one request waits for something to happen, and the most data that it carries.
PATIENCE_SECONDS = 10
PIECE_BYTES = 1 << 20
# What a request gives once the sandbox has ended.
ENDED: Any = object()

# The requests that the keeper takes at once, and how many of those may be waits. Further waits poll.
_REQUESTS, _WAITS = 16, 12
_POLL_SECONDS = 0.01
# How long a sandbox that has ended keeps its output for a client that asks nothing.
_LINGER_SECONDS = 3600


class Link:
    def __init__(
        self,
        environment: Environment,
        options: dict[str, Any],
        capabilities: Mapping[str, int] | None,
        cpu: float | None,
        app: App | None,
        client: Client | None,
    ) -> None:
        binding = app._current_binding() if instance("app", app, App) and app else None
        self._client = client_for(checked_client(client) or (binding.client if binding else None))
        self._options = options
        self._key = fresh_key("sandbox")
        self._numbers = itertools.count(1)
        self._waits = threading.Semaphore(_WAITS)
        self._ending = threading.Lock()
        self._endings = contextlib.ExitStack()
        self._remains: dict[int, Remains] = {}
        self._detail = ""
        # Commands that nothing here refers to any more.
        self.released: collections.deque[int] = collections.deque()
        # Why it ended: exited, terminated, timeout, memory or lost.
        self.cause = ""
        pool = f"{self._key}/keeper"
        follower = pools.store(
            self._client,
            pool,
            Located("scaler._sandbox.keeper", "handle"),
            Interface("function", "sandbox", {"": Member()}, {}, {}, [], [], _REQUESTS),
            environment.publish(self._client, options),
            dict(checked_capabilities(capabilities)),
            cpu=cpu,
            max_containers=1,
            scaledown_window=options["timeout"] + _LINGER_SECONDS,
        )
        self._endings.callback(self._stop)
        if environment.image or environment.volumes:
            self._endings.enter_context(follower)
        self._view = ClientView(self._client, Checked(crash_retries=0, pool=pool, name="sandbox"))

    def begin(self, command: Sequence[str]) -> None:
        try:
            self._view.submit(inputs.call_function, "begin", command).result()
        except BaseException:
            self._end("lost", {})
            raise

    def ask(self, verb: str, *arguments: object) -> Any:
        if self.cause:
            return ENDED
        try:
            cause, answer = self._view.submit(inputs.call_function, verb, *arguments).result()
        except ScalerError as error:
            if isinstance(error.__cause__, RemoteTraceback):
                raise
            self._end("lost", {}, f": {error}")
            return ENDED
        if not cause:
            return answer
        self._end(cause, answer)
        return ENDED

    def wait(self, verb: str, *arguments: object, patience: float = PATIENCE_SECONDS) -> Any:
        """For a request that the keeper may hold, and that can be made again if nothing has happened."""
        if not self._waits.acquire(timeout=_POLL_SECONDS):
            return self.ask(verb, *arguments, 0)
        try:
            return self.ask(verb, *arguments, patience)
        finally:
            self._waits.release()

    def running(self, answer: Any) -> Any:
        """The answer, unless the sandbox has ended."""
        if answer is ENDED:
            raise self.error()
        return answer

    def insist(self, verb: str, *arguments: object) -> Any:
        return self.running(self.ask(verb, *arguments))

    def write(self, number: int, data: bytes | bytearray, is_last: bool) -> None:
        sent = 0
        while sent < len(data):
            sent += self.running(self.wait("write", number, bytes(data[sent : sent + PIECE_BYTES])))
        if is_last:
            self.ask("end_input", number)

    def terminate(self) -> None:
        self.ask("terminate")

    def new_number(self) -> int:
        return next(self._numbers)

    def take_released(self) -> list[int]:
        taken = []
        with contextlib.suppress(IndexError):
            while True:
                taken.append(self.released.popleft())
        return taken

    def variables(self, environment: Environment) -> dict[str, str]:
        return Store(self._client).variables(environment.described(self._client).secrets)

    def remains(self, number: int) -> Remains:
        if self.cause == "lost":
            raise self.error()
        return self._remains.get(number, (KILLED, {}))

    def error(self) -> SandboxTerminatedError:
        if self.cause == "timeout":
            return SandboxTimeoutError(f"the sandbox has reached its timeout of {self._options['timeout']:g} s")
        texts = {
            "exited": "the sandbox's own command has ended, and the sandbox with it",
            "memory": f"the sandbox was ended for passing its `memory` of {self._options['memory_bytes'] >> 20} MiB",
            "lost": f"the sandbox was lost, with its process, its machine or its connection{self._detail}",
        }
        return SandboxTerminatedError(texts.get(self.cause, "the sandbox has been terminated"))

    def on_end(self, callback: Callable[[], object]) -> None:
        with self._ending:
            self._endings.callback(callback)
            if self.cause:
                self._endings.close()

    def _end(self, cause: str, remains: dict[int, Remains], detail: str = "") -> None:
        with self._ending:
            if not self.cause:
                self._remains, self._detail, self.cause = remains, detail, cause
                self._endings.close()

    def _stop(self) -> None:
        with contextlib.suppress(ScalerError):  # Then it goes with the client.
            ask(Request(self._client, "app.stop", {"name": self._key}))
