"""Tells what another process can find by its name, and what must travel by value."""

from __future__ import annotations

import os
import sys
import types
from importlib.machinery import ModuleSpec
from typing import Any, NamedTuple

# Of a local module's spec: its `imports.Record`.
RECORD_ATTRIBUTE = "_scaler_record"

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_IMMUTABLE_TYPE = 1 << 8
_NEVER_LOCAL = frozenset({"", "__main__", "__mp_main__", "scaler"})


class Name(NamedTuple):
    module: str
    # One attribute, or several with dots between them.
    path: str


def variables_of(module: object) -> dict[str, Any]:
    """Unlike `vars`, it does not wake a module that is imported lazily, and takes whatever is in `sys.modules`."""
    try:
        found = object.__getattribute__(module, "__dict__")
    except AttributeError:
        return {}
    return found if type(found) is dict else {}


def is_installed(path: str) -> bool:
    return path.startswith(_STANDARD_LIBRARY) or "site-packages" in path or "dist-packages" in path


def is_standard(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in sys.stdlib_module_names and not is_local(module)


def is_local_spec(spec: object) -> bool:
    """Whether it is of a module that is Python source, and is in no `site-packages` nor the standard library."""
    if not isinstance(spec, ModuleSpec) or spec.name.partition(".")[0] in _NEVER_LOCAL:
        return False
    if spec.has_location:
        return spec.origin is not None and spec.origin.endswith(".py") and not is_installed(spec.origin)
    try:
        directory = next(iter(spec.submodule_search_locations or ()), None)
    except KeyError:  # A namespace package whose parent has left `sys.modules`.
        return False
    return directory is not None and not is_installed(directory)


def is_local(module: object) -> bool:
    """Whether this is the name of an imported local module."""
    if not isinstance(module, str):
        return False
    spec = variables_of(sys.modules.get(module)).get("__spec__")
    return is_local_spec(spec) and spec.name == module  # type: ignore[union-attr]


def is_imported_by_name(module: object) -> bool:
    """Whether a worker is expected to import the module of this name."""
    if not isinstance(module, str) or module in ("__main__", "__mp_main__") or module not in sys.modules:
        return False
    cloudpickle = sys.modules.get("cloudpickle")
    by_value = cloudpickle.list_registry_pickle_by_value() if cloudpickle else ()
    return not (by_value and any(f"{module}.".startswith(f"{package}.") for package in by_value))


def look_up(start: object, path: str) -> Any:
    for name in path.split("."):
        start = getattr(start, name)
    return start


def is_found_by_name(value: Any) -> bool:
    """Whether the module that it claims as its own has it, under its qualified name. The script is such a module."""
    try:
        path = value.__qualname__
        return "<" not in path and look_up(sys.modules[value.__module__], path) is value
    except Exception:
        return False


def is_named(value: Any) -> bool:
    """Whether a function or a class travels as its name."""
    module = getattr(value, "__module__", None)
    if not is_imported_by_name(module) or not is_found_by_name(value):
        return False

    # What the program has put in a local module since importing it would not be there on a worker.
    record = getattr(variables_of(sys.modules.get(module or "")).get("__spec__"), RECORD_ATTRIBUTE, None)
    return record is None or bool(record.defines(value))


def is_decorated_function(value: object) -> bool:
    """Whether it is an object that a decorator has put in a function's place, such as that of `functools.cache`."""
    return callable(value) and "__wrapped__" in variables_of(value) and is_found_by_name(value)


def module_of(namespace: dict[str, Any]) -> str | None:
    """The name of the imported module whose globals these are."""
    name = namespace.get("__name__")
    return name if isinstance(name, str) and variables_of(sys.modules.get(name)) is namespace else None


def is_native(kind: type) -> bool:
    """Whether no Python code could have made it, so that it cannot travel by value."""
    return bool(kind.__flags__ & _IMMUTABLE_TYPE)


def lazily_imported(value: object) -> str | None:
    """If it stands for something that a `lazy import` has yet to load, the dotted name of that."""
    return repr(value).split("'")[1] if type(value) is getattr(types, "LazyImportType", None) else None


def builtin_type_name(kind: type) -> str | None:
    """What `types` calls a class that `builtins` claims and does not have, such as that of functions."""
    if kind.__module__ != "builtins":
        return None
    return next((name for name, value in vars(types).items() if value is kind), None)


def name_in(module: str, value: object) -> Name | None:
    for name, candidate in list(variables_of(sys.modules.get(module)).items()):
        if candidate is value and isinstance(name, str) and name.isidentifier():
            return Name(module, name)
    return None
