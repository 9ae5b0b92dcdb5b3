"""Imports the file that a command names, and finds its app."""

from __future__ import annotations

import argparse
import importlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from scaler._apps.app import App
from scaler._commands.console import add_address
from scaler._errors import InvalidError, ScalerError


class Loaded(NamedTuple):
    module: ModuleType
    app: App
    # What followed `::`, without the app's own name.
    name: str


def add_reference(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("reference", metavar="FILE[::NAME]", help=f"a Python file, and if it has several, {what}")
    parser.add_argument("-m", dest="is_module", action="store_true", help="FILE is the name of a module")
    add_address(parser)


def load(reference: str, is_module: bool) -> Loaded:
    """Directories are searched as they would be for `python FILE`, and for a file in a package, `python -m`."""
    source, _, name = reference.partition("::")
    directory, module_name = (Path.cwd(), source) if is_module else _place(Path(source))
    if str(directory) not in sys.path:
        sys.path.insert(0, str(directory))
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name and f"{module_name}.".startswith(f"{error.name}."):
            raise InvalidError(
                f"there is no module named {module_name!r} here; give a file's path, without -m"
            ) from None
        trace = traceback.TracebackException.from_exception(error)
        ours = (str(Path(__file__).parent.parent), "<frozen", str(Path(importlib.__file__).parent))
        trace.stack[:] = [frame for frame in trace.stack if not frame.filename.startswith(ours)]
        raise ScalerError(f"cannot import {source}\n{''.join(trace.format()).rstrip()}") from None
    apps = {key: value for key, value in vars(module).items() if isinstance(value, App)}
    first, _, rest = name.partition(".")
    if first in apps:
        return Loaded(module, apps[first], rest)
    having = {app for app in apps.values() if first in app._definitions or first in app._entrypoints}
    if len(found := having or set(apps.values())) == 1:
        return Loaded(module, found.pop(), name)
    if not apps:
        raise InvalidError(f"{source} has no app; add `app = scaler.App()`, and decorate a function with it")
    raise InvalidError(f"{source} has several apps; name one, as in {source}::{next(iter(apps))}")


def _place(path: Path) -> tuple[Path, str]:
    if not path.is_file():
        raise InvalidError(
            f"there is no file {str(path)!r}; give the path of a Python file, or a module's name with -m"
        )
    if path.suffix != ".py" or "." in path.stem:
        raise InvalidError(f"{path.name!r} cannot be imported; give it a name like app.py, with one dot")
    directory, parts = path.resolve().parent, [path.resolve().stem]
    while (directory / "__init__.py").exists() and directory.name.isidentifier():
        directory, parts = directory.parent, [directory.name, *parts]
    if parts[0] in sys.stdlib_module_names or parts[0] == "scaler":
        raise InvalidError(f"{path.name!r} would hide the module {parts[0]}; give it another name")
    return directory, ".".join(parts).removesuffix(".__init__")


def whole_app(options: argparse.Namespace) -> App:
    loaded = load(options.reference, options.is_module)
    if loaded.name:
        raise InvalidError(f"{loaded.name!r} is not an app of that file; leave out the ::{loaded.name}")
    return loaded.app
