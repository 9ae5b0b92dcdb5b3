"""The `slurm` manager, against a real Slurm on loopback. It needs root."""

import os
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import eventually, free_port
from launching import launcher, launches, problem, token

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


@pytest.fixture(scope="module")
def running_slurm():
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


@pytest.fixture
def slurm(running_slurm):
    yield running_slurm
    running_slurm.run("scancel", f"--user={os.getuid()}")
    eventually(lambda: not running_slurm.jobs())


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
