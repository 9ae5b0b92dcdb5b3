"""Puts an app's functions in a cluster, and takes them out again."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal

from scaler._apps import container, inputs, web
from scaler._apps.definition import Definition
from scaler._apps.following import Follower
from scaler._apps.function import call_options
from scaler._apps.owner import located
from scaler._client import Client, ClientView
from scaler._errors import NotFoundError, ScalerError, SchedulerError
from scaler._options import Checked
from scaler._serialization import RUNTIME, specs
from scaler._serialization.functions import Blobs, FunctionPickler
from scaler._state import spawning
from scaler._state.requests import Request, ask

State = Literal["deployed", "running", "detached"]

# How long a stopping app's containers, and a new version's, are waited for.
_PATIENCE_SECONDS = 120
# How long old containers are waited for once new ones serve.
_DRAINING_SECONDS = 2


def fresh_key(name: str) -> str:
    return f"{name}@{os.urandom(4).hex()}"


class Package:
    """An app's code and environments, ready to be stored under any key."""

    def __init__(self, client: Client, definitions: Sequence[Definition]) -> None:
        self._client, self._definitions = client, definitions
        self._blobs: dict[bytes, int] = {}
        self._pickler = FunctionPickler()
        environments = [one.environment.publish(client) if one.environment else b"" for one in definitions]
        codes = [self._pickled(definition) for definition in definitions]
        # The last bundle has what any of them imports.
        self.modules = codes[-1][1] if codes else b""
        self._indexes = [
            [self._index(blob) for blob in (code, self.modules, environment)]
            for (code, _), environment in zip(codes, environments, strict=True)
        ]

    def _index(self, blob: bytes) -> int:
        return self._blobs.setdefault(blob, len(self._blobs))

    def _pickled(self, definition: Definition) -> Blobs:
        target = definition.target if definition.settings.given.get("serialized") else located(definition.target)
        try:
            return self._pickler.for_own_process(functools.partial(tuple, target))
        except ScalerError:
            raise
        except Exception as error:
            remedy = "; put the app in a module of its own, or start it with `scaler run`, and it is imported instead"
            raise type(error)(
                f"{definition.name}, or something it uses, cannot be pickled: {error.__cause__}{remedy}"
            ) from error

    def _described(self, key: str, definition: Definition, blobs: list[int]) -> dict[str, Any]:
        stem, interface, settings = f"{key}/{definition.name}", definition.interface, definition.settings
        blueprint = {
            "stem": stem,
            "launcher": list(specs.of_importable(container.main)),
            "runtime": RUNTIME,
            "needs": settings.needs,
            "room": settings.room,
            "sizing": settings.sizing,
            "has_plain_pool": all(parameter.default is not None for parameter in interface.parameters.values()),
            "target_inputs": definition.target_inputs,
            "target_cpu": definition.target_cpu,
            "perpetual": interface.kind in ("service", "daemon"),
            "overlaps": definition.has_endpoints,
        }
        schedule = settings.given.get("schedule")
        if schedule is not None:
            code = spawning.code_of_invoker(inputs.invoker(""))
            for blob in code.blobs:
                self._index(blob)
            options = call_options(interface, stem, f"{interface.app_name}.{definition.name}")
            schedule = schedule._description, spawning.described(code, options)
        routes = web.routes(definition)
        return {
            "blueprint": blueprint,
            "routes": routes,
            "interface": interface.to_json(),
            "blobs": blobs,
            "schedule": schedule,
        }

    def _functions(self, key: str) -> list[dict[str, Any]]:
        return [self._described(key, one, blobs) for one, blobs in zip(self._definitions, self._indexes, strict=True)]

    def _store(self, key: str, state: State, functions: list[dict[str, Any]]) -> int:
        fields = {"name": key, "state": state, "functions": functions}
        return int(ask(Request(self._client, "app.deploy", fields, list(self._blobs))).fields["last_log"])

    def store(self, key: str, state: State) -> int:
        """Replaces any app of this key. Returns the row of its log that the new version's rows follow."""
        functions = self._functions(key)
        if routes := [route for function in functions for route in function["routes"]]:
            web.check(self._client, routes)
        return self._store(key, state, functions)

    def try_out(self, name: str, enters: bool) -> None:
        """Starts one container of each function under another key, and raises the first failure.

        With `enters`, it runs the enter hooks too, unless that would need parameters or amounts. Without, it starts
        only those that have an image to build. A cluster with no workers cannot tell.
        """
        key = fresh_key(name)
        functions: list[dict[str, Any]] = []
        for definition, function in zip(self._definitions, self._functions(key), strict=True):
            blueprint = function["blueprint"]
            if enters or getattr(definition.environment, "image", None):
                is_whole = (
                    enters and blueprint["has_plain_pool"] and blueprint["needs"] == [{}] and not blueprint["perpetual"]
                )
                sizing = {"min_containers": 0, "buffer_containers": 0, "scaledown_ms": 0}
                blueprint |= {"needs": [], "sizing": sizing, "perpetual": False, "target_cpu": 0}
                function["interface"]["trial"] = "enter" if is_whole else "load"
                functions.append(function | {"routes": [], "schedule": None})
        if not functions or not self._client.status()["managers"]:
            return
        with Follower(self._client, key, self._store(key, "running", functions)):
            try:
                views = [
                    ClientView(self._client, Checked(pool=one["blueprint"]["stem"], name="trial")) for one in functions
                ]
                for future in [view.submit(int) for view in views]:
                    future.result()
            finally:
                stop(self._client, key)


def _wait_for_pools(client: Client, key: str, is_done: Callable[[list[dict[str, Any]]], bool]) -> None:
    give_up, pause = time.monotonic() + _PATIENCE_SECONDS, 0.002
    while not is_done([pool for pool in client.status()["pools"] if pool["app"] == key]) and time.monotonic() < give_up:
        time.sleep(pause := min(pause * 1.5, 0.25))


def wait_for_new_version(client: Client, key: str, definitions: Sequence[Definition]) -> None:
    """Until no old container takes requests. Some may still be finishing theirs."""
    least = {one.name: max(one.settings.sizing["min_containers"] or 0, 1) for one in definitions if one.has_endpoints}
    replaced_at = time.monotonic()

    def is_done(pools: list[dict[str, Any]]) -> bool:
        nonlocal replaced_at
        changing = [pool for pool in pools if pool["name"].partition("?")[0] in least and pool["outdated"]]
        if any(pool["starting"] and pool["containers"] < least[pool["name"].partition("?")[0]] for pool in changing):
            replaced_at = time.monotonic()
        for pool in changing:
            if pool["problem"] and not pool["containers"]:
                raise SchedulerError(
                    f"{pool['name']} keeps its old version, since the new cannot start: {pool['problem']}"
                )
        return not changing or time.monotonic() > replaced_at + _DRAINING_SECONDS

    _wait_for_pools(client, key, is_done)


def exists(client: Client, key: str) -> bool:
    return any(
        name == key and state != "stopped" for name, state, *_ in ask(Request(client, "app.list", {})).fields["apps"]
    )


def let_go(client: Client, key: str) -> None:
    """Leaves a detached app to its calls."""
    ask(Request(client, "app.let_go", {"name": key}))


def stop(client: Client, key: str, missing_ok: bool = True) -> int:
    """Once its containers have ended, returns how many spawned calls were unfinished."""
    pending = 0
    with contextlib.suppress(*[NotFoundError] * missing_ok):
        pending = ask(Request(client, "app.stop", {"name": key})).fields["pending"]
        _wait_for_pools(client, key, lambda pools: not pools)
    return pending
