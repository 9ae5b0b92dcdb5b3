"""Turns a forked worker into one of an image's virtual environment, which is quicker than starting an interpreter."""

from __future__ import annotations

import importlib
import os
import site
import sys
from importlib.machinery import ModuleSpec, PathFinder

from scaler._environment import recipe

# These stay loaded, since both ends of a call must agree on them.
_RUNTIME = ("__main__", "scaler", "cloudpickle")
# What serves a web endpoint, and what that imports in turn.
_SERVERS = ("uvicorn", "a2wsgi")
_SERVERS_NEED = ("click", "h11", "typing_extensions", "websockets")


class _Servers:
    """Finds the manager's web server for an image that has none. It is the last finder to be asked."""

    def __init__(self, path: list[str]) -> None:
        self._path = path

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_wanted = name in _SERVERS or (name in _SERVERS_NEED and any(server in sys.modules for server in _SERVERS))
        return PathFinder.find_spec(name, self._path) if is_wanted else None


def activate(layer: str) -> None:
    """The variables of the image are in `os.environ` already."""
    servers = _Servers(list(sys.path))
    library = os.path.dirname(os.__file__)
    standard = (library, f"{library}/lib-dynload")
    extra = [entry for entry in os.environ.get("PYTHONPATH", "").split(":") if entry]
    sys.path[:] = [*extra, *(entry for entry in sys.path if entry in standard)]
    # `sysconfig` remembers the prefix.
    for name in [name for name in sys.modules if not _stays(name) or name == "sysconfig"]:
        del sys.modules[name]
    sys.meta_path[:] = [finder for finder in sys.meta_path if _stays(finder.__module__)]
    sys.path_hooks[:] = [hook for hook in sys.path_hooks if _stays(hook.__module__)]
    sys.path_importer_cache.clear()
    sys.prefix = sys.exec_prefix = f"{layer}/venv"
    sys.executable = f"{layer}/venv/bin/python"
    site.PREFIXES[:], site.ENABLE_USER_SITE = [sys.prefix], False
    site.addsitedir(recipe.site_packages(layer))
    sys.meta_path.append(servers)
    importlib.invalidate_caches()


def _stays(module: str) -> bool:
    package = module.partition(".")[0]
    return package in _RUNTIME or package in sys.stdlib_module_names
