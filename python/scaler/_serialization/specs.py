"""The form in which a function travels, and how a worker reads it.

A spec's function is a `frames.pair`: a header, and the pickle of the definitions. The pair's count is how many of each
task's first inputs are sent objects that the function has captured. A plain pickle of `(function, classes)` serves too:
other languages' clients send that, and the first release stored it.

A spec's modules are a bundle, or a `frames.pair` of the client's initializer and a bundle.
"""

from __future__ import annotations

import pickle
import types
from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler._serialization import decoding, frames
from scaler._serialization.frames import Part
from scaler._serialization.scope import Roots, Scope
from scaler._serialization.surroundings import Surroundings

if TYPE_CHECKING:
    from scaler._serialization.baselines import Path
    from scaler._serializer import Serializer

_WITH_INITIALIZER = ord("I")

# Where a function holds a captured value: "cell", "default" or "global", and a position or a name.
Place = tuple[str, Any]


class Header(NamedTuple):
    """The state stores these fields, by name."""

    # The client whose share of the worker the task gets. None for the tenant that the scheduler names.
    owner: int | None = None
    surroundings: Surroundings = Surroundings()
    # Whether each task gets a copy of its own of the definitions.
    is_loaded_afresh: bool = False
    # Whether its code may change the directory, the decimal context or the event loop.
    changes_process: bool = False
    # Whether the result may be read by a process that lacks the script's classes.
    is_durable: bool = True
    # The local modules to import before any setting is applied, and what their import should give.
    modules: Sequence[str] = ()
    expectations: Sequence[tuple[str, Path, str]] = ()
    # Sets a stored function apart from an equal one that captured other objects.
    identity: bytes = b""


class Definitions(NamedTuple):
    function: Any
    roots: Roots
    # Each is a module's name, a path in it, and a value.
    settings: Sequence[tuple[str, Path, object]] = ()
    shared: Sequence[object] = ()


def join(header: Header, definitions: list[Part], captured_inputs: int) -> list[Part]:
    fields = header._asdict() | {"surroundings": header.surroundings._asdict()}
    return frames.pair(frames.SPEC, [pickle.dumps(fields, 5)], definitions, captured_inputs)


def of_importable(function: Any) -> bytes:
    """For a function of our own, which every worker has."""
    return pickle.dumps((function, []), 5)


def read_header(data: Any) -> Header:
    view = memoryview(data)
    if view[0] != frames.SPEC:
        return Header()
    fields = pickle.loads(frames.unpair(view)[0])
    return Header(**fields | {"surroundings": Surroundings(**fields["surroundings"])})


def read_definitions(data: Any, scope: Scope, captured_inputs: Sequence[Any] = ()) -> Definitions:
    """Loads them into the scope. The captured inputs are still encoded."""
    view = memoryview(data)
    if view[0] != frames.SPEC:
        function, classes = decoding.loads(view, scope)
        for kind in classes:
            scope.claim(kind, is_new=True)
        return Definitions(function, {})

    decoders = [lambda encoded=encoded: decoding.loads_any(encoded, scope) for encoded in captured_inputs]
    definitions = Definitions(*decoding.loads(frames.unpair(view)[1], scope, decoders))
    scope.roots.update(definitions.roots)
    scope.shared += definitions.shared
    return definitions


def join_modules(bundle: bytes, initializer: bytes | None) -> bytes:
    return b"".join(frames.pair(_WITH_INITIALIZER, [initializer], [bundle])) if initializer else bundle


def split_modules(data: Any) -> tuple[memoryview, memoryview | None]:
    """The bundle and the initializer."""
    view = memoryview(data)
    if not view or view[0] != _WITH_INITIALIZER:
        return view, None
    initializer, bundle = frames.unpair(view)
    return bundle, initializer


class Rebound:
    """A function that is called with the values of some of its captures first, so that one pickle serves for all."""

    def __init__(self, function: types.FunctionType, places: list[Place]) -> None:
        self._function = function
        self._places = places

    def leave_alone(self, variables: dict[str, Any], names: Container[str]) -> None:
        """These globals are to keep the values that they have."""
        if variables is self._function.__globals__:
            self._places = [
                ("", key) if kind == "global" and key in names else (kind, key) for kind, key in self._places
            ]

    def __call__(self, captured: tuple[object, ...], /, *args: object, **kwargs: object) -> object:
        function: Any = self._function
        for (kind, key), value in zip(self._places, captured, strict=True):
            if kind == "cell":
                function.__closure__[key].cell_contents = value
            elif kind == "global":
                function.__globals__[key] = value
            elif kind == "default":
                function.__defaults__ = (*function.__defaults__[:key], value, *function.__defaults__[key + 1 :])
        return function(*args, **kwargs)


class Serialized:
    """A function in a custom serializer's bytes, with that serializer."""

    def __init__(self, serializer: Serializer, function: Callable[..., object]) -> None:
        self.serializer = serializer
        self.payload = bytes(serializer.serialize(function))
