"""map, starmap and imap."""

import itertools

import pytest

from harness import eventually
from jobs import echo, fail


def is_quiet(client):
    return not any(client.status()["tasks"][state] for state in ("queued", "running", "waiting"))


def test_maps_zip_like_the_built_in(client):
    assert client.map(pow, [2, 3, 4], itertools.count(1)) == [2, 9, 64]
    assert client.starmap(pow, [(2, 3), [3, 2]]) == client.starmap(pow, args_iterable=[(2, 3), (3, 2)]) == [8, 9]
    assert client.map(echo, [(1, 2)]) == [(1, 2)]
    assert client.map(echo, iter(())) == list(client.imap(echo, [])) == []
    assert client.map(lambda x: x * x, range(200_000)) == [x * x for x in range(200_000)]
    with pytest.raises(TypeError, match="at least one iterable"):
        client.map(echo)


def test_a_failure_ends_a_map_without_waiting_for_the_rest(client, gate):
    with pytest.raises(ValueError, match="boom"):
        client.map(lambda number: fail() if number == 1 else gate(), range(1000))
    eventually(lambda: is_quiet(client))
    assert client.map(echo, [1]) == [1]


def test_exceptions_can_be_values(client):
    for results in (
        client.map(lambda x: 1 / x, [1, 0, 2], return_exceptions=True),
        list(client.imap(lambda x: 1 / x, [1, 0, 2], return_exceptions=True)),
    ):
        assert (results[0], type(results[1]), results[2]) == (1, ZeroDivisionError, 0.5)


def test_a_generator_that_raises_gives_its_own_error(client):
    def numbers():
        yield from range(100)
        raise KeyError("input")

    with pytest.raises(KeyError, match="input"):
        client.map(echo, numbers())
    seen = []
    with pytest.raises(KeyError, match="input"):
        for number in client.imap(echo, numbers()):
            seen.append(number)
    assert seen == list(range(100))


def test_imap_yields_what_came_before_a_failure(client):
    results = client.imap(lambda x: 1 // (3 - x), range(10))
    assert [next(results) for _ in range(3)] == [0, 0, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_imap_reads_only_a_window_of_endless_input_and_cancels_when_abandoned(client):
    numbers = itertools.count()
    results = client.imap(echo, numbers)
    assert list(itertools.islice(results, 100_000)) == list(range(100_000))
    assert next(numbers) <= 100_000 + (1 << 16)
    del results
    eventually(lambda: is_quiet(client))


def test_imap_holds_few_large_results(client):
    numbers = itertools.count()
    results = client.imap(lambda _: bytes(16 << 20), numbers)
    assert [len(result) for result in itertools.islice(results, 20)] == [16 << 20] * 20
    assert next(numbers) <= 20 + 16


def test_unordered_results_do_not_wait_for_a_slow_one(client, gate):
    results = client.imap(lambda number: gate() and 0 if number == 0 else number, range(500), ordered=False)
    assert sorted(itertools.islice(results, 499)) == list(range(1, 500))
    gate.open()
    assert list(results) == [0]


def test_tasks_prefetched_behind_a_stuck_one_run_elsewhere(client, gate):
    client.map(echo, range(5000))
    futures = [client.submit(lambda n: gate() if n == 1000 else n, number) for number in range(3000)]
    stuck = futures.pop(1000)
    assert sum(future.result() for future in futures) == sum(range(3000)) - 1000
    assert not stuck.done()


def test_progress_shows_a_bar(client, capsys):
    client.options(name="squares").map(echo, range(50), progress=True)
    shown = capsys.readouterr().err
    assert "squares" in shown
    assert "50/50" in shown
