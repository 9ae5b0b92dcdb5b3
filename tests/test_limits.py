"""Passing a limit of docs/limits.md gets a clear refusal, and the client goes on."""

import concurrent.futures
import os
import sys

import pytest

import scaler
from jobs import echo


def test_nesting_past_the_limit_raises_in_the_deepest_task(tmp_path):
    # No task waits for its child, since that would take a thousand processes. The worker keeps the futures instead.
    def descend(depth):
        kept = vars(sys).setdefault("kept", [])
        if not kept:
            kept.append(scaler.Client())
        try:
            kept.append(kept[0].submit(descend, depth + 1))
        except RecursionError as error:
            verdict.write_text(f"{depth}: {error}")

    verdict = tmp_path / "verdict"
    os.mkfifo(verdict)
    with scaler.Client.local(1) as client:
        client.submit(descend, 0).result()
        assert verdict.read_text() == "1000: tasks may nest at most 1000 deep; use a graph or a loop"


def test_small_inputs_that_add_up_past_the_limit_are_refused(client):
    graph = {f"piece {number}": (bytes, 60_000) for number in range(10_000)}
    graph["all"] = (lambda *pieces: len(pieces), *graph)
    with pytest.raises(scaler.SchedulerError, match=r"past the limit of 512\.0 MiB; combine them in several steps"):
        client.get(graph, ["all"])
    graph["all"] = graph["all"][:1001]
    assert client.get(graph, ["all"]) == {"all": 1000}


def test_literal_inputs_past_the_limit_are_refused_before_they_are_sent(client):
    futures = [client.submit(bytes, 60_000) for _ in range(10_000)]
    concurrent.futures.wait(futures)
    with pytest.raises(scaler.SchedulerError, match=r"past the limit of 512\.0 MiB"):
        client.submit(lambda *pieces: len(pieces), *futures).result()
    assert client.submit(echo, 1).result() == 1


def test_an_input_that_is_repeated_counts_once(client):
    future = client.submit(bytes, 60_000)
    assert client.submit(lambda *pieces: len(pieces), *[future] * 20_000).result() == 20_000
    graph = {"piece": future, "all": (lambda *pieces: len(pieces), *["piece"] * 20_000)}
    assert client.get(graph, ["all"]) == {"all": 20_000}


def test_a_long_capability_is_refused_and_a_long_name_is_cut(lone):
    with pytest.raises(ValueError, match="longer than 256 bytes"):
        lone.options(capabilities={"x" * 257: -1}).submit(echo, 1)
    assert lone.options(name="é" * 1000).submit(echo, 1).result() == 1
    assert [function["name"] for function in lone.status()["functions"]] == ["é" * 128]


def test_a_long_traceback_keeps_both_of_its_ends(client):
    def shout():
        raise ValueError("x" * 100_000 + "the end")

    text = str(client.submit(shout).exception().__cause__)
    assert ("in shout" in text, text.endswith("the end"), len(text) < 10_000) == (True, True, True)
