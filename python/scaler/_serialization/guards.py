"""Tells when a function has to be pickled again although its fingerprint is the same."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import NamedTuple

from scaler import _native
from scaler._serialization import contexts
from scaler._serialization.gathering import Bundle, gatherer
from scaler._serialization.reach import Reach


class Guard(NamedTuple):
    """A pickle serves for as long as its function's fingerprint is the same, and all of these hold."""

    watches: list[_native.Watch]
    check: Callable[[], bool] | None

    def holds(self) -> bool:
        return all(watch.is_unchanged() for watch in self.watches) and (self.check is None or self.check())


def guard(
    surroundings: _native.Watch, reach: Reach | None, bundle: Bundle | None, unwatched: tuple[object, ...]
) -> Guard | None:
    """`unwatched` has what travels and is in neither the fingerprint nor a watch. None if that could change unseen."""
    checks: list[Callable[[], bool]] = []
    if unwatched:
        found = _native.fingerprint(unwatched)
        if found is None:
            return None
        checks.append(lambda: (_native.fingerprint(unwatched) or (None,))[0] == found[0])

    if reach is not None and bundle is not None and contexts.inheritance is None:
        packages = {module.partition(".")[0] for module in reach.modules}
        if reach.imports_lazily or not packages.isdisjoint(bundle.contents.data):
            checks.append(lambda: gatherer.is_current(bundle))

    check = (lambda: all(map(operator.call, checks))) if len(checks) > 1 else next(iter(checks), None)
    watches = [surroundings, *((reach.watch, reach.settings_watch) if reach and reach.probes else ())]
    return Guard([watch for watch in watches if watch is not None], check)
