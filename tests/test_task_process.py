"""A task has the program's surroundings, whatever earlier tasks did, and its client's initializer has run."""

import asyncio
import contextvars
import decimal
import functools
import logging
import os
import random
import sys
import warnings
from pathlib import Path

import pytest

import scaler
from harness import run_script

pytestmark = pytest.mark.every_python


def test_a_local_cluster_follows_the_programs_directory_arguments_and_variables(lone, tmp_path, monkeypatch):
    def look():
        return Path("data").read_text(), sys.argv, os.environ.get("BOOK")

    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "data").write_text(name)
    for name in "aba":
        monkeypatch.chdir(tmp_path / name)
        assert lone.submit(look).result() == look()
        monkeypatch.setattr(sys, "argv", ["program", name])
        assert lone.submit(look).result() == look()
        monkeypatch.setenv("BOOK", name)
        assert lone.submit(look).result() == look()
        assert lone.submit(lambda: scaler.Client().submit(look).result()).result() == look()


def test_a_local_cluster_works_in_a_directory_that_has_been_deleted(tmp_path):
    source = """
        import os, scaler
        os.mkdir("gone"); os.chdir("gone")
        early = scaler.Client.local(1)
        os.rmdir("../gone")
        early.options(crash_retries=0).submit(os._exit, 1).exception()
        print([client.submit(os.listdir).result() for client in (early, scaler.Client.local(1))])
    """
    ended = run_script(source, tmp_path)
    assert (ended.stdout, ended.stderr) == ("[[], []]\n", "")


def test_the_programs_decimal_context_travels(client):
    def third():
        return decimal.Decimal(2) / 3

    for options in ({}, {"prec": 3}, {"prec": 3, "rounding": decimal.ROUND_DOWN}, {}):
        with decimal.localcontext(**options):
            assert client.submit(third).result() == third()


def test_the_programs_traps_and_recursion_limit_travel(programs):
    programs.hold("""
        import decimal, sys
        def look(): return decimal.getcontext().traps[decimal.Inexact], sys.getrecursionlimit()
        agrees(look)
        decimal.getcontext().traps[decimal.Inexact] = True
        agrees(look)
        sys.setrecursionlimit(5000)
        agrees(look)
    """)


def test_a_nested_task_has_its_parents_variables(lone):
    def parent():
        os.environ["BOOK"] = "parent"
        return scaler.Client().submit(os.getenv, "BOOK").result()

    assert lone.submit(parent).result() == "parent"


def test_a_task_does_not_move_the_next_one(lone):
    def meddle(_):
        before = os.getcwd(), decimal.getcontext().prec
        os.chdir("/")
        decimal.getcontext().prec = 3
        return before

    assert lone.map(meddle, range(50)) == [(os.getcwd(), 28)] * 50


def test_one_clients_changes_to_the_process_do_not_reach_another(one_worker):
    def look():
        return {
            "variable": os.environ.get("BOOK"),
            "path": "/nowhere" in sys.path,
            "recursion": sys.getrecursionlimit(),
            "filter": any(action == "error" and kind is Warning for action, _, kind, *_ in warnings.filters),
            "logging": logging.root.level,
            "handlers": len(logging.getLogger("pricing.books").handlers),
            "context": [variable.name for variable in contextvars.copy_context() if variable.name == "mine"],
            "umask": os.umask(0o022),
        }

    def meddle():
        os.environ["BOOK"] = "theirs"
        sys.path.append("/nowhere")
        sys.setrecursionlimit(5000)
        warnings.simplefilter("error")
        logging.root.setLevel(logging.DEBUG)
        logging.getLogger("pricing.books").addHandler(logging.NullHandler())
        contextvars.ContextVar("mine").set(1)
        os.umask(0o077)
        random.seed(0)

    theirs, mine = one_worker.client(), one_worker.client()
    before = mine.submit(look).result()
    theirs.submit(meddle).result()
    for client in (mine, one_worker.client()):
        assert client.submit(look).result() == before
        assert client.submit(random.random).result() != random.Random(0).random()
    assert all(value != before[name] for name, value in theirs.submit(look).result().items())


def test_one_clients_writes_to_globals_and_classes_do_not_reach_another(programs):
    programs.hold("""
        seen = []
        class Book:
            count = 0
        def task():
            seen.append(1)
            Book.count += 1
            return len(seen), Book.count
        other = scaler.Client()
        assert [each.submit(task).result() for each in (client, other, client, other)] == [(1, 1)] * 2 + [(2, 2)] * 2
    """)


def test_a_task_that_closes_a_loop_or_a_stream_breaks_no_later_one(lone):
    async def nap():
        await asyncio.sleep(0)
        return print(end="", flush=True)

    def closes_a_loop():
        asyncio.set_event_loop(loop := asyncio.new_event_loop())
        loop.close()

    def gets_a_loop():
        with warnings.catch_warnings(action="ignore"):
            return sys.version_info >= (3, 14) or not asyncio.get_event_loop().is_closed()

    for culprit in (lambda: asyncio.run(nap()), closes_a_loop, lambda: sys.stdout.close()):
        assert [lone.submit(task).result() for task in (nap, culprit, nap, gets_a_loop)] == [None, None, None, True]


def test_variables_hold_for_their_tasks_alone(lone):
    read = functools.partial(os.getenv, "MODE")
    fast = lone.options(env={"MODE": "fast", "HOME": None})
    assert [view.submit(read).result() for view in (fast, lone, fast.options(env={"A": "b"}))] == ["fast", None, "fast"]
    assert fast.submit(os.getenv, "HOME").result() is None
    assert fast.submit(lambda: scaler.Client().submit(read).result()).result() == "fast"
    assert fast.spawn(read).get() == fast.submit(lambda: os.popen("printf $MODE").read()).result() == "fast"


@pytest.mark.parametrize(
    ("env", "error", "text"),
    [
        ("A=b", TypeError, "env must map"),
        ({"A": 1}, TypeError, "'A' has a int; convert it"),
        ({"A=": "b"}, ValueError, "cannot be the name"),
        ({"A": "\0"}, ValueError, "cannot hold a NUL"),
    ],
)
def test_bad_variables_are_refused(client, env, error, text):
    with pytest.raises(error, match=text):
        client.options(env=env)


def test_an_initializer_sets_each_worker_up_once_for_its_client(programs):
    source = """
        import decimal, os, threading, state
        lock, RUNS, SCALE = None, [], 1
        class Model:
            weights = None
            def ready(self): return lock is not None and self.weights
        def start():
            global lock
            lock, Model.weights, state.name = threading.Lock(), "loaded", "set"
            RUNS.append(SCALE)
            decimal.getcontext().prec = 4
        def look():
            return Model().ready(), state.name, RUNS, decimal.getcontext().prec, SCALE

        own = scaler.Client(initializer=start)
        for SCALE in range(12):
            assert own.submit(look).result() == ("loaded", "set", [1], 4, SCALE)
            assert call(look) == (False, None, [], 28, SCALE)
        expected = own.submit(look).result()
        assert own.submit(lambda: scaler.Client().submit(look).result()).result() == expected
        assert own.spawn(look).get() == expected
        assert own.submit(lambda: Model()).result().ready() is False

        own.options(crash_retries=0).submit(os._exit, 1).exception()
        assert own.submit(look).result() == expected
    """
    programs.hold(source, {"state.py": "name = None"})


def test_what_an_initializer_leaves_alone_still_follows_the_program(programs):
    programs.hold("""
        import threading
        count, STATE = 0, {"a": 0, "b": 0}
        class Store:
            lock = None
        def start():
            global count
            count, STATE["a"], Store.lock = 0, 1, threading.Lock()
        def look(): return count, STATE, Store.lock.locked()

        own = scaler.Client(initializer=start)
        STATE["b"] = 2
        for task in (look, lambda: scaler.Client().submit(look).result()):
            assert own.submit(task).result() == (0, {"a": 1, "b": 2}, False)
    """)


def test_a_failing_initializer_fails_the_task_and_is_tried_again(one_worker, tmp_path):
    client = one_worker.client(initializer=(tmp_path / "model").read_text)
    error = client.submit(int).exception()
    assert isinstance(error, FileNotFoundError)
    assert "It was raised by the client's initializer." in error.__notes__

    (tmp_path / "model").touch()
    assert client.submit(int).result() == 0


@pytest.mark.parametrize(("initializer", "text"), [("ready", "without calling it"), (lambda x: x, "partial")])
def test_a_bad_initializer_is_refused(one_worker, initializer, text):
    with pytest.raises(TypeError, match=text):
        one_worker.client(initializer=initializer)
