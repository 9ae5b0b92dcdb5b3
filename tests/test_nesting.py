"""Tasks that submit tasks."""

import asyncio
import concurrent.futures as standard
import os
import signal
import time

import pytest

from harness import eventually, is_gone
from jobs import echo, fibonacci
from scaler import Client


def test_fibonacci_finishes_on_one_worker_with_a_process_for_each_level(lone):
    assert lone.submit(fibonacci, lone, 15).result() == 610
    assert len(eventually(lambda: lone.status()["workers"])) <= 15


def poll(future):
    while not future.done():
        time.sleep(0.001)
    return future.result()


async def awaited(future):
    return await future


WAYS_TO_WAIT = {
    "result": lambda client: client.submit(echo, 1).result(),
    "map": lambda client: client.map(echo, [1])[0],
    "imap": lambda client: next(client.imap(echo, [1])),
    "get": lambda client: client.get({"a": (echo, 1), "b": (echo, "a")}, ["a", "b"])["b"],
    "wait": lambda client: standard.wait([client.submit(echo, 1)]).done.pop().result(),
    "as_completed": lambda client: next(standard.as_completed([client.submit(echo, 1)])).result(),
    "poll": lambda client: poll(client.submit(echo, 1)),
    "await": lambda client: asyncio.run(awaited(client.submit(echo, 1))),
}


@pytest.mark.parametrize("way", WAYS_TO_WAIT)
def test_a_parent_lends_its_slot_however_it_waits(lone, way):
    assert lone.submit(lambda: WAYS_TO_WAIT[way](Client())).result() == 1


def test_hundreds_of_parents_need_only_two_processes(lone):
    def parent(number):
        with Client() as client:
            return {os.getpid(), client.submit(os.getpid).result()}

    assert len(set().union(*lone.map(parent, range(300)))) == 2


def test_a_parent_lends_its_amounts(lone):
    everything = lone.options(capabilities={"cpu": len(os.sched_getaffinity(0))})
    assert everything.submit(fibonacci, everything, 5).result() == 5


def test_a_killed_parent_is_retried_and_its_children_are_cancelled(lone, gate):
    def parent(client):
        return os.getpid() if gate.starts else client.submit(gate).result()

    future = lone.submit(parent, lone)
    [child] = eventually(lambda: gate.starts)
    [waiting] = eventually(lambda: [w["pid"] for w in lone.status()["workers"] if w["state"] == "waiting"])
    os.kill(waiting, signal.SIGKILL)

    assert future.result() != waiting
    eventually(lambda: is_gone(child))
    assert gate.starts == [child]


def test_closing_a_nested_client_spares_the_others(lone, gate):
    def parent():
        kept = Client().submit(echo, "kept")
        with Client() as closed:
            dropped = closed.submit(gate)
        return kept.result(), dropped.cancelled()

    assert lone.submit(parent).result() == ("kept", True)


def test_references_pass_down_and_back_up(client):
    def parent(references):
        nested = Client()
        return nested.submit(len, references[0]).result(), nested.send_object(bytes(200_000))

    length, returned = client.submit(parent, [client.send_object(bytes(100_000))]).result()
    assert (length, client.submit(len, returned).result()) == (100_000, 200_000)
