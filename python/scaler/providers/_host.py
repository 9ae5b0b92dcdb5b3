"""Runs a provider for its manager, over lines of JSON: `crates/provider/src/calls.rs`."""

from __future__ import annotations

import importlib
import json
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any, get_args

from scaler._serialization import as_text
from scaler.providers import Context, Instance, Launch, Provider, ProviderError, State

Message = dict[str, Any]


def main() -> None:
    # Whatever the provider or its children read and print must stay out of the conversation.
    calls, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    # A signal to a whole service must leave the manager its provider, with which to end its launches.
    signal.signal(signal.SIGTERM, lambda *_: None)
    sys.path.append(os.getcwd())
    host = _Host()
    for line in calls:
        message = json.loads(line)
        reply = host.attempt(host.answer if "call" in message else host.start, message)
        try:
            replies.write(f"{json.dumps(reply)}\n".encode())
        except BrokenPipeError:
            return


class _Host:
    _provider: Provider

    def __init__(self) -> None:
        self._settings: Message = {}
        self._last_failure = ""

    def attempt(self, action: Callable[[Message], Message], message: Message) -> Message:
        try:
            return action(message)
        except ProviderError as error:
            return {"reply": "refused", "error": self._clean(str(error) or "the provider refused")}
        except Exception as error:
            text = str(error) if type(error) is OSError and error.args else f"{type(error).__name__}: {error}"
            if text != self._last_failure and not isinstance(error, OSError):
                print(self._clean(traceback.format_exc()), file=sys.stderr)
            self._last_failure = text
            return {"reply": "failed", "error": self._clean(text)}

    def start(self, settings: Message) -> Message:
        self._settings = settings
        kind = _load(settings["provider"])
        with warnings.catch_warnings(record=True) as caught:
            self._provider = kind(Context(**{name: settings[name] for name in Context.__dataclass_fields__}))
        texts = [self._clean(str(warning.message)) for warning in caught]
        if settings["is_loopback"]:
            texts.append("workers on other machines cannot dial a loopback address; set --worker-scheduler-address")
        return {"reply": "ready", "warnings": texts}

    def answer(self, call: Message) -> Message:
        match call["call"]:
            case "list":
                instances = [self._describe(instance) for instance in self._provider.list()]
                workers = self._settings["workers_per_launch"] or max(int(self._provider.workers_per_launch()), 1)
                self._settings["workers_per_launch"] = workers
                return {"reply": "listed", "instances": instances, "workers_per_launch": workers}
            case "launch":
                own = [f"--worker-manager-id={call['name']}", f"--max-task-concurrency={call['workers']}"]
                id_ = self._provider.launch(Launch(call["name"], call["workers"], [*self._settings["arguments"], *own]))
                return {"reply": "launched", "id": _checked_id(id_)}
            case "terminate":
                self._provider.terminate(call["ids"])
            case "close":
                self._provider.close()
        return {"reply": "done"}

    def _describe(self, instance: Instance) -> Message:
        if instance.state not in get_args(State):
            raise ValueError(f"an instance's state must be one of {get_args(State)}, not {instance.state!r}")
        name, reason = as_text(instance.name), self._clean(instance.reason)
        return {"id": _checked_id(instance.id), "name": name, "state": instance.state, "reason": reason}

    def _clean(self, text: str) -> str:
        token = self._settings.get("token")
        return as_text(text).replace(token, "<token>") if token else as_text(text)


def _checked_id(id_: object) -> str:
    if not isinstance(id_, str):
        raise TypeError(f"a launch's id must be a string, not {id_!r}")
    return id_


def _load(specification: str) -> type[Provider]:
    module, _, name = specification.partition(":")
    try:
        kind = getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        hint = f"install it for {sys.executable}, or put it in the working directory"
        raise ProviderError(f"cannot load the provider {specification}: {error}\n  hint: {hint}") from None
    if not (isinstance(kind, type) and issubclass(kind, Provider)):
        raise ProviderError(f"{specification} is not a subclass of scaler.providers.Provider")
    return kind
