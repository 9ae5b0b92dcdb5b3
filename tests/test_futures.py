"""Futures: waiting, callbacks, cancelling, and what they tell."""

import asyncio
import concurrent.futures as standard
import ctypes
import os
import queue
import subprocess
import threading
import time

import pytest

import scaler
from harness import PATIENCE_SECONDS, eventually, is_gone
from jobs import echo, fail, note

pytestmark = pytest.mark.every_python


def test_a_future_is_a_standard_one(client, gate):
    future = client.submit(gate)
    assert isinstance(future, standard.Future)
    assert (future.running(), future.done(), future.cancelled()) == (True, False, False)
    with pytest.raises(TimeoutError):
        future.result(timeout=0.01)
    with pytest.raises(ValueError, match="not ended"):
        future.profiling_info()
    gate.open()
    assert future.exception() is None
    assert (future.running(), future.done(), future.cancel()) == (False, True, False)
    assert future.task_id != client.submit(echo, 1).task_id


def test_wait_and_as_completed_see_each_future_once(client):
    for _ in range(20):
        futures = [client.submit(echo, number) for number in range(300)]
        assert sorted(future.result() for future in standard.as_completed(futures)) == list(range(300))
        futures = [client.submit(echo, number) for number in range(300)]
        assert standard.wait(futures) == (set(futures), set())


def test_wait_stops_at_the_first_exception_and_mixes_with_other_futures(client, gate):
    slow, failing, other = client.submit(gate), client.submit(fail), standard.Future()
    assert standard.wait([slow, failing, other], return_when=standard.FIRST_EXCEPTION).done == {failing}
    slow.cancel()
    assert standard.wait([slow], timeout=0).done == {slow}


def test_callbacks_run_once_and_may_use_the_client(client, gate):
    calls = queue.SimpleQueue()
    future = client.submit(gate)
    future.add_done_callback(lambda _: 1 / 0)
    future.add_done_callback(lambda _: calls.put(client.submit(echo, "early").result()))
    gate.open()
    assert calls.get() == "early"
    future.add_done_callback(lambda _: calls.put("late"))
    assert (calls.get_nowait(), calls.empty()) == ("late", True)


def test_futures_can_be_awaited(client, gate):
    async def main():
        assert await asyncio.gather(*(client.submit(echo, n) for n in range(50))) == list(range(50))
        assert await asyncio.wrap_future(client.submit(echo, 1)) == 1
        with pytest.raises(ValueError, match="boom"):
            await client.submit(fail)
        stuck = client.submit(gate)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(stuck, 0.01)
        return stuck

    assert asyncio.run(main()).cancelled()


def test_a_future_that_asyncio_wraps_ends_as_its_task_does(client, gate):
    def wrapped(future):
        return asyncio.wait_for(asyncio.wrap_future(future), PATIENCE_SECONDS)

    async def main():
        assert await wrapped(client.submit(echo, 1)) == 1
        with pytest.raises(ValueError, match="boom"):
            await wrapped(client.submit(fail))

        stuck = client.submit(gate)
        asyncio.get_running_loop().call_soon(stuck.cancel)
        with pytest.raises(asyncio.CancelledError):
            await wrapped(stuck)

    asyncio.run(main())


def test_a_queued_task_that_is_cancelled_never_runs(lone, gate, tmp_path):
    running, queued = lone.submit(gate), lone.submit(note, tmp_path / "ran", "x")
    # One that is cancelled before it leaves the client is never counted.
    eventually(lambda: lone.status()["tasks"]["queued"] + lone.status()["tasks"]["running"] >= 2)
    assert queued.cancel()
    assert queued.cancel()
    eventually(lambda: lone.status()["tasks"]["canceled"] == 1)
    gate.open()
    assert running.result()
    assert lone.submit(echo, 1).result() == 1
    with pytest.raises(standard.CancelledError):
        queued.result()
    assert not (tmp_path / "ran").exists()


def stuck_in_native_code(path):
    children = [subprocess.Popen(["sleep", "600"], start_new_session=leaves) for leaves in (False, True)]
    note(path, " ".join(str(pid) for pid in (os.getpid(), *(child.pid for child in children))))
    ctypes.PyDLL(None).sleep(600)


@pytest.mark.parametrize("ending", ["cancel", "timeout"])
def test_native_code_is_stopped_with_its_children_and_the_next_task_is_unharmed(lone, tmp_path, ending):
    path = tmp_path / "pids"
    lone.submit(note, tmp_path / "warm", stuck_in_native_code).result()
    future = lone.options(timeout=3 if ending == "timeout" else None).submit(stuck_in_native_code, path)
    following = lone.submit(echo, "next")
    pids = eventually(lambda: path.exists() and path.read_text().split())
    if ending == "cancel":
        assert future.cancel()
    else:
        with pytest.raises(TimeoutError, match="timeout of 3 s") as caught:
            future.result()
        assert isinstance(caught.value, scaler.ScalerError)

    eventually(lambda: all(is_gone(int(pid)) for pid in pids))
    assert following.result() == "next"


def test_a_cancel_that_races_the_result_has_one_outcome(client):
    for number in range(1000):
        future = client.submit(echo, number)
        time.sleep(number % 5 * 1e-4)
        if future.cancel():
            assert future.cancelled()
        else:
            assert future.result() == number
    eventually(lambda: not any(client.status()["tasks"][state] for state in ("running", "queued")))


def test_retries_count_exceptions(client, tmp_path):
    def third_time(path):
        if note(path, "try") < 3:
            fail()
        return "lucky"

    future = client.options(retries=2).submit(third_time, tmp_path / "a")
    assert (future.result(), future.status()["attempts"]) == ("lucky", 3)
    future = client.options(retries=1).submit(third_time, tmp_path / "b")
    assert (type(future.exception()), future.status()["attempts"]) == (ValueError, 2)


def test_status_follows_a_task_through_its_life(lone, gate):
    running = lone.submit(gate)
    eventually(lambda: running.status()["worker"] == "combo/1")
    queued, waiting = lone.submit(echo, 1), lone.submit(echo, running)

    assert running.status() == {"state": "running", "worker": "combo/1", "attempts": 1}
    assert queued.status() == {"state": "queued", "worker": None, "attempts": 0, "reason": "all workers are busy"}
    assert (waiting.status()["state"], "1 other" in waiting.status()["reason"]) == ("waiting", True)
    gate.open()
    standard.wait([queued, waiting])
    assert running.status() == {"state": "success", "worker": "combo/1", "attempts": 1}
    assert (lone.status()["tasks"]["success"], len(lone.status()["workers"])) == (3, 1)


def test_profiling_tells_time_and_memory(shared_cluster):
    def hungry():
        end = time.process_time() + 0.05
        while time.process_time() < end:
            pass
        return len(b"x" * (64 << 20))

    with scaler.Client(shared_cluster.get_address(), profiling=True) as client:
        profiles = queue.SimpleQueue()
        client.submit(hungry).add_done_callback(lambda future: profiles.put(future.profiling_info()))
        profile = profiles.get()
    assert min(profile.duration_s, profile.cpu_time_s) >= 0.05
    assert profile.memory_peak > 60 << 20


def test_output_goes_to_its_own_client_before_the_result(shared_cluster, client, capsys):
    def speak(text):
        import sys

        print(text)
        print("no newline", end="", file=sys.stderr)

    with scaler.Client(shared_cluster.get_address(), stream_output=True) as listening:
        for _ in range(30):
            client.submit(speak, "unheard").result()
            listening.submit(speak, "heard").result()
            assert capsys.readouterr() == ("heard\n", "no newline")
        listening.map(speak, ["x" * 5_000_000])
        flood = capsys.readouterr().out
    assert flood.count("x") == 1 << 20
    assert "cut" in flood


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"retrys": 1}, TypeError, "'retrys'; did you mean 'retries'"),
        ({"timeout": -1}, ValueError, "timeout must be more than 0"),
        ({"timeout": float("nan")}, ValueError, "timeout must be more than 0"),
        ({"timeout": "5"}, TypeError, "timeout must be a number"),
        ({"retries": -1}, ValueError, "retries must be from 0"),
        ({"priority": 1.5}, TypeError, "priority must be a whole number"),
        ({"capabilities": ["gpu"]}, TypeError, "capabilities must map"),
        ({"capabilities": {"gpu": -2}}, ValueError, "'gpu'"),
    ],
)
def test_a_bad_option_is_named_at_the_call(client, options, error, message):
    with pytest.raises(error, match=message):
        client.options(**options)


def test_an_executor_keeps_the_standard_contract(lone, gate):
    with lone.executor() as executor:
        assert list(executor.map(pow, [2, 3], [2, 2])) == [4, 9]
        assert asyncio.run(_in_executor(executor)) == 8
        running, queued = executor.submit(gate), executor.submit(echo, 1)
        eventually(lambda: gate.starts and running.status()["state"] == "running")
        executor.shutdown(wait=False, cancel_futures=True)
        with pytest.raises(RuntimeError, match="shutdown"):
            executor.submit(echo, 1)
        gate.open()
    assert (running.done(), running.cancelled(), queued.cancelled()) == (True, False, True)
    assert lone.submit(echo, 1).result() == 1


async def _in_executor(executor):
    return await asyncio.get_running_loop().run_in_executor(executor, pow, 2, 3)


def test_after_a_run_of_lone_tasks_a_future_still_ends_however_it_is_awaited(client, new_gate):
    """Such a run has the caller's own thread do the client's I/O."""

    def by_callback(future):
        ended = threading.Event()
        future.add_done_callback(lambda _: ended.set())
        return ended.wait(PATIENCE_SECONDS)

    def by_polling(future):
        return eventually(future.done)

    def on_another_thread(future):
        with standard.ThreadPoolExecutor(1) as pool:
            return pool.submit(future.result).result(PATIENCE_SECONDS)

    def after_run(function, *args):
        assert [client.submit(echo, n).result() for n in range(50)] == list(range(50))
        return client.submit(function, *args)

    for wait in (by_callback, by_polling, on_another_thread):
        assert wait(after_run(echo, True))
    with pytest.raises(TimeoutError):
        (stuck := after_run(new_gate())).result(0.01)
    stuck.cancel()
    stuck = after_run(new_gate())
    threading.Timer(0.001, client.disconnect).start()
    with pytest.raises(standard.CancelledError):
        stuck.result()
