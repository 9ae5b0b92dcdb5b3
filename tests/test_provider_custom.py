"""A manager that launches through a user's provider: its size, its restarts and its failures."""

import contextlib
import signal

import psutil
import pytest

from harness import eventually, is_gone
from launching import SERVICES, launcher, launches, problem, token


class Service:
    def __init__(self, cluster):
        self._cluster = cluster
        self.directory = cluster.directory / "service"
        self.directory.mkdir()

    def manager(self, *arguments, **options):
        provider = ("--provider", "local_provider:Local", "--provider-options", f"directory={self.directory}")
        path = f"{SERVICES}:{SERVICES.parent}"
        return launcher(self._cluster, "custom", *provider, *arguments, PYTHONPATH=path, **options)

    @property
    def started(self):
        return [int(path.suffix[1:]) for path in self.directory.glob("scaler-*")]

    @property
    def running(self):
        return [pid for pid in self.started if not is_gone(pid)]


@pytest.fixture
def scheduler(cluster):
    return cluster.scheduler()


@pytest.fixture
def service(cluster, scheduler):
    yield (service := Service(cluster))
    for pid in service.running:
        with contextlib.suppress(psutil.NoSuchProcess):
            psutil.Process(pid).kill()


def test_it_grows_from_zero_to_its_limit_and_back(cluster, service, gate):
    service.manager("-mtc", 3, "--workers-per-launch", 2, "-pwc", "remote", cooldown=0.5)
    client = cluster.client()
    assert service.started == []

    futures = [client.options(capabilities={"remote": -1}).submit(gate) for _ in range(5)]
    eventually(lambda: len(gate.starts) == 3)
    assert sorted(launches(client).values()) == [1, 2]
    gate.open()

    assert len({future.result() for future in futures}) == 3
    eventually(lambda: not service.running)
    assert len(service.started) == 2


def test_the_resources_of_one_launch_do_not_limit_how_many_there_are(cluster, service, gate):
    service.manager("-mtc", 6, "--workers-per-launch", 2, "--resources", "gpu=1")
    client = cluster.client()

    futures = [client.options(capabilities={"gpu": 1}).submit(gate) for _ in range(6)]
    eventually(lambda: len(gate.starts) == 3)

    assert len(launches(client)) == 3
    gate.open()
    assert all(future.result() for future in futures)


def test_restarts_of_the_manager_and_the_scheduler_launch_nothing_twice(cluster, scheduler, service, gate):
    manager = service.manager("-mtc", 4, cooldown=3)
    future = cluster.client().submit(gate)
    eventually(lambda: gate.starts)

    manager.restart().expect("adopted scaler-grid-")
    scheduler.restart()
    manager.expect("connected to the scheduler", times=4)
    gate.open()

    assert [future.result()] == gate.starts
    eventually(lambda: not service.running)
    assert len(service.started) == 1


def test_a_provider_that_dies_in_mid_launch_is_replaced_and_the_launch_adopted(cluster, service):
    (service.directory / "crash").touch()
    manager = service.manager("-mtc", 4)
    client = cluster.client()

    assert client.submit(abs, -1).result() == 1

    manager.expect("the provider's process ended (exit status: 3)").expect("the problem has cleared")
    assert len(service.started) == 1


def test_a_refusal_is_shown_without_the_token_and_the_task_waits(cluster, service):
    (service.directory / "refuse").touch()
    manager = service.manager()
    client = cluster.client()
    future = client.submit(abs, -1)

    eventually(lambda: problem(client) == "the quota is used up, says <token>")
    assert "the quota is used up" in future.status()["reason"]
    (service.directory / "refuse").unlink()

    assert future.result() == 1
    eventually(lambda: not problem(client))
    assert "the quota is used up" in manager.output
    assert token() not in manager.output


def test_a_machine_that_never_joins_is_ended(cluster, service):
    (service.directory / "mute").touch()
    service.manager("--startup-timeout-seconds", 1)
    client = cluster.client()
    client.submit(abs, -1)

    first = eventually(lambda: service.started)[0]

    eventually(lambda: "did not join within 1s" in problem(client))
    eventually(lambda: is_gone(first))


def test_a_lost_machine_is_replaced_and_its_task_runs_again(cluster, service, gate):
    service.manager("-mtc", 1)
    future = cluster.client().submit(gate)
    eventually(lambda: gate.starts)

    psutil.Process(service.running[0]).kill()
    eventually(lambda: len(gate.starts) == 2)
    gate.open()

    assert future.result() == gate.starts[1]


def test_sigterm_lets_tasks_finish_and_leaves_nothing(cluster, service, gate):
    manager = service.manager()
    future = cluster.client().submit(gate)
    eventually(lambda: gate.starts)

    manager.signal(signal.SIGTERM)
    manager.expect("retiring once the running tasks have finished")
    gate.open()

    assert [future.result()] == gate.starts
    assert manager.exit_status() == 0
    eventually(lambda: not service.running)


def test_without_a_scheduler_it_ends_its_launches_and_exits(cluster, scheduler, service):
    (service.directory / "mute").touch()
    manager = service.manager("-dts", 1)
    client = cluster.client()
    client.submit(abs, -1)
    eventually(lambda: service.running)
    client.disconnect()

    scheduler.kill()

    assert manager.exit_status() == 1
    eventually(lambda: not service.running)


@pytest.mark.parametrize(
    ("provider", "message"), [("absent:Grid", "No module named 'absent'"), ("os:getpid", "is not a subclass")]
)
def test_a_provider_that_cannot_be_loaded_stops_the_manager(cluster, provider, message):
    manager = cluster.run("scaler_worker_manager", "custom", cluster.address, "--provider", provider)

    assert manager.exit_status() == 1
    assert message in manager.output
