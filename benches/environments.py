"""Measures what an image adds to a cold start, how soon a sandbox starts, and how a large file moves in a volume.

.venv/bin/python benches/environments.py [MIB]
"""

import contextlib
import os
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

import scaler

MIB = 1 << 20
RUNS = 15


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def cold_start(client, **options):
    """From a call to its result, with no container running. The first run fills the cache, and is not counted."""

    def once():
        app = scaler.App()
        function = app.function(name="nothing", **options)(lambda: None)
        with app.run(client=client):
            time.sleep(0.1)
            return seconds(function.remote)

    return statistics.median([once() for _ in range(RUNS + 1)][1:])


def sandbox_times(client, **options):
    def once():
        time.sleep(0.1)
        start = time.perf_counter()
        with scaler.Sandbox.create(client=client, **options) as sandbox:
            return time.perf_counter() - start, seconds(lambda: sandbox.exec("true").wait())

    return map(statistics.median, zip(*[once() for _ in range(RUNS + 1)][1:], strict=True))


def peak_mib(pid="self"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) >> 10 for line in lines if line.startswith("VmHWM"))


def volume_rows(client, size):
    volume = scaler.Volume.from_name("large", create_if_missing=True, client=client)
    app = scaler.App()
    (scheduler,) = [child for child in psutil.Process().children() if child.name().startswith("scaler_sched")]

    @app.function(volumes={"/data": volume})
    def write():
        with open("/data/large", "wb") as file:
            for _ in range(size):
                file.write(random.randbytes(MIB))
        volume.commit()
        return peak_mib()

    @app.function(volumes={"/data": volume})
    def rewrite():
        os.utime("/data/large")
        return seconds(volume.commit), seconds(volume.commit), peak_mib()

    def written():
        return scheduler.io_counters().write_bytes

    with app.run(client=client):
        start = time.perf_counter()
        writer_mib = write.remote()
        yield f"Write and commit {size:,} MiB", f"{time.perf_counter() - start:.1f} s"
        before, start = written(), time.perf_counter()
        touched, unchanged, reader_mib = rewrite.remote()
        yield "Fetch it, for a machine's first container", f"{time.perf_counter() - start - touched - unchanged:.1f} s"
        yield "Commit it again after `touch`", f"{touched:.2f} s"
        yield "Commit it again untouched", f"{unchanged * 1e3:.1f} ms"
        yield "What the scheduler wrote for those two", f"{(written() - before) / MIB:.1f} MiB"
    yield "Peak memory: writer, reader, scheduler", f"{writer_mib}, {reader_mib}, {peak_mib(scheduler.pid)} MiB"


def rows(client, directory, size):
    (directory / "files").mkdir()
    (directory / "files/settings.txt").write_text("text")
    packages = scaler.Image.debian_slim()
    files = packages.add_local_dir(directory / "files", "/app")
    plain = cold_start(client)
    yield "Cold start, no image", f"{plain * 1e3:.0f} ms"
    for name, options in {
        "a cached image": {"image": packages},
        "a cached image with files": {"image": files},
        "a cached volume": {"volumes": {"/data": scaler.Volume.from_name("small", create_if_missing=True)}},
    }.items():
        yield f"Added by {name}", f"{(cold_start(client, **options) - plain) * 1e3:.0f} ms"
    for name, options in {"no image": {}, "a cached image": {"image": files}}.items():
        start, command = sandbox_times(client, **options)
        yield f"Start a sandbox, {name}", f"{start * 1e3:.0f} ms"
    yield "Run `true` in it, and wait", f"{command * 1e3:.1f} ms"
    yield from volume_rows(client, size)


def main():
    with tempfile.TemporaryDirectory() as directory:
        os.environ["XDG_CACHE_HOME"] = directory
        # A build prints its steps, which are no part of the table.
        with contextlib.redirect_stdout(sys.stderr), scaler.Client.local(2, state_dir=f"{directory}/state") as client:
            table = list(rows(client, Path(directory), int(sys.argv[1]) if sys.argv[1:] else 1024))
    print("| Measure | Result |\n|---|---|")
    for name, figure in table:
        print(f"| {name} | {figure} |")


if __name__ == "__main__":
    main()
