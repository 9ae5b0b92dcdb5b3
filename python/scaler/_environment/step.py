"""The process that runs one step of a build, in the image's interpreter and among its files."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import types
from typing import Any

from scaler import _connection
from scaler._environment import cache, locale_text, mounts, recipe
from scaler._environment.errors import IsolationError
from scaler._environment.payload import Payload
from scaler._environment.setting import Setting
from scaler._worker.loading import load_for_good


def main() -> None:
    job = pickle.load(sys.stdin.buffer)
    layer, protects = job["layer"], job["protects"]
    root = f"{layer}/root"
    cache.chosen_home = job["cache"]
    locale_text.export(job["variables"])
    setting = Setting(Payload.decode(job["needs"]["environment"]))
    if (route := job["route"]) is not None:
        from scaler._client import Client

        _connection.worker_address = route[0]
        _connection.known_clusters[route[0]] = _connection.Access(*route[1])
        with Client() as client:
            setting.fetch_volumes(client)
    try:
        binds = setting.isolate()
    except IsolationError as error:
        sys.exit(str(error))
    if protects:
        binds += [mounts.Bind(path, path) for path in (f"{layer}/venv", f"{layer}/sources", f"{layer}/work")]
    workdir = os.path.realpath(job["workdir"] or (recipe.HOME if protects else "/"))
    mounts.make_directory(root, workdir)
    grafted = mounts.graft(root, binds)
    with open(f"{layer}/work/grafted", "wb") as file:
        pickle.dump(grafted, file)
    mounts.enter(root, grafted, binds, protects)
    os.makedirs(workdir, exist_ok=True)
    os.chdir(workdir)
    with setting.committing():
        if "function" in job["needs"]:
            _call(job["needs"])
        for command in job["commands"]:
            if status := subprocess.call([*map(locale_text.to_system, command)], stdin=subprocess.DEVNULL):
                sys.exit(status if status > 0 else 128 - status)


def _call(needs: dict[str, Any]) -> None:
    function = load_for_good(needs["function"], needs["modules"])
    if isinstance(result := function(), types.CoroutineType):
        import asyncio

        asyncio.run(result)
