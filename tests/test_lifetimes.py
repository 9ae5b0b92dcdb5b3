"""Clients, their objects and embedded clusters: how they start and end."""

import asyncio
import gc
import importlib
import os
import signal
import socket
import subprocess
import sys
import textwrap

import psutil
import pytest

import scaler
from harness import eventually, free_port, is_gone, run_script
from jobs import echo
from scaler import Client, SchedulerClusterCombo


def stored_bytes(client):
    """Of large objects. The tests' own modules are in storage too."""
    return sum(entry["bytes"] for entry in client.status()["storage"]["largest"] if entry["bytes"] >= 1 << 20)


def test_clear_cancels_futures_and_frees_objects(lone, gate):
    reference, future = lone.send_object(bytes(1 << 20), name="blob"), lone.submit(gate)
    eventually(lambda: stored_bytes(lone))
    lone.clear()
    assert future.cancelled()
    with pytest.raises(scaler.MissingObjects, match="blob"):
        lone.submit(len, reference)
    assert lone.submit(echo, 1).result() == 1
    eventually(lambda: not stored_bytes(lone))


def test_an_object_lives_while_a_reference_or_a_task_needs_it(lone, gate):
    busy, future = lone.submit(gate), lone.submit(len, lone.send_object(bytes(1 << 20)))
    gc.collect()
    eventually(lambda: stored_bytes(lone))
    gate.open()
    assert (future.result(), busy.done()) == (1 << 20, True)
    eventually(lambda: not stored_bytes(lone))


def test_disconnect_cancels_and_may_be_repeated(client, gate):
    future, calls = client.submit(gate), []
    future.add_done_callback(calls.append)
    [worker] = eventually(lambda: gate.starts)
    client.disconnect()
    client.disconnect()
    assert (future.cancelled(), calls) == (True, [future])
    with pytest.raises(scaler.ClientQuitException):
        client.submit(echo, 1)
    eventually(lambda: is_gone(worker))


def test_a_future_keeps_its_client_and_cluster_alive():
    future = Client.local(1).submit(echo, 1)
    gc.collect()
    assert future.result() == 1


def test_a_protected_scheduler_refuses_to_shut_down(client):
    with pytest.raises(ValueError, match="protected"):
        client.shutdown()
    assert client.submit(echo, 1).result() == 1


def test_shutdown_stops_the_cluster_and_fails_other_clients_futures(cluster, gate):
    daemons = [cluster.scheduler(), cluster.manager()]
    future = cluster.client().submit(gate)
    eventually(lambda: gate.starts)
    cluster.client().shutdown()
    with pytest.raises(scaler.ClientShutdownException):
        future.result()
    assert [daemon.exit_status() for daemon in daemons] == [0, 0]
    assert is_gone(gate.starts[0])


def test_the_address_may_come_from_the_environment(shared_cluster, monkeypatch):
    with pytest.raises(ValueError, match=r"No scheduler address provided.*not running inside a worker context"):
        Client()
    monkeypatch.setenv("SCALER_ADDRESS", shared_cluster.get_address())
    assert Client().submit(echo, 1).result() == 1


@pytest.mark.parametrize(
    "address", ["127.0.0.1:2345", "tcp://127.0.0.1", "http://127.0.0.1:1", "tcp://:1", "tcp://a:99999"]
)
def test_a_malformed_address_is_refused(address):
    with pytest.raises(ValueError, match="is not an address"):
        Client(address)
    with pytest.raises(ValueError, match="is not an address"):
        SchedulerClusterCombo(1, address)


def test_an_absent_scheduler_is_a_timeout():
    with pytest.raises(TimeoutError, match=r"no scheduler answered at tcp://127.0.0.1.*refused"):
        Client(f"tcp://127.0.0.1:{free_port()}", timeout_seconds=0.2)


def test_a_taken_port_is_named(cluster):
    with socket.create_server(("127.0.0.1", cluster.port)):
        with pytest.raises(scaler.SchedulerError, match=f"{cluster.address}: the address is already in use"):
            SchedulerClusterCombo(1, cluster.address)
        scheduler = cluster.scheduler()
        assert scheduler.exit_status() == 1
    assert f"{cluster.address}: the address is already in use" in scheduler.output


def test_a_failing_preload_stops_the_start():
    with pytest.raises(scaler.SchedulerError, match="failed to preload absent_module: ModuleNotFoundError"):
        SchedulerClusterCombo(1, preload="absent_module", logging_level="CRITICAL")


def test_a_scheduler_runs_from_python(cluster):
    scheduler = scaler.Scheduler(scaler.SchedulerConfig(cluster.address))
    cluster.manager()
    client = cluster.client()
    assert client.submit(len, bytes(1 << 20)).result() == 1 << 20
    client.shutdown()
    asyncio.run(scheduler.get_loops())
    assert scheduler.address.port == cluster.port


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_nothing_outlives_the_script_that_owns_a_cluster(tmp_path, ending):
    source = """
        import os, subprocess, time
        from scaler import Client

        def task():
            subprocess.Popen(["sleep", "600"], start_new_session=True)
            print("running", flush=True)
            time.sleep(600)

        client = Client.local(2)
        client.submit(lambda _: task(), bytes(1 << 20)).result()
    """
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with psutil.Popen([sys.executable, "-c", textwrap.dedent(source)], **options) as script:
        assert script.stdout.readline() == b"running\n"
        family = script.children(recursive=True)
        script.send_signal(ending)
        errors = script.stderr.read().decode()

    assert len(family) == 5
    eventually(lambda: all(map(is_gone, family)))
    assert list(tmp_path.iterdir()) == []
    assert errors.splitlines()[-1:] == (["KeyboardInterrupt"] if ending == signal.SIGINT else [])


def test_ctrl_c_interrupts_a_wait_and_leaves_the_cluster_usable(tmp_path):
    result = run_script(
        """
        import os, signal, threading, time
        from scaler import Client

        os.setpgid(0, 0)
        client = Client.local(1)
        for wait in (lambda: client.map(time.sleep, [600] * 9), lambda: client.get({"a": (time.sleep, 600)}, ["a"])):
            try:
                threading.Timer(0.2, os.killpg, (0, signal.SIGINT)).start()
                wait()
            except KeyboardInterrupt:
                print(client.submit(pow, 2, 3).result())
        """,
        tmp_path,
    )
    assert (result.stdout, result.stderr) == ("8\n8\n", "")


def test_a_forked_child_is_told_to_make_its_own_client_and_harms_nothing(tmp_path):
    result = run_script(
        """
        import os, sys, warnings, scaler

        warnings.simplefilter("ignore", DeprecationWarning)
        client = scaler.Client.local(1)
        if os.fork() == 0:
            try:
                client.submit(abs, -1)
            except scaler.DisconnectedError as error:
                print("fork" in str(error), scaler.Client(client.address).submit(abs, -2).result())
            sys.exit()
        os.wait()
        print(client.submit(abs, -3).result())
        """,
        tmp_path,
    )
    assert (result.stdout, result.stderr) == ("True 2\n3\n", "")


def test_every_old_import_path_works(client):
    for path, (_, names) in scaler._aliases.ALIASES.items():
        module = importlib.import_module(path)
        assert all(getattr(module, name) is getattr(scaler, name, getattr(module, name)) for name in names)
    processor = scaler.worker.agent.processor.processor.Processor
    assert processor.get_current_processor() is None
    assert client.submit(lambda: processor.get_current_processor() is not None).result()
    assert issubclass(scaler.utility.exceptions.TaskNotFoundError, scaler.ScalerError)
