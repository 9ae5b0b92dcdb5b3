"""Sends each distinct function once for each connection."""

from __future__ import annotations

import os
from typing import Any

from scaler import _native
from scaler._serialization import frames, specs, states
from scaler._serialization.contexts import Context
from scaler._serialization.frames import Part
from scaler._serialization.functions import FunctionPickler, Pickled, Request
from scaler._serialization.guards import Guard
from scaler._serialization.scope import Roots
from scaler._serialization.signatures import name_of, required_by
from scaler._serialization.specs import Place

# Past either, the cache is emptied.
_KEPT_FUNCTIONS = 4096
_KEPT_BYTES = 256 << 20
_KEPT_CONTEXTS = 1024


class Sent:
    """What the calls of a function need to know of the objects that it has captured."""

    def __init__(self, pickled: Pickled, opaque: object = None) -> None:
        # Keeping them alive keeps their addresses their own.
        self._objects = (*pickled.members, *pickled.module_values)
        self._opaque = opaque
        self.addresses = frozenset(map(id, self._objects))
        self.shared = pickled.shared


class FunctionSender:
    def __init__(self) -> None:
        self.pickler = FunctionPickler()
        self._contexts: dict[object, Context] = {}
        self._payloads: dict[bytes, _native.Encoded] = {}
        # By the addresses of the bundle and the initializer, which each entry keeps alive.
        self._modules: dict[tuple[int, int], tuple[bytes, _native.Encoded, object]] = {}
        self._prepared: dict[object, _native.Prepared] = {}
        self._bytes = 0

    def interned(self, context: Context) -> Context:
        """The native cache knows a context by its address."""
        if len(self._contexts) >= _KEPT_CONTEXTS:
            self._contexts.clear()
        return self._contexts.setdefault((id(context.serializer), context._replace(serializer=None)), context)

    def on_miss(
        self, caller: _native.Caller, function: Any, roots: Roots | None, places: list[Place] | None
    ) -> tuple[_native.Prepared, Guard | None]:
        """For a function that the native cache has no fingerprint of.

        A pair of a function and a name is that function, for calls that are to have that name.
        """
        function, name = function if type(function) is tuple else (function, None)
        is_afresh = caller.context.serializer is not None and states.carries_state(function)
        return self.send(caller, Request(function, caller.context, roots, places, is_loaded_afresh=is_afresh), name)

    def send(
        self, caller: _native.Caller, request: Request, name: str | None = None
    ) -> tuple[_native.Prepared, Guard | None]:
        pickled = self.pickler.pickle(request, caller)
        # What a custom serializer has captured cannot be seen, so only the same function counts as the same.
        opaque = request.function if request.context.serializer is not None else None
        parts, sent = pickled.spec(), Sent(pickled, opaque)
        digest, (modules_digest, modules) = _native.digest(*parts), self._modules_of(caller, pickled)
        sources = [found.source for found in pickled.inputs]

        key = (digest, modules_digest, name, sent.addresses, id(opaque), *map(id, sources))
        prepared = self._prepared.get(key)
        if prepared is None:
            size = frames.size_of(parts) + sum(getattr(source, "size", 0) for source in sources)
            if len(self._prepared) >= _KEPT_FUNCTIONS or self._bytes > _KEPT_BYTES:
                self.clear()
                caller.forget_functions()
            self._bytes += size

            has_identity = bool(pickled.members or sources) or opaque is not None
            label = name or name_of(request.function)
            prepared = self._prepared[key] = _native.Prepared(
                sent,
                function=self.payload(caller, parts, f"the function {label}", digest),
                modules=modules,
                hash=_native.digest(digest, modules_digest, os.urandom(16) if has_identity else b""),
                name=label,
                required=[] if name else required_by(request.function),
                inputs=sources,
                classes=pickled.classes or None,
            )
        return prepared, pickled.guard

    def payload(
        self, caller: _native.Caller, parts: list[Part], what: str, digest: bytes | None = None
    ) -> _native.Encoded:
        """Large content is stored once, however often it is given."""
        size = frames.size_of(parts)
        if size <= frames.LARGE_BYTES:
            return caller.store(parts, what, is_shared=False)

        digest = digest or _native.digest(*parts)
        if (found := self._payloads.get(digest)) is None:
            if sum(payload.size for payload in list(self._payloads.values())) > _KEPT_BYTES:
                self._payloads.clear()
            found = self._payloads[digest] = caller.store(parts, what, is_shared=False)
        return found

    def clear(self) -> None:
        self._payloads, self._modules, self._prepared, self._bytes = {}, {}, {}, 0

    def _modules_of(self, caller: _native.Caller, pickled: Pickled) -> tuple[bytes, _native.Encoded]:
        key = (id(pickled.bundle), id(pickled.initializer))
        if (found := self._modules.get(key)) is None:
            data = specs.join_modules(pickled.bundle, pickled.initializer)
            digest = _native.digest(data)
            payload = self.payload(caller, [data], "the program's local modules", digest)
            found = self._modules[key] = (digest, payload, (pickled.bundle, pickled.initializer))
            self._bytes += len(data)
        return found[0], found[1]
