"""Compares this project with OpenGRIS Scaler, Dask and Ray, end to end, on two workers.

    python3 -m venv /tmp/peers && /tmp/peers/bin/pip install opengris-scaler 'dask[distributed]' ray
    .venv/bin/python benches/peers.py /tmp/peers/bin/python

The peers need an interpreter of their own, because OpenGRIS Scaler also imports as `scaler`.
"""

import argparse
import contextlib
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

WORKERS = 2


class System(NamedTuple):
    submit: Callable[..., Any]
    gather: Callable[[list[Any]], list[Any]]
    map: Callable[..., list[Any]]


@contextlib.contextmanager
def on_scaler() -> Iterator[System]:
    import scaler

    cluster = scaler.SchedulerClusterCombo(n_workers=WORKERS, logging_level="ERROR")
    with scaler.Client(cluster.get_address()) as client:
        yield System(client.submit, lambda futures: [future.result() for future in futures], client.map)
    cluster.shutdown()


@contextlib.contextmanager
def on_dask() -> Iterator[System]:
    import distributed

    with distributed.Client(n_workers=WORKERS, threads_per_worker=1, dashboard_address=None, silence_logs=50) as client:
        yield System(
            lambda fn, value: client.submit(fn, value, pure=False),
            client.gather,
            lambda fn, values: client.gather(client.map(fn, values, pure=False)),
        )


@contextlib.contextmanager
def on_ray() -> Iterator[System]:
    import functools
    import os

    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    import ray

    remote = functools.cache(ray.remote)
    with ray.init(num_cpus=WORKERS, include_dashboard=False, logging_level=50, _node_ip_address="127.0.0.1"):
        yield System(
            lambda fn, value: remote(fn).remote(value),
            ray.get,
            lambda fn, values: ray.get([remote(fn).remote(value) for value in values]),
        )


SYSTEMS = {"scaler-rs": on_scaler, "OpenGRIS Scaler": on_scaler, "Dask": on_dask, "Ray": on_ray}


def identity(value: object) -> object:
    return value


def burn(seconds: float) -> None:
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def rate(run: Callable[[int], object], count: int = 64) -> float:
    """Calls a second, at the first count that takes a second."""
    while True:
        start = time.perf_counter()
        run(count)
        if (seconds := time.perf_counter() - start) >= 1:
            return count / seconds
        count *= 3


def half_busy_seconds(system: System) -> float:
    """The shortest task, to within a factor of the square root of two, that keeps the workers half busy."""
    seconds = 0.064
    while True:
        shorter = seconds / 2**0.5
        busy = rate(lambda count, length=shorter: system.map(burn, [length] * count), max(int(0.8 / shorter), 4))
        if busy * shorter / WORKERS < 0.5:
            return seconds
        seconds = shorter


def measure(system: System) -> dict[str, float]:
    def round_trip(value: int) -> float:
        start = time.perf_counter()
        assert system.gather([system.submit(identity, value)]) == [value]
        return time.perf_counter() - start

    def check(results: list[int]) -> None:
        assert results == list(range(len(results)))

    system.map(burn, [0.3] * 4 * WORKERS)
    return {
        "submit, tasks/s": rate(lambda n: check(system.gather([system.submit(identity, i) for i in range(n)]))),
        "map, tasks/s": rate(lambda n: check(system.map(identity, range(n)))),
        "round trip, ms": 1e3 * statistics.median(map(round_trip, range(200))),
        "shortest task for 50% busy, ms": 1e3 * half_busy_seconds(system),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("peers", nargs="?", help="an interpreter that has the peers; without it, only ours runs")
    parser.add_argument("--only", choices=SYSTEMS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only:
        with SYSTEMS[arguments.only]() as system:
            print("\nfigures", json.dumps(measure(system)), flush=True)
        return
    columns = {}
    for name in SYSTEMS if arguments.peers else ["scaler-rs"]:
        python = sys.executable if name == "scaler-rs" else arguments.peers
        output = subprocess.run(
            [python, __file__, "--only", name], stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        columns[name] = json.loads(output.partition("\nfigures")[2].splitlines()[0])
    print("| |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for row in columns["scaler-rs"]:
        figures = [column[row] for column in columns.values()]
        print(f"| {row} |", " | ".join(f"{f:,.0f}" if f >= 100 else f"{f:.2g}" for f in figures), "|")


if __name__ == "__main__":
    main()
