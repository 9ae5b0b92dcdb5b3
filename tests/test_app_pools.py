import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import scaler as modal
from harness import eventually, is_gone
from jobs import note
from scaler import Client, SchedulerClusterCombo


@pytest.fixture
def app():
    return modal.App("sized")


def pool_of(client, name):
    return next((pool for pool in client.status()["pools"] if pool["name"] == name), {"containers": 0})


def settles_at(client, name, containers):
    counts = ("containers", "starting", "outdated")
    return eventually(lambda: [pool_of(client, name).get(key, 0) for key in counts] == [containers, 0, 0])


def test_a_pool_grows_with_its_calls_up_to_its_limit_and_shrinks_to_nothing(app, client, gate):
    hold = app.function(name="hold", max_containers=3, cpu=0.25, scaledown_window=0.1)(gate)
    with app.run(client=client):
        assert pool_of(client, "hold")["containers"] == 0
        calls = [hold.spawn() for _ in range(6)]
        eventually(lambda: len(gate.starts) == 3 and pool_of(client, "hold")["queued"] == 3)
        assert calls[-1].status()["reason"] == "all containers of its pool are busy"
        gate.open()
        pids = set(modal.FunctionCall.gather(*calls))
        assert len(pids) == 3
        settles_at(client, "hold", 0)
        assert all(eventually(lambda pid=pid: is_gone(pid)) for pid in pids)
        assert client.status()["tasks"]["running"] == 0


def test_warm_and_spare_containers_follow_the_autoscaler(app, client, gate):
    hold = app.function(name="hold", min_containers=3, scaledown_window=0)(gate)
    with app.run(client=client):
        settles_at(client, "hold", 3)
        hold.update_autoscaler(min_containers=0, buffer_containers=1)
        settles_at(client, "hold", 1)
        call = hold.spawn()
        settles_at(client, "hold", 2)
        call.cancel()
        with pytest.raises(modal.InvalidError, match="above max_containers"):
            hold.update_autoscaler(max_containers=1)
            hold.update_autoscaler(min_containers=2)


def test_idle_pools_yield_their_amounts_to_other_pools_and_to_tasks(app):
    def device():
        return os.environ["CUDA_VISIBLE_DEVICES"]

    functions = [app.function(name=f"f{n}", gpu=["H100", "a10g"])(device) for n in range(3)]
    both = app.function(name="both", gpu="any:2")(device)
    with (
        SchedulerClusterCombo(
            1, per_worker_capabilities={"A10G": -1}, resources={"gpu": 2}, logging_level="ERROR"
        ) as combo,
        Client(combo.get_address()) as client,
        app.run(client=client),
    ):
        assert [function.remote() for function in functions] == ["0", "1", "0"]
        assert both.remote() == "0,1"
        assert client.options(capabilities={"gpu": 1}).submit(device).result() in ("0", "1")


def test_a_busy_pool_holds_up_neither_another_pool_nor_tasks(app, lone, gate):
    hold, others = app.function(name="hold")(gate), [app.function(name=f"f{n}")(lambda: "ran") for n in range(4)]
    with pytest.warns(RuntimeWarning, match="5 spawned calls ended with the app"), app.run(client=lone):
        hold.spawn_map(range(5))
        eventually(lambda: gate.starts)
        assert [other.remote() for other in others] == ["ran"] * 4
        assert lone.submit(abs, -1).result() == 1


def test_a_call_that_no_machine_can_hold_says_so_and_fails_when_the_app_stops(app, client):
    huge = app.function(name="huge", gpu="B200:8")(lambda: None)
    with ThreadPoolExecutor(1) as pool:
        with (
            pytest.warns(RuntimeWarning, match="no worker has the capabilities B200, gpu=8") as caught,
            app.run(client=client),
        ):
            waiting = pool.submit(huge.remote)
            eventually(lambda: caught)
        assert "its app has stopped" in str(waiting.exception())


def test_a_job_has_a_fresh_process_for_each_call(app, client):
    pid = app.job(name="pid", max_concurrency=2)(lambda _: os.getpid())
    with app.run(client=client):
        assert len(set(pid.map(range(6)))) == 6


def test_a_daemon_is_one_process_that_is_started_again(app, client, tmp_path, gate):
    @app.daemon()
    def watch():
        if note(tmp_path / "starts", "") == 1:
            raise ValueError("first time")
        try:
            gate()
        finally:
            note(tmp_path / "ends", "")

    with app.run(client=client):
        os.kill(eventually(lambda: gate.starts)[0], signal.SIGKILL)
        eventually(lambda: len(gate.starts) == 2)
        settles_at(client, "watch", 1)
    assert (tmp_path / "ends").read_text() == "\n"
    assert len(gate.starts) == 2


def test_calls_survive_a_restart_of_the_scheduler_and_the_loss_of_a_machine(app, cluster, tmp_path, gate):
    scheduler, manager = cluster.scheduler("--state-dir", tmp_path / "state"), cluster.manager(mode="dynamic")
    hold = app.function(name="hold", max_containers=1)(gate)
    with app.run(client=cluster.client()), ThreadPoolExecutor(1) as pool:
        call = pool.submit(hold.remote)
        eventually(lambda: gate.starts)
        scheduler.restart()
        eventually(lambda: len(gate.starts) == 2 and is_gone(gate.starts[0]))
        manager.restart()
        eventually(lambda: len(gate.starts) == 3 and is_gone(gate.starts[1]))
        gate.open()
        assert call.result() == gate.starts[2]


def test_a_draining_manager_ends_its_containers_cleanly(app, cluster, tmp_path):
    @app.cls(min_containers=1)
    class Warm:
        @modal.exit()
        def save(self):
            note(tmp_path / "saved", "")

    cluster.scheduler()
    manager, client = cluster.manager("--drain-timeout-seconds", 600), cluster.client()
    with app.run(client=client):
        settles_at(client, "Warm", 1)
        manager.signal(signal.SIGTERM)
        assert manager.exit_status() == 0
        assert (tmp_path / "saved").exists()


def test_a_schedule_skips_while_a_call_is_unfinished_and_makes_up_once_for_downtime(app, cluster, tmp_path, gate):
    scheduler = cluster.scheduler("--state-dir", tmp_path / "state")
    client = cluster.client()
    app.function(name="tick", schedule=modal.Period(seconds=0.02))(gate)
    with app.run(client=client):
        assert client.status()["durable"]["calls"]["queued"] == 0
    app.deploy(client=client)
    eventually(lambda: client.status()["durable"]["calls"]["queued"])
    scheduler.restart()
    cluster.manager(workers=2)
    eventually(lambda: gate.starts)
    assert (client.status()["durable"]["calls"]["queued"], len(gate.starts)) == (1, 1)
    gate.open()
    eventually(lambda: len(gate.starts) >= 3)
