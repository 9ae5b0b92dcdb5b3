"""Measures an app's functions beside plain tasks, on two workers."""

import statistics
import time
from collections.abc import Callable

from peers import identity, rate

import scaler

app = scaler.App("bench")
warm = app.function(name="warm", min_containers=1)(identity)
cold = [app.function(name=f"cold{number}", scaledown_window=0)(identity) for number in range(15)]


def seconds(call: Callable[[int], object]) -> float:
    start = time.perf_counter()
    assert call(1) == 1
    return time.perf_counter() - start


def latency_ms(call: Callable[[int], object]) -> float:
    return 1e3 * statistics.median(seconds(call) for _ in range(2000))


def medians(*measures: Callable[[], float]) -> list[float]:
    rounds = [[measure() for measure in measures] for _ in range(5)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def cold_start_ms(function: scaler.Function) -> float:
    time.sleep(0.4)  # The last one's container ends meanwhile.
    return 1e3 * seconds(function.remote)


if __name__ == "__main__":
    with scaler.Client.local(2) as client, app.run(client=client):
        first, *later = map(cold_start_ms, cold)
        remote, submit = medians(
            lambda: latency_ms(warm.remote), lambda: latency_ms(lambda x: client.submit(identity, x).result())
        )
        mapped, plain = medians(
            lambda: rate(lambda count: sum(warm.map(range(count))), 400_000),
            lambda: rate(lambda count: sum(client.map(identity, range(count))), 400_000),
        )
    print("| | App | Plain task | Ratio of times |\n|---|---|---|---|")
    print(f"| Warm call, ms | {remote:.3f} | {submit:.3f} | {remote / submit:.2f} |")
    print(f"| Map, calls a second | {mapped:,.0f} | {plain:,.0f} | {plain / mapped:.2f} |")
    print(f"| Cold start, ms: a manager's first; later ones | {first:.0f}; {statistics.median(later):.0f} | | |")
