"""Runs mixed tasks while it kills, freezes and restarts every component at random, and checks every answer.

With --namespaces, which needs root, each component gets a network of its own. They then share neither a loopback
address nor memory, and are also cut off from each other at random.
"""

import argparse
import collections
import contextlib
import operator
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time

import psutil

from harness import Cluster, eventually

LARGE_BYTES = 300_000
WORKER_TIMEOUT_SECONDS = 2


def ip(command, prefix=()):
    subprocess.run([*prefix, "ip", *command.split()], check=True)


class Host:
    """A network namespace on this process's bridge. It lasts as long as this process."""

    def __init__(self, number):
        self.address, self.link = f"10.77.0.{number}", f"host{number}"
        command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holder.stdout.readline()
        self.prefix = ["nsenter", f"--net=/proc/{self._holder.pid}/ns/net"]
        ip(f"link add {self.link} master hub up type veth peer name eth0 netns {self._holder.pid}")
        for command in (f"address add {self.address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(command, self.prefix)


def start(cluster, namespaces):
    """Returns the scheduler's address, and each daemon with its host."""
    if namespaces:
        for command in ("link add hub up type bridge", "address add 10.77.0.254/24 dev hub", "link set lo up"):
            ip(command)
    hosts = [Host(number) if namespaces else None for number in range(1, 5)]
    storage, scheduler = (
        f"tcp://{h.address if h else '127.0.0.1'}:{cluster.port + n}" for n, h in enumerate(hosts[:2])
    )
    manager = ("scaler_worker_manager", "baremetal_native", scheduler, "-mtc", 2, "--drain-timeout-seconds", 1)
    commands = {
        "storage": ("scaler_object_storage_server", storage, "--storage-memory-limit", "8MiB"),
        "scheduler": ("scaler_scheduler", scheduler, "-osa", storage, "-wt", WORKER_TIMEOUT_SECONDS, "-ct", 3),
        "fixed manager": (*manager, "--mode", "fixed"),
        "dynamic manager": (*manager, "-sdc", 0.1),
    }
    cluster.address = scheduler
    pairs = zip(commands.items(), hosts, strict=True)
    return {name: (cluster.run(*command, prefix=host.prefix if host else ()), host) for (name, command), host in pairs}


class Saboteur(threading.Thread):
    def __init__(self, components, rng):
        super().__init__(daemon=True)
        self._components, self._rng = components, rng
        self.faults = collections.Counter()
        self.enough = threading.Event()
        self.casualty = None

    def run(self):
        while not self.enough.wait(self._rng.uniform(0.05, 0.5)):
            name, (daemon, host) = self._rng.choice(list(self._components.items()))
            if daemon.process.poll() is not None:
                self.casualty = f"the {name} ended by itself:\n{daemon.output[-2000:]}"
                daemon.start()
            kinds = ["kill", "stop", "freeze", *["kill a child of"] * ("manager" in name), *["cut off"] * bool(host)]
            kind = self._rng.choice(kinds)
            self._inflict(kind, daemon, host)
            self.faults[f"{kind} the {name}"] += 1

    def _inflict(self, kind, daemon, host):
        # Now and then an outage outlasts the timeouts.
        outage = self._rng.uniform(0, 0.3) if self._rng.random() < 0.8 else WORKER_TIMEOUT_SECONDS + 1.5
        if kind in ("kill", "stop"):
            daemon.signal(signal.SIGKILL if kind == "kill" else signal.SIGTERM)
            daemon.exit_status()
            daemon.start()
        elif kind == "freeze":
            daemon.signal(signal.SIGSTOP)
            time.sleep(outage)
            daemon.signal(signal.SIGCONT)
        elif kind == "cut off":
            ip(f"link set {host.link} nomaster")
            time.sleep(outage)
            ip(f"link set {host.link} master hub")
        else:
            with contextlib.suppress(psutil.NoSuchProcess, IndexError):
                self._rng.choice(daemon.descendants()).kill()


def count_leaves(client, depth):
    return sum(client.starmap(count_leaves, [(client, depth - 1)] * 2)) if depth else 1


def one_round(client, view, rng):
    """Returns how many tasks it ran."""
    salt = rng.randrange(1 << 30)
    sent = client.send_object(bytes([salt % 256]) * LARGE_BYTES)
    graph = {f"n{n}": n + salt for n in range(301)}
    graph |= {f"n{301 + n}": (operator.add, f"n{2 * n}", f"n{2 * n + 1}") for n in range(300)}
    # The two sides agree only if they read the same run of the random node.
    graph |= {"random": (os.urandom, LARGE_BYTES), "left": (bytes.hex, "random"), "right": (bytes, "random")}
    graph["agree"] = (lambda left, right, _: left == right.hex(), "left", "right", "n600")
    outputs = view.get(graph, ["n600", "agree"], block=False)
    expected = [(outputs["n600"], sum(range(301)) + 301 * salt), (outputs["agree"], True)]
    expected += [(view.submit(operator.xor, number, salt), number ^ salt) for number in range(2000)]
    expected += [(view.submit(count_leaves, view, 3), 8)]
    for number in range(10):
        data = rng.randbytes(LARGE_BYTES)
        joined = view.submit(operator.add, data, sent)
        expected += [(joined, data + bytes([salt % 256]) * LARGE_BYTES), (view.submit(len, joined), 2 * LARGE_BYTES)]
        expected += [(view.submit(lambda n: time.sleep(0.02) or n, number), number)]
    failing = view.submit(len, view.submit(operator.truediv, salt, 0))

    assert view.map(operator.mul, range(7000), [salt] * 7000) == [number * salt for number in range(7000)]
    for future, answer in expected:
        assert future.result(timeout=120) == answer, f"{future} is wrong"
    assert isinstance(failing.exception(timeout=120), ZeroDivisionError)
    return 304 + 2000 + 15 + 30 + 2 + 7000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=1_000_000, help="run at least this many")
    parser.add_argument("--faults", type=int, default=100, help="inflict at least this many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--namespaces", action="store_true")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.namespaces and not arguments.isolated:
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv, "--isolated"])
    os.environ["SCALER_TOKEN"] = os.urandom(16).hex()

    with tempfile.TemporaryDirectory() as directory, Cluster(directory) as cluster:
        saboteur = Saboteur(start(cluster, arguments.namespaces), random.Random(arguments.seed))
        client = cluster.client(workers=2)
        view, rng, tasks = client.options(crash_retries=1000), random.Random(arguments.seed), 0
        saboteur.start()
        try:
            while tasks < arguments.tasks or saboteur.faults.total() < arguments.faults:
                tasks += one_round(client, view, rng)
                assert saboteur.is_alive() and saboteur.casualty is None, saboteur.casualty
        finally:
            saboteur.enough.set()
            saboteur.join()
        eventually(lambda: not any(client.status()["tasks"][state] for state in ("waiting", "queued", "running")))
    for fault, count in sorted(saboteur.faults.items()):
        print(f"{count:4} {fault}")
    print(f"{tasks} tasks were right through {saboteur.faults.total()} faults")


if __name__ == "__main__":
    main()
