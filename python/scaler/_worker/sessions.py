"""Gives each client a share of the worker: its own modules and state of the process, and its initializer's work."""

from __future__ import annotations

import contextvars
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any

from scaler import _native
from scaler._serialization import bundles, decoding
from scaler._serialization.bundles import Contents
from scaler._serialization.contexts import Inheritance
from scaler._worker import spaces
from scaler._worker.process import ProcessState
from scaler._worker.spaces import Space

if TYPE_CHECKING:
    import asyncio

    from scaler._worker.initializers import Initialized

# Past either, the least recently used go.
_KEPT_SESSIONS = 32
_KEPT_BUNDLES = 32


class Bundle:
    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self.contents = bundles.unpack(packed)


class Session:
    """One client's, for one version of its local modules."""

    def __init__(self, owner: int, space: Space, context: contextvars.Context) -> None:
        self.owner = owner
        self.space = space
        # Its tasks run in it.
        self.context = context
        # False once it has been dropped, or another client has taken its modules over.
        self.is_open = True
        # While it is not entered. None until it has been.
        self.process: ProcessState | None = None
        self.initialized: Initialized | None = None
        self._inheritance: Inheritance | None = None
        self._runner: asyncio.Runner | None = None

    def interned(self, inheritance: Inheritance) -> Inheritance:
        """Whenever a task has another one, the functions that it submits are pickled again."""
        known = self._inheritance
        if known is None or known[:-1] != inheritance[:-1] or known.initialized is not inheritance.initialized:
            known = self._inheritance = inheritance
        return known

    def complete(self, coroutine: Coroutine[Any, Any, object]) -> object:
        """Runs it on a loop that lasts as long as the session, as do the connections that tasks open on it."""
        import asyncio

        # With a factory, the loop is not made the thread's own, where a task that is not async could close it.
        if self._runner is None or self._runner.get_loop().is_closed():
            self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        return self._runner.run(coroutine, context=self.context.copy())

    def close(self) -> None:
        self.is_open = False
        if self._runner is not None:
            self._runner.get_loop().close()


class Sessions:
    def __init__(self) -> None:
        self._base = ProcessState(reseeds=True)
        self._base.follow_installed_imports()
        self._context = contextvars.copy_context()
        self._sessions: list[Session] = []
        self._bundles: dict[bytes, Bundle] = {}
        self._has_served = False
        self.entered: Session | None = None

    def bundle(self, packed: memoryview) -> Bundle:
        digest = _native.digest(packed)
        found = self._bundles.pop(digest, None) or Bundle(bytes(packed))
        self._bundles[digest] = found
        if len(self._bundles) > _KEPT_BUNDLES:
            del self._bundles[next(iter(self._bundles))]
        return found

    def enter_for(self, owner: int, bundle: Bundle) -> Session:
        """The client's session that has these modules, made if need be."""
        own = (session for session in reversed(self._sessions) if session.owner == owner)
        session = next((found for found in own if found.space.accepts(bundle.contents)), None)
        if session is not None and bundle.contents.sources.keys() <= session.space.contents.sources.keys():
            self.enter(session)
            return session

        self._leave()
        if session is None:
            session = Session(owner, self._space_for(bundle.contents), self._context.copy())
            self._sessions.append(session)
        session.space.extend(bundle.contents)
        self.enter(session)
        if len(self._sessions) > _KEPT_SESSIONS:
            dropped = self._sessions.pop(0)
            dropped.close()
            dropped.space.directories.remove()
        return session

    def enter(self, session: Session) -> None:
        if session is self.entered:
            return
        self._leave()
        if session.process is not None:
            session.process.restore()
        elif self._has_served:
            self._base.restore()
        spaces.importer().enter(session.space)
        decoding.forget_definitions()

        self._sessions.remove(session)
        self._sessions.append(session)
        self.entered, self._has_served = session, True

    def _leave(self) -> None:
        if self.entered is not None:
            self._base.keep_installed_paths()
            spaces.importer().leave()
            self.entered.process = ProcessState()
            self.entered = None

    def _space_for(self, contents: Contents) -> Space:
        """A program that opens a client for each call need not import its modules each time."""
        for session in reversed(self._sessions):
            is_untouched = session.initialized is None and session.process and session.process.is_like(self._base)
            if is_untouched and session.space.contents.sources.keys() == contents.sources.keys():
                if session.space.modules and session.space.accepts(contents) and session.space.is_pristine():
                    self._sessions.remove(session)
                    session.close()
                    return session.space
                break
        return Space(contents)
