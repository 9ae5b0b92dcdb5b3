"""Tasks that crash, hog or misbehave."""

import ctypes
import functools
import multiprocessing
import os
import signal

import pytest

import scaler
from harness import eventually, is_gone
from jobs import echo, note


@pytest.mark.parametrize(
    ("crash", "message"),
    [(lambda: os.kill(os.getpid(), signal.SIGSEGV), r"signal 11 \(SIGSEGV\)"), (lambda: os._exit(3), "code 3")],
)
def test_a_task_that_always_crashes_fails_and_those_behind_it_are_not_charged(lone, tmp_path, crash, message):
    lone.map(echo, range(5000))
    doomed = lone.submit(lambda: note(tmp_path / "tries", "x") and crash())
    behind = [lone.options(crash_retries=0).submit(echo, number) for number in range(500)]

    with pytest.raises(scaler.ProcessorDiedError, match=f"{message}, on the last of 3 attempts"):
        doomed.result()
    assert (tmp_path / "tries").read_text() == "x\n" * 3
    assert [future.result() for future in behind] == list(range(500))


def test_a_task_whose_worker_is_killed_once_runs_again(lone, gate):
    future = lone.submit(gate)
    os.kill(eventually(lambda: gate.starts)[0], signal.SIGKILL)
    eventually(lambda: len(gate.starts) == 2)
    gate.open()
    assert (future.result(), future.status()["attempts"]) == (gate.starts[1], 2)


def test_workers_return_after_their_template_is_killed(lone):
    os.kill(lone.submit(os.getppid).result(), signal.SIGKILL)
    assert lone.map(echo, range(1000)) == list(range(1000))


def test_a_task_past_the_memory_limit_is_killed_with_usage_and_limit(cluster, gate):
    cluster.scheduler()
    cluster.manager("--memory-limit", "150MiB")
    client = cluster.client()
    with pytest.raises(scaler.OutOfMemoryError, match=r"used \d+\.\d MiB .* 150\.0 MiB"):
        client.submit(lambda: gate(b"x" * int("300000000"))).result()
    assert client.submit(echo, 1).result() == 1


def test_a_task_that_holds_the_gil_past_every_timeout_runs_once(cluster, tmp_path):
    scheduler = cluster.scheduler("-wt", "2", "-ct", "2")
    cluster.manager("-his", "0.2")

    def hog():
        scaler.Client().submit(int).result()
        ctypes.PyDLL(None).sleep(5)
        return note(tmp_path / "runs", "x")

    future = cluster.client().submit(hog)
    ctypes.PyDLL(None).sleep(3)
    assert future.result() == 1
    assert "lost" not in scheduler.output


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_task_may_use_multiprocessing(client, method):
    def parallel():
        with multiprocessing.get_context(method).Pool(2) as pool:
            return pool.map(abs, [-1, -2])

    assert client.submit(parallel).result() == [1, 2]


def test_a_child_that_returns_from_its_task_reports_nothing(lone):
    def fork():
        child = os.fork()
        return os.waitpid(child, 0)[1] if child else "the child"

    assert lone.map(lambda _: fork(), range(5)) == [0] * 5


def test_workers_are_recycled(cluster):
    cluster.scheduler()
    manager = cluster.manager("--max-tasks-per-worker", "10")
    pids = cluster.client().map(lambda _: os.getpid(), range(200))
    assert [pids.count(pid) for pid in set(pids)] == [10] * 20
    eventually(lambda: len(manager.descendants()) == 2)


def test_a_managers_own_timeout_applies():
    with scaler.SchedulerClusterCombo(1, task_timeout_seconds=0.1, logging_level="ERROR") as cluster:
        error = scaler.Client(cluster.get_address()).submit(signal.pause).exception()
    assert isinstance(error, scaler.TaskTimeoutError)


def test_another_python_version_is_refused_before_unpickling(cluster, monkeypatch):
    cluster.scheduler()
    cluster.manager()
    own = scaler._client.RUNTIME
    monkeypatch.setattr(scaler._client, "RUNTIME", "python3.99")
    with pytest.raises(scaler.SchedulerError, match=f"made by python3.99, but .* runs {own}"):
        cluster.client().submit(echo, 1).result()


def test_a_new_worker_is_in_the_status_by_the_time_of_its_first_result(lone):
    for _ in range(20):
        pid = lone.submit(os.getpid).result()
        assert pid in [worker["pid"] for worker in lone.status()["workers"]]
        os.kill(pid, signal.SIGKILL)
        eventually(functools.partial(is_gone, pid))
