"""The `scaler` command, run as an operator runs it."""

import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from harness import PATIENCE_SECONDS, eventually, is_gone
from scaler import Client

COMMANDS = Path(sysconfig.get_path("scripts"))
READY = "the stack is ready"

# A manager that misbehaves in ways that the real one does not.
UNRULY_MANAGER = f"""#!{sys.executable}
import os, pathlib, signal, socket, subprocess

signal.signal(signal.SIGTERM, lambda *_: print("ignoring SIGTERM", flush=True))
if "LEAVE_A_CHILD" in os.environ:
    subprocess.Popen(["sleep", "600"])
socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"READY=1", os.environ["NOTIFY_SOCKET"].replace("@", "\\0"))
pathlib.Path(f"started-{{os.getpid()}}").touch()
while "FLOOD" in os.environ:
    print("flood" * 100)
while True:
    signal.pause()
"""


def run(*arguments):
    return subprocess.run([COMMANDS / "scaler", *arguments], capture_output=True, text=True, timeout=PATIENCE_SECONDS)


def stack_file(text):
    Path("stack.toml").write_text(text)
    return "stack.toml"


def manager_section(extra=""):
    return f'[[worker_manager]]\ntype = "baremetal_native"\nmode = "fixed"\nmax_task_concurrency = 1\n{extra}\n'


def servers(port, extra=""):
    return (
        f'[object_storage_server]\nbind_address = "tcp://127.0.0.1:{port + 1}"\n{extra}\n'
        f'[scheduler]\nbind_address = "tcp://127.0.0.1:{port}"\n{extra}\n'
    )


class Launcher:
    """A running `scaler`, in a process group of its own as under a shell."""

    def __init__(self, command, log, environment, stdout):
        self._log = log
        with log.open("wb") as output:
            self.process = psutil.Popen(
                command, stdout=stdout or output, stderr=output, env=os.environ | environment, start_new_session=True
            )

    @property
    def output(self):
        return self._log.read_text()

    def expect(self, text, times=1):
        eventually(lambda: self.output.count(text) >= times or self.process.poll() is not None)
        assert self.output.count(text) >= times
        return self

    def component(self, command):
        [found] = [child for child in self.process.children() if any(command in word for word in child.cmdline()[:2])]
        return found

    def descendants(self):
        return self.process.children(recursive=True)

    def press_ctrl_c(self):
        # Signals that come faster than a finger count as one.
        time.sleep(0.1)
        os.killpg(self.process.pid, signal.SIGINT)

    def exit_status(self):
        return self.process.wait(PATIENCE_SECONDS)


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    """An empty working directory, and no token yet."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    for name in ["SCALER_TOKEN", "SCALER_TOKEN_FILE", "NOTIFY_SOCKET"]:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def port():
    """The first of three free ports, below those that the kernel gives to outgoing connections."""
    while True:
        first = random.randrange(10_000, 30_000)
        with suppress(OSError), ExitStack() as listeners:
            for offset in range(3):
                listeners.enter_context(socket.create_server(("", first + offset)))
            return first


@pytest.fixture
def launch(tmp_path):
    launchers = []

    def start(*arguments, commands=COMMANDS, stdout=None, **environment):
        log = tmp_path / f"launcher-{len(launchers)}.log"
        launchers.append(Launcher([commands / "scaler", *arguments], log, environment, stdout))
        return launchers[-1]

    yield start
    for launcher in launchers:
        with launcher.process, suppress(psutil.NoSuchProcess):
            for process in [launcher.process, *launcher.descendants()]:
                process.kill()
        print(launcher.output)


@pytest.fixture
def launch_unruly(launch, tmp_path):
    """Starts a copy of `scaler` that finds the unruly manager beside it."""
    shutil.copy(COMMANDS / "scaler", tmp_path)
    manager = tmp_path / "scaler_worker_manager"
    manager.write_text(UNRULY_MANAGER)
    manager.chmod(0o755)
    file = stack_file(manager_section('scheduler_address = "tcp://127.0.0.1:7000"'))
    return lambda **options: launch(file, commands=tmp_path, **options)


def test_check_lists_what_a_file_would_start():
    result = run("check", stack_file('[scheduler]\nbind_address = "tcp://127.0.0.1:7000"\n' + manager_section()))

    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == (
        "stack.toml is valid\n"
        "  scheduler  listens on tcp://127.0.0.1:7000, with its own storage\n"
        "  manager    runs 1 worker for tcp://127.0.0.1:7000\n"
    )


@pytest.mark.parametrize("command", [["check"], []])
def test_a_mistake_in_the_file_starts_nothing(command):
    result = run(*command, stack_file(manager_section("task_timeout_second = 4")))

    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == (
        "error: stack.toml, line 5: unknown key `task_timeout_second` in [[worker_manager]]\n"
        "  hint: did you mean `task_timeout_seconds`?\n"
    )


def test_a_misspelt_command_is_not_taken_for_a_file():
    result = run("chek", "stack.toml")

    assert result.returncode == 2
    assert result.stderr == "error: `chek` is neither a file nor a command\n  hint: did you mean `check`?\n"


def test_the_token_is_made_once_and_kept_private(tmp_path):
    token = run("token").stdout
    file = tmp_path / "config/scaler/token"

    assert token.strip() and token == run("token").stdout == file.read_text()
    assert file.stat().st_mode & 0o777 == 0o600


def test_bash_completes_the_other_commands_too():
    script = run("completions", "bash").stdout + (
        "COMP_WORDS=(scaler_worker_manager baremetal_native --mode f); COMP_CWORD=3\n"
        '_scaler_worker_manager scaler_worker_manager f --mode; echo "${COMPREPLY[@]}"'
    )

    assert subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout == "fixed\n"


def test_systemd_is_told_when_the_stack_is_ready(launch_unruly):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(PATIENCE_SECONDS)
        launch_unruly(NOTIFY_SOCKET="notify")

        assert systemd.recv(100) == b"READY=1"


def test_a_third_signal_kills_a_component_that_will_not_stop_and_what_it_started(launch_unruly):
    launcher = launch_unruly(LEAVE_A_CHILD="1").expect(READY)
    manager, its_child = launcher.descendants()

    for times in [1, 2]:
        launcher.press_ctrl_c()
        launcher.expect("manager | ignoring SIGTERM", times)
    launcher.press_ctrl_c()

    assert launcher.exit_status() == 0
    eventually(lambda: is_gone(manager) and is_gone(its_child))


def test_sigkill_takes_even_a_component_that_will_not_stop(launch_unruly):
    launcher = launch_unruly().expect(READY)
    [manager] = launcher.descendants()

    launcher.process.kill()

    eventually(lambda: is_gone(manager))


@pytest.mark.parametrize("reader", ["stalled", "gone"])
def test_supervision_goes_on_when_nobody_reads_the_output(launch_unruly, reader):
    launcher = launch_unruly(stdout=subprocess.PIPE, FLOOD="1")
    if reader == "gone":
        launcher.process.stdout.close()

    for _ in range(2):
        started = eventually(lambda: next(Path().glob("started-*"), None))
        started.unlink()
        launcher.component("scaler_worker_manager").kill()

    eventually(lambda: any(Path().glob("started-*")))


def test_in_json_a_component_s_plain_output_is_json_too(launch_unruly, tmp_path):
    with (tmp_path / "stack.toml").open("a") as file:
        file.write('log_format = "json"')
    launcher = launch_unruly().expect(READY)

    launcher.process.terminate()
    launcher.expect("ignoring SIGTERM")

    events = [(event["process"], event["message"]) for event in map(json.loads, launcher.output.splitlines())]
    assert (events[0], events[-1]) == (("scaler", READY), ("manager", "ignoring SIGTERM"))


def test_up_says_how_to_join_without_showing_the_token(launch, port):
    launcher = launch("up", f"tcp://0.0.0.0:{port}", "-n", "0", "--gui-address", "127.0.0.1:0").expect("browse:")

    assert f"scaler_worker_manager baremetal_native tcp://{socket.gethostname()}:{port}\n" in launcher.output
    command_lines = " ".join(word for process in launcher.descendants() for word in process.cmdline())
    assert run("token").stdout.strip() not in launcher.output + command_lines


def test_the_printed_command_watches_a_stack_over_tls(launch, port):
    openssl = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=head"
    names = "-addext subjectAltName=DNS:head,IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(f"{openssl} {names}".split(), check=True, capture_output=True)
    launcher = launch("up", f"tls://127.0.0.1:{port}", "-n", "0", "--tls-cert", "cert.pem", "--tls-key", "key.pem")

    command, *arguments = launcher.expect("watch:").output.split("watch:")[1].splitlines()[0].split()
    top = subprocess.run([COMMANDS / command, *arguments, "--once"], capture_output=True, text=True)

    assert top.returncode == 0, top.stderr
    assert f"tls://127.0.0.1:{port + 2}" in top.stdout


def test_a_taken_port_stops_what_had_started_and_fails(launch, port):
    with socket.create_server(("127.0.0.1", port)):
        launcher = launch(stack_file(servers(port) + manager_section()))

        assert launcher.exit_status() == 1
    assert f"scheduler | error: cannot listen on tcp://127.0.0.1:{port}" in launcher.output
    assert "storage   | " in launcher.output and READY not in launcher.output
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port + 1))


def test_a_restart_ignores_later_edits_to_the_file(launch, port):
    launcher = launch(stack_file(servers(port))).expect(READY)
    stack_file("half an edit")

    launcher.component("scaler_scheduler").kill()

    launcher.expect("scheduler was killed by signal 9; restarting it").expect("scheduler is ready again")
    launcher.expect(f"listening on tcp://127.0.0.1:{port},", times=2)


def test_each_section_logs_to_its_own_paths_and_json_stays_json(launch, port):
    file = stack_file(servers(port, 'log_format = "json"') + 'logging_paths = ["/dev/stdout", "logs/scheduler.log"]')
    launcher = launch(file).expect(READY)

    launcher.process.terminate()

    assert launcher.exit_status() == 0
    assert {json.loads(line)["process"] for line in launcher.output.splitlines()} == {"scaler", "storage", "scheduler"}
    logged = Path("logs/scheduler.log").read_text().splitlines()
    assert {json.loads(line)["component"] for line in logged} == {"scheduler"}


def gated_task(directory):
    """A task that says when it has started, and ends once it is let through."""

    def task():
        (directory / "running").touch()
        while not (directory / "through").exists():
            time.sleep(0.01)
        return "finished"

    return task


def test_up_runs_tasks(launch, port):
    launch("up", f"tcp://127.0.0.1:{port}", "-n", "1").expect(READY)

    with Client(f"tcp://127.0.0.1:{port}") as client:
        assert client.submit(pow, 2, 5).result(PATIENCE_SECONDS) == 32


@pytest.mark.parametrize("command", ["scaler_object_storage_server", "scaler_scheduler", "scaler_worker_manager"])
def test_tasks_run_again_after_a_component_crashes(launch, port, command):
    launcher = launch(stack_file(servers(port) + manager_section())).expect(READY)

    with Client(f"tcp://127.0.0.1:{port}") as client:
        launcher.component(command).kill()
        launcher.expect("is ready again")

        assert client.submit(len, bytes(1 << 20)).result(PATIENCE_SECONDS) == 1 << 20


@pytest.mark.parametrize("stop", [Launcher.press_ctrl_c, lambda launcher: launcher.process.terminate()])
def test_a_stop_lets_a_running_task_finish(launch, port, tmp_path, stop):
    launcher = launch(stack_file(servers(port) + manager_section())).expect(READY)
    processes = launcher.descendants()

    with Client(f"tcp://127.0.0.1:{port}") as client:
        future = client.submit(gated_task(tmp_path))
        eventually(Path("running").exists)
        stop(launcher)
        launcher.expect("stopping once running tasks end")
        Path("through").touch()

        assert future.result(PATIENCE_SECONDS) == "finished"
    assert launcher.exit_status() == 0
    eventually(lambda: all(map(is_gone, processes)))


def test_a_second_signal_does_not_wait_for_the_task(launch, port, tmp_path):
    launcher = launch(stack_file(servers(port) + manager_section("drain_timeout_seconds = 3600"))).expect(READY)

    with Client(f"tcp://127.0.0.1:{port}") as client:
        client.submit(gated_task(tmp_path))
        eventually(Path("running").exists)
        launcher.press_ctrl_c()
        launcher.expect("stopping once running tasks end").press_ctrl_c()

        assert launcher.exit_status() == 0
    assert "killing it" not in launcher.output


def test_sigkill_leaves_no_daemon_and_no_worker(launch, port, tmp_path):
    launcher = launch(stack_file(servers(port) + manager_section())).expect(READY)

    with Client(f"tcp://127.0.0.1:{port}") as client:
        client.submit(gated_task(tmp_path))
        eventually(Path("running").exists)
        processes = launcher.descendants()
        launcher.process.kill()

        eventually(lambda: all(map(is_gone, processes)))


def test_a_client_s_shutdown_ends_the_stack_and_its_other_machines(launch, port):
    head = launch(stack_file(servers(port))).expect(READY)
    other = launch(stack_file(manager_section(f'scheduler_address = "tcp://127.0.0.1:{port}"'))).expect(READY)

    Client(f"tcp://127.0.0.1:{port}").shutdown()

    assert (head.exit_status(), other.exit_status()) == (0, 0)
