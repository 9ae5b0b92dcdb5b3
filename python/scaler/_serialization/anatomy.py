"""The parts of a function or a class that travels by value. Pickles and fingerprints both take them from here."""

from __future__ import annotations

import abc
import enum
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

from scaler._serialization import bytecode, naming
from scaler._serialization.scope import INTRINSIC_ATTRIBUTES

# They are made from the annotations, when those are first read.
_DERIVED_ATTRIBUTES = frozenset({"__annotate__", "__annotate_func__", "__annotations_cache__", "__classdictcell__"})
_SKELETON_ATTRIBUTES = frozenset({"__module__", "__slots__"})
_LEFT_OUT = INTRINSIC_ATTRIBUTES | _DERIVED_ATTRIBUTES | _SKELETON_ATTRIBUTES
_DISPATCHER = functools.singledispatch(len)

CACHED_FUNCTION = type(functools.cache(len))


if sys.version_info >= (3, 14):

    def annotations_of(definition: Any) -> dict[str, object]:
        import annotationlib

        try:
            return dict(annotationlib.get_annotations(definition))
        except Exception:  # One names something that is defined later, or only for type checkers.
            return dict(annotationlib.get_annotations(definition, format=annotationlib.Format.STRING))

else:

    def annotations_of(definition: Any) -> dict[str, object]:
        found = vars(definition).get("__annotations__") if isinstance(definition, type) else definition.__annotations__
        return dict(found) if isinstance(found, dict) else {}


def function_attributes(function: types.FunctionType) -> dict[str, object]:
    """Those that a new function with its code would not have."""
    attributes: dict[str, object] = {
        "__module__": function.__module__,
        "__name__": function.__name__,
        "__qualname__": function.__qualname__,
        "__doc__": function.__doc__,
    }
    optional = {
        "__defaults__": function.__defaults__,
        "__kwdefaults__": dict(function.__kwdefaults__ or {}),
        "__annotations__": annotations_of(function),
        "__type_params__": getattr(function, "__type_params__", ()),
    }
    attributes.update((name, value) for name, value in optional.items() if value)
    return attributes | vars(function)


def content_of(cell: types.CellType) -> tuple[object, ...]:
    """Nothing, or its one value."""
    try:
        return (cell.cell_contents,)
    except ValueError:
        return ()


def can_keep_state(function: types.FunctionType) -> bool:
    """Whether it has attributes, or could give itself some."""
    if vars(function) or not bytecode.uses(function.__code__).assigns_attributes:
        return bool(vars(function))
    return any(value is function for cell in function.__closure__ or () for value in content_of(cell))


def assigned_globals(function: Any) -> list[tuple[dict[str, Any], str]]:
    """Those that its own code assigns, each with the dict that holds it."""
    while type(function) is functools.partial:
        function = function.func
    if type(function) is not types.FunctionType:
        return []
    return [(function.__globals__, name) for name in bytecode.uses(function.__code__).assigned_globals]


def is_dispatcher(function: types.FunctionType) -> bool:
    """Whether `functools.singledispatch` made it."""
    return function.__code__ is _DISPATCHER.__code__ and "registry" in vars(function)  # type: ignore[attr-defined]


def dispatcher_attributes(dispatcher: types.FunctionType) -> dict[str, object]:
    own = {name: value for name, value in vars(dispatcher).items() if name not in vars(_DISPATCHER)}
    return own | {name: getattr(dispatcher, name) for name in ("__module__", "__name__", "__qualname__", "__doc__")}


def skeleton_attributes(kind: type) -> dict[str, object]:
    """Those that must be there as the class is made."""
    attributes: dict[str, object] = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    if "__slots__" in vars(kind):
        attributes["__slots__"] = vars(kind)["__slots__"]
    if isinstance(vars(kind).get("__dict__"), property):
        attributes["__dict__"] = vars(kind)["__dict__"]
    return attributes


def class_attributes(kind: type) -> dict[str, object]:
    attributes = {
        name: value
        for name, value in list(vars(kind).items())
        if name not in _LEFT_OUT and not (type(value) is types.MemberDescriptorType and value.__objclass__ is kind)
    }
    if annotations := annotations_of(kind):
        attributes["__annotations__"] = annotations

    if isinstance(kind, enum.EnumType):
        # The combinations of flags are made when they are first used.
        by_value = attributes.get("_value2member_map_", {})
        attributes["_value2member_map_"] = {value: found for value, found in by_value.items() if is_member(found)}
    elif attributes.get("__pydantic_complete__") and "__pydantic_parent_namespace__" in attributes:
        # It holds every variable of the function that made the model, and only an unfinished model reads it.
        attributes["__pydantic_parent_namespace__"] = None
    return attributes


def virtual_subclasses(kind: type) -> list[type]:
    """Those that have been registered with an abstract class."""
    if not isinstance(kind, abc.ABCMeta):
        return []
    registry = abc._get_dump(kind)[0]  # type: ignore[attr-defined]
    return sorted(filter(None, (reference() for reference in registry)), key=id)


def is_member(value: Any) -> bool:
    """False for a combination of flags."""
    return type(value)._member_map_.get(value._name_) is value


def member_attributes(member: enum.Enum) -> dict[str, object]:
    return {name: value for name, value in vars(member).items() if name != "_inverted_"}


def annotation_globals(kind: type) -> Iterator[tuple[str, object]]:
    """The types and modules of the script that its annotations name as text, for `typing.get_type_hints`."""
    if kind.__module__ != "__main__":
        return
    variables = naming.variables_of(sys.modules["__main__"])
    texts = (text for annotation in annotations_of(kind).values() for text in _texts_in(annotation))
    for name in sorted({name for text in texts for name in bytecode.identifiers_in(text)}):
        value = variables.get(name)
        if isinstance(value, type | types.ModuleType) or type(value).__module__ in ("typing", "types"):
            yield name, value


def _texts_in(annotation: object) -> Iterator[str]:
    text = getattr(annotation, "__forward_arg__", annotation)
    if isinstance(text, str):
        yield text
    elif not isinstance(annotation, type) and isinstance(arguments := getattr(annotation, "__args__", None), tuple):
        for argument in arguments:
            yield from _texts_in(argument)


def standard_abstract_bases(kind: type) -> list[abc.ABCMeta]:
    """Those of the standard library that it has been registered with."""
    modules = filter(None, map(sys.modules.get, ("_collections_abc", "numbers")))
    candidates = (value for module in modules for value in vars(module).values() if isinstance(value, abc.ABCMeta))
    return [base for base in candidates if any(kind is found for found in virtual_subclasses(base))]


def generic_origin(kind: type) -> tuple[type, tuple[object, ...]] | None:
    """For a class that pydantic made by subscripting a generic model: that model, and the arguments."""
    metadata = vars(kind).get("__pydantic_generic_metadata__")
    return (metadata["origin"], metadata["args"]) if metadata and metadata["origin"] is not None else None
