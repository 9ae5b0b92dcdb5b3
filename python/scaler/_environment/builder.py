"""Builds an image on this machine, a layer at a time. Each layer starts as a copy of the one before.

A layer holds `venv`, `sources` (on the module path) and `root`, the files that go at absolute paths.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import pickle
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from scaler import _connection
from scaler._environment import cache, mounts, recipe, transfer
from scaler._environment.errors import ImageBuildError
from scaler._environment.output import Output
from scaler._environment.payload import Payload
from scaler._environment.recipe import Layer, Step
from scaler._environment.store import Store
from scaler._environment.tree import Tree

if TYPE_CHECKING:
    from scaler._client import Client

# The packages that a worker imports. An image gets them from the manager's installation.
_RUNTIME = ("scaler", "cloudpickle", "tqdm")


def build(steps: Sequence[Step], layers: Sequence[Layer], client: Client) -> cache.Held:
    """The last of the layers."""
    layer = layers[-1]

    def fill(held: cache.Held) -> None:
        with contextlib.ExitStack() as stack:
            parent = stack.enter_context(contextlib.closing(build(steps, layers[:-1], client))) if layers[1:] else None
            stack.callback(os.umask, os.umask(0o022))
            _Builder(held, client, steps).fill(layer, parent.path if parent else None)

    return cache.newest(layer.key, layer.forced_ns) or cache.obtain(layer.key, layer.forced_ns, fill)


class _Builder:
    def __init__(self, held: cache.Held, client: Client, steps: Sequence[Step]) -> None:
        self._path = held.path
        self._lock = held.lock
        self._client = client
        self._steps = steps

    def fill(self, layer: Layer, parent: str | None) -> None:
        if parent is None:
            self._create()
        else:
            self._copy(parent, self._steps[layer.end - 1].kind)
        for index in range(layer.start, layer.end):
            step = self._steps[index]
            if step.kind == "apt":
                _check_packages(step.identity)
            elif step.kind in ("files", "sources"):
                self._add(step)
            elif step.kind in recipe.RUNNING:
                self._run(step, self._steps[:index])

    def _create(self) -> None:
        command = [_uv(), "venv", "--quiet", "--no-project", "--python", recipe.interpreter(), f"{self._path}/venv"]
        Output("uv venv", ()).run(command, dict(os.environ), self._path, self._lock)
        for name in ("root", "sources", "venv/runtime"):
            os.mkdir(f"{self._path}/{name}")
        for package in _RUNTIME:
            if (spec := importlib.util.find_spec(package)) and spec.origin:
                os.symlink(os.path.dirname(spec.origin), f"{self._path}/venv/runtime/{package}")
        with open(f"{recipe.site_packages(self._path)}/scaler.pth", "w") as file:
            file.write("../../../../sources\n../../../runtime\n")
        # Without these, a command would find the machine's pip, and install there.
        for name in ("pip", "pip3"):
            with open(os.open(f"{self._path}/venv/bin/{name}", os.O_WRONLY | os.O_CREAT, 0o755), "w") as file:
                file.write(f'#!/bin/sh\nexec {shlex.quote(_uv())} pip "$@"\n')

    def _copy(self, parent: str, last_kind: str) -> None:
        # uv and `Tree` replace files; only a user's program writes into one.
        mounts.copy_tree(f"{parent}/venv", f"{self._path}/venv", as_links=last_kind not in ("commands", "function"))
        for name in ("root", "sources"):
            mounts.copy_tree(f"{parent}/{name}", f"{self._path}/{name}", as_links=last_kind not in recipe.RUNNING)
        for entry in list(os.scandir(f"{self._path}/venv/bin")):
            if entry.is_file(follow_symlinks=False) and entry.stat().st_size < 1 << 20:
                with open(entry.path, "rb") as file:
                    script = file.read()
                if os.fsencode(parent) in script and b"\0" not in script:
                    mode = entry.stat().st_mode
                    os.unlink(entry.path)
                    with open(os.open(entry.path, os.O_WRONLY | os.O_CREAT, mode), "wb") as copy:
                        copy.write(script.replace(os.fsencode(parent), os.fsencode(self._path)))

    def _add(self, step: Step) -> None:
        Output(step.title, ()).announce()
        store = Store(self._client)
        entries = store.kept(step.identity)
        if step.kind == "files":
            # Where the machine's /lib is a link to /usr/lib, a directory of that name would hide it.
            entries = {_resolved(path, entry.kind): entry for path, entry in entries.items()}
        with contextlib.closing(Tree(f"{self._path}/{'root' if step.kind == 'files' else 'sources'}")) as tree:
            now_ns = os.stat(tree.directory).st_ctime_ns
            try:
                list(transfer.pull(store, tree, {path: entries[path]._replace(mtime_ns=now_ns) for path in entries}))
            except (IsADirectoryError, NotADirectoryError):
                raise ImageBuildError(f"{step.title} failed: the image has a file of another kind in the way") from None

    def _run(self, step: Step, before: Sequence[Step]) -> None:
        environment = Payload.decode(step.needs["environment"])
        secrets = Store(self._client).variables(environment.secrets)
        work, root = f"{self._path}/work", f"{self._path}/root"
        os.mkdir(work)
        variables = dict(os.environ)
        job: dict[str, Any] = {"layer": self._path, "workdir": recipe.workdir(before), "needs": step.needs}
        job |= {"cache": cache.home(), "protects": step.kind != "install", "commands": [], "route": None}
        if environment.mounts:
            address = self._client.address
            known = _connection.known_clusters.get(address, _connection.Access(None, None, self._client._route.tls_ca))
            job["route"] = (address, tuple(known))
        if step.kind == "install":
            job["commands"] = [_installation(step, work)]
            variables = recipe.activated(self._path, variables, recipe.variables(before) | secrets) | {
                name: variables[name] for name in ("HOME", "XDG_CACHE_HOME") if name in variables
            }
            variables |= {name: _expanded(url, variables) for name, url in step.identity[3].items()}
        else:
            os.makedirs(root + recipe.HOME, exist_ok=True)
            job |= {"commands": [["/bin/sh", "-c", line] for line in step.identity]} if step.kind == "commands" else {}
            variables.setdefault("XDG_CONFIG_HOME", os.path.expanduser("~/.config"))
            variables |= {"UV_CACHE_DIR": f"{work}/uv", "TMPDIR": "/tmp"}
            variables = recipe.activated(self._path, variables, recipe.variables(before) | secrets)
        output = Output(step.title, secrets.values())
        output.announce()
        if step.kind == "install" and not os.listdir(root):
            output.run(job["commands"][0], variables, work, self._lock)
        else:
            job["variables"] = variables
            command = [f"{self._path}/venv/bin/python", "-Puc", "from scaler._environment.step import main; main()"]
            output.run(command, variables, work, self._lock, pickle.dumps(job), step.needs.get("timeout"))
            with open(f"{work}/grafted", "rb") as file:
                mounts.prune(root, pickle.load(file))
            with contextlib.suppress(OSError):
                os.rmdir(root + recipe.HOME)
        shutil.rmtree(work)


def _installation(step: Step, work: str) -> list[str]:
    requirements, constraints, flags, _ = step.identity
    command = [_uv(), "pip", "install", "--no-progress", "--color=never", "--compile-bytecode"]
    command += ["--python", f"{os.path.dirname(work)}/venv/bin/python", *flags]
    for option, lines in (("requirements", requirements), ("constraints", constraints)):
        if lines:
            with open(f"{work}/{option}.txt", "w", encoding="utf-8") as file:
                file.write("\n".join(lines))
            command += [f"--{option}", file.name]
    return command if requirements else ["true"]


def _expanded(url: str, variables: dict[str, str]) -> str:
    import string

    return string.Template(url).safe_substitute(variables)


def _resolved(path: str, kind: str) -> str:
    directory, name = (path, "") if kind == "directory" else os.path.split(path)
    return os.path.join(_real_directory(f"/{directory}"), name).strip("/")


_real_directory = functools.lru_cache(1024)(os.path.realpath)


def _check_packages(packages: list[str]) -> None:
    import fnmatch

    missing = []
    for package in packages:
        name, _, version = package.partition("=")
        command = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}\n", name]
        found = subprocess.run(command, capture_output=True, text=True).stdout if shutil.which(command[0]) else ""
        if not fnmatch.filter(found.splitlines(), f"installed {version or '*'}"):
            missing.append(package)
    if missing:
        raise ImageBuildError(
            f"apt_install cannot install packages, and {os.uname().nodename} lacks {', '.join(missing)}; run "
            f"`apt-get install {' '.join(missing)}` on the managers' machines, or leave the step out"
        )


@functools.cache
def _uv() -> str:
    with contextlib.suppress(ImportError, FileNotFoundError):
        import uv

        return uv.find_uv_bin()
    if (found := shutil.which("uv")) is None:
        raise ImageBuildError(
            f"images need uv, which {os.uname().nodename} lacks; run `pip install uv` for its manager"
        )
    return found
