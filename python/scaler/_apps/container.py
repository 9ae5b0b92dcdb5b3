"""The resident task that becomes a container. Stored apps name `main`, so it keeps its name and its place."""

from __future__ import annotations

import contextlib
import functools
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any

from scaler import _native
from scaler._apps import inputs, owner, web
from scaler._apps.interface import Interface
from scaler._apps.printing import Log
from scaler._apps.threads import MemberRuntime, Threads
from scaler._outcomes import without_own_frames
from scaler._state.clusters import client_for
from scaler._state.requests import Request, ask
from scaler._worker import loading
from scaler._worker.runtime import Runtime

# How long the main thread has in which to leave a call that was given up on, and a service or a daemon to end.
_CALL_GRACE_SECONDS = 1
_SERVICE_GRACE_SECONDS = 45

# While the app's modules are imported.
is_loading = False


def main() -> None:
    _, identity, pool, *_ = _native.current_task() or (0, 0, "")
    client = client_for(None)
    fields, (code, modules, environment) = ask(Request(client, "app.function", {"name": pool, "with_code": True}))
    interface = Interface.from_json(fields)
    owner.own_app = interface.app_name, pool.partition("/")[0]
    with contextlib.ExitStack() as stack:
        log = Log(pool)
        stack.callback(log.flush)
        stack.push(_print_failure)
        if environment:
            stack.enter_context(_prepared(environment, log))
        stack.enter_context(log.pumping())
        if interface.kind == "tasks":
            return _serve(Threads(1, lambda: Runtime(trim_bytes=2**63), True), pool, identity, interface)
        web.claim_ports(interface)
        functions = _start(_load(code, modules), pool, interface, stack)
        if interface.kind in ("service", "daemon") and not interface.trial:
            return _run_perpetual(functions, Threads(1, MemberRuntime, False), pool, identity, interface)
        threads = Threads(_route(functions, interface, log), MemberRuntime, True)
        with _serving(pool, identity, interface, functions, threads):
            _serve(threads, pool, identity, interface)


def _print_failure(kind: object, error: BaseException | None, _: object) -> None:
    if error is not None:
        from scaler._environment.errors import ImageBuildError

        # A build has printed the rest of its message already.
        text = f"{str(error).splitlines()[0].rstrip(':')}\n" if isinstance(error, ImageBuildError) else None
        sys.stderr.write(text or "".join(traceback.format_exception(without_own_frames(error))))


def _prepared(environment: bytes, log: Log) -> contextlib.AbstractContextManager[object]:
    """Leaves the process with one thread."""
    from scaler._environment import prepare

    client = client_for(None)
    with log.pumping():
        setting = prepare(environment, client)
    client._connection.close()
    return setting


def _load(code: bytes, modules: bytes) -> Any:
    global is_loading
    is_loading = True
    try:
        target = loading.load_for_good(code, modules).args[0]
        return target.found() if isinstance(target, owner.Located) else target
    finally:
        is_loading = False


def _start(target: Any, pool: str, interface: Interface, stack: contextlib.ExitStack) -> dict[str, Callable[..., Any]]:
    """Returns each member."""
    if interface.kind != "cls" or interface.trial == "load":
        return {"": target}
    from scaler._apps.classes import entered

    key, _, name = pool.partition("?")[0].partition("/")
    own = owner.Owner(name, None, owner.Binding(key), interface)
    own._target = target
    made = entered(own, interface.arguments(pool))
    for hook in reversed(interface.exit_hooks):
        stack.callback(lambda hook=hook: inputs.completed(getattr(made, hook)()))  # type: ignore[misc]
    return {member: getattr(target, member).__get__(made) for member in interface.members}


def _route(functions: dict[str, Callable[..., Any]], interface: Interface, log: Log) -> int:
    """Has calls find their members, and returns how many workers that takes."""

    def logged(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        try:
            return inputs.completed(function(*args, **kwargs))
        finally:
            log.after_call()

    called = {name: member for name, member in interface.members.items() if not member.endpoint and name in functions}
    sizes, turn = [member.batch[0] for member in called.values() if member.batch], threading.Lock()
    for name, member in called.items():
        function = functions[name]
        if member.batch:
            function = inputs.Batcher(name or getattr(function, "__name__", ""), function, *member.batch, turn)
        elif sizes:
            function = inputs.one_at_a_time(function, turn)
        inputs.members[name] = functools.partial(logged, function)
    return max(sizes, default=interface.max_inputs or 1) if called else 1


def _serving(
    pool: str, identity: int, interface: Interface, functions: dict[str, Callable[..., Any]], threads: Threads
) -> contextlib.AbstractContextManager[object]:
    if interface.trial == "load" or not web.endpoints_of(interface):
        return contextlib.nullcontext()
    return web.serving(pool, identity, interface, functions, threads.unwind)


def _in_background(work: Callable[[], object]) -> Callable[[], None]:
    """Returns what waits for it, and raises its exception."""
    errors: list[BaseException] = []

    def run() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)

    def join() -> None:
        thread.join()
        if errors:
            raise errors[0]

    thread = threading.Thread(target=run, name="scaler-manager", daemon=True)
    thread.start()
    return join


def _serve(threads: Threads, pool: str, identity: int, interface: Interface) -> None:
    join = _in_background(lambda: threads.manage(pool, identity, interface.single_use, _CALL_GRACE_SECONDS))
    threads.serve_on_main_thread()
    threads.unwind()
    join()


def _run_perpetual(
    functions: dict[str, Callable[..., Any]], threads: Threads, pool: str, identity: int, interface: Interface
) -> None:
    """The function has the main thread, until it ends or the container's retirement interrupts it as Ctrl-C would."""
    serving, ended, is_retired = (
        _serving(pool, identity, interface, functions, threads),
        threading.Event(),
        threading.Event(),
    )

    def manage() -> None:
        try:
            with serving:
                threads.manage(pool, identity, False, _SERVICE_GRACE_SECONDS)
        finally:
            is_retired.set()
            if not ended.is_set():
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    with contextlib.suppress(KeyboardInterrupt):
        try:
            join = _in_background(manage)
            inputs.completed(functions[""]())
        finally:
            ended.set()
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            threads.unwind()
    if is_retired.is_set():
        join()
