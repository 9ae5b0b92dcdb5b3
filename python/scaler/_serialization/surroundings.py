"""What a task takes from the program's process: its arguments, its directory, its variables and its decimal context."""

from __future__ import annotations

import functools
import operator
import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from scaler._serialization.snapshots import Probes

_DECIMAL_FIELDS = ("prec", "rounding", "Emin", "Emax", "capitals", "clamp")
_LARGEST_SHARED_INT = 256
_DEFAULT_RECURSION_LIMIT = 1000
DEFAULT_DECIMAL = (28, "ROUND_HALF_EVEN", -999999, 999999, 1, 0, "DivisionByZero", "InvalidOperation", "Overflow")

# In order of name. A value of None removes the variable.
Variables = tuple[tuple[str, str | None], ...]


class OwnCluster:
    """One that this program started, whose own workers began with the program's variables."""

    def __init__(self, name: str, variables: Mapping[Any, Any]) -> None:
        self.name = name
        self.variables = variables


class Surroundings(NamedTuple):
    """The state stores these fields, by name."""

    arguments: tuple[str, ...] | None = None
    # The fields of the context and then its traps, unless it is the default one.
    decimal: tuple[Any, ...] | None = None
    # From `options(env=...)`.
    env: Variables = ()
    recursion_limit: int | None = None

    # The rest hold only for the workers of the cluster with this name, which the program started.
    cluster: str | None = None
    # None if it has been deleted.
    directory: str | None = None
    # Those that the program has changed since it started the cluster.
    variables: Variables = ()


# In a worker, the raw variables with which the running task's function began.
given_variables: Mapping[Any, Any] | None = None


def capture(env: Variables, own: OwnCluster | None, parent: Surroundings | None, probes: Probes) -> Surroundings:
    """Adds the probes that will notice a change. `parent` is given in a task, which passes on what it was given."""
    arguments = getattr(sys, "argv", [])
    probes.items.append((vars(sys), "argv"))
    probes.contents += [arguments] if isinstance(arguments, list) else []
    _watch_decimal(probes)
    found = Surroundings(arguments=tuple(map(str, arguments)), decimal=current_decimal(), env=env)
    probes.calls.append(sys.getrecursionlimit)
    if sys.getrecursionlimit() > _DEFAULT_RECURSION_LIMIT:
        found = found._replace(recursion_limit=sys.getrecursionlimit())

    if parent is not None:
        probes.variables = raw_variables()
        own_changes = changes(given_variables or raw_variables(), raw_variables())
        found = found._replace(env=tuple(sorted(dict((*parent.env, *own_changes, *env)).items())))
    if own is not None:
        probes.variables = raw_variables()
        found = found._replace(cluster=own.name, variables=changes(own.variables, raw_variables()))
    elif parent is not None:
        found = found._replace(cluster=parent.cluster, variables=parent.variables)

    if found.cluster is not None:
        probes.has_directory = True
        found = found._replace(directory=current_directory())
    return found


def raw_variables() -> dict[Any, Any]:
    """What `os.environ` keeps them in, which is far quicker to copy and to compare."""
    found: Any = getattr(os.environ, "_data", os.environ)
    return found  # type: ignore[no-any-return]


def changes(before: Mapping[Any, Any], after: Mapping[Any, Any]) -> Variables:
    """Between two sets of raw variables."""
    if before == after:
        return ()
    now = dict(after)
    changed = sorted(name for name in before.keys() | now.keys() if before.get(name) != now.get(name))
    return tuple((os.fsdecode(name), os.fsdecode(now[name]) if name in now else None) for name in changed)


def current_directory() -> str | None:
    try:
        return os.getcwd()
    except OSError:
        return None


def current_decimal() -> tuple[Any, ...] | None:
    """None if the context is the default one."""
    decimal: Any = sys.modules.get("decimal")
    if not hasattr(decimal, "getcontext"):
        return None
    context = decimal.getcontext()
    traps = sorted(signal.__name__ for signal, is_trapped in context.traps.items() if is_trapped)
    fields = (*(getattr(context, field) for field in _DECIMAL_FIELDS), *traps)
    return None if fields == DEFAULT_DECIMAL else fields


def _watch_decimal(probes: Probes) -> None:
    decimal: Any = sys.modules.get("decimal")
    if hasattr(decimal, "getcontext"):
        context = decimal.getcontext()
        kept = context.copy()
        has_same_traps = functools.partial(operator.eq, context.traps, kept.traps)
        # A context's traps do not keep it alive.
        vars(has_same_traps)["context"] = kept
        probes.calls += [decimal.getcontext, has_same_traps]
        # A larger int is a new object each time that it is read.
        if context.prec <= _LARGEST_SHARED_INT:
            probes.attributes.append((context, "prec"))
        else:
            probes.calls.append(functools.partial(getattr, context, "prec"))
        probes.attributes.append((context, "rounding"))


def decimal_context(fields: tuple[Any, ...]) -> Any:
    import decimal

    traps = [getattr(decimal, name) for name in fields[len(_DECIMAL_FIELDS) :]]
    return decimal.Context(**dict(zip(_DECIMAL_FIELDS, fields, strict=False)), traps=traps, flags=[])
