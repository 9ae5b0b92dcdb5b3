"""Launches workers as Slurm jobs, with `sbatch`, `squeue` and `scancel`."""

from __future__ import annotations

import builtins
import collections
import contextlib
import itertools
import math
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from scaler.providers import Context, Instance, Launch, Provider, ProviderError

_QUEUED = {"PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}
_PAUSED = {"STOPPED", "SUSPENDED"}
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "COMPLETING", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "REVOKED", "STAGE_OUT", "TIMEOUT"),
}
# Why a job is pending, where it is not just waiting its turn.
_OBSTACLE = re.compile(
    r"Assoc|QOS|Max|AccountingPolicy|Partition|Invalid|Held|held|BadConstraints|NeverSatisfied|NotAllowed"
    r"|NodeDown|FrontEndDown|ReservationDeleted|ReqNodeNotAvail(?!, May be reserved for other job)"
)
# After these, the controller may have accepted the job all the same.
_DOUBTFUL = re.compile(r"timed out|Zero Bytes|send failure|receive failure", re.IGNORECASE)
# Between the end of a drain and the end of the wall time.
_MARGIN_SECONDS = 5
_LONGEST_WARNING_SECONDS = 65535
_LOG_TAIL_BYTES = 600
# How often `squeue` runs while there is no job to watch, and how long a job may take to appear after a failed `sbatch`.
_IDLE_LISTING_SECONDS = 300
_LATE_JOB_SECONDS = 300

# These would make sbatch wait for the job's end, submit many jobs, or send a job's errors away from its log.
_HIDDEN_VARIABLES = ("SBATCH_WAIT", "SBATCH_ARRAY_INX", "SBATCH_ERROR")
# sbatch stores its environment with the job, token and all. squeue and scancel would take filters from theirs.
_HIDDEN_PREFIXES = ("SCALER_TOKEN", "SQUEUE_", "SCANCEL_")
# With these, sbatch does not submit one job and return.
_UNUSABLE_ARGUMENT = re.compile(r"--(wait|array|test-only|wrap)(=|$)|-W$|-a")


class _JobId(NamedTuple):
    """Each cluster numbers its own jobs. The text is that of `sbatch --parsable`: `12`, or `12;cluster`."""

    number: str
    # Empty for the cluster that Slurm's commands talk to by default.
    cluster: str

    @classmethod
    def parse(cls, text: str) -> _JobId:
        number, _, cluster = text.partition(";")
        return cls(number, cluster)

    def __str__(self) -> str:
        return f"{self.number};{self.cluster}" if self.cluster else self.number


class Slurm(Provider):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if missing := [command for command in ("sbatch", "squeue", "scancel") if not shutil.which(command)]:
            hint = "run this manager where you can submit jobs, such as on a login node"
            raise ProviderError(f"there is no {missing[0]} on the PATH\n  hint: {hint}")
        arguments = context.options["sbatch_arguments"]
        if unusable := next(filter(_UNUSABLE_ARGUMENT.match, arguments), None):
            hint = "remove it; the manager submits a job for each launch, and follows it"
            raise ProviderError(f"sbatch_arguments has {unusable}, so sbatch would not submit one job\n  hint: {hint}")

        self._directory = Path(context.options["job_directory"]).absolute()
        self._token_file = self._directory / f"{context.tag}.token"
        self._environment = {
            name: value
            for name, value in os.environ.items()
            if name not in _HIDDEN_VARIABLES and not name.startswith(_HIDDEN_PREFIXES)
        }
        self._clusters = _named_clusters(arguments, os.environ)
        self._last_listing: builtins.list[Instance] = []
        self._next_listing = -math.inf
        self._late_jobs_until = -math.inf

    def launch(self, launch: Launch) -> str:
        options = self.context.options
        self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        warning = min(math.ceil(self.context.drain_seconds) + _MARGIN_SECONDS, _LONGEST_WARNING_SECONDS)
        arguments = [
            *("--nodes=1", "--ntasks=1", f"--cpus-per-task={launch.workers}", "--no-requeue"),
            f"--signal=B:TERM@{warning}",
            f"--output={str(self._log(launch.name)).replace('%', '%%')}",
            *(f"--{name}={options[name]}" for name in ("partition", "account", "time") if options[name]),
            *options["sbatch_arguments"],
            # The last of a repeated option counts, and these two must.
            *("--parsable", f"--job-name={launch.name}"),
        ]

        self._next_listing = -math.inf
        try:
            job = self._submit(arguments, self._script(launch))
        except OSError:
            self._late_jobs_until = time.monotonic() + _LATE_JOB_SECONDS
            raise
        # A site's defaults may have chosen a cluster that nothing here names.
        if job.cluster and "all" not in self._clusters:
            self._clusters.add(job.cluster)
        return str(job)

    def list(self) -> builtins.list[Instance]:
        """Spares the controller, which a whole site shares, while this manager has no jobs."""
        now = time.monotonic()
        if now >= self._next_listing:
            self._last_listing = [*self._jobs()]
            if now >= self._late_jobs_until and all(job.state == "ended" for job in self._last_listing):
                self._next_listing = now + _IDLE_LISTING_SECONDS
        return self._last_listing

    def terminate(self, ids: Sequence[str]) -> None:
        numbers_by_cluster = collections.defaultdict(builtins.list)
        for job in map(_JobId.parse, ids):
            numbers_by_cluster[job.cluster].append(job.number)

        # One cluster that is down must not keep the others' jobs alive.
        errors: builtins.list[Exception] = []
        for cluster, numbers in numbers_by_cluster.items():
            try:
                self._run("scancel", "--quiet", *([f"--clusters={cluster}"] if cluster else []), *numbers)
            except (OSError, ProviderError) as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def close(self) -> None:
        self._token_file.unlink(missing_ok=True)

    def _submit(self, arguments: Sequence[str], script: str) -> _JobId:
        output = self._run("sbatch", *arguments, text=script)
        if not (found := re.search(r"^\d+(;\S+)?$", output, re.MULTILINE)):
            raise OSError(f"sbatch gave no job id: {output!r}")
        return _JobId.parse(found[0])

    def _jobs(self) -> Iterator[Instance]:
        arguments = ["--all", "--noheader", "--states=all", f"--user={os.getuid()}"]
        if self._clusters:
            arguments.append(f"--clusters={','.join(sorted(self._clusters))}")
            arguments.append("--Format=JobID:|,State:|,Reason:|,Name:|,Cluster:")
        else:
            arguments.append("--format=%i|%T|%r|%j|")

        for line in self._run("squeue", *arguments).splitlines():
            fields = [field.strip() for field in line.split("|")]
            # Any other line is a heading, or a job with a bar in its name, which is not ours.
            if len(fields) == 5 and fields[3].startswith(self.context.tag):
                number, state, reason, name, cluster = fields
                yield self._instance(str(_JobId(number, cluster)), name, state, reason)

    def _instance(self, id_: str, name: str, state: str, reason: str) -> Instance:
        if state in _ENDED:
            return Instance(id_, name, "ended", f"job {id_} is {state} ({reason}){self._last_words(name)}")
        if state in _PAUSED:
            return Instance(id_, name, "queued", f"Slurm has paused job {id_}: it is {state}")
        if state in _QUEUED:
            obstacle = f"Slurm keeps job {id_} pending: {reason}" if _OBSTACLE.search(reason) else ""
            return Instance(id_, name, "queued", obstacle)
        return Instance(id_, name)

    def _script(self, launch: Launch) -> str:
        options, context = self.context.options, self.context
        command = [options["worker_command"] or context.executable, *launch.arguments]
        command += [f"--tls-ca={context.tls_ca}"] if context.tls_ca else []
        lines = ["#!/bin/bash", "set -e", options["job_setup"] or ""]
        if context.token:
            # A temporary file has mode 0600, and a job that is starting never sees half of it.
            with tempfile.NamedTemporaryFile("w", dir=self._directory, delete=False) as file:
                file.write(context.token)
            os.replace(file.name, self._token_file)
            lines.append(f"export SCALER_TOKEN_FILE={shlex.quote(str(self._token_file))}")
        # Slurm warns only the batch script's own process that the wall time is ending.
        return "\n".join([*lines, f"exec {shlex.join(command)}", ""])

    def _log(self, name: str) -> Path:
        return self._directory / f"{name}.log"

    def _last_words(self, name: str) -> str:
        with contextlib.suppress(OSError), self._log(name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES, 0))
            return f"; {log.name} ends: {' '.join(log.read().decode(errors='replace').split())}"
        return ""

    def _run(self, *command: str, text: str = "") -> str:
        done = subprocess.run(
            command, input=text, capture_output=True, text=True, errors="replace", env=self._environment
        )
        if done.returncode == 0:
            return done.stdout
        message = "; ".join(done.stderr.strip().splitlines()) or f"{command[0]} exited with status {done.returncode}"
        raise OSError(message) if done.returncode < 0 or _DOUBTFUL.search(message) else ProviderError(message)


def _named_clusters(arguments: Sequence[str], environment: Mapping[str, str]) -> set[str]:
    """Those that sbatch may submit to, if it is told of any. A restarted manager looks for its jobs there."""
    names = environment.get("SLURM_CLUSTERS") or environment.get("SBATCH_CLUSTERS") or ""
    for argument, following in itertools.pairwise([*arguments, ""]):
        if argument in ("-M", "--cluster", "--clusters"):
            names = following
        elif found := re.fullmatch(r"(?:-M|--clusters?=)(.+)", argument):
            names = found[1]
    return set(filter(None, names.split(",")))
