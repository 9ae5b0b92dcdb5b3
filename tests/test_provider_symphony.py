"""The `symphony` manager, against a stand-in for Symphony's library that runs the real service's logic."""

import os

import pytest

import jobs
from harness import eventually
from launching import SERVICES, problem
from scaler import ScalerError


def start(cluster, service="ScalerService", path=SERVICES):
    cluster.scheduler()
    arguments = ("symphony", cluster.address, "--service-name", service, "--base-concurrency", 2)
    return cluster.run("scaler_worker_manager", *arguments, PYTHONPATH=str(path))


def test_calls_run_in_the_service_with_their_keywords_and_local_modules(cluster):
    start(cluster)
    client = cluster.client()

    assert client.submit(lambda: os.environ["IN_SERVICE"]).result() == "yes"
    assert client.submit(jobs.echo, value=bytes(range(256))).result() == bytes(range(256))
    assert client.map(jobs.echo, range(50)) == list(range(50))
    assert client.get({"a": 2, "b": (pow, "a", "a")}, ["b"]) == {"b": 4}


def test_no_more_calls_run_than_the_base_concurrency(cluster, gate):
    start(cluster)
    client = cluster.client()
    futures = [client.submit(gate) for _ in range(6)]
    eventually(lambda: len(gate.starts) == 2)

    gate.open()

    assert len({future.result() for future in futures}) == 2


def test_what_fails_or_cannot_cross_is_named(cluster):
    async def asynchronous():
        return 1

    start(cluster)
    client = cluster.client()

    with pytest.raises(ScalerError, match=r"failed in Symphony's ScalerService: ValueError\('boom'\)"):
        client.submit(jobs.fail).result()
    with pytest.raises(ScalerError, match="async def task cannot cross Symphony"):
        client.submit(asynchronous).result()
    with pytest.raises(ScalerError, match="stream_output cannot cross Symphony"):
        cluster.client(stream_output=True).submit(abs, -1).result()
    assert client.submit(abs, -1).result() == 1


def test_a_call_whose_session_is_lost_runs_again(cluster, tmp_path):
    start(cluster)

    def dies_once():
        return "survived" if jobs.note(tmp_path / "tries", "") > 1 else os._exit(1)

    assert cluster.client().submit(dies_once).result() == "survived"


@pytest.mark.parametrize(
    ("service", "path", "message"),
    [("Typo", SERVICES, "the application Typo is not registered"), ("ScalerService", "", "comes with Symphony")],
)
def test_a_service_that_cannot_be_reached_is_reported_and_tasks_go_elsewhere(cluster, service, path, message):
    manager = start(cluster, service, path).expect("connected to the scheduler")
    client = cluster.client()
    eventually(lambda: client.status()["managers"])
    future = client.submit(abs, -1)

    manager.expect(message)
    eventually(lambda: message in problem(client))
    cluster.manager()

    assert future.result() == 1
