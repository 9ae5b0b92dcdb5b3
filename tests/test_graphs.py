"""Graphs, and futures as arguments."""

import concurrent.futures as standard
import graphlib
import random
from operator import add

import numpy as np
import pytest

import scaler
from harness import eventually
from jobs import echo, fail, note


@pytest.mark.parametrize("seed", range(20))
def test_random_graphs_agree_with_a_sequential_evaluation(client, seed):
    def mix(*values):
        return hash(values) % 1_000_003

    rng = random.Random(seed)
    graph, expected = {}, {}
    for key in map(str, range(rng.randrange(1, 300))):
        reads = rng.choices(list(graph), k=rng.randrange(4)) if graph else []
        graph[key] = (mix, *reads, 5) if rng.random() < 0.8 else rng.randrange(100)
        expected[key] = mix(*(expected[read] for read in reads), 5) if isinstance(graph[key], tuple) else graph[key]
    keys = rng.sample(list(graph), rng.randrange(1, min(len(graph), 20) + 1))
    shuffled = dict(rng.sample(list(graph.items()), len(graph)))

    assert list(client.get(shuffled, keys).items()) == [(key, expected[key]) for key in keys]


def test_only_needed_nodes_run_and_each_once(client, tmp_path):
    log = tmp_path / "log"
    graph = {"a": (note, log, 1), "unneeded": (note, log, "absent"), "b": (add, "a", "a"), "c": (add, "a", "b")}
    assert client.get(graph, ["c", "b"]) == {"c": 3, "b": 2}
    assert log.read_text() == "1\n"


def test_values_references_and_futures_serve_in_a_graph(client):
    graph = {
        "plain": (1, 2),
        "sent": client.send_object(3),
        "future": client.submit(echo, 4),
        "sum": (add, "sent", "future"),
    }
    futures = client.get(graph, list(graph), block=False)
    assert {key: future.result() for key, future in futures.items()} == {
        "plain": (1, 2),
        "sent": 3,
        "future": 4,
        "sum": 7,
    }
    assert client.submit(len, futures["plain"]).result() == 2


def test_a_long_chain_needs_no_recursion(client):
    graph = {"0": 0} | {str(n + 1): (add, str(n), 1) for n in range(20_000)}
    assert client.get(graph, ["20000"]) == {"20000": 20_000}
    graph["0"] = (fail,)
    with pytest.raises(ValueError, match="boom"):
        client.get(graph, ["20000"])


@pytest.mark.parametrize(
    ("graph", "keys", "error", "message"),
    [
        ({"a": 1}, ["b"], KeyError, "'b'"),
        ({"a": 1}, ["a", "a"], KeyError, "twice"),
        ({"a": (echo, "b")}, ["a"], KeyError, "'a' reads 'b'"),
        ({"a": (echo, "b"), "b": (echo, "a")}, ["a"], graphlib.CycleError, "'a' -> 'b' -> 'a'"),
        ({"b": (echo, "b")}, ["b"], graphlib.CycleError, "'b' -> 'b'"),
        ({"a": 1, "b": (echo, (echo, "a"))}, ["b"], KeyError, "'b' holds another call"),
        ({"a": (add, 1)}, ["a"], TypeError, "the node 'a'.*missing"),
        ({"a": 1}, "a", TypeError, "list of keys"),
    ],
)
def test_a_bad_graph_is_refused_naming_the_culprit(client, graph, keys, error, message):
    with pytest.raises(error, match=message):
        client.get(graph, keys)
    assert client.get({"a": (echo, 1)}, ["a"]) == {"a": 1}


def test_a_failure_ends_get_and_cancels_the_rest(client, gate):
    with pytest.raises(ValueError, match="boom"):
        client.get({"bad": (fail,), "slow": (gate,)}, ["bad", "slow"])
    eventually(lambda: client.status()["tasks"]["running"] == 0)


def test_a_failure_or_a_cancel_reaches_every_dependent(client, gate):
    failed, stuck = client.submit(fail), client.submit(gate)
    after_failure = client.submit(add, client.submit(echo, failed), failed)
    after_cancel = client.submit(echo, value=client.submit(echo, stuck))
    stuck.cancel()

    assert type(after_failure.exception()) is type(client.submit(echo, failed).exception()) is ValueError
    for future in (after_cancel, client.submit(echo, stuck)):
        with pytest.raises(standard.CancelledError):
            future.result()


def test_a_finished_future_serves_as_an_argument_whatever_its_size(client):
    for size in (1, 1 << 20):
        future = client.submit(np.ones, size)
        future.result()
        assert client.map(np.sum, [future] * 5) == [size] * 5


def test_a_pending_future_of_another_client_is_refused(client, shared_cluster, gate):
    with scaler.Client(shared_cluster.get_address()) as other:
        future = other.submit(gate)
        with pytest.raises(ValueError, match="another client"):
            client.submit(echo, future)
        gate.open()
        assert future.result() == client.submit(echo, future).result()


def test_intermediates_never_visit_the_client_and_go_after_their_last_reader(lone, gate):
    graph = {"0": (np.ones, 1 << 20)} | {str(n + 1): (add, str(n), 1) for n in range(20)}
    graph |= {"sum": (np.sum, "20"), "end": (lambda total: gate() and total, "sum")}
    future = lone.get(graph, ["end"], block=False)["end"]
    eventually(lambda: gate.starts)
    eventually(lambda: (storage := lone.status()["storage"])["connected"] and storage["memory_bytes"] < 1 << 20)
    gate.open()

    assert future.result() == 21 << 20
    assert {count["name"]: count["count"] for count in lone.status()["sent"]}["Results"] == 1
