"""Measures what is stored: durable puts beside Redis's, and a million pending calls through a restart.

It needs `psutil`, and for the comparison, `redis` and the `redis-server` command.
"""

import asyncio
import contextlib
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
from scaler.utility.network_util import get_available_tcp_port

from scaler import Client, FunctionCall, Queue

COMMANDS = Path(sys.executable).parent
SECONDS = 2
VALUE = bytes(100)


@contextlib.contextmanager
def running(*words: object) -> Iterator[psutil.Popen]:
    with psutil.Popen(list(map(str, words)), stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def scheduler(port: int, directory: str) -> contextlib.AbstractContextManager[psutil.Popen]:
    return running(COMMANDS / "scaler_scheduler", f"tcp://127.0.0.1:{port}", "--state-dir", directory)


def our_put(port: int) -> Callable[[bytes], object]:
    jobs = Queue.from_name("jobs", create_if_missing=True, client=Client(f"tcp://127.0.0.1:{port}"))
    jobs.clear()
    return jobs.put


def redis_put(port: int) -> Callable[[bytes], object]:
    import redis

    connection = redis.Redis("127.0.0.1", port)
    connection.delete("jobs")
    return lambda value: connection.rpush("jobs", value)


def count_puts(connect: Callable[[int], Callable[[bytes], object]], port: int, start: float) -> int:
    put, count = connect(port), 0
    time.sleep(max(start - time.monotonic(), 0))
    while time.monotonic() < start + SECONDS:
        put(VALUE)
        count += 1
    return count


def puts() -> None:
    print("| Client processes | Queue.put, a second | Redis RPUSH, a second | Ratio |\n|---|---|---|---|")
    ours, theirs = get_available_tcp_port(), get_available_tcp_port()
    with tempfile.TemporaryDirectory() as directory, scheduler(ours, f"{directory}/state"):
        options = "--bind", "127.0.0.1", "--dir", directory, "--appendonly", "yes", "--appendfsync", "always"
        with running("redis-server", "--port", theirs, *options, "--save", ""):
            for clients in (1, 8, 32):
                with multiprocessing.Pool(clients) as pool:

                    def rate(connect: object, port: int, clients: int = clients) -> float:
                        start = time.monotonic() + 0.5 + clients / 10
                        return sum(pool.starmap(count_puts, [(connect, port, start)] * clients, 1)) / SECONDS

                    rounds = [(rate(our_put, ours), rate(redis_put, theirs)) for _ in range(3)]
                own, other = map(statistics.median, zip(*rounds, strict=True))
                print(f"| {clients} | {own:,.0f} | {other:,.0f} | {own / other:.2f} |")


def peak_mib(process: psutil.Popen) -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def backlog(count: int = 1_000_000) -> None:
    async def spawn_all(client: Client) -> FunctionCall[int]:
        for start in range(0, count, 1000):
            calls = await asyncio.gather(*(client.spawn.aio(abs, -n) for n in range(start, start + 1000)))
        return calls[-1]

    port = get_available_tcp_port()
    address = f"tcp://127.0.0.1:{port}"
    print(f"| {count:,} spawned calls | Seconds | The scheduler's peak, MiB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as directory:
        with scheduler(port, directory) as first, Client(address) as client:
            start = time.perf_counter()
            last = asyncio.run(spawn_all(client))
            print(f"| Spawning, with no workers | {time.perf_counter() - start:.1f} | {peak_mib(first):.0f} |")
        start = time.perf_counter()
        with scheduler(port, directory) as second, Client(address) as client:
            assert (last := FunctionCall.from_id(last.object_id, client)).status()["state"] == "queued"
            print(f"| Restarting after SIGKILL | {time.perf_counter() - start:.1f} | {peak_mib(second):.0f} |")
            start = time.perf_counter()
            with running(COMMANDS / "scaler_worker_manager", "baremetal_native", address, "--mode=fixed", "-n", 2):
                assert last.get() == count - 1
            print(f"| Running them on two workers | {time.perf_counter() - start:.1f} | {peak_mib(second):.0f} |")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for name in sys.argv[1:] or ("puts", "backlog"):
        {"puts": puts, "backlog": backlog}[name]()
        print()
