"""What the scheduler has acknowledged survives anything."""

import asyncio
import contextlib
import fcntl
import itertools
import os
import random
import re
import resource
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import scaler
from harness import eventually, run_script
from scaler import Client, Dict, FunctionCall, Queue

ROOT = Path(__file__).parent.parent


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state ?#%"


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if not path.name.endswith("-shm")}


def test_nothing_is_lost_or_repeated_through_kills_under_load(cluster, state):
    scheduler = cluster.scheduler("--state-dir", state)
    cluster.manager(workers=2)
    client, stop = cluster.client(), threading.Event()
    jobs = Queue.from_name("jobs", create_if_missing=True, client=client)
    locks = Dict.from_name("locks", create_if_missing=True, client=client)
    taken = []

    def until_stopped(step):
        return [step(number) for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count())]

    def spawn(number):
        return client.spawn(lambda data: data * 2, bytes([number % 256]) * (100_000 if number % 10 == 0 else 10))

    with ThreadPoolExecutor(4) as pool:
        consumer = pool.submit(lambda: taken.extend(iter(jobs.get, None)))
        puts, calls = pool.submit(until_stopped, jobs.put), pool.submit(until_stopped, spawn)
        claims = pool.submit(until_stopped, lambda number: locks.put(number, number, skip_if_exists=True))
        try:
            chance = random.Random(1)
            for _ in range(8):
                goal = len(taken) + chance.randrange(1, 30)
                eventually(lambda goal=goal: len(taken) >= goal or consumer.done())
                scheduler.restart()
        finally:
            stop.set()
            count = len(puts.result())
            jobs.put(None)
    assert taken == list(range(count))
    assert all(claims.result()) and len(locks) == len(claims.result())
    for number, call in enumerate(calls.result()):
        assert call.get() == bytes([number % 256]) * (200_000 if number % 10 == 0 else 20)
    eventually(lambda: client.status()["durable"]["calls"]["success"] == len(calls.result()))


def test_a_pending_call_keeps_its_code_after_its_source_and_the_scheduler_have_gone(cluster, state, tmp_path):
    scheduler = cluster.scheduler("--state-dir", state)
    (tmp_path / "pricing.py").write_text("def price(data): return len(data) + 1")
    program = "import scaler, pricing; print(scaler.Client().spawn(pricing.price, bytes(5_000_000)).object_id)"
    identity = run_script(program, tmp_path, SCALER_ADDRESS=cluster.address).stdout
    (tmp_path / "pricing.py").unlink()
    shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)
    scheduler.restart()
    cluster.manager()
    assert FunctionCall.from_id(identity, cluster.client()).get() == 5_000_001


def test_a_running_call_goes_on_through_a_restart(cluster, state, gate):
    scheduler = cluster.scheduler("--state-dir", state)
    cluster.manager()
    client = cluster.client()
    with Queue.ephemeral(client) as starts:
        call = client.spawn(lambda: starts.put(os.getpid()) or gate())
        pid = starts.get()
        scheduler.restart()
        eventually(lambda: call.status()["state"] == "running")
        gate.open()
        assert (call.get(), starts.len()) == (pid, 0)


def test_a_full_disk_refuses_writes_and_harms_nothing(cluster, state, gate):
    # A limit on the size of its files stands in for the disk. SIGXFSZ, which a disk does not send, is ignored.
    scheduler = cluster.scheduler("--state-dir", state, prefix=("sh", "-c", 'trap "" XFSZ; exec "$@"', "sh"))
    cluster.manager(workers=2)
    client = cluster.client()
    table = Dict.from_name("t", create_if_missing=True, client=client)
    table["kept"] = 1
    call = client.spawn(lambda: gate() and bytes(4 << 20))
    scheduler.process.rlimit(resource.RLIMIT_FSIZE, (2 << 20, resource.RLIM_INFINITY))

    async def together():
        writes = table.put.aio("large", bytes(4 << 20)), table.put.aio("small", 2)
        return await asyncio.gather(*writes, table.get.aio("kept"), return_exceptions=True)

    refusal, *others = asyncio.run(together())
    assert isinstance(refusal, scaler.StateStorageError) and "--state-dir" in str(refusal)
    assert others == [True, 1]
    assert client.submit(abs, -1).result() == 1
    scheduler.process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    gate.open()
    assert len(call.get()) == 4 << 20
    scheduler.restart()
    assert dict(table.items()) == {"kept": 1, "small": 2}


def test_ordinary_tasks_write_nothing(state):
    with Client.local(1, state_dir=state) as client:
        Dict.from_name("t", create_if_missing=True, client=client).hydrate()
        before = contents(state)
        assert sum(client.map(abs, range(1000))) == 499_500
        assert contents(state) == before
    assert (state.stat().st_mode & 0o777, (state / "state.db").stat().st_mode & 0o777) == (0o700, 0o600)


def test_a_second_scheduler_is_refused(state):
    with Client.local(1, state_dir=state) as client:
        table = Dict.from_name("t", create_if_missing=True, client=client)
        table["a"] = 1
        with pytest.raises(scaler.SchedulerError, match="another scheduler is using"):
            Client.local(1, state_dir=state)
        assert table["a"] == 1


@contextlib.contextmanager
def locked(path, flags):
    descriptor = os.open(path, flags)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def test_a_scheduler_and_one_that_locks_only_the_directory_exclude_each_other(state):
    """That is how the first release locks."""
    state.mkdir()
    with locked(state, os.O_RDONLY), pytest.raises(scaler.SchedulerError, match="another scheduler is using"):
        Client.local(1, state_dir=state)
    with Client.local(1, state_dir=state), pytest.raises(BlockingIOError), locked(state, os.O_RDONLY):
        pass


def test_a_scheduler_on_another_machine_is_excluded(state):
    """Over NFS, another machine sees the lock on the file, and not the one on the directory."""
    with Client.local(1, state_dir=state), pytest.raises(BlockingIOError), locked(state / "state.lock", os.O_WRONLY):
        pass

    (state / "state.owner").write_text('{"host": "login2", "lock_is_shared": true}')
    with locked(state / "state.lock", os.O_WRONLY), pytest.raises(scaler.SchedulerError, match="on login2 is using"):
        Client.local(1, state_dir=state)
    Client.local(1, state_dir=state).disconnect()


def test_a_machine_whose_locks_are_local_keeps_the_directory_until_its_record_is_removed(state):
    state.mkdir()
    (state / "state.owner").write_text('{"host": "login2", "lock_is_shared": false}')
    with pytest.raises(scaler.SchedulerError, match=r"on login2 may be using.*\n.*remove .*state.owner"):
        Client.local(1, state_dir=state)
    assert not (state / "state.db").exists()

    (state / "state.owner").unlink()
    Client.local(1, state_dir=state).disconnect()


def set_format(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")


def overwrite_pages(path):
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 8192 * 4096)
        file.write(b"\xff" * 16384)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (set_format, "has format 99.*\n.*upgrade"),
        (overwrite_pages, "is corrupt"),
        (lambda path: os.truncate(path, 20_000), "is corrupt"),
        (lambda path: os.truncate(path, 0), "is corrupt"),
        (lambda path: path.write_text("my notes\n" * 100), "is corrupt"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_left_as_it_is(cluster, state, damage, complaint):
    with Client.local(1, state_dir=state) as client:
        Queue.from_name("q", create_if_missing=True, client=client).put(1)
    damage(state / "state.db")
    before = {path.name: path.read_bytes() for path in state.iterdir()}
    scheduler = cluster.scheduler("--state-dir", state)
    assert scheduler.exit_status() == 1
    assert re.search(complaint, scheduler.output), scheduler.output
    assert {path.name: path.read_bytes() for path in state.iterdir()} == before


def test_a_large_file_is_checked_too(state):
    with Client.local(1, state_dir=state) as client:
        table = Dict.from_name("t", create_if_missing=True, client=client)
        table.update(dict.fromkeys(range(3), bytes(90 << 20)))
    with Client.local(1, state_dir=state) as client:
        assert len(table.hydrate(client)) == 3
    overwrite_pages(state / "state.db")
    with pytest.raises(scaler.SchedulerError, match="is corrupt"):
        Client.local(1, state_dir=state)


def test_a_backup_of_a_running_cluster_can_be_restored(state, tmp_path):
    (restored := tmp_path / "restored").mkdir()
    with Client.local(1, state_dir=state) as client:
        Queue.from_name("q", create_if_missing=True, client=client).put("kept")
        (command,) = [line for line in (ROOT / "docs/durable.md").read_text().splitlines() if "VACUUM INTO" in line]
        script = command.removeprefix("python -c ").split('" ')[0].strip('"')
        subprocess.run([sys.executable, "-c", script, state / "state.db", restored / "state.db"], check=True)
    with Client.local(1, state_dir=restored) as client:
        assert Queue.from_name("q", client=client).get() == "kept"
