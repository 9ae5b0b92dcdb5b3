"""Finds the entries of local modules that a fresh import would not give, although nothing was seen to change them."""

from __future__ import annotations

import collections
import re
import sys
import types
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from typing import TYPE_CHECKING, Any

from scaler._serialization import bytecode, imports, naming
from scaler._serialization.baselines import FUNCTION_PARTS, Baseline, Entry, Holder, Key, is_submodule

if TYPE_CHECKING:
    import ast


def note_import(module: types.ModuleType, before_reload: dict[str, Any] | None) -> None:
    record = imports.record_of(module)
    if record is None or record.baseline is None:
        return

    origins = _origins(record)
    for name in list(sys.modules) if origins else ():
        if _last_part(name) in origins and sys.modules.get(name) is not module and naming.is_local(name):
            _doubt_copied_settings(record.baseline, sys.modules[name])

    if before_reload is not None:
        for _, other, its_record in imports.local_modules():
            if other is not module and its_record.baseline is not None:
                copies = _last_part(module.__name__) in _origins(its_record)
                _doubt_leftovers(its_record.baseline, module, before_reload, copies)


def _origins(record: imports.Record) -> set[str]:
    """The last parts of the names of the modules that it takes names from, with `from ... import`."""
    names = re.findall(rb"(?m)^[ \t]*from[ \t]+([^ \t]+)", record.source or b"")
    return {_last_part(name.decode(errors="replace")) for name in names}


def _last_part(module: str) -> str:
    return module.rpartition(".")[2]


def _doubt_copied_settings(baseline: Baseline, origin: types.ModuleType) -> None:
    """`from settings import RATE` has copied what the program had assigned there."""
    record = imports.record_of(origin)
    if record is None or record.baseline is None:
        return
    variables = naming.variables_of(origin)
    for key in baseline.top.entries.keys() & variables.keys():
        entry, original = baseline.top.entries[key], record.baseline.top.entries.get(key)
        is_copy = entry.value is variables[str(key)] and not isinstance(entry.value, types.ModuleType)
        if is_copy and (original is None or not original.is_unchanged(entry.value)):
            baseline.doubt(entry)


def _doubt_leftovers(baseline: Baseline, reloaded: types.ModuleType, before: dict[str, Any], copies: bool) -> None:
    """What a module took from another stays as it was when that one is reloaded."""

    def is_old(value: Any) -> bool:
        if not isinstance(value, type | types.FunctionType) or value.__module__ != reloaded.__name__:
            return False
        name = value.__qualname__
        return before.get(name) is value and now.get(name) is not value

    now = naming.variables_of(reloaded)
    for holder, key, entry in baseline.entries():
        was_copied = not holder.path and key in before and entry.value is not now.get(str(key))
        was_copied = was_copied and (copies or entry.value is before[str(key)])
        held = entry.snapshot.mentions if entry.snapshot else ()
        bases = entry.value.__mro__ if isinstance(entry.value, type) else ()
        if (was_copied and entry.holder is None) or any(map(is_old, (*held, *bases))):
            baseline.doubt(entry)


def could_have_been_assigned(module: types.ModuleType, key: Key, entry: Entry) -> bool:
    """Whether an entry is reason enough to check a module that has not been edited. That takes a compilation."""
    record = imports.record_of(module)
    if record is None or record.is_checked:
        return False
    if entry.holder is not None:
        return getattr(entry.value, "__module__", module.__name__) != module.__name__
    is_import = isinstance(entry.value, types.ModuleType) or naming.is_named(entry.value)
    return not is_import and key not in FUNCTION_PARTS


def check_against_source(module: types.ModuleType) -> None:
    """For a module that was imported unseen: its file may have been edited since, and its variables assigned."""
    import ast

    record = imports.record_of(module)
    if record is None:
        return
    record.is_checked = True
    baseline, spec = record.baseline, module.__spec__
    if baseline is None or record.source is None or spec is None or spec.origin is None:
        return
    try:
        tree = ast.parse(record.source, spec.origin)
        code = _compile_quietly(tree, spec.origin)
    except (SyntaxError, ValueError):
        return  # The worker's import will say so.

    _doubt_literals(baseline, baseline.top, tree.body)
    _doubt_unknown_names(baseline, code)
    # Any other loader may have rewritten the code, as pytest's does.
    if (
        isinstance(spec.loader, SourceFileLoader)
        and type(spec.loader).source_to_code is SourceFileLoader.source_to_code
    ):
        _doubt_code(baseline, code)


def _compile_quietly(tree: ast.Module, path: str) -> types.CodeType:
    import warnings

    with warnings.catch_warnings(action="ignore"):
        return compile(tree, path, "exec", dont_inherit=True)


def _doubt_literals(baseline: Baseline, holder: Holder, body: list[ast.stmt]) -> None:
    import ast

    plain = [statement for statement in body if not isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef)]
    stores = collections.Counter(
        node.id
        for statement in plain
        if not isinstance(statement, ast.ClassDef)
        for node in ast.walk(statement)
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load)
    )
    for statement in plain:
        if isinstance(statement, ast.ClassDef):
            inner = holder.entries.get(statement.name)
            # A metaclass may make something else of its literals.
            if inner is not None and inner.holder is not None and type(inner.value) is type:
                _doubt_literals(baseline, inner.holder, statement.body)
        elif isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            for name, value in (found for target in targets for found in _assigned(target, statement.value)):
                entry = holder.entries.get(name)
                if entry is not None and stores[name] == 1 and _contradicts(value, entry):
                    baseline.doubt(entry)


def _assigned(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    import ast

    if isinstance(target, ast.Name):
        yield target.id, value
    elif isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple) and len(target.elts) == len(value.elts):
        for part, its_value in zip(target.elts, value.elts, strict=True):
            yield from _assigned(part, its_value)


def _contradicts(expression: ast.expr, entry: Entry) -> bool:
    import ast

    try:
        literal = ast.literal_eval(expression)
    except (ValueError, TypeError, RecursionError):
        return False
    if isinstance(entry.value, types.MemberDescriptorType):
        return False
    try:
        return type(literal) is not type(entry.value) or bool(literal != entry.value)
    except Exception:
        return True


def _doubt_unknown_names(baseline: Baseline, code: types.CodeType) -> None:
    uses = bytecode.uses(code)
    stored = uses.assigned_globals | {name for step, name in bytecode.instructions(code) if step == "STORE_NAME"}
    if ("*",) not in code.co_consts and uses.names.isdisjoint({"globals", "locals", "vars", "exec", "setattr"}):
        for key, entry in baseline.top.entries.items():
            if key not in stored and not is_submodule(baseline.top, key, entry.value):
                baseline.doubt(entry)


def _doubt_code(baseline: Baseline, code: types.CodeType) -> None:
    compiled = collections.defaultdict(list)
    for each in bytecode.nested_codes(code):
        compiled[each.co_qualname].append(each)

    for holder, key, entry in baseline.entries():
        loaded = entry.value
        if key == "__code__" and loaded.co_filename == code.co_filename and loaded not in compiled[loaded.co_qualname]:
            for part in FUNCTION_PARTS:
                baseline.doubt(holder.entries[part])
