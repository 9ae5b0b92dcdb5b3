"""Measures how speed depends on the shape of the work: functions, arguments, threads, links, sizes and monitors.

Name the tables that you want, or none for all. TLS needs `trustme`, and memory `psutil`.
"""

import contextlib
import functools
import itertools
import operator
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import trustme
from peers import identity, rate
from scaler.utility.network_util import get_available_tcp_port

from scaler import Client, ScalerFuture, SecurityConfig

COMMANDS = Path(sys.executable).parent
SETTINGS = {"scale": 2}


def submit_rate(submit: Callable[[int], ScalerFuture[object]], threads: int = 1) -> float:
    def share(count: int) -> None:
        for future in [submit(number) for number in range(count // threads)]:
            future.result()

    with ThreadPoolExecutor(threads) as pool:
        return rate(lambda count: list(pool.map(share, [count] * threads)))


@contextlib.contextmanager
def command(*words: object) -> Iterator[None]:
    with subprocess.Popen([COMMANDS / str(words[0]), *map(str, words[1:])], stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


@contextlib.contextmanager
def daemons(scheme: str) -> Iterator[Client]:
    with contextlib.ExitStack() as stack:
        pem = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "server.pem"
        trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        address, storage, monitor = (f"{scheme}://127.0.0.1:{get_available_tcp_port()}" for _ in range(3))
        tls = ("-tc", pem, "-tk", pem)
        stack.enter_context(command("scaler_object_storage_server", storage, *tls))
        stack.enter_context(command("scaler_scheduler", address, "-osa", storage, "-ma", monitor, *tls))
        stack.enter_context(
            command("scaler_worker_manager", "baremetal_native", address, "--mode=fixed", "-n", 2, *tls)
        )
        yield stack.enter_context(Client(address, security_config=SecurityConfig(str(pem))))


def calls() -> None:
    def closure(number: int) -> Callable[[], int]:
        return lambda: number

    ten = [functools.partial(operator.add, number) for number in range(10)]
    with Client.local(2) as client:
        shapes = {
            "no-op": lambda n: client.submit(identity, n),
            "a new lambda for each call": lambda n: client.submit(lambda x: x + 1, n),
            "a new closure, with a new value, for each call": lambda n: client.submit(closure(n)),
            "a lambda that reads a global dict": lambda n: client.submit(lambda x: x * SETTINGS["scale"], n),
            "keyword arguments": lambda n: client.submit(identity, value=n),
            "a small dict of strings": lambda n: client.submit(identity, {"id": n, "name": "abc", "tags": ["x", "y"]}),
            "ten partials interleaved": lambda n: client.submit(ten[n % 10], n),
        }
        rates = {name: submit_rate(shape) for name, shape in shapes.items()}
        rates["four client threads"] = submit_rate(shapes["no-op"], threads=4)
    for scheme in ("tcp", "tls"):
        with daemons(scheme) as client:
            rates[f"separate daemons over {scheme.upper()}"] = submit_rate(lambda n: client.submit(identity, n))
    print("| Shape | submit, tasks/s | Of the no-op |\n|---|---|---|")
    for name, figure in rates.items():
        print(f"| {name} | {figure:,.0f} | {figure / rates['no-op']:.2f} |")


def payloads() -> None:
    def echo_rate(client: Client, data: bytes) -> float:
        return rate(lambda count: sum(map(len, client.imap(identity, itertools.repeat(data, count)))), 16)

    print("| Argument and result | Tasks/s | MiB/s each way | Over TLS, MiB/s |\n|---|---|---|---|")
    with daemons("tcp") as plain, daemons("tls") as secure:
        for kib in (1, 4, 16, 63, 65, 256, 1024, 4096, 16384):
            tcp, tls = (echo_rate(client, os.urandom(kib << 10)) for client in (plain, secure))
            print(f"| {kib:,} KiB | {tcp:,.0f} | {tcp * kib / 1024:,.0f} | {tls * kib / 1024:,.0f} |")


def memory_mib() -> float:
    """The peaks of this process and its cluster, added up."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    lines = (line for member in family for line in Path(f"/proc/{member.pid}/status").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def tree(count: int) -> Callable[[Client], bool]:
    graph: dict[str, object] = {str(n): n for n in range(count + 1)}
    graph |= {str(count + 1 + n): (operator.add, str(2 * n), str(2 * n + 1)) for n in range(count)}
    return lambda client: client.get(graph, [str(2 * count)]) == {str(2 * count): count * (count + 1) // 2}


def chain(count: int) -> Callable[[Client], bool]:
    graph = {"0": 0} | {str(n + 1): (operator.add, str(n), 1) for n in range(count)}
    return lambda client: client.get(graph, [str(count)]) == {str(count): count}


def futures(count: int) -> Callable[[Client], bool]:
    total = count * (count - 1) // 2
    return lambda client: sum(f.result() for f in [client.submit(identity, n) for n in range(count)]) == total


def seconds_and_mib(work: Callable[[int], Callable[[Client], bool]], count: int) -> tuple[float, float]:
    run = work(count)
    with Client.local(2) as client:
        client.map(time.sleep, [0.3] * 4)
        start = time.perf_counter()
        assert run(client)
        return time.perf_counter() - start, memory_mib()


def growth() -> None:
    print("| Work | Seconds | Peak MiB, all processes | Ten times as much: seconds | Peak MiB |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        for work, count in ((futures, 100_000), (tree, 100_000), (chain, 10_000)):
            pairs = [[fresh.submit(seconds_and_mib, work, n).result() for n in (count, 10 * count)] for _ in range(5)]
            figures = map(statistics.median, zip(*(small + large for small, large in pairs), strict=True))
            print("| {}, {:,} | {:.2f} | {:.0f} | {:.2f} | {:.0f} |".format(work.__name__, count, *figures))


def endless() -> None:
    print("| imap items so far | Seconds | Peak MiB, all processes |\n|---|---|---|")
    with Client.local(2) as client:
        results, start, taken = client.imap(identity, itertools.count()), time.perf_counter(), 0
        for mark in (10**6, 10**7, 10**8):
            assert sum(itertools.islice(results, mark - taken)) == (taken + mark - 1) * (mark - taken) // 2
            taken = mark
            print(f"| {mark:,} | {time.perf_counter() - start:.1f} | {memory_mib():.0f} |")


def split() -> None:
    def spent() -> dict[str, float]:
        def seconds(*processes: psutil.Process) -> float:
            return sum(sum(process.cpu_times()[:2]) for process in processes)

        by_command = {Path(child.cmdline()[0]).name: child for child in psutil.Process().children()}
        scheduler, manager = by_command["scaler_scheduler"], by_command["scaler_worker_manager"]
        return {
            "The caller": time.thread_time(),
            "The client's thread": time.process_time() - time.thread_time(),
            "Scheduler": seconds(scheduler),
            "Manager": seconds(manager),
            "Workers": seconds(*manager.children(recursive=True)),
        }

    with daemons("tcp") as client:
        ways = {
            "map": (2_000_000, lambda count: client.map(identity, range(count))),
            "submit": (500_000, lambda count: [f.result() for f in [client.submit(identity, n) for n in range(count)]]),
            "One at a time": (10_000, lambda count: [client.submit(identity, n).result() for n in range(count)]),
        }
        client.map(identity, range(100_000))
        print("| µs of CPU for a task |", " | ".join(spent()), "|\n|---|---|---|---|---|---|")
        for name, (count, run) in ways.items():
            before = spent()
            run(count)
            cells = (f"{1e6 * (after - before[part]) / count:.2f}" for part, after in spent().items())
            print(f"| {name} |", " | ".join(cells), "|")


def monitors() -> None:
    ratios = []
    with daemons("tcp") as client:
        top = ("scaler_top", client.address, "--json")
        gui = ("scaler_gui", client.address, "--web-port", get_available_tcp_port())
        for _ in range(9):
            alone = rate(lambda count: client.map(identity, range(count)), 1_000_000)
            with command(*top), command(*gui):
                ratios.append(rate(lambda count: client.map(identity, range(count)), 1_000_000) / alone)
    median, least, most = statistics.median(ratios), min(ratios), max(ratios)
    print(f"With both monitors, map keeps {median:.0%} of its rate ({least:.0%} to {most:.0%})")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (growth, endless, split, calls, payloads, monitors)}
    sys.stdout.reconfigure(line_buffering=True)
    for name in sys.argv[1:] or tables:
        tables[name]()
        print()
