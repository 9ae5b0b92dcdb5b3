"""The state that each release stored still opens, whole. Run this file to add a fixture of a new format."""

import contextlib
import datetime
import gzip
import os
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import scaler
from harness import Cluster, run_script

FIXTURES = Path(__file__).with_name("fixtures")
FOR_EVER = ("--result-retention-seconds", 10**9, "--dict-retention-seconds", 10**9)
# Functions are stored for one minor version of Python.
PYTHON = (3, 11)

MODULE = """
import os, scaler

app = scaler.App("kept")
volume = scaler.Volume.from_name("files", create_if_missing=True)
surroundings = {"secrets": [scaler.Secret.from_name("keys")], "volumes": {"/kept": volume}}

def triple(x):
    return 3 * x

@app.function(schedule=scaler.Cron("0 0 29 2 *", timezone="Asia/Tokyo"), retries=1, **surroundings)
def read():
    return os.environ["KEY"], open("/kept/a.txt").read()

@app.cls()
class Scale:
    factor: int = scaler.parameter(default=2)

    @scaler.batched(max_batch_size=2)
    def apply(self, xs):
        return [x * self.factor for x in xs]

@app.function()
@scaler.wsgi_app()
def site():
    return lambda environ, start: start("200 OK", []) and [b"hello"]
"""
PROGRAM = """
import datetime, io, os, numpy, scaler, kept

class Row:
    number = 3

client = scaler.Client()
scaler.Secret.objects.create("keys", {"KEY": "secret"})
with kept.volume.batch_upload() as upload:
    upload.put_file(io.BytesIO(b"text"), "a.txt")
kept.app.deploy()
jobs = scaler.Queue.from_name("jobs", create_if_missing=True)
jobs.put_many([1, ("a", 2.5, None), Row(), numpy.arange(10_000)], partition="p", partition_ttl=10**9)
calls = {
    "success": client.spawn(lambda: print("printed") or scaler.Client().spawn(abs, -1).get()),
    "failed": client.spawn(divmod, 1, 0),
    "canceled": client.options(capabilities={"later": -1}).spawn(int),
    "pending": client.options(capabilities={"later": -1}).spawn(lambda row: kept.triple(row.number), row=Row()),
}
calls["canceled"].cancel()
for name in ("success", "failed"):
    while calls[name].status()["state"] != name:
        pass
table = scaler.Dict.from_name("table", create_if_missing=True)
table.update({(1, "a", datetime.date(2026, 1, 1)): jobs, "function": kept.read, **calls})
"""


@pytest.fixture(params=sorted(FIXTURES.glob("state-*.db.gz")), ids=lambda path: path.name)
def stored(request, cluster, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/state.db").write_bytes(gzip.decompress(request.param.read_bytes()))
    cluster.scheduler("--state-dir", tmp_path / "state", *FOR_EVER)
    return cluster.client()


def test_data_and_results_are_whole(stored):
    table = scaler.Dict.from_name("table", client=stored)
    first, second, row, array = table[1.0, "a", datetime.date(2026, 1, 1)].hydrate(stored).get_many(9, partition="p")
    assert (first, second, row.number, array.sum()) == (1, ("a", 2.5, None), 3, 49_995_000)
    calls = {
        name: scaler.FunctionCall.from_id(table[name].object_id, stored) for name in ("success", "failed", "canceled")
    }
    assert [call.status()["state"] for call in calls.values()] == list(calls)
    assert (calls["success"].get(), calls["success"].logs(), len(calls["success"].children())) == (1, "printed\n", 1)
    with pytest.raises(ZeroDivisionError):
        calls["failed"].get()


@pytest.mark.skipif(sys.version_info[:2] != PYTHON, reason="its functions are for another version of Python")
def test_pending_calls_and_apps_run(stored, cluster, tmp_path):
    cluster.manager("-pwc", "later")
    program = """
        import urllib.request, scaler
        table, Scale = scaler.Dict.from_name("table"), scaler.Cls.from_name("kept", "Scale")
        page = urllib.request.urlopen(scaler.Function.from_name("kept", "site").get_web_url()).read()
        print(table["pending"].get(), table["function"].remote(), Scale(factor=4).apply.remote(2), page)
    """
    ended = run_script(program, tmp_path, SCALER_ADDRESS=stored.address)
    assert ended.stdout == "9 ('secret', 'text') 8 b'hello'\n", ended.stderr


def format_of(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def test_the_current_format_has_a_fixture(tmp_path):
    scaler.Client.local(1, state_dir=tmp_path).disconnect()
    assert (FIXTURES / f"state-{format_of(tmp_path / 'state.db')}.db.gz").exists()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch)) as cluster:
        cluster.scheduler("--state-dir", f"{scratch}/state")
        cluster.manager("-wmi", "workers")
        (Path(scratch) / "kept.py").write_text(MODULE)
        environment = os.environ | {"SCALER_ADDRESS": cluster.address}
        subprocess.run([sys.executable, "-c", PROGRAM], cwd=scratch, env=environment, check=True)
        with contextlib.closing(sqlite3.connect(f"{scratch}/state/state.db")) as connection:
            connection.execute("VACUUM INTO ?", [f"{scratch}/copy.db"])
        with open(FIXTURES / f"state-{format_of(f'{scratch}/copy.db')}.db.gz", "xb") as fixture:
            fixture.write(gzip.compress(Path(scratch, "copy.db").read_bytes(), mtime=0))
