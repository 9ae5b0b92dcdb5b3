"""`scaler_top` in a real terminal and in pipes, against a live cluster."""

import fcntl
import json
import os
import pty
import re
import select
import signal
import socket
import struct
import subprocess
import termios
import time

import psutil
import pyte
import pytest

from harness import COMMANDS, PATIENCE_SECONDS, free_port
from scaler import Client, SchedulerClusterCombo

TOP = COMMANDS / "scaler_top"
ENTER_SCREEN, LEAVE_SCREEN = b"\x1b[?1049h", b"\x1b[?1049l\x1b[?25h"


class Terminal:
    """A command on a pseudo-terminal, and the screen that its output paints."""

    def __init__(self, command, environment):
        self._master, self._slave = pty.openpty()
        self.screen, self.output = pyte.Screen(80, 24), b""
        self._stream = pyte.ByteStream(self.screen)
        self.resize(80, 24)
        self._first_settings = termios.tcgetattr(self._slave)
        inherited = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
        # `setsid --ctty` makes it the controlling terminal, so that it delivers signals as a real one does.
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *command],
            stdin=self._slave,
            stdout=self._slave,
            stderr=self._slave,
            env=inherited | {"TERM": "xterm-256color"} | environment,
        )

    @property
    def text(self):
        return "\n".join(self.screen.display)

    def press(self, keys):
        os.write(self._master, keys.encode())
        return self

    def resize(self, columns, rows):
        self.screen.resize(rows, columns)
        fcntl.ioctl(self._master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
        return self

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline, f"the condition never held on this screen:\n{self.text}"
            if select.select([self._master], [], [], 0.05)[0]:
                data = os.read(self._master, 1 << 16)
                self.output += data
                self._stream.feed(data)
        return self

    def expect(self, pattern):
        return self.until(lambda: re.search(pattern, self.text, re.DOTALL))

    def is_restored(self):
        has_left = self.output.rfind(LEAVE_SCREEN) > self.output.rfind(ENTER_SCREEN)
        return has_left and termios.tcgetattr(self._slave) == self._first_settings

    def hang_up(self):
        os.close(self._master)
        self._master = None

    def close(self):
        if self.process.poll() is None:
            for child in psutil.Process(self.process.pid).children():
                child.kill()
            self.process.kill()
        self.process.wait()
        os.close(self._slave)
        if self._master is not None:
            self.hang_up()


@pytest.fixture
def terminal():
    opened = []

    def start(*command, **environment):
        opened.append(Terminal(command, environment))
        return opened[-1]

    yield start
    for each in opened:
        each.close()


@pytest.fixture
def address():
    """The main address of a fresh cluster of two workers."""
    combo = SchedulerClusterCombo(n_workers=2)
    yield combo.get_address()
    combo.shutdown()


@pytest.fixture
def watched(address):
    with Client(address) as client:
        yield client


def run_top(*arguments, **environment):
    command = [TOP, *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, env=os.environ | environment
    )


@pytest.mark.filterwarnings("ignore:task abs is waiting")
def test_it_follows_tasks_as_they_finish_wait_and_fail(terminal, address, watched):
    top = terminal(TOP, address).expect("Idle  no tasks are pending")

    watched.options(name="magnitude").map(abs, range(1200))
    top.expect(r"success +1,200.*magnitude +■+ 100%")

    watched.options(name="parse").submit(lambda: int("twelve")).exception()
    top.expect(r"recent failures.*parse +ValueError: invalid literal")
    top.press("5").expect(r"Traceback \(most recent call last\):.*ValueError: invalid literal.*'twelve'")

    stuck = watched.options(capabilities={"gpu": -1}).submit(abs, 1)
    top.expect("Waiting  1 to go · no worker has the capabilities gpu")
    assert stuck.cancel()
    top.press("1").expect(r"canceled +1 ")


def test_keys_sort_and_filter_the_workers(terminal, address):
    top = terminal(TOP, address).expect("overview").press("2").expect(r"\*cpu")

    def numbers():
        return re.findall(r"^\S+/(\d+) ", top.text, re.MULTILINE)

    top.press("n").expect(r"\*worker").until(lambda: len(numbers()) == 2)
    first, second = numbers()
    top.press("n").until(lambda: numbers() == [second, first])
    top.press(f"//{first}\r").until(lambda: numbers() == [first])
    top.press("\x1b").until(lambda: numbers() == [second, first])


def test_it_redraws_for_a_resized_terminal(terminal, address):
    top = terminal(TOP, address).expect("q quit")
    assert "received" not in top.text

    top.resize(160, 45).expect("╭ received").until(lambda: "q quit" in top.screen.display[44])


def test_a_key_that_comes_with_a_resize_is_not_lost(terminal, address):
    # The two are read together only now and then, and most often just after the first frame.
    for _ in range(30):
        top = terminal(TOP, address).expect("overview")
        top.resize(90, 24).press("5").expect("no task has failed").press("q")


@pytest.mark.parametrize(("environment", "coloured"), [({}, True), ({"NO_COLOR": "1"}, False)])
def test_no_color_is_respected(terminal, address, environment, coloured):
    top = terminal(TOP, address, **environment).expect("q quit")

    cells = [cell for row in top.screen.buffer.values() for cell in row.values()]
    assert any((cell.fg, cell.bg) != ("default", "default") for cell in cells) == coloured


def test_escape_sequences_in_names_and_tracebacks_stay_text(terminal, address, watched):
    retitle = "\x1b]0;taken\x07"

    def fail():
        raise ValueError(retitle)

    watched.options(name=retitle).submit(fail).exception()
    top = terminal(TOP, address).expect("overview").resize(160, 45).press("5")

    top.expect(r"\\u\{1b\}\]0;taken\\u\{7\} on .*ValueError: \\u\{1b\}\]0;taken")
    assert retitle.encode() not in top.output
    assert "\x1b" not in run_top(address, "--once").stdout


@pytest.mark.parametrize("ending", ["q", "\x03", signal.SIGTERM, signal.SIGINT, signal.SIGQUIT], ids=repr)
def test_it_restores_the_terminal_however_it_ends(terminal, address, ending):
    top = terminal(TOP, address).expect("q quit")
    assert not top.is_restored()

    if isinstance(ending, str):
        top.press(ending)
    else:
        top.process.send_signal(ending)

    top.until(top.is_restored)
    assert top.process.wait(PATIENCE_SECONDS) == 0


def test_it_suspends_to_the_shell_and_comes_back(terminal, address):
    shell = terminal("bash", "--norc", "--noediting", "-i", HISTFILE="", PS1="shell> ").expect("shell>")
    shell.press(f"{TOP} {address}\r").expect("q quit")

    shell.press("\x1a").until(lambda: b"Stopped" in shell.output and shell.is_restored())

    shell.press("fg\r").until(lambda: shell.output.count(ENTER_SCREEN) == 2).press("?").expect("again reverses")


def test_it_ends_when_its_terminal_hangs_up(terminal, address):
    top = terminal(TOP, address).expect("q quit")

    top.hang_up()

    assert top.process.wait(PATIENCE_SECONDS) in (0, 1)


def test_it_shows_an_outage_and_reconnects(terminal):
    address = f"tcp://127.0.0.1:{free_port()}"
    combo = SchedulerClusterCombo(n_workers=1, address=address)
    try:
        top = terminal(TOP, address).expect(r"workers +1\b")
        combo.shutdown()
        top.expect("Disconnected")
        combo = SchedulerClusterCombo(n_workers=2, address=address)
        top.expect(r"Idle.*workers +2\b")
    finally:
        combo.shutdown()


def test_once_prints_a_plain_snapshot_and_names_the_monitor(address, watched):
    watched.map(abs, range(7))

    found = run_top(address, "--once")

    assert found.returncode == 0
    assert re.search(r"^ +success +7$", found.stdout, re.MULTILINE)
    monitor = found.stdout.split(",")[0]
    assert monitor != address
    assert run_top(monitor).stdout.startswith(monitor)


def test_once_with_json_prints_what_the_client_sees(address, watched):
    watched.map(abs, range(7))

    printed, seen = json.loads(run_top(address, "--once", "--json").stdout), watched.status()

    assert printed.keys() == seen.keys()
    assert printed["tasks"] == seen["tasks"]
    assert printed["tasks"]["success"] == 7
    assert isinstance(printed["workers"], list)


def test_json_streams_until_its_reader_leaves(address):
    with subprocess.Popen([TOP, address, "--json"], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as top:
        times = [json.loads(top.stdout.readline())["time_ms"] for _ in range(3)]
        top.stdout.close()

        assert (top.wait(PATIENCE_SECONDS), top.stderr.read()) == (0, b"")
    assert times[0] < times[2]


def test_a_wrong_token_is_an_error_with_a_hint(address):
    result = run_top(address, "--once", SCALER_TOKEN="wrong")

    assert (result.returncode, result.stdout) == (1, "")
    assert re.search("authentication failed.*\n  hint: ", result.stderr)


def test_a_missing_scheduler_is_an_error_with_a_hint():
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        result = run_top(address, "--once", "--timeout", "1")

    assert result.returncode == 1
    assert re.search(f"error: no report from {address}.*\n  hint: ", result.stderr)
