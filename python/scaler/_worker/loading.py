"""Loads a task's function, and makes the process ready whenever its tasks follow those of another."""

from __future__ import annotations

import abc
import contextlib
import functools
import importlib
import sys
import types
from collections.abc import Callable, Container, Coroutine, Sequence
from typing import TYPE_CHECKING, Any

from scaler import _native
from scaler._serialization import bundles, contexts, imports, specs, surroundings
from scaler._serialization.contexts import Inheritance
from scaler._serialization.frames import Part
from scaler._serialization.scope import Scope
from scaler._serialization.specs import Definitions, Header
from scaler._worker import spaces
from scaler._worker.sessions import Session, Sessions
from scaler._worker.surroundings import Stage

if TYPE_CHECKING:
    from scaler._serialization.settings import Applied
    from scaler._serializer import Serializer


@functools.cache
def _encoding() -> Any:
    """It is imported only when a result needs it, so that a cluster starts sooner."""
    from scaler._serialization import encoding

    return encoding


class Loaded:
    """A function that is ready to be called. `crates/python/src/worker.rs` reads these fields."""

    def __init__(self, header: Header, scope: Scope, definitions: Definitions, captured_inputs: int) -> None:
        self.target: Callable[..., object] = definitions.function
        self.serializer: Serializer | None = None
        if isinstance(definitions.function, specs.Serialized):
            self.serializer = definitions.function.serializer
            self.target = self.serializer.deserialize(definitions.function.payload)
        # What a task calls, to call the target.
        self.function = self.target

        self.scope = scope
        self.session: Session | None = None
        self.captured_inputs = captured_inputs
        self.is_loaded_afresh = header.is_loaded_afresh
        self.changes_process = header.changes_process
        # The classes that whoever reads a result is sure to have.
        self.known: Container[type] = () if header.is_durable else scope.classes

        self.surroundings = header.surroundings
        self.settings: Applied | None = None
        self.inheritance: Inheritance | None = None

    def encode(self, result: object) -> list[Part]:
        encoding = _encoding()
        is_serialized = self.serializer is not None
        parts: list[Part] = (
            encoding.serialize(result, self.serializer) if is_serialized else encoding.dumps(result, self.known)
        )
        return parts


class Loader(abc.ABC):
    """By itself, it loads only the definitions, and leaves the modules and the process as they are."""

    def load(self, function: Any, modules: Any, captured_inputs: Sequence[Any], tenant: int) -> Loaded:
        Scope.entered = scope = Scope.for_task()
        definitions = specs.read_definitions(function, scope, captured_inputs)
        return Loaded(specs.read_header(function), scope, definitions, len(captured_inputs))

    def enter(self, loaded: Loaded) -> bool:
        """False if it has to be loaded again."""
        loaded.scope.enter()
        Scope.entered = loaded.scope
        return True

    def settle(self) -> None:  # noqa: B027
        """Undoes what the latest task did to the process."""

    @abc.abstractmethod
    def complete(self, coroutine: Coroutine[Any, Any, object]) -> object:
        """Runs what an `async def` task returned."""


class SessionLoader(Loader):
    """For a worker that runs any client's tasks."""

    def __init__(self, cluster: str | None, on_new_client: Callable[[], None]) -> None:
        self._sessions = Sessions()
        self._stage = Stage(cluster)
        self._on_new_client = on_new_client
        self._own_script = sys.modules["__main__"]
        self._entered: Loaded | None = None

    def load(self, function: Any, modules: Any, captured_inputs: Sequence[Any], tenant: int) -> Loaded:
        header = specs.read_header(function)
        packed, initializer = specs.split_modules(modules)
        bundle = self._sessions.bundle(packed)
        owner = tenant if header.owner is None else header.owner

        self._leave(is_for_good=True)
        earlier = self._sessions.entered
        session = self._sessions.enter_for(owner, bundle)
        if session is not earlier:
            self._on_new_client()

        inheritance = Inheritance(
            owner, bundle.packed, bytes(initializer) if initializer else None, header.surroundings
        )
        if initializer is not None and session.initialized is None:
            self._initialize(session, initializer, inheritance)
        if session.initialized is not None:
            inheritance = inheritance._replace(initialized=session.initialized.values)
        return self._load(session, header, function, captured_inputs, inheritance)

    def enter(self, loaded: Loaded) -> bool:
        session = loaded.session
        if session is None or not session.is_open:
            return False

        self._leave(is_for_good=session is not self._sessions.entered)
        if session is not self._sessions.entered:
            self._sessions.enter(session)
            self._on_new_client()
        self._set_stage(session, loaded.surroundings)
        self._enter(loaded)
        return True

    def settle(self) -> None:
        if self._sessions.entered is not None:
            self._sessions.entered.context.run(self._stage.settle)

    def complete(self, coroutine: Coroutine[Any, Any, object]) -> object:
        assert self._sessions.entered is not None
        return self._sessions.entered.complete(coroutine)

    def _load(
        self, session: Session, header: Header, function: Any, captured_inputs: Sequence[Any], inheritance: Inheritance
    ) -> Loaded:
        self._set_stage(session, header.surroundings)
        # A module may submit tasks as it is imported.
        contexts.inheritance = inheritance = session.interned(inheritance)
        Scope.entered = scope = Scope.for_task()
        scope.is_script = True
        session.context.run(_import_all, header.modules)
        definitions = session.context.run(specs.read_definitions, function, scope, captured_inputs)
        loaded = session.context.run(Loaded, header, scope, definitions, len(captured_inputs))
        loaded.session, loaded.inheritance = session, inheritance

        if definitions.settings or header.expectations:
            from scaler._serialization import settings

            loaded.settings = session.context.run(settings.Applied, definitions.settings) or None
            for text in settings.disappointments(header.expectations):
                _native.warn_client(text)
        if session.initialized is not None:
            session.initialized.apply_to(scope, loaded.target)

        session.context.run(self._stage.insist)
        loaded.function = functools.partial(session.context.run, loaded.target)
        self._enter(loaded)
        return loaded

    def _initialize(self, session: Session, initializer: memoryview, inheritance: Inheritance) -> None:
        from scaler._worker.initializers import Initialized

        header = specs.read_header(initializer)

        def run() -> None:
            result = loaded.function()
            if isinstance(result, types.CoroutineType):
                session.complete(result)

        try:
            loaded = self._load(session, header, initializer, (), inheritance._replace(initializer=None))
            session.initialized = Initialized(loaded.scope, loaded.target, session.context, run)
        except BaseException as error:
            error.add_note("It was raised by the client's initializer.")
            raise
        finally:
            self._leave(is_for_good=True)

    def _set_stage(self, session: Session, around: surroundings.Surroundings) -> None:
        chosen = session.initialized
        directory, decimal = (chosen.directory, chosen.decimal) if chosen else (None, None)
        session.context.run(self._stage.set, around, directory, decimal)

    def _enter(self, loaded: Loaded) -> None:
        super().enter(loaded)
        sys.modules["__main__"] = loaded.scope.modules.get("__main__", self._own_script)
        contexts.inheritance = loaded.inheritance
        if loaded.settings is not None:
            loaded.settings.exchange()
            imports.watch_import = loaded.settings.watching_import
        self._entered = loaded

    def _leave(self, is_for_good: bool) -> None:
        """Unless `is_for_good`, the next function is of the same session."""
        left, self._entered = self._entered, None
        if left is not None and left.settings is not None:
            left.settings.exchange()
            imports.watch_import = None
        if is_for_good:
            self._stage.clear()


def _import_all(modules: Sequence[str]) -> None:
    """In the program's order, and before any setting is in place for one of them to copy."""
    for module in modules:
        if module not in sys.modules:
            # Part of a cycle fails until its start is imported. If the task needs any other, it will fail there.
            with contextlib.suppress(Exception):
                importlib.import_module(module)


def load_for_good(function: bytes, bundle: bytes) -> Any:
    """For a process that runs only this function, such as an app's container."""
    spaces.importer().enter(spaces.Space(bundles.unpack(bundle)))
    contexts.inheritance = Inheritance(owner=None, bundle=bundle)
    scope = Scope.for_task()
    scope.is_script = True
    definitions = specs.read_definitions(bytearray(function), scope)
    scope.make_permanent()
    return definitions.function
