"""Loads the classes in values that the first release stored. Those pickles name `load`, so it keeps its place.

Such a class is one object in each process, and cloudpickle overwrites its attributes whenever a copy arrives.
"""

from __future__ import annotations

import enum
import io
import pickle
from typing import Any


def load(data: bytes) -> Any:
    return unpickle(memoryview(data), [])


def defines_classes(data: memoryview) -> bool:
    import re

    return re.search(b"_class_setstate", data) is not None


def unpickle(stream: memoryview, buffers: list[memoryview]) -> Any:
    return _Keeper(io.BytesIO(stream), buffers=buffers).load()


class _Keeper(pickle.Unpickler):
    """Leaves a class as it is if this process has it already."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name == "_class_setstate"):
            return found

        def fill_if_new(kind: type, state: Any) -> object:
            # A class that is new here has only the few attributes that every class has.
            is_new = all(name.startswith("_") and not callable(value) for name, value in vars(kind).items())
            return found(kind, state) if is_new or isinstance(kind, enum.EnumType) else kind

        return fill_if_new
