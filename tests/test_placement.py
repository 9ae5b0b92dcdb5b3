"""Where and when tasks run: load, capabilities, priorities and fairness."""

import os
import threading
import time

import pytest

import scaler
from harness import eventually
from jobs import echo, note


def test_load_spreads_evenly_over_managers(cluster, gate):
    cluster.scheduler()
    for name in "ab":
        cluster.manager("-wmi", name, workers=2)
    client = cluster.client(workers=4)
    client.map(echo, range(10_000))
    futures = [client.submit(gate) for _ in range(2)]
    eventually(lambda: len(gate.starts) == 2)
    futures += [client.submit(gate) for _ in range(50)]
    eventually(lambda: len(gate.starts) == 4)
    gate.open()

    assert len({future.result() for future in futures}) == 4
    assert {future.status()["worker"][0] for future in futures[:2]} == {"a", "b"}


def test_a_late_manager_gets_work_that_was_prefetched_elsewhere(cluster, gate):
    cluster.scheduler()
    cluster.manager()
    client = cluster.client(workers=1)
    client.map(echo, range(10_000))
    futures = [client.submit(gate)] + [client.submit(echo, number) for number in range(500)]
    eventually(lambda: gate.starts)
    cluster.manager()
    assert [future.result() for future in futures[1:]] == list(range(500))


def test_an_unplaceable_task_warns_once_blocks_no_other_and_runs_when_it_can(cluster, recwarn):
    cluster.scheduler()
    cluster.manager()
    client = cluster.client(workers=1)
    futures = [client.submit_verbose(echo, (1,), {}, capabilities={"gpu": -1}) for _ in range(3)]
    assert client.map(echo, range(100)) == list(range(100))
    assert futures[0].status()["reason"] == "no worker has the capabilities gpu"
    eventually(lambda: len(recwarn))

    cluster.manager("-wmi", "special", "-pwc", "gpu,linux")
    assert [(future.result(), future.status()["worker"]) for future in futures] == [(1, "special/1")] * 3
    assert [str(warning.message) for warning in recwarn] == ["task echo is waiting: no worker has the capabilities gpu"]


def test_a_name_given_as_a_capability_is_never_counted(gate):
    with scaler.SchedulerClusterCombo(2, per_worker_capabilities={"cpu": 1}, logging_level="ERROR") as cluster:
        client = scaler.Client(cluster.get_address())
        futures = [client.options(capabilities={"cpu": 8}).submit(gate) for _ in range(2)]
        eventually(lambda: len(gate.starts) == 2)
        assert not any(future.done() for future in futures)


def test_tasks_hold_amounts_and_see_their_own_gpus(cluster, gate):
    cluster.scheduler()
    cluster.manager("--resources", "gpu=3", workers=4, CUDA_VISIBLE_DEVICES="4,5,6")
    client = cluster.client(workers=4)

    def devices():
        return gate() and os.environ["CUDA_VISIBLE_DEVICES"].split(",")

    two, one, third = (client.options(capabilities={"gpu": count}).submit(devices) for count in (2, 1, 1))
    eventually(lambda: len(gate.starts) == 2)
    assert third.status()["reason"] == "waiting for gpu=1 to be free"
    gate.open()
    assert (sorted(two.result() + one.result()), len(third.result())) == (["4", "5", "6"], 1)


def test_a_large_request_is_not_starved_by_small_ones(cluster):
    cluster.scheduler()
    cluster.manager("--resources", "licence=3", workers=3)
    client = cluster.client(workers=3)
    small = client.options(capabilities={"licence": 1})
    stream = [small.submit(time.sleep, 0.01 + number % 3 * 0.003) for number in range(20_000)]
    stream[3].result()
    assert client.options(capabilities={"licence": 3}).submit(echo, "large").result() == "large"
    assert not stream[-1].done()


def test_a_higher_priority_overtakes_a_backlog_even_if_it_is_prefetched(lone, gate, tmp_path):
    log = tmp_path / "order"
    lone.map(echo, range(10_000))
    futures = [lone.submit(gate)] + [lone.submit(note, log, "usual") for _ in range(200)]
    futures += [lone.options(priority=level).submit(note, log, level) for level in (-1, 1, 5)]
    eventually(lambda: gate.starts and lone.status()["managers"][0]["assigned"] == 1)
    gate.open()
    for future in futures:
        future.result()
    assert log.read_text().split() == ["5", "1", *["usual"] * 200, "-1"]


def test_one_clients_backlog_does_not_hold_up_another(client, shared_cluster):
    backlog = [client.submit(time.sleep, 0.005) for _ in range(100_000)]
    backlog[0].result()
    with scaler.Client(shared_cluster.get_address()) as other:
        assert other.map(echo, range(20)) == list(range(20))
    assert not backlog[-1].done()


def test_a_full_queue_refuses_tasks(gate):
    options = {"max_number_of_tasks_waiting": 2, "per_worker_task_queue_size": 1, "logging_level": "ERROR"}
    with scaler.SchedulerClusterCombo(1, **options) as cluster, scaler.Client(cluster.get_address()) as client:
        futures = [client.submit(gate) for _ in range(4)]
        with pytest.raises(scaler.NoWorkerError, match="max-number-of-tasks-waiting"):
            futures[3].result()
        gate.open()
        assert all(future.result() for future in futures[:3])


def workers_of(client):
    return {manager["name"]: manager["slots"] for manager in client.status()["managers"]}


def test_a_dynamic_manager_grows_from_zero_and_shrinks_without_killing_a_task(cluster, new_gate):
    cluster.scheduler()
    manager = cluster.manager("-wmi", "d", "-sdc", "0.2", mode="dynamic", workers=3)
    client, long, short = cluster.client(), new_gate(), new_gate()
    eventually(lambda: workers_of(client) == {"d": 0})
    kept, others = client.submit(long), [client.submit(short) for _ in range(9)]
    eventually(lambda: len(long.starts + short.starts) == 3)
    short.open()
    assert all(future.result() for future in others)

    eventually(lambda: workers_of(client) == {"d": 1})
    long.open()
    assert [kept.result()] == long.starts
    eventually(lambda: workers_of(client) == {"d": 0} and len(manager.descendants()) == 1)


def test_a_waterfall_fills_its_first_manager_first(cluster, gate):
    cluster.scheduler("-et", "waterfall_v1", "-pc", "# cheap first\n1, near, 2\n2, far, 2")
    for name in ("far", "near"):
        cluster.manager("-wmi", name, mode="dynamic", workers=4)
    client = cluster.client()
    eventually(lambda: len(workers_of(client)) == 2)
    futures = [client.submit(gate) for _ in range(3)]
    eventually(lambda: len(gate.starts) == 3)
    assert workers_of(client) == {"near": 2, "far": 1}
    assert not any(future.done() for future in futures)


def test_native_thread_pools_get_the_workers_share_unless_the_user_chose(cluster):
    cluster.scheduler()
    cluster.manager("-pwc", "shared", workers=len(os.sched_getaffinity(0)))
    cluster.manager("-pwc", "chosen", OMP_NUM_THREADS="7")
    client = cluster.client()
    for name, expected in (("shared", ["1", "1"]), ("chosen", ["7", None])):
        assert client.map(os.getenv, ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], capabilities={name: -1}) == expected


def test_the_default_worker_count_respects_affinity():
    counts = []

    def confined():
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        with scaler.Client.local() as client:
            counts.append(len(client.status()["workers"]))

    thread = threading.Thread(target=confined)
    thread.start()
    thread.join()
    assert counts == [1]
