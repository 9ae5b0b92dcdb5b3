"""Two managers with caches of their own, and wheels to install on them."""

import contextlib
import os
import subprocess
import zipfile

import pytest

import scaler
from harness import COMMANDS, Cluster, eventually

NO_INDEX = {"UV_OFFLINE": "1", "UV_NO_CONFIG": "1"}


class Machines:
    """The managers `a` and `b`, and a scheduler with a state directory."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.state = cluster.directory / "state"
        self.scheduler = cluster.scheduler("--state-dir", self.state)
        self.managers = {name: self.add(name) for name in "ab"}
        self.client = cluster.client(workers=8)

    def add(self, name, **variables):
        """The variables may have a `prefix` for the command among them."""
        variables = {**NO_INDEX, "XDG_CACHE_HOME": str(self.cluster.directory / name), "MACHINE": name, **variables}
        return self.cluster.manager("-pwc", name.upper(), "--resources", "gpu=100", workers=4, **variables)

    def cached(self, machine, kind):
        return set((self.cluster.directory / machine / "scaler/environments").glob(f"{kind}-*[0-9]"))

    @contextlib.contextmanager
    def running(self, function, on="a", **options):
        """The function, in an app of its own. A decorator chooses a machine only by the name of its GPU."""
        app = scaler.App()
        remote = app.function(name="work", gpu=on, **options)(function)
        with app.run(client=self.client):
            yield remote.remote

    def call(self, function, *arguments, **options):
        with self.running(function, **options) as remote:
            return remote(*arguments)

    def command(self, *arguments, **options):
        variables = os.environ | NO_INDEX | {"SCALER_ADDRESS": self.cluster.address} | options.pop("env", {})
        variables["XDG_CACHE_HOME"] = str(self.cluster.directory / "client")
        command = [COMMANDS / "scaler", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, env=variables, timeout=60, **options)


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("machines")) as cluster:
        yield Machines(cluster)


@pytest.fixture
def add_machine(machines):
    """For one test alone, lest it take the containers of another."""
    added = {}
    yield lambda name, **variables: added.setdefault(name, machines.add(name, **variables))
    for manager in added.values():
        manager.kill()
    eventually(lambda: sum("gpu" in manager["capabilities"] for manager in machines.client.status()["managers"]) == 2)


def make_wheel(directory, name, version, needs=()):
    """A package with its `VERSION`, and a command of its name that prints that and its own prefix."""
    information = f"{name}-{version}.dist-info"
    files = {
        f"{name}.py": f"import sys\nVERSION = {version!r}\ndef main(): print(VERSION, sys.prefix)\n",
        f"{information}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        + "".join(f"Requires-Dist: {need}\n" for need in needs),
        f"{information}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{information}/entry_points.txt": f"[console_scripts]\n{name} = {name}:main\n",
    }
    with zipfile.ZipFile(path := directory / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for member, text in files.items():
            wheel.writestr(member, text)
        wheel.writestr(
            f"{information}/RECORD", "".join(f"{member},,\n" for member in (*files, f"{information}/RECORD"))
        )
    return path


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """The options that install from there, and from no index."""
    directory = tmp_path_factory.mktemp("wheels")
    for name, version, *needs in (("shape", "1.0"), ("shape", "2.0"), ("solid", "1.0", "shape"), ("numpy", "0.1")):
        make_wheel(directory, name, version, needs)
    return {"find_links": str(directory), "extra_options": "--no-index"}
