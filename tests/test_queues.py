import asyncio
import datetime
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import scaler
from harness import eventually
from scaler import Client, Queue

pytestmark = pytest.mark.every_python


@pytest.fixture
def jobs(client):
    with Queue.ephemeral(client) as jobs:
        yield jobs


def test_items_keep_their_order_within_each_partition(jobs):
    jobs.put_many([1, None, {"a": [2.5]}])
    jobs.put("other", partition="é")
    assert (jobs.len(), jobs.len(partition="é"), jobs.len(total=True)) == (3, 1, 4)
    assert list(jobs.iterate()) == [1, None, {"a": [2.5]}]
    assert jobs.info()[2:] == (2, 4)
    assert (jobs.get(), jobs.get_many(10), jobs.get(partition="é")) == (1, [None, {"a": [2.5]}], "other")
    assert (jobs.get(block=False), jobs.get_many(2, block=False)) == (None, [])
    for timeout in (0, 0.01):
        with pytest.raises(queue.Empty):
            jobs.get(timeout=timeout)


def test_clearing_takes_one_partition_or_all(jobs):
    for partition in (None, "a", "b"):
        jobs.put(1, partition=partition)
    jobs.clear(partition="a")
    assert jobs.len(total=True) == 2
    jobs.clear(all=True)
    assert jobs.len(total=True) == 0


def test_each_item_goes_to_one_consumer_in_order(client, jobs):
    def consume():
        return list(iter(jobs.get, None))

    consumers = [client.submit(consume) for _ in range(4)]
    for start in range(0, 400, 10):
        jobs.put_many(range(start, start + 10))
    jobs.put_many([None] * 4)
    shares = [consumer.result() for consumer in consumers]
    assert all(share == sorted(share) for share in shares)
    assert sorted(item for share in shares for item in share) == list(range(400))


def test_a_full_partition_refuses_times_out_or_waits(jobs):
    jobs.put_many([0] * 100_000)
    for patience in ({"block": False}, {"timeout": 0.01}):
        with pytest.raises(queue.Full):
            jobs.put(1, **patience)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(jobs.put_many, [1, 2])
        taken = jobs.get_many(100_000)
        waiting.result()
    assert (len(taken), jobs.get_many(5)) == (100_000, [1, 2])
    with pytest.raises(scaler.InvalidError, match="up to 100000 items"):
        jobs.put_many([0] * 100_001)


def test_a_partition_expires_by_itself(jobs):
    jobs.put(1, partition="brief", partition_ttl=0.05)
    jobs.put(2)
    eventually(lambda: jobs.len(partition="brief") == 0)
    assert jobs.len() == 1


def test_iterating_waits_for_more_and_keeps_its_place_when_the_queue_empties(jobs):
    jobs.put(1)
    items = jobs.iterate(item_poll_timeout=60)
    assert next(items) == jobs.get() == 1
    threading.Timer(0.05, jobs.put, [2]).start()
    assert next(items) == 2
    assert list(jobs.iterate(item_poll_timeout=0.01)) == [2]


def test_named_queues_are_created_listed_and_deleted(client):
    with pytest.raises(scaler.NotFoundError, match=r"no queue named 'a'.*create_if_missing"):
        Queue.from_name("a", client=client).put(1)
    Queue.objects.create("a", client=client)
    Queue.objects.create("a", client=client, allow_existing=True)
    with pytest.raises(scaler.AlreadyExistsError):
        Queue.objects.create("a", client=client)
    odd = Queue.from_name("b'; DROP TABLE items;--", create_if_missing=True).hydrate(client)
    Queue.from_name("a", environment_name="dev", create_if_missing=True, client=client).put("elsewhere")
    assert [found.name for found in Queue.objects.list(client=client)] == [odd.name, "a"]
    assert Queue.objects.list(client=client, max_objects=1) == [odd]
    assert Queue.objects.list(client=client, created_before="2020-01-01") == []
    assert odd.info().created_at <= datetime.datetime.now(datetime.UTC)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(Queue.from_name("a", client=client).get)
        Queue.objects.delete("a", client=client)
        assert isinstance(waiting.exception(), scaler.NotFoundError)
    Queue.objects.delete("a", client=client, allow_missing=True)
    assert Queue.from_name("a", environment_name="dev", client=client).get() == "elsewhere"


def test_the_asynchronous_forms_work_and_a_cancelled_get_takes_nothing(client):
    async def main():
        async with Queue.ephemeral(client) as jobs:
            for number in range(50):
                getter = asyncio.create_task(jobs.get.aio())
                await asyncio.sleep(0)
                putter = asyncio.create_task(jobs.put.aio(number))
                await asyncio.sleep(number % 5 / 2000)
                getter.cancel()
                (taken,) = await asyncio.gather(getter, return_exceptions=True)
                await putter
                assert (await jobs.get.aio() if getter.cancelled() else taken) == number
            await jobs.put_many.aio("ab")
            with pytest.raises(queue.Empty):
                await jobs.get.aio(timeout=0.01, partition="none")
            return [item async for item in jobs.iterate.aio()]

    assert asyncio.run(main()) == ["a", "b"]


def test_an_interrupted_get_takes_nothing(jobs):
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
        jobs.get()
    jobs.put(1)
    assert jobs.get(timeout=30) == 1


def test_an_item_that_cannot_be_loaded_stays(jobs):
    class Unloadable:
        def __reduce__(self):
            return __import__, ("no_such_module",)

    jobs.put_many([1, Unloadable()])
    with pytest.raises(scaler.DeserializeObjectError, match=r"left at its front.*no_such_module"):
        jobs.get_many(2)
    assert (jobs.get(), jobs.len()) == (1, 1)


def test_an_ephemeral_queue_goes_with_its_block_and_with_a_killed_owner(client, shared_cluster, jobs):
    with Queue.ephemeral(client) as brief:
        brief.put(1)
    with pytest.raises(scaler.NotFoundError, match="gone with its owner"):
        brief.len()
    program = (
        "import pickle, sys, scaler\n"
        "with scaler.Queue.ephemeral() as own:\n"
        "    pickle.load(sys.stdin.buffer).put(own)\n"
        "    own.get()"
    )
    environment = os.environ | {"SCALER_ADDRESS": shared_cluster.get_address()}
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, env=environment) as owner:
        owner.stdin.write(pickle.dumps(jobs))
        owner.stdin.flush()
        theirs = jobs.get().hydrate(client)
        owner.kill()
    with pytest.raises(scaler.NotFoundError):
        theirs.get()


def test_consumers_lend_their_slots_up_to_a_limit_that_is_then_reported():
    with Client.local(1) as client, Queue.ephemeral(client) as jobs:
        consumers = [client.submit(jobs.get) for _ in range(3)]
        client.submit(jobs.put_many, "abc")
        assert sorted(consumer.result() for consumer in consumers) == ["a", "b", "c"]

        with pytest.warns(RuntimeWarning, match="128 tasks on each worker manager are blocked") as caught:
            consumers = [client.submit(jobs.get) for _ in range(131)]
            eventually(lambda: "128 tasks" in consumers[-1].status().get("reason", ""))
            eventually(lambda: caught)
        jobs.put_many(range(131))
        assert sorted(consumer.result() for consumer in consumers) == list(range(131))


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda jobs: jobs.put(1, partition=""), "from 1 to 256 bytes"),
        (lambda jobs: jobs.put(1, partition=3), "must be a string"),
        (lambda jobs: jobs.put(1, partition_ttl=0), "partition_ttl"),
        (lambda jobs: jobs.put(bytes(101 << 20)), "past the limit of 100 MiB"),
        (lambda jobs: jobs.put(threading.Lock()), "cannot be pickled"),
        (lambda jobs: jobs.get(timeout=-1), "timeout"),
        (lambda jobs: jobs.get_many(0), "n_values"),
        (lambda jobs: jobs.len(partition="a", total=True), "not both"),
        (lambda jobs: Queue.from_name("a\n"), "printable"),
        (lambda jobs: Queue.from_name("a", client="tcp://127.0.0.1:1"), "must be a scaler.Client"),
        (lambda jobs: Queue(), "Queue.from_name"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(jobs, mistake, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        mistake(jobs)
    assert jobs.len(total=True) == 0
