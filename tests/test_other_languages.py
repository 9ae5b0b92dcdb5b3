"""The programs that docs/protocol.md and docs/rust.md lead to work with real daemons."""

import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

import pytest

from harness import PATIENCE_SECONDS, run_script
from scaler import SchedulerError

ROOT = Path(__file__).parent.parent
PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
# Importing scaler in it is an error.
WITHOUT_SCALER = """
import runpy, sys
sys.modules["scaler"] = None
sys.path.insert(0, sys.argv.pop(1))
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""
# More frames than a link has credit for.
COUNT = 2000


@pytest.fixture
def scheduler(cluster, monkeypatch):
    monkeypatch.setenv("SCALER_TOKEN", secrets.token_hex())
    return cluster.scheduler().expect("listening on")


def example(*arguments):
    return [sys.executable, "-c", WITHOUT_SCALER, str(ROOT / "examples/protocol"), *map(str, arguments)]


def run(command, **environment):
    env = os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, env=env)


def test_a_foreign_client_runs_tasks_on_our_workers(cluster, scheduler):
    cluster.manager()
    ended = run(example("client", cluster.address, PYTHON, COUNT))
    assert ended.stdout == f"{sum(range(COUNT + 1))}\n", ended.stderr


def test_a_foreign_worker_runs_its_own_runtime_and_refuses_another(cluster, scheduler):
    worker = cluster.run("python", *example("worker", cluster.address)[1:])

    ended = run(example("client", cluster.address, "json", COUNT))
    assert ended.stdout == f"{sum(range(COUNT + 1))}\n", ended.stderr + worker.output

    client = cluster.client(workers=1)
    with pytest.raises(SchedulerError, match=f"runs json, not {PYTHON}"):
        client.submit(abs, -1).result()
    client.shutdown()
    assert worker.exit_status() == 0


def test_a_foreign_worker_joins_the_fragments_of_a_long_task(cluster, scheduler, tmp_path):
    cluster.run("python", *example("worker", cluster.address)[1:])
    program = f"""
        import os
        from link import Link

        link = Link({cluster.address!r}, "client", os.environ["SCALER_TOKEN"])
        link.send(open=dict(client=7))
        spec = dict(client=7, tenant=7, runtime="json", function=b"multiply")
        text = dict(id=1, silent=True, spec=spec, inputs=[dict(value=b'"a"'), dict(value=b"60000")])
        link.send(tasks=dict(tasks=[text, dict(id=2, inputs=[dict(task=1)] * 50)]))
        print(next(body for name, body in link.receive() if name == "results")["outcomes"][0]["detail"]["text"])
    """
    ended = run_script(program, tmp_path, PYTHONPATH=str(ROOT / "examples/protocol"))
    assert "2 arguments, got 50" in ended.stdout, ended.stdout + ended.stderr


def test_a_foreign_client_with_the_wrong_token_is_told_so(cluster, scheduler):
    ended = run(example("client", cluster.address, "json", 1), SCALER_TOKEN="wrong")
    assert "(unauthorized): the token is wrong" in ended.stderr


@pytest.mark.timeout(900)
def test_the_rust_example_prints_its_answer(cluster, scheduler):
    # These are the packages of `make test`, so that nothing is built again.
    build = ["cargo", "build", "--workspace", "--exclude", "scaler-python", "--locked", "--example", "hypotenuse"]
    built = subprocess.run([*build, "--message-format", "json"], cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    (program,) = filter(None, (json.loads(line).get("executable") for line in built.stdout.splitlines()))
    cluster.manager()
    ended = run([program, cluster.address, PYTHON])
    assert ended.stdout == "13\n", ended.stderr
