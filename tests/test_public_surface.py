"""The public names and signatures change only on purpose. Run this file to rewrite their snapshot.

The daemons' flags are held by `docs/options.md`.
"""

import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import scaler
from harness import COMMANDS
from scaler._aliases import ALIASES
from scaler._apps import settings
from scaler._options import Options

ROOT = Path(__file__).parent.parent
SNAPSHOT = Path(__file__).with_name("public_surface.txt")
MODULES = ("scaler.compat.ray", "scaler.dask", "scaler.exception", "scaler.joblib", "scaler.providers")
DECORATOR_OPTIONS = {
    "function": settings.FunctionOptions,
    "cls": settings.ClassOptions,
    "job": settings.JobOptions,
    "service": settings.Resources,
    "daemon": settings.Resources,
}


class Elided:
    def __repr__(self):
        return "..."


def signature(function):
    """Its parameters, without annotations, and without defaults that print their address."""
    parameters = [
        parameter.replace(
            annotation=parameter.empty, default=Elided() if " at 0x" in repr(parameter.default) else parameter.default
        )
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def describe(name, value):
    if not inspect.isclass(value):
        yield f"{name}{signature(value) if inspect.isfunction(value) else ''}"
        return
    yield f"class {name}({', '.join(base.__name__ for base in value.__bases__)})"
    members = {}
    for base in reversed(value.__mro__):
        if base.__module__.startswith("scaler"):
            members |= vars(base)
    for member in sorted(members):
        if not member.startswith("_") or member in ("__init__", "__enter__", "__await__"):
            found = getattr(value, member)
            yield f"    {member}{signature(found) if inspect.isroutine(found) else ''}"


def flags(*words):
    """Those of a command and of each of its subcommands, as their help lists them."""
    command, environment = [COMMANDS / words[0], *words[1:], "--help"], os.environ | {"COLUMNS": "500"}
    text = subprocess.run(command, capture_output=True, text=True, env=environment, check=True).stdout
    listed = re.findall(r"^ +(-[\w-]+(?: [A-Z:_]+)?(?:, -[\w-]+)*)", text, re.M)
    yield " ".join([*words, *sorted({flag for line in listed for flag in re.findall(r"-[\w-]+", line)})])
    section = re.search(r"^(?:Commands:|  ACTION)\n((?: .*\n)+)", text, re.M)
    for name in re.findall(r"^ {2,4}([a-z]\w+)", section[1], re.M) if section else ():
        yield from flags(*words, name) if name != "help" else ()


def surface():
    lines = [line for name in scaler.__all__ for line in describe(name, getattr(scaler, name))]
    for module in map(importlib.import_module, MODULES):
        lines += [
            line for name in module.__all__ for line in describe(f"{module.__name__}.{name}", getattr(module, name))
        ]
    for decorator, options in DECORATOR_OPTIONS.items():
        lines.append(f"App.{decorator} takes {', '.join(options.__annotations__)}")
    lines += [f"Client.options takes {', '.join(Options.__annotations__)}", *flags("scaler")]
    lines += [f"from {module} import {name}" for module, (_, names) in ALIASES.items() for name in names]
    return "\n".join(lines) + "\n"


def run_module(*arguments, directory=ROOT):
    ended = subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True, cwd=directory)
    return ended.returncode, ended.stdout + ended.stderr


def test_the_public_names_and_signatures_match_the_snapshot():
    assert surface() == SNAPSHOT.read_text()


def test_the_stub_matches_the_native_module(tmp_path):
    (allowed := tmp_path / "allowed").write_text("scaler._native.__all__\n")
    status, output = run_module("mypy.stubtest", "scaler._native", "--concise", "--allowlist", allowed)
    assert status == 0, output


def test_futures_pass_a_type_check_as_standard_ones(tmp_path):
    (program := tmp_path / "program.py").write_text(
        "from concurrent.futures import as_completed, wait\n"
        "from scaler import Client\n"
        "futures = [Client().submit(len, 'abc')]\n"
        "wait(futures)\n"
        "lengths: list[int] = [future.result() for future in as_completed(futures)]\n"
    )
    status, output = run_module("mypy", "--follow-imports", "silent", program)
    assert status == 0, output


if __name__ == "__main__":
    SNAPSHOT.write_text(surface())
