"""Pickles functions and classes by value, with the globals that they read.

Each is first made empty, and then filled by assignments, so that they can refer to each other in any way. A class
gets its methods before anything else that they mention is loaded, since that may hold instances of the class.
"""

from __future__ import annotations

import abc
import enum
import sys
import types
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

from scaler._serialization import anatomy, bytecode, naming, rebuild, reducers, skeletons
from scaler._serialization.reducers import Reduction
from scaler._serialization.scope import COPY_KEY
from scaler._serialization.value_pickler import ValuePickler

_SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes})
_CODE_TYPES = _SCALARS | {types.BuiltinFunctionType, types.ModuleType, types.FunctionType, types.WrapperDescriptorType}
_DESCRIPTORS = frozenset({classmethod, staticmethod, property})
_MODULE_ATTRIBUTES = ("__name__", "__package__", "__path__", "__file__")
_IMPORT_ATTRIBUTES = frozenset({"__builtins__", "__loader__", "__spec__", "__cached__", COPY_KEY})


class Step:
    """Reduces to whatever its function returns when the pickler reaches it."""

    __slots__ = ("reduce",)

    def __init__(self, reduce: Callable[[], Reduction]) -> None:
        self.reduce = reduce


def call(function: Callable[..., object], *arguments: object) -> Step:
    """Loads as the result of this call."""
    return Step(lambda: (function, arguments))


class _Assignment(NamedTuple):
    target: object
    name: str
    value: object

    @property
    def turn(self) -> int:
        """A class's own machinery comes first, then other classes, and then what may hold their instances."""
        if isinstance(self.target, type) and self.name.startswith("_") and self.name.endswith("_"):
            return 0
        return 1 if isinstance(self.value, type) else 2


class DefinitionPickler(ValuePickler):
    def __init__(
        self,
        bound_modules: Container[str] = (),
        stays_behind: Callable[[dict[str, Any] | type, str], bool] = lambda *_: False,
    ) -> None:
        """A function of one of the `bound_modules` uses that module's globals, where others bring a copy of them."""
        super().__init__()
        self._bound_modules = bound_modules
        self._stays_behind = stays_behind

        # What it has sent by value.
        self.functions: list[types.FunctionType] = []
        self.classes: dict[type, None] = {}
        self.assigned_cells: set[int] = set()
        # What those functions hold directly, as a global or in a closure, by name.
        self.captured: list[tuple[str, object]] = []
        # The globals of local modules that it has sent in a copy of the module, by module.
        self.copied: dict[str, set[str]] = {}

        self._namespaces: dict[int, Step] = {}
        self._filled: set[object] = set()
        # While a class is getting its methods, the assignments that wait for that.
        self._deferred: list[_Assignment] | None = None

    def reducer_override(self, value: Any) -> Reduction:
        kind = type(value)
        if kind is Step:
            return value.reduce()
        if kind not in self._filled and not isinstance(value, type):
            self._filled.add(kind)
            # The class's globals may hold this very instance, which would be written twice if it had begun.
            if _travels_with_its_instances(kind):
                return rebuild.last, (kind, value)
        return super().reducer_override(value)

    def release(self) -> None:
        """Lets go of all that it has written."""
        self.clear_memo()
        self._namespaces.clear()

    # Functions.

    def function_by_value(self, function: types.FunctionType) -> Reduction:
        if anatomy.is_dispatcher(function):
            return reducers.dispatcher(function)

        self.functions.append(function)
        closure = function.__closure__
        if closure:
            self.assigned_cells.update(id(closure[index]) for index in bytecode.uses(function.__code__).assigned_cells)
        arguments = (function.__code__, self._namespace(function.__globals__), closure)
        return _filled_by(rebuild.function, arguments, self._fill(list(self._assignments_of_function(function))))

    def decorated_function_by_value(self, function: Any) -> Reduction:
        if type(function) is anatomy.CACHED_FUNCTION:
            return reducers.cached_function(function)
        if isinstance(function.__reduce_ex__(5), str):  # No worker has it under that name.
            return rebuild.blank, (type(function), object, ()), vars(function), None, None, rebuild.set_own_attributes
        return NotImplemented

    def skips_constructor(self, value: object, reduction: tuple[Any, ...]) -> bool:
        """The class's own attributes, which its `__new__` may read, can hold the very instance."""
        return True

    def cell(self, cell: types.CellType) -> Reduction:
        return rebuild.cell, ()

    def _assignments_of_function(self, function: types.FunctionType) -> Iterator[_Assignment]:
        for name, value in anatomy.function_attributes(function).items():
            yield _Assignment(function, name, value)

        uses = bytecode.uses(function.__code__)
        held: list[tuple[str, object]] = []
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            for value in anatomy.content_of(cell):
                held.append((name, value))
                if self._is_first(id(cell)):
                    yield _Assignment(cell, "cell_contents", value)

        variables = function.__globals__
        if not self._is_bound(variables):
            if naming.is_local(module := naming.module_of(variables)):
                self.copied.setdefault(str(module), set()).update(uses.globals)
            for name in uses.globals:
                if name in variables and not self._stays_behind(variables, name):
                    for value in _resolved(variables[name]):
                        held.append((name, value))
                        yield from self._global(variables, name, value)
        yield from self._own_name(function)

        self.captured += held
        for _, value in held:
            if isinstance(value, types.ModuleType):
                for submodule in _submodules(value, uses.names):
                    yield _Assignment({}, submodule, call(rebuild.named_if_installed, submodule, ""))

    # Modules and their globals.

    def module_by_value(self, module: types.ModuleType) -> Reduction:
        variables = vars(module)
        # Of the script, only what functions name is sent.
        names = [] if naming.module_of(variables) == "__main__" else variables.keys() - _IMPORT_ATTRIBUTES
        assignments = [found for name in sorted(names) for found in self._global(variables, name, variables[name])]
        return _filled_by(rebuild.module_copy, _copy_arguments(variables), self._fill(assignments))

    def _is_bound(self, variables: dict[str, Any]) -> bool:
        module = naming.module_of(variables)
        if module is None or not naming.is_imported_by_name(module):
            return False
        return module in self._bound_modules or naming.is_standard(module) or module.partition(".")[0] == "scaler"

    def _namespace(self, variables: dict[str, Any]) -> Step:
        if id(variables) not in self._namespaces:
            if self._is_bound(variables):
                module = call(rebuild.module, variables["__name__"])
            else:
                module = call(rebuild.module_copy, *_copy_arguments(variables))
            self._namespaces[id(variables)] = call(vars, module)
        return self._namespaces[id(variables)]

    def _global(self, variables: dict[str, Any], name: str, value: object) -> Iterator[_Assignment]:
        if self._is_first((id(variables), name)):
            yield _Assignment(self._namespace(variables), name, value)

    def _own_name(self, definition: Any) -> Iterator[_Assignment]:
        """The script's name for it, by which a task's own use of pickle finds it."""
        variables = naming.variables_of(sys.modules.get("__main__"))
        name = definition.__qualname__
        if definition.__module__ == "__main__" and variables.get(name) is definition:
            yield from self._global(variables, name, definition)

    # Classes.

    def class_by_value(self, kind: type) -> Reduction:
        self.classes[kind] = None
        self._filled.add(kind)
        make = rebuild.enum_skeleton if isinstance(kind, enum.EnumType) else rebuild.class_skeleton
        fixed = anatomy.skeleton_attributes(kind)
        arguments = (skeletons.identity_of(kind), type(kind), kind.__name__, kind.__bases__, fixed)
        return _filled_by(make, arguments, (Step(lambda: self._fill_class(kind)),))

    def _fill_class(self, kind: type) -> Reduction:
        # If a base mentions it, it has been written in full since its reduction began.
        if not self._is_first(id(kind)):
            return rebuild.nothing, ()

        attributes = anatomy.class_attributes(kind)
        assignments = [
            _Assignment(kind, name, value) for name, value in attributes.items() if not self._stays_behind(kind, name)
        ]
        assignments += self._own_name(kind)
        for name, value in anatomy.annotation_globals(kind):
            assignments += self._global(vars(sys.modules["__main__"]), name, _optional(value))

        outer, self._deferred = self._deferred, []

        def finish() -> Reduction:
            deferred, self._deferred = self._deferred or [], outer
            return self._assign_or_defer(deferred)

        steps = [call(rebuild.keep_only, kind, (*attributes, *anatomy.skeleton_attributes(kind)))]
        steps += (*self._fill(assignments), Step(finish))
        if subclasses := anatomy.virtual_subclasses(kind):
            steps.append(call(rebuild.register_subclasses, kind, subclasses))
        steps += (call(abc.ABCMeta.register, base, kind) for base in anatomy.standard_abstract_bases(kind))
        return rebuild.nothing, tuple(steps)

    def member_by_value(self, member: Any) -> Reduction:
        kind = type(member)
        content_type: Any = next(base for base in kind.__mro__ if _makes_instances(base))
        if content_type is object:
            content = ()
        elif hasattr(content_type, "__getnewargs__"):
            content = content_type.__getnewargs__(member)
        else:
            content = content_type.__reduce__(member)[1]
        arguments = (kind, member._name_, content_type, content)
        attributes = anatomy.member_attributes(member)
        return rebuild.enum_member, arguments, attributes, None, None, rebuild.set_member_attributes

    # The order of assignments.

    def _is_first(self, key: object) -> bool:
        is_first = key not in self._filled
        self._filled.add(key)
        return is_first

    def _fill(self, assignments: list[_Assignment]) -> tuple[Step, ...]:
        code: list[object] = []
        data: list[_Assignment] = []
        for assignment in assignments:
            if self._is_code(assignment.value):
                code += assignment
            else:
                data.append(assignment)
        steps = (call(rebuild.assign_all, *code),)
        return (*steps, Step(lambda: self._assign_or_defer(data))) if data else steps

    def _assign_or_defer(self, assignments: list[_Assignment]) -> Reduction:
        if self._deferred is not None:
            self._deferred += assignments
            return rebuild.nothing, ()
        ordered = sorted(assignments, key=lambda assignment: assignment.turn)
        return rebuild.nothing, tuple(call(rebuild.assign, *assignment) for assignment in ordered)

    def _is_code(self, value: Any) -> bool:
        """Whether it loads without running any code of a class that travels by value."""
        kind = type(value)
        if kind is types.BuiltinFunctionType:
            return value.__self__ is None or type(value.__self__) is types.ModuleType or self._is_code(value.__self__)
        if kind is types.FunctionType:
            return not anatomy.is_dispatcher(value)
        if kind in _CODE_TYPES or kind in _DESCRIPTORS or kind.__name__ == "_tuplegetter":
            return True
        if kind is tuple:
            return all(type(item) in _SCALARS for item in value)
        return isinstance(value, type) and (id(value) in self._filled or naming.is_named(value))


def _travels_with_its_instances(kind: type) -> bool:
    """False also for a class that pickles its instances in its own way, and perhaps as something else."""
    by_value = [base for base in kind.__mro__ if not naming.is_native(base) and not naming.is_named(base)]
    has_own_way = any("__reduce__" in vars(base) or "__reduce_ex__" in vars(base) for base in by_value)
    return kind in by_value and (not has_own_way or isinstance(kind, enum.EnumType))


def _filled_by(make: Callable[..., object], arguments: tuple[object, ...], steps: tuple[Step, ...]) -> Reduction:
    return make, arguments, steps, None, None, rebuild.nothing


def namespace_key(variables: dict[str, Any]) -> str:
    """What a scope calls its copy of these globals."""
    return naming.module_of(variables) or variables.get(COPY_KEY) or f"{variables.get('__name__')}@{id(variables):x}"


def _copy_arguments(variables: dict[str, Any]) -> tuple[str, dict[str, object]]:
    fixed = {name: variables[name] for name in _MODULE_ATTRIBUTES if name in variables}
    if "__path__" in fixed:
        fixed["__path__"] = list(fixed["__path__"])
    return namespace_key(variables), fixed


def _submodules(package: types.ModuleType, names: frozenset[str]) -> Iterator[str]:
    """Those that code with these names may reach as attributes, and that importing the package may not load."""
    variables = naming.variables_of(package)
    if "__path__" in variables:
        for name in sorted(names & variables.keys()):
            qualified = f"{variables['__name__']}.{name}"
            if variables[name] is not package and sys.modules.get(qualified, ...) is variables[name]:
                yield qualified
                yield from _submodules(variables[name], names - {name})


def _resolved(value: Any) -> tuple[object, ...]:
    """The value, or what it imports lazily. Nothing if that fails, since the task may not need it."""
    try:
        return (value.resolve() if naming.lazily_imported(value) else value,)
    except ImportError:
        return ()


def _optional(value: Any) -> object:
    """Something that only an annotation names need not be installed on the worker."""
    if isinstance(value, types.ModuleType) and naming.is_imported_by_name(value.__name__):
        return call(rebuild.named_if_installed, value.__name__, "")
    if isinstance(value, type) and naming.is_named(value):
        return call(rebuild.named_if_installed, value.__module__, value.__qualname__)
    return value


def _makes_instances(kind: type) -> bool:
    return isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
