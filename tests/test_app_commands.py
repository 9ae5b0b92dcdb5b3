"""The commands, as a user types them: with no SCALER_ADDRESS, and so on the local cluster."""

import fcntl
import json
import os
import signal
import subprocess
import textwrap
from pathlib import Path

import psutil
import pytest

import scaler
from harness import COMMANDS, PATIENCE_SECONDS, Daemon, eventually, free_port, run_script

pytestmark = pytest.mark.every_python

SHOP = """
    import datetime, os, pathlib, time
    from typing import Literal
    import scaler as modal
    import prices

    app = modal.App("shop")

    @app.function()
    def price(item: str, count: int = 1):
        print("pricing", item)
        return prices.UNIT * count

    @app.function()
    def slow(path: str):
        while not os.path.exists(path):
            time.sleep(0.01)
        print("finished")

    @app.cls()
    class Till:
        tax: int = modal.parameter(default=0)

        @modal.enter()
        def open(self):
            self.unit = prices.UNIT + prices.check()

        @modal.method()
        def total(self, count: int):
            return price.remote("x", count) + self.unit + self.tax

    @app.local_entrypoint()
    async def main(item_name: str, day: "datetime.date | None" = None, loud=False, kind: Literal["a", "b"] = "a"):
        print(await price.remote.aio(item_name), day, loud, kind)
"""
TICKER = "import scaler, prices\napp = scaler.App()\n@app.daemon()\ndef tick(): print('unit', prices.UNIT)"
PRICES = "UNIT = {}\ndef check(): return {}"


class User:
    def __init__(self, directory):
        self.directory, self.data = directory, directory / "data"
        (self.data / "scaler").mkdir(parents=True)
        (self.data / "scaler/cluster.json").write_text(json.dumps({"port": free_port(), "python": ""}))
        self.environment = {"XDG_DATA_HOME": str(self.data), "PYTHONDONTWRITEBYTECODE": "1"}
        self.write("my-shop.py", SHOP)
        self.write("prices.py", PRICES.format(3, 0))

    def write(self, name, text, encoding="utf-8"):
        (self.directory / name).write_text(textwrap.dedent(text), encoding)

    def attempt(self, *arguments):
        command, environment = [COMMANDS / "scaler", *map(str, arguments)], os.environ | self.environment
        return subprocess.run(
            command, capture_output=True, text=True, cwd=self.directory, env=environment, timeout=PATIENCE_SECONDS
        )

    def __call__(self, *arguments):
        ended = self.attempt(*arguments)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    def python(self, source):
        ended = run_script(f"import scaler as modal\n{textwrap.dedent(source)}", self.directory, **self.environment)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    def start(self, *arguments):
        return Daemon(("scaler", *arguments), self.directory / "command.log", **self.environment)

    def has_cluster(self):
        directory = str(self.data / "scaler-work")
        return any(process.info["cwd"] == directory for process in psutil.process_iter(["cwd"]))


@pytest.fixture
def user(tmp_path):
    yield (user := User(tmp_path))
    user("down")


def test_run_makes_flags_and_its_cluster_ends_by_itself(user):
    assert user("run", "my-shop.py", "--item-name", "tea") == "pricing tea\n3 None False a\n"
    flags = "--item-name=tea", "--day", "2026-01-31", "--loud", "--kind", "b"
    assert user("run", "my-shop.py::main", *flags).endswith("3 2026-01-31 True b\n")
    assert user("run", "my-shop.py::price", "--item", "x", "--count", 2).endswith("6\n")
    assert user("run", "my-shop.py::app.Till.total", "--count", 2, "--tax", 100).endswith("109\n")
    assert "--day DATE" in user("run", "my-shop.py", "--help")
    eventually(lambda: not user.has_cluster())


def test_a_script_needs_no_guard_and_keeps_its_queue_for_the_next(user):
    script = """
        app = modal.App()
        jobs = modal.Queue.from_name("jobs", create_if_missing=True)

        @app.function()
        def produce(n):
            jobs.put(n) if n else produce.remote(7)
            return modal.is_local()

        with modal.enable_output(), app.run():
            print(produce.remote(0), modal.is_local())
    """
    assert user.python(script) == "False True\n"
    assert user("down") == "The local cluster has stopped.\n"
    assert user("queue", "peek", "jobs") == "7\n"


def test_containers_and_tasks_work_apart_from_the_clusters_own_files(user):
    script = """
        import os
        app = modal.App()

        @app.function()
        def look():
            return os.getcwd(), os.listdir()

        with app.run():
            print(*look.remote())
            from scaler._state import local_cluster
            print(*local_cluster.connect().submit(lambda: (os.getcwd(), os.listdir())).result())
    """
    assert user.python(script) == f"{user.data}/scaler-work []\n" * 2


@pytest.mark.parametrize("lock_is_shared", [True, False])
def test_a_local_cluster_on_another_machine_with_the_same_home_is_left_alone(user, lock_is_shared):
    home = user.data / "scaler"
    (home / "state").mkdir()
    (home / "state/state.owner").write_text(json.dumps({"host": "login2", "lock_is_shared": lock_is_shared}))
    record = (home / "cluster.json").read_text()

    with (home / "state/state.lock").open("w") as lock:
        if lock_is_shared:
            fcntl.flock(lock, fcntl.LOCK_EX)
        for command in (["queue", "list"], ["down"]):
            ended = user.attempt(*command)
            assert ended.returncode == 1 and "running on login2" in ended.stderr, ended.stderr
    assert (home / "cluster.json").read_text() == record

    if not lock_is_shared:
        (home / "state/state.owner").unlink()
    user("queue", "list")


def test_a_deployment_outlives_its_source_and_the_cluster_and_a_failed_one_changes_nothing(user):
    ask = (
        "price, Till = modal.Function.from_name('shop', 'price'), modal.Cls.from_name('shop', 'Till')\n"
        "print(price.remote('x'), Till(tax=10).total.remote(1))"
    )
    assert user("deploy", "my-shop.py") == "Deployed shop: price, slow, Till\n"
    assert user.python(ask) == "3 16\n"
    for broken, complaint in (("UNIT = (", "SyntaxError"), (PRICES.format(4, "1 / 0"), "ZeroDivisionError")):
        user.write("prices.py", broken)
        ended = user.attempt("deploy", "my-shop.py")
        assert ended.returncode == 1 and complaint in ended.stderr, ended.stderr
    assert user.python(ask) == "3 16\n"
    user.write("prices.py", PRICES.format(5, 0), "utf-8-sig")
    user("deploy", "my-shop.py")
    for name in ("my-shop.py", "prices.py"):
        (user.directory / name).unlink()
    assert user.python(ask) == "5 20\n"
    user("down")
    assert user.python(ask) == "5 20\n"
    ((name, state, version),) = [list(row.values())[:3] for row in json.loads(user("app", "list", "--json"))]
    assert (name, state, version) == ("shop", "deployed", 2)
    assert " price: pricing x\n" in user("app", "logs", "shop")
    user("app", "stop", "shop")
    ended = run_script(f"import scaler as modal\n{ask}", user.directory, **user.environment)
    assert "has stopped; deploy it again" in ended.stderr


def test_a_detached_run_goes_on_after_its_command_is_killed_and_then_stops(user):
    command = user.start("run", "--detach", "my-shop.py::slow", "--path", user.directory / "go").expect("goes on")
    eventually(lambda: "pending" in user("call", "list"))
    command.kill()
    (app,) = json.loads(user("app", "list", "--json"))
    assert app["state"] == "detached"
    (user.directory / "go").touch()
    (call,) = json.loads(user("call", "list", "--json"))
    assert (user("call", "get", call["id"]), user("call", "logs", call["id"])) == ("None\n", "finished\n")
    eventually(lambda: "No app" in user("app", "list"))
    assert user("app", "logs", "shop").endswith(" slow: finished\n")


def test_serve_loads_each_edit_and_survives_a_bad_one(user):
    user.write("ticker.py", TICKER)
    serve = user.start("serve", "ticker.py")
    try:
        serve.expect("unit 3")
        user.write("prices.py", "UNIT = (")
        serve.expect("The last version goes on serving")
        user.write("prices.py", PRICES.format(4, 0))
        serve.expect("unit 4").signal(signal.SIGINT)
        assert serve.exit_status() == 0
    finally:
        serve.kill()
    assert "No app" in user("app", "list")


def test_queues_dicts_and_calls_can_be_inspected(user, lone):
    user.environment["SCALER_ADDRESS"] = lone.address
    user("queue", "create", "jobs")
    scaler.Queue.from_name("jobs", client=lone).put_many(["\x1b[2J", 2])
    scaler.Dict.from_name("seen", create_if_missing=True, client=lone).update({42: "answer", "a": [1]})
    failed = lone.options(name="bad\x1b[2J").spawn(divmod, 1, 0)
    assert user("queue", "list").splitlines()[1].split()[:3] == ["jobs", "2", "1"]
    assert user("queue", "peek", "jobs") == "'\\x1b[2J'\n2\n"
    assert (user("dict", "get", "seen", "42"), user("dict", "get", "seen", "a")) == ("'answer'\n", "[1]\n")
    assert user("dict", "items", "seen").split() == ["KEY", "VALUE", "42", "'answer'", "'a'", "[1]"]
    assert "ZeroDivisionError" in user.attempt("call", "get", failed.object_id).stderr
    assert "state        failed" in user("call", "status", failed.object_id)
    assert "bad\\x1b[2J" in user("call", "list", "--state", "FAILED")
    user("queue", "clear", "jobs", "--all")
    assert user("queue", "len", "jobs") == "0\n"
    user("dict", "delete", "seen")
    assert not user.has_cluster()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["run", "absent.py"], "there is no file 'absent.py'"),
        (["run", "prices.py"], "has no app"),
        (["run", "my-shop.py::prize"], "it has main, price, slow, Till.total"),
        (["run", "my-shop.py"], "required: --item-name"),
        (["run", "my-shop.py::price", "--item", "x", "--count", "two"], "invalid int value"),
        (["queue", "len", "absent"], "there is no queue named 'absent'"),
        (["app", "list", "--address", "localhost"], "is not an address"),
    ],
)
def test_a_mistake_gets_a_short_error(user, arguments, complaint):
    ended = user.attempt(*arguments)
    assert ended.returncode != 0 and complaint in ended.stderr and "Traceback" not in ended.stderr, ended.stderr


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("model_server", "{'english': 30, 'french': 30, 'german': 30}\n"),
        ("crawler", "crawled 50 pages\n"),
        ("report", "{'tea': 5, 'jam': 1}\n"),
    ],
)
def test_an_example_runs_and_deploys(user, example, expected):
    path = Path(__file__).parent.parent / f"examples/apps/{example}.py"
    assert user("run", path) == expected
    assert user("deploy", path).startswith("Deployed")
