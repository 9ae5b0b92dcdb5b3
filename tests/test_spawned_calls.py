import asyncio
import concurrent.futures
import os
import pickle
import sys
import time
import warnings

import numpy as np
import pytest

import scaler
from harness import eventually, is_gone, run_script
from scaler import Client, FunctionCall, Queue

pytestmark = pytest.mark.every_python


def test_another_process_collects_the_result_after_the_client_has_gone(shared_cluster, gate, tmp_path):
    with Client(shared_cluster.get_address()) as client:
        call = client.spawn(lambda word, times: gate() and word * times, "ab", times=2)
    gate.open()
    program = f"import scaler; print(scaler.FunctionCall.from_id({call.object_id!r}).get())"
    assert run_script(program, tmp_path, SCALER_ADDRESS=shared_cluster.get_address()).stdout == "abab\n"
    assert call.get() == call.get() == "abab"


def test_each_state_is_told_apart(client, gate):
    running, failing = client.spawn(gate), client.spawn(divmod, 1, 0)
    unplaceable = client.options(capabilities={"tpu": -1}).spawn(int)
    with pytest.raises(ZeroDivisionError) as raised:
        failing.get()
    assert "ZeroDivisionError" in str(raised.value.__cause__)
    eventually(lambda: running.status()["state"] == "running")
    for timeout in (0, 0.01):
        with pytest.raises(TimeoutError, match="not ended"):
            running.get(timeout)
    assert "tpu" in eventually(lambda: unplaceable.status().get("reason"))
    assert unplaceable.cancel()
    gate.open()
    running.get()
    unknown = FunctionCall.from_id("fc-0-1\x1b", client)
    states = [call.status()["state"] for call in (running, failing, unplaceable, unknown)]
    assert states == ["success", "failed", "canceled", "unknown"]
    assert not running.cancel()
    with pytest.raises(scaler.NotFoundError, match=r"no call fc-0-1\\u"):
        unknown.get()


def test_cancelling_stops_the_process(client, gate):
    with Queue.ephemeral(client) as pids:
        call = client.spawn(lambda: pids.put(os.getpid()) or gate())
        pid = pids.get()
    assert call.cancel()
    with pytest.raises(concurrent.futures.CancelledError):
        call.get()
    eventually(lambda: is_gone(pid))


def test_logs_and_children_are_kept(lone):
    def parent(count):
        print("starting")
        print("careful", file=sys.stderr)
        return sum(FunctionCall.gather(*[Client().spawn(pow, n, 2) for n in range(count)]))

    call = lone.spawn(parent, 3)
    assert call.get() == 5
    assert call.logs() == "starting\ncareful\n"
    assert [child.get() for child in call.children()] == [0, 1, 4]


def test_a_task_that_waits_for_a_call_of_another_lends_its_slot(lone):
    with Queue.ephemeral(lone) as calls:
        waiter = lone.submit(lambda: calls.get().get())
        calls.put(lone.spawn(abs, -3))
        assert waiter.result() == 3


def test_options_are_honoured(lone, tmp_path):
    def flaky():
        with (tmp_path / "attempts").open("a") as file:
            file.write("x")
        assert (tmp_path / "attempts").read_text() == "xxx"

    call = lone.options(retries=2, name="third time").spawn(flaky)
    call.get()
    assert (call.status()["attempts"], call.status()["function"]) == (3, "third time")
    with pytest.raises(scaler.TaskTimeoutError):
        lone.options(timeout=0.05).spawn(lambda: time.sleep(60)).get()


def test_calls_that_cannot_be_placed_hold_up_no_other():
    with Client.local(1) as client:
        stuck = client.options(capabilities={"tpu": -1})

        async def spawn_many():
            await asyncio.gather(*(stuck.spawn.aio(abs, n) for n in range(9000)))
            return await (await client.spawn.aio(abs, -1)).get.aio()

        assert asyncio.run(spawn_many()) == 1


def test_the_call_has_its_own_copy_of_sent_objects_and_finished_futures(shared_cluster, gate):
    with Client(shared_cluster.get_address()) as client:
        table, done = client.send_object(np.arange(100_000)), client.submit(abs, -2)
        done.result()
        call = client.spawn(lambda table, factor: gate() and table * factor, table, factor=done)
    gate.open()
    result = call.get()
    assert result.flags.writeable and (result == np.arange(100_000) * 2).all()


def test_mistakes_are_refused_at_the_call(client, gate):
    pending = client.submit(gate)
    with pytest.raises(ValueError, match="argument 1 is a pending future"):
        client.spawn(str, pending)
    with pytest.raises(TypeError, match="missing the required argument 'y'"):
        client.spawn(lambda x, y: x, 1)
    with pytest.raises(TypeError, match="cannot be pickled"):
        client.spawn(str, (n for n in ()))
    with pytest.raises(ValueError, match="timeout"):
        client.spawn(int).get(-1)


def test_a_handle_can_be_pickled_and_returned(client):
    call = client.submit(lambda: Client().spawn(abs, -4)).result()
    assert call.get() == 4
    assert pickle.loads(pickle.dumps(call)) == call


@pytest.mark.parametrize("retention", [("--result-retention-count", 2), ("--result-retention-seconds", 0.2)])
def test_results_expire_by_count_and_by_age(cluster, retention):
    cluster.scheduler(*retention)
    cluster.manager()
    client = cluster.client()
    first = client.spawn(abs, -1)
    eventually(lambda: first.status()["state"] in ("success", "expired"))
    for number in range(2):
        client.spawn(abs, number)
    eventually(lambda: first.status() == {"state": "expired"})
    with pytest.raises(scaler.OutputExpiredError, match="--result-retention"):
        first.get()


def test_the_first_use_warns_unless_there_is_a_state_directory(client, tmp_path):
    with pytest.warns(RuntimeWarning, match="--state-dir") as caught:
        client.spawn(int).get()
        client.spawn(int).get()
    assert [warning.filename for warning in caught] == [__file__]
    with Client.local(1, state_dir=tmp_path / "state") as durable, warnings.catch_warnings(action="error"):
        assert durable.spawn(int).get() == 0
