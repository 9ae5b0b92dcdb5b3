"""The `slurm` manager, against a real Slurm on loopback. It needs root."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from harness import eventually, free_port
from launching import SERVICES, launcher, launches, problem, token
from scaler.providers import Context, Launch, ProviderError, _slurm

SCRIPT = Path(__file__).parent.parent / "scripts" / "slurm.sh"


class Slurm:
    def __init__(self, directory):
        self.configuration = Path(directory, "slurm.conf")

    def run(self, *command):
        environment = os.environ | {"SLURM_CONF": str(self.configuration)}
        return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

    def jobs(self):
        return self.run("squeue", "--noheader", "--all", "--format=%i").split()

    def manager(self, cluster, *arguments, **options):
        arguments = ("--job-directory", cluster.directory / "it's 100%j", *arguments)
        return launcher(cluster, "slurm", *arguments, SLURM_CONF=str(self.configuration), **options)


@contextlib.contextmanager
def started_slurm():
    subprocess.run([SCRIPT, "install"], check=True)
    # Not under pytest's directory, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-") as directory:
        slurm = Slurm(directory)
        with subprocess.Popen([SCRIPT, "run", directory, str(free_port())]) as process:
            try:
                eventually(Path(directory, "slurmctld.pid").exists)
                eventually(lambda: "idle\n" in slurm.run("sinfo", "--noheader", "--partition=main", "--format=%T"))
                yield slurm
            finally:
                process.terminate()


@pytest.fixture(scope="module")
def running_slurm():
    with started_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(running_slurm):
    yield running_slurm
    running_slurm.run("scancel", f"--user={os.getuid()}")
    eventually(lambda: not running_slurm.jobs())


@pytest.fixture
def front(slurm, tmp_path, monkeypatch):
    """The directory of `services/slurm_front.py`, which now stands before Slurm's commands."""
    (directory := tmp_path / "front").mkdir()
    for name in ("sbatch", "squeue", "scancel"):
        script = f'exec "{sys.executable}" "{SERVICES}/slurm_front.py" "{directory}" "{shutil.which(name)}" "$@"'
        (directory / name).write_text(f"#!/bin/sh\n{script}\n")
        (directory / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{directory}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_CONF", str(slurm.configuration))
    return directory


@pytest.fixture
def new_provider(front, tmp_path):
    """Makes the provider alone, with no manager. Its jobs only sleep."""

    def new_provider(*arguments):
        options = dict.fromkeys(("partition", "account", "time", "job_setup", "worker_command"))
        options |= {"job_directory": tmp_path / "jobs", "sbatch_arguments": list(arguments)}
        return _slurm.Slurm(Context(options, "ours", token=None, tls_ca=None, drain_seconds=1, executable="sleep"))

    return new_provider


def launch_one(provider):
    return provider.launch(Launch("ours-1", workers=1, arguments=["infinity"]))


def only_job(provider):
    (job,) = [job for job in provider.list() if job.state != "ended"]
    return job


def job_id():
    return os.environ.get("SLURM_JOB_ID")


def test_a_waterfall_fills_this_machine_then_overflows_into_slurm_and_empties_it(cluster, slurm, gate):
    cluster.scheduler("-et", "waterfall_v1", "-pc", "1, here, 1\n2, grid, 4")
    cluster.manager("-wmi", "here", mode="dynamic")
    slurm.manager(cluster, "-mtc", 8, "--workers-per-job", 2, "--partition", "main", cooldown=1)
    client = cluster.client()
    eventually(lambda: len(client.status()["managers"]) == 2)

    def held():
        gate()
        return job_id()

    first = client.submit(held)
    eventually(lambda: gate.starts)
    assert slurm.jobs() == []
    overflow = [client.submit(held) for _ in range(4)]
    eventually(lambda: len(gate.starts) == 5)
    jobs = slurm.jobs()
    gate.open()

    assert first.result() is None
    assert sorted(future.result() for future in overflow) == sorted(jobs * 2)
    eventually(lambda: not slurm.jobs())


def test_a_job_gets_the_users_text_intact_and_the_token_only_from_a_private_file(cluster, slurm):
    cluster.scheduler().expect(cluster.address)
    text = "it's $(here) `now`"
    arguments = ("--sbatch-arguments=--comment='two words'", "--job-setup", "export FROM_SETUP=yes")
    preload = ("--preload", f'os:environ.setdefault("TEXT", "{text}")')
    manager = slurm.manager(cluster, *arguments, *preload, SCALER_TOKEN=token())
    client = cluster.client()

    environment = client.submit(lambda: dict(os.environ)).result()

    assert (environment["TEXT"], environment["FROM_SETUP"]) == (text, "yes")
    assert "Comment=two words" in slurm.run("scontrol", "show", "job", environment["SLURM_JOB_ID"])
    stored = [path.read_bytes() for path in slurm.configuration.parent.glob("state/hash.*/job.*/*")]
    assert any(b"--launched-by=grid" in content for content in stored)
    assert not any(token().encode() in content for content in stored)
    token_file = Path(environment["SCALER_TOKEN_FILE"])
    assert token_file.stat().st_mode & 0o777 == 0o600

    manager.signal(signal.SIGTERM)
    assert manager.exit_status() == 0
    assert not token_file.exists()
    eventually(lambda: not slurm.jobs())


def test_a_restarted_manager_adopts_its_queued_job_and_cancels_it_when_demand_goes(cluster, slurm):
    cluster.scheduler()
    manager = slurm.manager(cluster, "-mtc", 1, "--partition", "closed", cooldown=1)
    client = cluster.client()
    future = client.submit(job_id)
    eventually(lambda: "pending: PartitionDown" in problem(client))

    manager.restart().expect("adopted scaler-grid-").expect("PartitionDown", times=2)
    assert len(slurm.jobs()) == 1
    future.cancel()

    eventually(lambda: not slurm.jobs())
    assert manager.output.count("launched scaler-grid-") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--partition", "nowhere"), "invalid partition specified: nowhere"),
        (("--job-setup", "echo no such module; false"), "ends: no such module"),
    ],
)
def test_a_mistake_is_shown_in_slurms_words_and_the_task_goes_elsewhere(cluster, slurm, arguments, message):
    cluster.scheduler("-et", "waterfall_v1", "-pc", "1, grid, 4\n2, here, 1")
    manager = slurm.manager(cluster, "-mtc", 4, *arguments)
    cluster.manager("-wmi", "here", mode="dynamic")
    client = cluster.client()
    eventually(lambda: len(client.status()["managers"]) == 2)

    assert client.submit(job_id).result() is None

    assert message in problem(client)
    manager.expect(message)


def test_a_job_drains_before_its_wall_time_ends_and_another_takes_over(cluster, slurm, gate):
    cluster.scheduler()
    slurm.manager(cluster, "-mtc", 1, "--time", 60, "--drain-timeout-seconds", 120)
    client = cluster.client()
    future = client.submit(gate)
    eventually(lambda: gate.starts)
    (job,), (name,) = slurm.jobs(), launches(client)

    # Slurm looks for jobs near their end every 30 seconds.
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    eventually(lambda: any(one["draining"] for one in client.status()["managers"] if one["name"] == name))
    later = client.submit(job_id)
    gate.open()

    assert [future.result()] == gate.starts
    assert later.result() not in (None, job)


def test_a_job_on_another_cluster_is_followed_there_and_its_namesake_here_is_spared(new_provider, front, monkeypatch):
    with started_slurm() as here, started_slurm() as there:
        # The tests' Slurms all have this name.
        (front / "scaler.conf").symlink_to(there.configuration)
        monkeypatch.setenv("SLURM_CONF", str(here.configuration))
        bystander = here.run("sbatch", "--parsable", "--hold", "--wrap=true").strip()

        launched = launch_one(new_provider("--clusters=scaler", "--hold"))
        assert launched == f"{bystander};scaler"

        # Each of these is a manager that has just restarted.
        for arguments in (["--clusters", "scaler"], ["--cluster=scaler"], ["-M", "scaler"], ["-Mold", "-Mscaler"]):
            assert only_job(new_provider(*arguments)).id == launched
        monkeypatch.setenv("SBATCH_CLUSTERS", "scaler")
        assert only_job(new_provider()).id == launched

        new_provider().terminate([launched])
        eventually(lambda: not there.jobs())
        assert here.jobs() == [bystander]


def test_the_users_variables_neither_block_sbatch_nor_multiply_the_job(new_provider, slurm, monkeypatch):
    monkeypatch.setenv("SBATCH_WAIT", "1")
    monkeypatch.setenv("SBATCH_ARRAY_INX", "1-3")
    monkeypatch.setenv("SBATCH_ERROR", "/dev/null")
    monkeypatch.setenv("SBATCH_PARTITION", "closed")
    provider = new_provider()

    launched = launch_one(provider)

    assert [only_job(provider).id] == slurm.jobs() == [launched]
    described = slurm.run("scontrol", "show", "job", launched)
    assert "Partition=closed" in described and "StdErr=/dev/null" not in described


@pytest.mark.parametrize("argument", ["--wait", "-W", "--array=1-3", "-a1-3", "--test-only", "--wrap=true"])
def test_an_argument_that_would_not_submit_one_job_is_refused(new_provider, argument):
    new_provider("--wait-all-nodes=1", "--account=a", "-Aa")
    with pytest.raises(ProviderError, match=f"sbatch_arguments has {argument},"):
        new_provider(argument)


def test_a_suspended_job_does_not_count_as_running(new_provider, slurm):
    provider = new_provider()
    launched = launch_one(provider)
    eventually(lambda: slurm.run("scontrol", "listpids", launched).count("\n") > 1)

    slurm.run("scontrol", "suspend", launched)
    assert only_job(provider).state == "queued" and "SUSPENDED" in only_job(provider).reason

    slurm.run("scontrol", "resume", launched)
    assert only_job(provider).state == "running"


@pytest.mark.parametrize(
    ("reason", "is_obstacle"),
    [
        ("MaxJobsPerAccount", True),
        ("MaxCpuPerAccount", True),
        ("ReqNodeNotAvail, UnavailableNodes:node", True),
        ("ReqNodeNotAvail, Reserved for maintenance", True),
        ("NodeDown", True),
        ("ReqNodeNotAvail, May be reserved for other job", False),
        ("Priority", False),
        ("Resources", False),
        ("None", False),
    ],
)
def test_a_limit_or_a_missing_node_is_told_from_waiting_ones_turn(new_provider, front, reason, is_obstacle):
    (front / "squeue").write_text(f"#!/bin/sh\necho '7|PENDING|{reason}|ours-1|'\n")
    assert only_job(new_provider()).reason == (f"Slurm keeps job 7 pending: {reason}" if is_obstacle else "")


def test_the_controller_is_polled_only_while_there_is_a_job_to_watch(new_provider, front):
    def polls_in_three_listings():
        (front / "calls").write_text("")
        for _ in range(3):
            provider.list()
        return (front / "calls").read_text().count("squeue")

    provider = new_provider("--hold")
    assert polls_in_three_listings() == 1

    launched = launch_one(provider)
    assert polls_in_three_listings() == 3

    provider.terminate([launched])
    eventually(lambda: all(job.state == "ended" for job in provider.list()))
    assert polls_in_three_listings() == 0

    # The controller may yet act on a submission that timed out.
    (front / "sbatch").write_text("#!/bin/sh\necho 'Socket timed out' >&2; exit 1\n")
    with pytest.raises(OSError, match="timed out"):
        launch_one(provider)
    assert polls_in_three_listings() == 3
