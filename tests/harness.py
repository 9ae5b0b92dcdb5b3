"""Starts the real commands, and waits for conditions."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil

from scaler import Client

COMMANDS = Path(sys.executable).parent
PATIENCE_SECONDS = 60

_port_claims = []


def eventually(condition, patience=PATIENCE_SECONDS):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


def is_gone(process):
    """Takes a process or its id."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(process) if isinstance(process, int) else process
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def free_port():
    """The first of ten that no other test has, below those that the kernel hands out."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000, 10)
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0scaler-test-port-{port}")
            for offset in range(10):
                socket.create_server(("", port + offset)).close()
        except OSError:
            claim.close()
        else:
            _port_claims.append(claim)
            return port


def run_script(source, directory, **environment):
    """Runs a user's program to its end."""
    path = Path(directory) / "program.py"
    path.write_text(textwrap.dedent(source))
    command, env = [sys.executable, path], os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, cwd=directory, env=env)


class Daemon:
    """One of our commands, running."""

    def __init__(self, command, log, prefix=(), **environment):
        self._command = [*prefix, COMMANDS / command[0], *map(str, command[1:])]
        self._environment = os.environ | environment
        self.log = log
        self.start()

    def start(self):
        with self.log.open("ab") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self.process = psutil.Popen(self._command, env=self._environment, cwd=self.log.parent, **streams)
        return self

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def expect(self, text, times=1):
        eventually(lambda: self.output.count(text) >= times or self.process.poll() is not None)
        assert self.output.count(text) >= times, self.output
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def descendants(self):
        return self.process.children(recursive=True)

    def exit_status(self):
        return self.process.wait(PATIENCE_SECONDS)

    def kill(self):
        if self.process.poll() is None:
            self.signal(signal.SIGKILL)
            self.process.wait()
        return self

    def restart(self):
        return self.kill().start()


class Cluster:
    """Separate daemons, started one by one as a test asks."""

    def __init__(self, directory, host="127.0.0.1", scheme="tcp"):
        self.directory = Path(directory)
        self.directory.mkdir(exist_ok=True)
        self.port = free_port()
        self.address, self.storage_address, self.monitor_address = (
            f"{scheme}://{host}:{self.port + offset}" for offset in range(3)
        )
        self._has_storage = False
        self._daemons, self._clients = [], []

    def run(self, *command, **options):
        self._daemons.append(Daemon(command, self.directory / f"{len(self._daemons)}-{command[0]}.log", **options))
        return self._daemons[-1]

    def storage(self, *arguments, **options):
        self._has_storage = True
        return self.run("scaler_object_storage_server", self.storage_address, *arguments, **options)

    def scheduler(self, *arguments, **options):
        """It runs storage itself unless `storage` was called first."""
        storage = ("-osa", self.storage_address) if self._has_storage else ()
        return self.run("scaler_scheduler", self.address, *storage, *arguments, **options)

    def manager(self, *arguments, workers=1, mode="fixed", address=None, **options):
        command = ("scaler_worker_manager", "baremetal_native", address or self.address, "--mode", mode)
        return self.run(*command, "-mtc", workers, *arguments, **options)

    def client(self, workers=0, **options):
        """Connects, and waits for that many workers."""
        self._clients.append(client := Client(self.address, **options))
        eventually(lambda: sum(manager["slots"] for manager in client.status()["managers"]) >= workers)
        return client

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client.disconnect()
        for daemon in self._daemons:
            daemon.kill()
        for daemon in self._daemons:
            print(f"--- {daemon.log.name}\n{daemon.output[-3000:]}")


def with_private_directory(directory):
    """The `prefix` for a daemon that sees an empty directory of its own there, as another machine would. Needs root."""
    return ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', directory)
