"""Turns a forked worker into one of an image's virtual environment, which is quicker than starting an interpreter."""

from __future__ import annotations

import importlib
import os
import site
import sys

from scaler._environment import recipe

# These stay loaded, since both ends of a call must agree on them.
_RUNTIME = ("__main__", "scaler", "cloudpickle")


def activate(layer: str) -> None:
    """The variables of the image are in `os.environ` already."""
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
    importlib.invalidate_caches()


def _stays(module: str) -> bool:
    package = module.partition(".")[0]
    return package in _RUNTIME or package in sys.stdlib_module_names
