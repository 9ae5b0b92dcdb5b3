"""A worker's start and end, and what its native loop leaves to Python."""

from __future__ import annotations

import atexit
import contextlib
import functools
import gc
import importlib
import os
import signal
import sys
import time
from collections.abc import Container, Coroutine, Sequence
from typing import Any

from scaler import _connection, _native, _outcomes
from scaler._errors import ProcessorDiedError
from scaler._serialization import as_text
from scaler._serialization.frames import Part
from scaler._worker.devices import confine_to
from scaler._worker.loading import Loaded, Loader, SessionLoader
from scaler._worker.output import Relays

_EXIT_SECONDS = 5
# A longer traceback loses its middle. A character may take four bytes of the 32 KiB that an outcome allows.
_TRACEBACK_CHARACTERS = 8000
_STAGES = {"function": "loading the function", "arguments": "loading the arguments of"}


def work(worker: _native.Worker, devices: str, settings: dict[str, str]) -> None:
    confine_to(devices)
    _connection.worker_address = settings["address"]
    access = _connection.Access(settings.get("shortcut"), None, settings.get("tls_ca"), settings.get("storage"))
    _connection.known_clusters[settings["address"]] = access
    try:
        if "preload" in settings:
            _preload(settings["preload"])
    except BaseException as error:
        _outcomes.print_exception()
        worker.complain(as_text(f"failed to preload {settings['preload']}: {type(error).__name__}: {error}"))
        return
    try:
        runtime = _runtime(int(settings["trim_bytes"]), settings.get("shortcut"), settings.get("symphony"))
    except Exception as error:
        worker.complain(as_text(f"failed to start: {type(error).__name__}: {error}"))
        return
    worker.serve(runtime, float(settings["collect_seconds"]), is_alone=True)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_EXIT_SECONDS)
    atexit._run_exitfuncs()
    sys.stdout.flush()


def _runtime(trim_bytes: int, cluster: str | None, symphony_service: str | None) -> Runtime:
    if symphony_service is None:
        return Runtime(trim_bytes, cluster)
    from scaler._worker.symphony import SymphonyRuntime

    return SymphonyRuntime(trim_bytes, symphony_service)


@functools.cache
def warm_up() -> None:
    """Imports and builds what pickling and nested tasks need. It is left for later, so that a cluster starts sooner."""
    from scaler._serialization import functions

    for name in ("scaler._client", "scaler._future", "scaler._serialization.calls", "scaler._serialization.sending"):
        importlib.import_module(name)
    functions.warm_up()
    _native.prepare_connections()


def _preload(specification: str) -> None:
    import ast

    module, _, call = specification.partition(":")
    target: Any = importlib.import_module(module.strip())
    if not call:
        return
    expression = ast.parse(call.strip() if "(" in call else f"{call.strip()}()", mode="eval").body
    try:
        if not isinstance(expression, ast.Call):
            raise ValueError
        args = [ast.literal_eval(argument) for argument in expression.args]
        kwargs = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in expression.keywords}
    except ValueError:
        raise ValueError("it must be one call whose arguments are literals") from None
    for name in ast.unparse(expression.func).split("."):
        target = getattr(target, name)
    target(*args, **kwargs)


class Runtime:
    def __init__(self, trim_bytes: int, cluster: str | None = None, loader: Loader | None = None) -> None:
        """`cluster` is the name of the worker's cluster, if a program started that and this worker with it."""
        self._trim_bytes = trim_bytes
        self._relays = Relays()
        self._loader = loader or SessionLoader(cluster, on_new_client=self._relays.reset)
        # The classes that the reader of the current task's outcome is sure to have.
        self._known: Container[type] = ()
        # For a task that is profiled: the CPU time and the memory when it began.
        self._baseline: tuple[int, int] | None = None

    def load(self, function: object, modules: object, captured_inputs: Sequence[object], tenant: int) -> Loaded:
        self._known = ()
        self._relays.mend()
        loaded = self._loader.load(function, modules, captured_inputs, tenant)
        self._known = loaded.known
        return loaded

    def enter(self, loaded: Loaded) -> bool:
        """Makes the process ready for a function that was loaded earlier. False if it has to be loaded again."""
        self._known = loaded.known
        self._relays.mend()
        return self._loader.enter(loaded)

    def settle(self) -> None:
        self._relays.mend()
        self._loader.settle()

    def complete(self, coroutine: Coroutine[Any, Any, object]) -> object:
        return self._loader.complete(coroutine)

    def begin(self, stream_output: bool, profile: bool) -> None:
        if stream_output:
            self._relays.open()
        if profile:
            with contextlib.suppress(OSError), open("/proc/self/clear_refs", "w") as file:
                file.write("5")  # Resets the peak.
            self._baseline = (time.process_time_ns(), _memory_bytes("VmRSS"))

    def end(self) -> tuple[int, int]:
        self._relays.close()
        baseline, self._baseline = self._baseline, None
        if baseline is None:
            return 0, 0
        return time.process_time_ns() - baseline[0], max(_memory_bytes("VmHWM") - baseline[1], 0)

    def describe(self, error: BaseException, stage: str, name: str) -> tuple[list[Part], str]:
        """The exception's pickle, and its traceback."""
        import traceback

        from scaler._serialization import encoding, exceptions

        place = f"on {os.uname().nodename}, in {sys.executable}"
        if isinstance(error, ModuleNotFoundError) and " (on " not in error.msg:
            error.msg = f"{error.msg} ({place})"
            error.args = (error.msg,)
        if stage == "result":
            error = encoding.unpicklable(f"the result of {name}", error)
        elif isinstance(error, SystemExit):
            # Raised as itself, it would end the client's program without a word.
            error, cause = ProcessorDiedError(f"{name} called sys.exit({error.code!r})"), error
            error.__cause__ = cause
        elif stage in _STAGES:
            error.add_note(f"It was raised while {_STAGES[stage]} {name} {place}.")
        text = as_text("".join(traceback.format_exception(_outcomes.without_own_frames(error))))
        if len(text) > _TRACEBACK_CHARACTERS:
            text = f"{text[: _TRACEBACK_CHARACTERS // 2]}\n[...]\n{text[-_TRACEBACK_CHARACTERS // 2 :]}"
        return exceptions.pack(error, self._known), text

    def tidy(self) -> None:
        gc.collect()
        if _memory_bytes("VmRSS") > self._trim_bytes:
            import ctypes

            with contextlib.suppress(AttributeError):  # Only glibc has it.
                ctypes.CDLL(None).malloc_trim(0)


def _memory_bytes(field: str) -> int:
    with open("/proc/self/status") as status:
        return next((int(line.split()[1]) << 10 for line in status if line.startswith(field)), 0)
