"""What a piece of code refers to."""

from __future__ import annotations

import itertools
import opcode
import re
import sys
import types
from collections.abc import Iterator
from typing import NamedTuple

_KEPT = 8192
_GLOBAL_WRITES = frozenset({"STORE_GLOBAL", "DELETE_GLOBAL"})
_GLOBAL_USES = _GLOBAL_WRITES | {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_CELL_WRITES = frozenset({"STORE_DEREF", "DELETE_DEREF"})
_ATTRIBUTE_WRITES = frozenset({"STORE_ATTR", "DELETE_ATTR"})
_LOADS = frozenset({"LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"})
_ATTRIBUTE_LOADS = frozenset({"LOAD_ATTR", "LOAD_METHOD"})
_ATTRIBUTE_USES = _ATTRIBUTE_WRITES | _ATTRIBUTE_LOADS
_ADDING_METHODS = frozenset({"add", "append"})
# Not an operation of Python's: a load that no named attribute follows.
_USE_WHOLE = "USE_WHOLE"
_TELLING = _GLOBAL_USES | _LOADS | _CELL_WRITES | _ATTRIBUTE_USES | {"IMPORT_NAME", "STORE_NAME"}
# How many low bits of an operation's argument are not part of the position of its name.
_FLAG_BITS = {
    "LOAD_GLOBAL": 1,
    "LOAD_ATTR": 1 if sys.version_info >= (3, 12) else 0,
    "IMPORT_NAME": 2 if sys.version_info >= (3, 15) else 0,
}
_FIRST_UNKNOWN_PYTHON = (3, 16)
# Code that uses one of these may read a global that only its strings name.
_READS_GLOBALS_BY_TEXT = frozenset({"eval", "exec", "globals", "__main__", "__globals__"})
# So may the expressions of a data frame, such as `frame.query("price > @limit")`.
_EXPRESSION_METHODS = frozenset({"eval", "query"})


class Uses(NamedTuple):
    """Of a code object and those inside it."""

    globals: tuple[str, ...]
    assigned_globals: frozenset[str]
    assigned_attributes: frozenset[str]
    assigns_attributes: bool
    # The positions in its closure of the variables that it assigns.
    assigned_cells: tuple[int, ...]
    # The globals and variables of its closure of which it uses more than an attribute that it names.
    used_whole: frozenset[str]
    # The variables and attributes that it may test and then change.
    guarded: frozenset[str]
    imports: frozenset[str]
    # Every global, attribute and imported name, and every string that could be one.
    names: frozenset[str]


# By address, since equal code objects may come from different files. Each entry keeps its code alive.
_known: dict[int, tuple[types.CodeType, Uses]] = {}


def uses(code: types.CodeType) -> Uses:
    known = _known.get(id(code))
    if known is None:
        if len(_known) >= _KEPT:
            _known.clear()
        known = _known[id(code)] = (code, _analyse(code))
    return known[1]


def identifiers_in(text: str) -> list[str]:
    return re.findall(r"[^\W\d]\w*", text)


def nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """It, and all of those inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_codes(constant)


def _analyse(code: types.CodeType) -> Uses:
    codes = list(nested_codes(code))
    operations = [operation for each in codes for operation in _operations(each)]
    texts = [text for each in codes for text in _texts(each.co_consts)]

    def operands(kinds: frozenset[str] | set[str]) -> frozenset[str]:
        return frozenset(operand for kind, operand in operations if kind in kinds)

    names = {name for each in codes for name in each.co_names}
    names.update(part for text in texts for part in text.split(".") if part.isidentifier())

    used = set(operands(_GLOBAL_USES))
    if not _READS_GLOBALS_BY_TEXT.isdisjoint(used | operands({"IMPORT_NAME"})) or "__main__" in texts:
        used.update(names, (name for text in texts for name in identifiers_in(text)))
    elif not _EXPRESSION_METHODS.isdisjoint(names):
        used.update(name for text in texts for name in re.findall(r"@([^\W\d]\w*)", text))
    used.discard("__builtins__")

    assigned = operands(_CELL_WRITES)
    read = operands(_LOADS | _ATTRIBUTE_LOADS)
    written = operands(_GLOBAL_WRITES | _ATTRIBUTE_WRITES | _CELL_WRITES)
    steps = {opcode.opname[number] for each in codes for number in each.co_code[::2]}
    if "STORE_SUBSCR" in steps or not _ADDING_METHODS.isdisjoint(names):
        written |= read
    has_branch = any("JUMP" in step and "IF" in step for step in steps)
    return Uses(
        guarded=written & read if has_branch else frozenset(),
        globals=tuple(sorted(used)),
        assigned_globals=operands(_GLOBAL_WRITES),
        assigned_attributes=operands(_ATTRIBUTE_WRITES),
        assigns_attributes=bool(operands(_ATTRIBUTE_WRITES)) or not names.isdisjoint({"setattr", "vars", "__dict__"}),
        assigned_cells=tuple(index for index, name in enumerate(code.co_freevars) if name in assigned),
        used_whole=operands({_USE_WHOLE}),
        imports=operands({"IMPORT_NAME"}),
        names=frozenset(names | used),
    )


def _texts(constants: tuple[object, ...] | frozenset[object]) -> Iterator[str]:
    for constant in constants:
        if isinstance(constant, str):
            yield constant
        elif isinstance(constant, tuple | frozenset):
            yield from _texts(constant)


def _operations(code: types.CodeType) -> list[tuple[str, str]]:
    steps = list(instructions(code))
    found = [(name, operand) for name, operand in steps if operand is not None]
    for (name, operand), (following, attribute) in itertools.pairwise(steps):
        if name in _LOADS and operand is not None and (following not in _ATTRIBUTE_USES or attribute == "__dict__"):
            found.append((_USE_WHOLE, operand))
    return found


def instructions(code: types.CodeType) -> Iterator[tuple[str, str | None]]:
    """Each operation, with the name that it works on if it is one that matters here.

    `dis` gives the same, but takes longer than all the rest of pickling a function.
    """
    if sys.version_info >= _FIRST_UNKNOWN_PYTHON:
        return instructions_from_dis(code)
    return _decode(code)


def instructions_from_dis(code: types.CodeType) -> Iterator[tuple[str, str | None]]:
    import dis

    for step in dis.get_instructions(code):
        if step.opname != "EXTENDED_ARG":
            yield step.opname, step.argval if step.opname in _TELLING else None


def _decode(code: types.CodeType) -> Iterator[tuple[str, str | None]]:
    data, high = code.co_code, 0
    for number, low in zip(data[::2], data[1::2], strict=True):
        name, argument, high = opcode.opname[number], high | low, 0
        if name == "EXTENDED_ARG":
            high = argument << 8
        elif name in _TELLING and name.endswith("_DEREF"):
            yield name, code._varname_from_oparg(argument)  # type: ignore[attr-defined]
        elif name in _TELLING:
            yield name, code.co_names[argument >> _FLAG_BITS.get(name, 0)]
        elif name != "CACHE":
            yield name, None
