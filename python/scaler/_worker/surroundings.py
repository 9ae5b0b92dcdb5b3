"""Gives tasks the program's arguments, directory, variables and decimal context, whatever earlier tasks have done."""

from __future__ import annotations

import contextlib
import os
import sys
from typing import Any

from scaler._serialization import surroundings
from scaler._serialization.surroundings import Surroundings
from scaler._worker import process

# Each worker has been given its own.
_OWN_VARIABLES = ("_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "SCALER_TOKEN")


class Stage:
    """The surroundings that are in force."""

    def __init__(self, cluster: str | None) -> None:
        """`cluster` is the name of this worker's cluster, if a program started that and this worker with it."""
        self._cluster = cluster
        self._own_arguments = tuple(sys.argv)
        self._own_directory = surroundings.current_directory()
        self._own_decimal = surroundings.current_decimal()

        self._given: Surroundings | None = None
        self._variables: dict[str, str | None] = {}
        self._is_own = False
        self._recursion_limit: int | None = None
        self._undo: dict[str, str | None] = {}
        self._arguments: list[str] = []
        self._directory: str | None = None
        self._decimal: tuple[Any, ...] | None = None
        # The context that tasks are given, and one that none can change.
        self._contexts: tuple[Any, Any] | None = None

    def set(self, given: Surroundings, directory: str | None, decimal: tuple[Any, ...] | None) -> None:
        """The directory and the decimal context, if given, are those that the client's initializer chose."""
        if given is not self._given and given != self._given:
            self.clear()
            is_own = given.cluster is not None and given.cluster == self._cluster
            variables = {name: value for name, value in given.variables if is_own and not name.endswith(_OWN_VARIABLES)}
            self._is_own = is_own
            self._variables = variables | dict(given.env)
            self._undo = process.set_variables(self._variables)
            surroundings.given_variables = dict(surroundings.raw_variables())
            if (given.recursion_limit or 0) > (limit := sys.getrecursionlimit()):
                self._recursion_limit = limit
                sys.setrecursionlimit(given.recursion_limit or limit)
            self._given = given
            self._arguments = list(self._own_arguments if given.arguments is None else given.arguments)
            self._directory = directory or (given.directory if is_own else self._own_directory)
            self._decimal, self._contexts = decimal or given.decimal or self._own_decimal, None
        self.settle()

    def clear(self) -> None:
        process.set_variables(self._undo)
        if self._recursion_limit is not None:
            sys.setrecursionlimit(self._recursion_limit)
        self._given, self._undo, self._recursion_limit = None, {}, None

    def insist(self) -> None:
        """Overrides what modules did as they were imported, since the program has imported them before."""
        if self._is_own and surroundings.given_variables is not None:
            changed = surroundings.changes(surroundings.raw_variables(), surroundings.given_variables)
            process.set_variables({name: value for name, value in changed if value is not None})
        overridden = process.set_variables(self._variables)
        self._undo |= {name: value for name, value in overridden.items() if value != self._variables[name]}
        self.settle()

    def settle(self) -> None:
        """Undoes what a task has done to them. It must be called in the context of the session's tasks."""
        if sys.argv != self._arguments:
            sys.argv = list(self._arguments)
        if surroundings.current_directory() != self._directory:
            _move_to(self._directory)
        if self._decimal is not None or "decimal" in sys.modules:
            self._settle_decimal()
        if "asyncio" in sys.modules:
            process.forget_closed_event_loop()

    def _settle_decimal(self) -> None:
        import decimal

        if self._contexts is not None:
            given, kept = self._contexts
            is_same = given.prec == kept.prec and given.rounding == kept.rounding and given.traps == kept.traps
            if is_same and given.Emax == kept.Emax and given.Emin == kept.Emin and decimal.getcontext() is given:
                return
        kept = surroundings.decimal_context(self._decimal or surroundings.DEFAULT_DECIMAL)
        self._contexts = (kept.copy(), kept)
        decimal.setcontext(self._contexts[0])


def _move_to(directory: str | None) -> None:
    """If it has been deleted, no relative path must find anything."""
    with contextlib.suppress(OSError):
        return os.chdir(directory or "")

    if surroundings.current_directory() is not None:
        import tempfile

        with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as nowhere:
            os.chdir(nowhere)
