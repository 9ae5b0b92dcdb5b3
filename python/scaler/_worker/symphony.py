"""A worker that runs nothing itself, but forwards each call to a service in IBM Spectrum Symphony.

The service is sent `cloudpickle.dumps((function, *arguments))`, and answers with the pickled result.
"""

from __future__ import annotations

import array
import atexit
import functools
import inspect
import io
import operator
import os
import pickle
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from typing import Any

import cloudpickle

from scaler._errors import ScalerError
from scaler._worker.loading import Loaded
from scaler._worker.runtime import Runtime
from scaler._worker.spaces import Importer

try:
    import soamapi
except ImportError as error:
    raise ImportError(f"{error}; it comes with Symphony, whose directory for it must be on PYTHONPATH") from None


class _Message(soamapi.Message):  # type: ignore[misc]
    def __init__(self, payload: bytes = b"") -> None:
        self.payload = payload

    def on_serialize(self, stream: Any) -> None:
        stream.write_byte_array(array.array("b", self.payload), 0, len(self.payload))

    def on_deserialize(self, stream: Any) -> None:
        self.payload = bytes(stream.read_byte_array("b"))


class SymphonyRuntime(Runtime):
    """Has a session to itself, so that Symphony aborts its call when a cancellation kills the worker."""

    def __init__(self, trim_bytes: int, service: str) -> None:
        super().__init__(trim_bytes)
        self._service = service
        self._wants_output = False
        soamapi.initialize()
        atexit.register(soamapi.uninitialize)
        self._open()
        atexit.register(self._close)

    def load(self, function: object, modules: object, captured_inputs: Sequence[object], tenant: int) -> Loaded:
        loaded = super().load(function, modules, captured_inputs, tenant)
        loaded.function = functools.partial(self._forward, loaded.target)
        return loaded

    def begin(self, stream_output: bool, profile: bool) -> None:
        self._wants_output = stream_output
        super().begin(False, profile)

    def end(self) -> tuple[int, int]:
        self._wants_output = False
        super().end()
        # What this process used says nothing about the call.
        return 0, 0

    def _open(self) -> None:
        user, password = (os.environ.get(f"SCALER_SYMPHONY_{name}", "Guest") for name in ("USER", "PASSWORD"))
        self._connection = soamapi.connect(self._service, soamapi.DefaultSecurityCallback(user, password))
        attributes = soamapi.SessionCreationAttributes()
        attributes.set_session_name("scaler")
        attributes.set_session_type(os.environ.get("SCALER_SYMPHONY_SESSION_TYPE", ""))
        attributes.set_session_flags(soamapi.SessionFlags.RECEIVE_SYNC)
        self._session = self._connection.create_session(attributes)

    def _close(self) -> None:
        self._session.close()
        self._connection.close()

    def _forward(self, function: Any, /, *args: object, **kwargs: object) -> object:
        if function is operator.call:
            function, args = args[0], args[1:]
        if self._wants_output:
            raise ScalerError("stream_output cannot cross Symphony, whose service returns only a result")
        if inspect.iscoroutinefunction(function):
            raise ScalerError("an async def task cannot cross Symphony, whose service awaits nothing")
        submission = soamapi.TaskSubmissionAttributes()
        call = (functools.partial(function, **kwargs) if kwargs else function, *args)
        submission.set_task_input(_Message(_dumps(call)))
        try:
            self._session.send_task_input(submission)
            (output,) = self._session.fetch_task_output(1)
        except soamapi.SoamException as error:
            # The session is lost, which is no fault of the task's. A new worker gets it, and a new session.
            print(f"the session with Symphony's {self._service} failed: {error}", file=sys.stderr, flush=True)
            os._exit(1)
        if not output.is_successful():
            raise ScalerError(f"the task failed in Symphony's {self._service}: {output.get_exception()}")
        output.populate_task_output(result := _Message())
        return pickle.loads(result.payload)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> object:
        # A module that goes by value refers to its loader, which means nothing to the service.
        if isinstance(value, Importer) or (isinstance(value, ModuleSpec) and isinstance(value.loader, Importer)):
            return type(None), ()
        return super().reducer_override(value)


def _dumps(call: object) -> bytes:
    """The service cannot import the local modules that came with the task, so what they define goes by value."""
    modules = [m for m in list(sys.modules.values()) if isinstance(getattr(m, "__loader__", None), Importer)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO()).dump(call)
        return file.getvalue()
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
