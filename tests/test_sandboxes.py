"""A sandbox runs commands, and shows them nothing of its machine."""
# ruff: noqa: F811

import asyncio
import io
import os
import random
import socket
import subprocess
import sys
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import scaler
from harness import eventually, is_gone
from machines import add_machine, machines, wheels  # noqa: F401
from scaler import Image, Probe, Sandbox, SandboxTerminatedError, SandboxTimeoutError, Secret, Volume

pytestmark = pytest.mark.every_python


@pytest.fixture
def create(machines):
    made = []

    def create(*command, **options):
        made.append(Sandbox.create(*command, client=machines.client, **{"capabilities": {"A": -1}} | options))
        return made[-1]

    yield create
    for sandbox in made:
        sandbox.terminate()


@pytest.fixture(scope="module")
def sandbox(machines):
    with Sandbox.create(client=machines.client) as sandbox:
        yield sandbox


def shell(sandbox, script, **options):
    return sandbox.exec("sh", "-c", script, stderr=subprocess.STDOUT, **options).stdout.read().strip()


def sleeper(machines, sandbox):
    """A process in the sandbox, as the host sees it."""
    mark = str(random.randrange(10**5, 10**6))
    sandbox.exec("setsid", "-f", "sleep", mark)
    return eventually(lambda: [p for p in psutil.process_iter(["cmdline"]) if p.info["cmdline"] == ["sleep", mark]])[0]


def test_a_command_has_three_streams_and_a_status(sandbox):
    process = sandbox.exec("sh", "-c", 'while read line; do echo "$line!"; done; printf "é\\377" > /dev/stderr; exit 3')
    lines = iter(process.stdout)
    for word in ("one", "two"):
        process.stdin.write(f"{word}\n")
        process.stdin.drain()
        assert next(lines) == f"{word}!\n"
    assert process.poll() is None
    process.stdin.write_eof()
    assert (process.wait(), list(lines), process.stderr.read()) == (3, [], "é\ufffd")
    assert shell(sandbox, "echo $A $PWD", env={"A": "$(b)"}, workdir="/usr") == "$(b) /usr"
    assert sandbox.exec("echo", "a; b", "*").stdout.read() == "a; b *\n"
    missing = sandbox.exec("no-such-command")
    assert (missing.wait(), missing.stderr.read()) == (127, "no-such-command: No such file or directory\n")


def test_large_streams_pass_whole_and_wait_needs_no_reader(sandbox):
    data = random.randbytes(9 << 20)
    process = sandbox.exec("cat", text=False)
    process.stdin.write(data)
    process.stdin.write_eof()
    assert process.wait() == 0 and process.stdout.read() == data


def test_commands_run_at_once_and_can_be_stopped(sandbox):
    with ThreadPoolExecutor(12) as pool:
        script = "touch /tmp/met-{}; until [ $(ls /tmp/met-* | wc -l) = 12 ]; do sleep 0.02; done; echo met"
        assert set(pool.map(lambda number: shell(sandbox, script.format(number)), range(12))) == {"met"}
    assert sandbox.exec("sh", "-c", "sleep 600; echo late", timeout=0.1).stdout.read() == ""
    process = sandbox.exec("sleep", "600")
    process.kill()
    assert process.wait() == 137
    with pytest.raises(BrokenPipeError):
        process.stdin.write("late")
        process.stdin.drain()


def test_files_open_as_the_sandbox_sees_them(sandbox, tmp_path):
    with sandbox.open("/tmp/notes", "w") as file:
        file.write("één\ntwo\n")
    with sandbox.open("/tmp/notes", "a") as file:
        print("three", file=file)
    assert shell(sandbox, "cat /tmp/notes") == "één\ntwo\nthree"
    data = random.randbytes(5 << 20)
    with sandbox.open("large", "w+b") as file:
        file.write(data)
        file.seek(1)
        assert file.read() == data[1:]
    (tmp_path / "private").write_text("the user's")
    shell(sandbox, f"ln -s {tmp_path}/private link; mkfifo pipe")
    for path, mode, message in (("link", "r", "No such"), ("pipe", "r", "regular"), ("/usr/new", "w", "Read-only")):
        with pytest.raises(OSError, match=message):
            sandbox.open(path, mode)


def test_it_sees_nothing_of_the_user_the_cluster_or_other_processes(machines, sandbox, tmp_path):
    token = machines.client.submit(os.getenv, "SCALER_TOKEN").result()
    hidden = (tmp_path, os.environ["XDG_CONFIG_HOME"], machines.state, __file__, "/etc/shadow", "/run", "/sys")
    assert shell(sandbox, f"ls -d {' '.join(map(str, hidden))} 2>/dev/null") == ""
    assert token not in shell(sandbox, "env; cat /proc/*/environ /proc/*/cmdline")
    assert shell(sandbox, "ls /proc/self/fd").split() == ["0", "1", "2", "3"]
    assert "scaler_" not in shell(sandbox, "cat /proc/[0-9]*/comm")
    assert shell(sandbox, "grep -E 'CapEff|NoNewPrivs' /proc/self/status").split()[1::2] == ["0" * 16, "1"]
    assert shell(sandbox, f"test -w /usr/bin || test -w {sys.base_prefix}/lib || echo neither") == "neither"


def test_the_network_is_there_only_when_asked_for(sandbox, create):
    with socket.create_server(("127.0.0.1", 0)) as server:
        command = ("python3", "-c", f"import socket; socket.create_connection({server.getsockname()})")
        assert "ConnectionRefusedError" in sandbox.exec(*command).stderr.read()
        assert create(block_network=False).exec(*command).wait() == 0


def test_memory_and_processes_are_limited(create):
    sandbox = create(memory=100, max_processes=10)
    assert "MemoryError" in sandbox.exec("python3", "-c", "bytearray(200 << 20)").stderr.read()
    assert "fork" in shell(sandbox, "for n in $(seq 20); do sleep 600 >/dev/null 2>&1 & done").lower()
    sandbox = create(memory=100)
    sandbox.exec(
        "sh", "-c", "for n in 1 2 3; do python3 -c 'import time; b = b\"x\" * (50 << 20); time.sleep(600)' & done"
    )
    with pytest.raises(SandboxTerminatedError, match="100 MiB"):
        sandbox.wait()


def test_it_takes_an_image_secrets_and_volumes(machines, create, wheels, tmp_path):
    (tmp_path / "settings").write_text("filed")
    image = Image.debian_slim().pip_install("shape==1.0", **wheels).add_local_dir(tmp_path, "/app").workdir("/app")
    volume = Volume.from_name(uuid.uuid4().hex, create_if_missing=True, client=machines.client)

    def put(name):
        with volume.batch_upload() as batch:
            batch.put_file(io.BytesIO(b"1"), name)

    put("old/first")
    volumes = {"/mnt/data": volume, "/fixed": volume.read_only()}
    sandbox = create(image=image, secrets=[Secret.from_dict({"KEY": "k"})], volumes=volumes)
    script = "echo ! >> settings; python -c 'import shape; print(shape.VERSION)'; echo $KEY; cat settings /fixed/old/*"
    assert shell(sandbox, script) == "1.0\nk\nfiled!\n1"
    put("new/second")
    sandbox.reload_volumes()
    assert shell(sandbox, "cd /mnt/data; printf 2 >> old/first; printf 2 >> new/second; ln -s /etc/passwd out") == ""
    assert "Read-only" in shell(sandbox, "touch /fixed/x")
    sandbox.terminate()
    files = [entry.path for entry in volume.listdir("/", recursive=True) if entry.type.name != "DIRECTORY"]
    assert {path: b"".join(volume.read_file(path)) for path in files} == {"old/first": b"12", "new/second": b"12"}


def test_it_ends_with_its_own_command(create):
    sandbox = create("sh", "-c", "read word; echo $word; exit 5", workdir="/work/here")
    assert sandbox.poll() is None and shell(sandbox, "pwd") == "/work/here"
    sandbox.stdin.write("bye\n")
    sandbox.stdin.write_eof()
    sandbox.wait()
    assert (sandbox.returncode, sandbox.stdout.read()) == (5, "bye\n")
    with pytest.raises(SandboxTerminatedError, match="command has ended"):
        sandbox.exec("true")


def test_terminating_kills_everything_and_keeps_the_output(machines, create):
    sandbox = create()
    process = sandbox.exec("sh", "-c", "echo first; touch /tmp/said; sleep 600")
    eventually(lambda: sandbox.exec("test", "-e", "/tmp/said").wait() == 0)
    daemon = sleeper(machines, sandbox)
    keeper = next(parent for parent in daemon.parents() if parent.name() == "bwrap").parent()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(process.wait)
        sandbox.terminate()
        assert is_gone(daemon) and (waiting.result(), process.stdout.read(), sandbox.returncode) == (
            137,
            "first\n",
            137,
        )
    sandbox.wait(raise_on_termination=False)
    eventually(lambda: is_gone(keeper))


def test_its_timeout_ends_it(create):
    sandbox = create("sleep", "600", timeout=0.2)
    with pytest.raises(SandboxTimeoutError, match=r"0\.2 s"):
        sandbox.wait()
    assert sandbox.returncode == 124


def test_a_lost_sandbox_is_never_started_again(machines, create):
    sandbox = create("sleep", "600")
    daemon = sleeper(machines, sandbox)
    next(parent for parent in daemon.parents() if parent.name() == "bwrap").parent().kill()
    eventually(lambda: is_gone(daemon))
    for _ in range(2):
        with pytest.raises(SandboxTerminatedError, match="lost"):
            sandbox.exec("true")


def test_it_ends_with_its_client_and_a_task_can_make_one(machines):
    with scaler.Client(machines.cluster.address) as client:
        daemon = sleeper(machines, sandbox := Sandbox.create(client=client))
    eventually(lambda: is_gone(daemon))
    sandbox.terminate()

    def nested():
        with Sandbox.create() as sandbox:
            return sandbox.exec("echo", "inside").stdout.read()

    assert machines.client.submit(nested).result() == "inside\n"


def test_a_probe_waits_for_a_server_and_a_tunnel_reaches_it(create):
    script = "until [ -e go ]; do sleep 0.02; done; seq 300000 > page; exec python3 -m http.server -b 127.0.0.1 8080"
    sandbox = create("sh", "-c", script, unencrypted_ports=[8080], readiness_probe=Probe.with_tcp(8080, interval_ms=20))
    with pytest.raises(TimeoutError):
        sandbox.wait_until_ready(timeout=0.05)
    shell(sandbox, "touch go")
    sandbox.wait_until_ready()
    tunnel, direct = sandbox.tunnels()[8080], urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with ThreadPoolExecutor(4) as pool:
        pages = set(pool.map(lambda _: direct.open(f"{tunnel.url}/page").read(), range(8)))
    assert pages == {"".join(f"{number}\n" for number in range(1, 300_001)).encode()}
    sandbox.terminate()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(tunnel.tcp_socket)
    create(
        "sh", "-c", "touch made; sleep 600", readiness_probe=Probe.with_exec("test", "-e", "made")
    ).wait_until_ready()


def test_each_method_can_be_awaited(machines):
    async def use():
        async with await Sandbox.create.aio(client=machines.client) as sandbox:
            process = await sandbox.exec.aio("printf", "a\\nb")
            return [line async for line in process.stdout], await process.wait.aio()

    assert asyncio.run(use()) == (["a\n", "b"], 0)


def test_a_machine_without_bubblewrap_refuses_and_says_what_to_install(add_machine, create, tmp_path):
    add_machine("bare", PATH=str(tmp_path))
    with pytest.raises(scaler.IsolationError, match="apt-get install bubblewrap"):
        create(capabilities={"BARE": -1})


def test_a_mistake_is_named(sandbox, create):
    for mistake, kind, message in (
        (lambda: create(gpu="A100"), scaler.InvalidError, "gpu='A100'"),
        (lambda: create(cidr_allowlist=["10.0.0.0/8"]), scaler.InvalidError, "cidr_allowlist"),
        (lambda: create(timeout=0), ValueError, "timeout"),
        (lambda: create(memory=1), ValueError, "MiB"),
        (lambda: create(secrets=[Secret.from_name("absent")]), scaler.NotFoundError, "absent"),
        (lambda: sandbox.exec(["ls", "-l"]), TypeError, "separate strings"),
        (lambda: sandbox.exec("bash", pty=True), scaler.InvalidError, "pty"),
        (lambda: sandbox.stdout, ValueError, "no command"),
        (sandbox.wait_until_ready, ValueError, "readiness_probe"),
    ):
        with pytest.raises(kind, match=message):
            mistake()


def test_its_workdir_may_lie_beside_a_directory_that_is_mounted(create):
    sandbox = create(workdir="/etc/ssl/beside")

    assert shell(sandbox, "echo written > file; cat /etc/ssl/beside/file") == "written"
