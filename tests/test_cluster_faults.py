"""Daemons that die, freeze, restart or run out of room."""

import os
import signal
import subprocess
import sys
import textwrap
from operator import add

import numpy as np
import pytest

import scaler
from harness import Cluster, eventually, is_gone
from jobs import echo, fibonacci, note

MIB = 1 << 20


def test_daemons_start_in_any_order(cluster):
    cluster.manager().expect("waiting for the scheduler")
    cluster.scheduler("-osa", cluster.storage_address).expect("waiting for object storage")
    future = cluster.client().submit(len, bytes(MIB))
    cluster.storage()
    assert future.result() == MIB


def test_a_killed_managers_tasks_run_elsewhere_and_its_workers_end(cluster, gate):
    cluster.scheduler()
    manager = cluster.manager()
    client = cluster.client()
    future, unlucky = client.submit(gate), client.options(crash_retries=0).submit(echo, "queued")
    [first] = eventually(lambda: gate.starts)
    family = manager.descendants()
    manager.kill()
    eventually(lambda: all(map(is_gone, family)))
    gate.open()
    cluster.manager()
    assert (future.result() != first, unlucky.result()) == (True, "queued")


def test_a_lost_manager_is_named_when_retries_run_out(cluster, gate):
    cluster.scheduler()
    manager = cluster.manager("-wmi", "fragile")
    future = cluster.client().options(crash_retries=0).submit(gate)
    eventually(lambda: gate.starts)
    manager.kill()
    with pytest.raises(scaler.WorkerDiedError, match="fragile"):
        future.result()


def test_a_frozen_manager_is_replaced_and_rejoins_with_its_result_dropped(cluster, gate):
    scheduler = cluster.scheduler("-wt", "2")
    frozen = cluster.manager("-wmi", "frozen", "-pwc", "cold")
    client = cluster.client()
    future = client.submit(gate)
    eventually(lambda: gate.starts)
    frozen.signal(signal.SIGSTOP)
    cluster.manager()
    eventually(lambda: len(gate.starts) == 2)
    gate.open()
    assert future.result() == gate.starts[1]

    frozen.signal(signal.SIGCONT)
    scheduler.expect("frozen joined", times=2)
    assert client.map(echo, [1], capabilities={"cold": -1}) == [1]
    assert client.status()["tasks"]["success"] == 2


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize("storage", ["separate", "its own"])
def test_every_future_completes_after_a_scheduler_restart(cluster, gate, storage, ending):
    if storage == "separate":
        cluster.storage()
    scheduler = cluster.scheduler()
    cluster.manager(workers=3)
    client = cluster.client()
    sent, held = client.send_object(np.ones(MIB)), client.submit(gate)
    nested = client.submit(lambda client: client.submit(gate).result() and fibonacci(client, 6), client)
    graph = {"big": (np.ones, MIB), "held": (gate, "big"), "sum": (lambda big, _: big.sum(), "big", "held")}
    in_graph = client.get(graph, ["sum"], block=False)["sum"]
    eventually(lambda: len(gate.starts) == 3)
    queued = [client.submit(lambda array, n, _: array[n] + n, sent, number, held) for number in range(200)]

    scheduler.signal(ending)
    scheduler.exit_status()
    scheduler.start()
    gate.open()

    assert [future.result() for future in queued] == list(range(1, 201))
    assert (nested.result(), in_graph.result()) == (8, MIB)


def test_a_long_task_is_not_started_again_by_a_scheduler_restart(cluster, gate):
    scheduler = cluster.scheduler()
    cluster.manager()
    client = cluster.client()
    future = client.submit(gate)
    eventually(lambda: gate.starts)
    scheduler.restart()
    eventually(lambda: future.status()["state"] == "running")
    gate.open()
    assert [future.result()] == gate.starts


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_futures_fail_when_the_scheduler_stays_away_and_the_client_recovers_later(cluster, fate):
    scheduler = cluster.scheduler().expect("listening")
    client = cluster.client(timeout_seconds=3)
    future = client.submit(echo, 1)
    scheduler.signal(fate)
    with pytest.raises(scaler.DisconnectedError, match=cluster.address):
        future.result()

    scheduler.restart()
    cluster.manager()
    eventually(lambda: client.submit(echo, 1).exception() is None)


def test_a_manager_exits_when_the_scheduler_stays_away(cluster):
    manager = cluster.manager("-dts", "0.3")
    assert manager.exit_status() == 1
    assert "--death-timeout-seconds" in manager.output


def test_lost_objects_are_sent_or_computed_again_without_mixing_two_runs(cluster, gate, tmp_path):
    storage = cluster.storage()
    cluster.scheduler()
    cluster.manager()
    client = cluster.client()
    sent = client.send_object(np.ones(MIB))
    graph = {
        "random": (lambda: np.full(MIB, note(tmp_path / "runs", "x")),),
        "early": (lambda array: int(array[0]), "random"),
        "held": (gate, "early"),
        "late": (lambda array, early, _, sent: (int(array[0]), early, sent.sum()), "random", "early", "held", sent),
    }
    futures = client.get(graph, ["early", "late"], block=False)
    eventually(lambda: gate.starts)
    assert futures["early"].result() == 1
    storage.restart()
    gate.open()

    run, early, total = futures["late"].result()
    assert (run, total) == (early, MIB)


def test_a_lost_object_that_nobody_can_send_again_is_named(cluster):
    storage = cluster.storage()
    cluster.scheduler()
    owner, reader = cluster.client(), cluster.client()
    reference = owner.send_object(bytes(MIB))
    storage.restart()
    cluster.manager()
    with pytest.raises(scaler.MissingObjects, match=r"object \w+-\d+ is no longer in object storage"):
        reader.submit(len, reference).result()
    assert owner.submit(len, reference).result() == MIB


def test_absent_storage_fails_only_the_tasks_that_need_it(cluster):
    cluster.scheduler("-osa", cluster.storage_address).expect("listening")
    with pytest.raises(
        scaler.ObjectStorageException, match=f"cannot reach object storage at {cluster.storage_address}"
    ):
        cluster.client(timeout_seconds=2).send_object(bytes(MIB))


def test_storage_spills_then_refuses_and_what_it_has_stays_whole(cluster):
    cluster.storage("--storage-memory-limit", "10MiB", "--spill-limit", "20MiB")
    cluster.scheduler()
    cluster.manager()
    client = cluster.client()
    arrays = [np.random.default_rng(seed).bytes(9 * MIB) for seed in range(3)]
    references = [client.send_object(array) for array in arrays]
    with pytest.raises(scaler.ObjectStorageException, match=r"no room for 9\.0 MiB"):
        client.send_object(arrays[0])
    with pytest.raises(scaler.ObjectStorageException, match="result could not be stored"):
        client.submit(bytes, 9 * MIB).result()

    eventually(lambda: client.status()["storage"]["spilled_bytes"] > 18 * MIB)
    assert client.map(lambda data: data[::4099], references) == [array[::4099] for array in arrays]
    del references[1:]
    assert client.submit(echo, arrays[2]).result() == arrays[2]


def test_a_disk_that_fills_refuses_the_write(cluster):
    limit = ["sh", "-c", 'trap "" XFSZ; ulimit -f 8192; exec "$@"', "sh"]
    cluster.storage("--storage-memory-limit", "1", prefix=limit)
    cluster.scheduler()
    cluster.manager()
    client = cluster.client()
    kept = client.send_object(b"k" * MIB)
    with pytest.raises(scaler.ObjectStorageException, match="cannot spill to"):
        client.send_object(bytes(20 * MIB))
    assert client.submit(echo, kept).result() == b"k" * MIB


def test_a_vanished_clients_tasks_are_cancelled_and_its_objects_freed(cluster):
    cluster.scheduler()
    cluster.manager()
    source = "import scaler, time, sys\n"
    source += "scaler.Client(sys.argv[1]).submit(lambda _: time.sleep(600), bytes(10**6)).result()"
    observer = cluster.client()
    with subprocess.Popen([sys.executable, "-c", source, cluster.address]) as script:
        eventually(lambda: observer.status()["tasks"]["running"] and observer.status()["storage"]["objects"])
        script.kill()
    eventually(lambda: not observer.status()["tasks"]["running"] and not observer.status()["storage"]["objects"])


def test_a_client_that_stops_reading_is_paused_and_slows_nobody(cluster):
    cluster.scheduler()
    cluster.manager()
    source = """
import os, scaler, signal, sys
client = scaler.Client(sys.argv[1])
futures = [client.options(capabilities={"go": -1}).submit(bytes, 60_000) for _ in range(10_000)]
futures[-1].status()
os.kill(os.getpid(), signal.SIGSTOP)
print(sum(len(future.result()) for future in futures))
"""
    observer = cluster.client()
    with subprocess.Popen(
        [sys.executable, "-Wignore", "-c", source, cluster.address], stdout=subprocess.PIPE
    ) as script:
        try:
            os.waitid(os.P_PID, script.pid, os.WSTOPPED)
            cluster.manager("-pwc", "go")
            eventually(lambda: any("yet to take" in wait["name"] for wait in observer.status()["waits"]))
            assert observer.map(add, range(1000), range(1000)) == list(range(0, 2000, 2))
            assert observer.status()["tasks"]["queued"] > 3000
        finally:
            script.send_signal(signal.SIGCONT)
        assert script.stdout.read() == b"600000000\n"


@pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
def test_heartbeats_pass_a_transfer_that_outlasts_every_timeout(tmp_path):
    source = f"""
        import os, subprocess, sys
        sys.path.insert(0, {os.path.dirname(__file__)!r})
        from harness import Cluster

        # 24 MB of small arguments, through a link of 6 MB a second.
        subprocess.run("ip link set lo up mtu 1500".split(), check=True)
        subprocess.run("tc qdisc add dev lo root tbf rate 48mbit burst 64kb latency 50ms".split(), check=True)
        with Cluster("cluster") as cluster:
            scheduler = cluster.scheduler("-wt", "3", "-ct", "3")
            cluster.manager()
            client = cluster.client(workers=1, timeout_seconds=6)
            graph = {{str(n): os.urandom(60_000) for n in range(400)}}
            assert client.get(graph | {{"all": (lambda *pieces: len(pieces), *graph)}}, ["all"]) == {{"all": 400}}
            assert scheduler.output.count("joined") == 1
    """
    (tmp_path / "slow.py").write_text(textwrap.dedent(source))
    assert subprocess.run(["unshare", "--net", sys.executable, "slow.py"], cwd=tmp_path).returncode == 0


def test_sigterm_returns_queued_tasks_and_lets_running_ones_finish(cluster, gate):
    cluster.scheduler()
    leaving = cluster.manager()
    client = cluster.client()
    client.map(echo, range(5000))
    running, queued = client.submit(gate), [client.submit(echo, number) for number in range(100)]
    eventually(lambda: gate.starts)
    leaving.signal(signal.SIGTERM)
    cluster.manager()
    assert [future.result() for future in queued] == list(range(100))
    gate.open()
    assert ([running.result()], leaving.exit_status()) == (gate.starts, 0)


def test_a_task_that_outlasts_the_drain_runs_elsewhere_uncharged(cluster, gate):
    cluster.scheduler()
    leaving = cluster.manager("--drain-timeout-seconds", "0.1")
    future = cluster.client().options(crash_retries=0).submit(gate)
    eventually(lambda: gate.starts)
    leaving.signal(signal.SIGTERM)
    assert leaving.exit_status() == 0
    gate.open()
    cluster.manager()
    assert future.result() == gate.starts[1]


def test_descriptors_stay_flat_as_clients_come_and_go(cluster):
    daemons = [cluster.storage(), cluster.scheduler(), cluster.manager()]

    def visit():
        with scaler.Client(cluster.address) as client:
            assert client.submit(echo, bytes(100_000)).result() == bytes(100_000)

    visit()
    before = [daemon.process.num_fds() for daemon in daemons]
    for _ in range(100):
        visit()
    eventually(lambda: all(d.process.num_fds() <= count for d, count in zip(daemons, before, strict=True)))


@pytest.mark.parametrize(
    ("bound", "dialled"), [("0.0.0.0", "127.0.0.1"), ("localhost", "localhost"), ("[::]", "[::1]")]
)
def test_wildcards_names_and_ipv6_work(tmp_path, bound, dialled):
    with Cluster(tmp_path, host=dialled) as cluster:
        cluster.run("scaler_scheduler", f"tcp://{bound}:{cluster.port}").expect("listening")
        cluster.manager()
        assert cluster.client().submit(echo, bytes(MIB)).result() == bytes(MIB)


@pytest.mark.timeout(600)
def test_ten_thousand_calls_with_large_arguments(client):
    data = bytes(MIB)
    assert sum(future.result() for future in [client.submit(len, data) for _ in range(10_000)]) == 10_000 * MIB


@pytest.mark.timeout(600)
def test_a_value_over_4_gib(lone):
    array = np.zeros((4 << 30) + 7, dtype=np.uint8)
    array[-1] = 9
    assert lone.submit(lambda array: (array.size, array[-1]), array).result() == (array.size, 9)
