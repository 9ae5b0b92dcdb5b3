"""What a function may be wrapped in for its journey, so that a worker can load it once and use it for many tasks."""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from scaler import _classes

if TYPE_CHECKING:
    from scaler._serializer import Serializer

Place = tuple[str, Any]


class Rebound:
    """A function that is called with the values of some of its captures first, so that one pickle serves for all."""

    def __init__(self, function: types.FunctionType, places: list[Place]) -> None:
        self._function = function
        self._places = places

    def __call__(self, captured: tuple[object, ...], /, *args: object, **kwargs: object) -> object:
        function: Any = self._function
        for (kind, key), value in zip(self._places, captured, strict=True):
            if kind == "cell":
                function.__closure__[key].cell_contents = value
            elif kind == "global":
                function.__globals__[key] = value
            else:
                function.__defaults__ = (*function.__defaults__[:key], value, *function.__defaults__[key + 1 :])
        return function(*args, **kwargs)


class Serialized:
    """A function in a custom serializer's bytes, with that serializer."""

    def __init__(self, serializer: Serializer, function: object) -> None:
        self.serializer = serializer
        self.payload = bytes(serializer.serialize(function))


class WithClasses:
    """A function with its own attributes for the classes that came with it, which any other pickle may overwrite."""

    def __init__(self, function: Callable[..., object], classes: list[type]) -> None:
        self._function = function
        self._attributes = [(kind, dict(vars(kind))) for kind in classes]

    def __call__(self, /, *args: object, **kwargs: object) -> object:
        for kind, own in self._attributes:
            _classes.restore(kind, own)
        try:
            return self._function(*args, **kwargs)
        finally:
            self._attributes = [(kind, dict(vars(kind))) for kind, _ in self._attributes]
