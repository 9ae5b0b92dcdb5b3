"""Launches workers as Slurm jobs, with `sbatch`, `squeue` and `scancel`."""

from __future__ import annotations

import contextlib
import math
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from scaler.providers import Context, Instance, Launch, Provider, ProviderError

_QUEUED = {"PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "COMPLETING", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "REVOKED", "STAGE_OUT", "TIMEOUT"),
}
# Why a job is pending, where it is not just waiting its turn.
_OBSTACLE = re.compile(r"Assoc|QOS|Partition|Invalid|Held|held|BadConstraints|NeverSatisfied|NotAllowed")
# After these, the controller may have accepted the job all the same.
_DOUBTFUL = re.compile(r"timed out|Zero Bytes|send failure|receive failure", re.IGNORECASE)
# Between the end of a drain and the end of the wall time.
_MARGIN_SECONDS = 5
_LONGEST_WARNING_SECONDS = 65535
_LOG_TAIL_BYTES = 600


class Slurm(Provider):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if missing := [command for command in ("sbatch", "squeue", "scancel") if not shutil.which(command)]:
            hint = "run this manager where you can submit jobs, such as on a login node"
            raise ProviderError(f"there is no {missing[0]} on the PATH\n  hint: {hint}")
        self._directory = Path(context.options["job_directory"]).absolute()
        self._token_file = self._directory / f"{context.tag}.token"
        # sbatch stores its environment with the job. The others would take filters from theirs.
        hidden = ("SCALER_TOKEN", "SQUEUE_", "SCANCEL_")
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith(hidden)}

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
        output = self._run("sbatch", *arguments, text=self._script(launch))
        if not (found := re.search(r"^(\d+)(;.*)?$", output, re.MULTILINE)):
            raise OSError(f"sbatch gave no job id: {output!r}")
        return found[1]

    def list(self) -> Iterator[Instance]:
        arguments = ("--all", "--noheader", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r|%j")
        for line in self._run("squeue", *arguments).splitlines():
            id_, state, reason, name = (*line.split("|", 3), "", "", "")[:4]
            if not name.startswith(self.context.tag):
                continue
            if state in _ENDED:
                yield Instance(id_, name, "ended", f"job {id_} is {state} ({reason}){self._last_words(name)}")
            elif state in _QUEUED:
                obstacle = f"Slurm keeps job {id_} pending: {reason}" if _OBSTACLE.search(reason) else ""
                yield Instance(id_, name, "queued", obstacle)
            else:
                yield Instance(id_, name)

    def terminate(self, ids: Sequence[str]) -> None:
        self._run("scancel", "--quiet", *ids)

    def close(self) -> None:
        self._token_file.unlink(missing_ok=True)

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
