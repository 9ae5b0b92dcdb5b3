"""Pickles functions, and tells the native fingerprint what only Python can find out."""

from __future__ import annotations

import enum
import functools
import re
import sys
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from scaler import _pickling
from scaler._modules import Bundle, LocalModules
from scaler._wrappers import Place, Rebound, Serialized

if TYPE_CHECKING:
    from scaler._serializer import Serializer

_GLOBAL_OPERATIONS = {"LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_UNCHANGING_TYPES = (complex, range, re.Pattern, types.GetSetDescriptorType, types.MemberDescriptorType)
# Classes whose instances never change, or are pickled by name.
_UNCHANGING_CLASSES = {
    *("datetime.date", "datetime.timedelta", "decimal.Decimal", "fractions.Fraction", "uuid.UUID"),
    *("logging.Logger", "logging.RootLogger", "numpy.ufunc", "pathlib.PosixPath", "pathlib.WindowsPath"),
    *("dataclasses.Field", "dataclasses._DataclassParams", "_abc._abc_data", "builtins.method_descriptor"),
    *("builtins.wrapper_descriptor", "collections._tuplegetter", "_collections._tuplegetter", "types.GenericAlias"),
    *("types.UnionType", "dataclasses._HAS_DEFAULT_FACTORY_CLASS", "dataclasses._MISSING_TYPE"),
}
_KNOWN_CODES = 4096


def _operands(code: types.CodeType, operations: set[str]) -> Iterator[str]:
    import dis

    # Disassembling takes longer than all the rest of pickling, and most code has no `import`.
    if not set(code.co_code[::2]).isdisjoint(map(dis.opmap.get, operations)):
        yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _operands(constant, operations)


def global_names(code: types.CodeType) -> list[str]:
    return sorted(set(_operands(code, _GLOBAL_OPERATIONS)))


def is_imported_by_name(module: object) -> bool:
    if not isinstance(module, str) or module == "__main__" or module not in sys.modules:
        return False
    cloudpickle = sys.modules.get("cloudpickle")
    by_value = cloudpickle.list_registry_pickle_by_value() if cloudpickle else ()
    return not any(f"{module}.".startswith(f"{package}.") for package in by_value)


def is_fixed(value: Any) -> bool:
    """Whether it is pickled by name, or can never change."""
    kind = type(value)
    if kind is types.BuiltinFunctionType:
        return value.__self__ is None or isinstance(value.__self__, types.ModuleType | type)
    if isinstance(value, types.ModuleType):
        return is_imported_by_name(value.__name__)
    if kind is types.FunctionType or isinstance(value, type):
        if not is_imported_by_name(value.__module__):
            return False
        found: Any = sys.modules[value.__module__]
        for name in value.__qualname__.split("."):
            found = getattr(found, name, None)
        return found is value
    if isinstance(value, enum.Enum):
        return is_fixed(kind)
    return (
        kind in _UNCHANGING_TYPES
        or kind.__module__ == "typing"
        or f"{kind.__module__}.{kind.__qualname__}" in _UNCHANGING_CLASSES
    )


def constituents(value: Any) -> tuple[object, ...] | None:
    """All that its pickle depends on besides its type, if that is known."""
    kind = type(value)
    if kind is functools.partial:
        return (value.func, value.args, value.keywords, vars(value))
    if kind is types.MappingProxyType:
        return (dict(value),)
    if kind is types.MethodType:
        return (value.__func__, value.__self__)
    if kind in (staticmethod, classmethod):
        return (value.__func__,)
    if isinstance(value, enum.Enum):
        return ()
    if kind is property:
        return (value.fget, value.fset, value.fdel)
    if isinstance(value, type):
        # Pickling an instance caches `__slotnames__` on its class.
        attributes = dict(vars(value))
        attributes.pop("__slotnames__", None)
        return (value.__name__, value.__bases__, attributes)
    hooks = ("__reduce_ex__", "__reduce__", "__getstate__", "__getnewargs__", "__getnewargs_ex__")
    is_ordinary = all(getattr(kind, hook, None) is getattr(object, hook, None) for hook in hooks) and all(
        base.__module__ == "__main__" and "__slots__" not in vars(base) for base in kind.__mro__[:-1]
    )
    return (vars(value),) if is_ordinary and kind is not object else None


@functools.cache
def _noting_pickler() -> Any:
    base: Any = _pickling.base_pickler()

    class NotingPickler(base):  # type: ignore[misc]
        """Notes the code of each function that it meets, and each class that it sends by value."""

        def __init__(self, codes: list[types.CodeType], classes: list[type], *arguments: object) -> None:
            super().__init__(*arguments)
            self._codes = codes
            self._classes = classes

        def reducer_override(self, value: object) -> object:
            if isinstance(value, types.FunctionType):
                self._codes.append(value.__code__)
            elif isinstance(value, type) and not is_fixed(value):
                self._classes.append(value)
            return super().reducer_override(value)

    return NotingPickler


def name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    return _pickling.as_text(name or type(function).__qualname__).rpartition("<locals>.")[2]


def _required_by_code(function: types.FunctionType) -> list[tuple[int | None, str]]:
    """What `inspect` would find, far sooner."""
    code = function.__code__
    positional = code.co_varnames[: max(code.co_argcount - len(function.__defaults__ or ()), 0)]
    keywords = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    return [*enumerate(positional), *((None, name) for name in keywords if name not in (function.__kwdefaults__ or ()))]


class FunctionPickler:
    """Prepares the functions of one connection."""

    def __init__(self) -> None:
        self._modules = LocalModules()
        self._codes: set[types.CodeType] = set()

    @staticmethod
    def prepare() -> None:
        """Imports and builds all that the first function would have to wait for."""
        _pickling.loads(b"".join(_pickling.dumps(lambda: len, pickler=functools.partial(_noting_pickler(), [], []))))
        global_names(name_of.__code__)

    def pickle(
        self, function: Any, serializer: Serializer | None, places: list[Place] | None
    ) -> tuple[list[_pickling.Part], Bundle]:
        if not callable(function):
            raise TypeError(f"a task needs a function, but {type(function).__qualname__!r} objects are not callable")
        codes = [function.__code__] if isinstance(function, types.FunctionType) else []
        classes: list[type] = []
        try:
            whole = (
                Serialized(serializer, function) if serializer else Rebound(function, places) if places else function
            )
            # The list is full by the time that the pickler reaches it.
            parts = _pickling.dumps((whole, classes), pickler=functools.partial(_noting_pickler(), codes, classes))
        except Exception as error:
            raise _pickling.unpicklable(f"the function {name_of(function)}, or something it uses,", error) from error
        new = [code for code in codes if code not in self._codes]
        if len(self._codes) > _KNOWN_CODES:
            self._codes.clear()
        self._codes.update(new)
        imports = {name for code in new for name in _operands(code, {"IMPORT_NAME"})}
        return parts, self._modules.bundle(imports, may_be_stale=bool(new))

    def describe(self, function: Callable[..., object]) -> tuple[str, list[tuple[int | None, str]]]:
        """Its name, and each parameter that needs an argument: its position, if it has one, and its name."""
        if type(function) is types.FunctionType and not vars(function):
            return name_of(function), _required_by_code(function)
        import inspect

        try:
            # A decorator may supply arguments, so the function that it wraps says nothing.
            parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
        except (TypeError, ValueError):
            return name_of(function), []
        required = [
            (None if parameter.kind is parameter.KEYWORD_ONLY else position, parameter.name)
            for position, parameter in enumerate(parameters)
            if parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        ]
        return name_of(function), required
