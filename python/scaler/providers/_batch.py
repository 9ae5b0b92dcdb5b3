"""Launches workers as AWS Batch jobs."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from scaler.providers import Context, Instance, Launch, Provider, ProviderError
from scaler.providers._aws import UNNEEDED, Account, for_each
from scaler.providers._software import Software

_QUEUED = {"SUBMITTED", "PENDING", "RUNNABLE"}
_ENDED = {"SUCCEEDED", "FAILED"}
# Between the end of a drain and the job's timeout.
_MARGIN_SECONDS = 10


class Batch(Provider):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._aws = Account(context)
        self._software = Software(context)
        self._queue = context.options["job_queue"]
        self._timeout_seconds = context.options["job_timeout_minutes"] * 60
        self._serving_seconds = int(self._timeout_seconds - context.drain_seconds - _MARGIN_SECONDS)
        if self._serving_seconds <= 0:
            hint = "raise --job-timeout-minutes, or lower --drain-timeout-seconds"
            raise ProviderError(f"a job would have to drain as soon as it started\n  hint: {hint}")

    def launch(self, launch: Launch) -> str:
        # Batch gives no warning of a timeout, so the job sends itself one.
        timer = ["timeout", "--foreground", "--preserve-status", str(self._serving_seconds)]
        reply = self._aws.call(
            "batch",
            "submit_job",
            jobName=launch.name,
            jobQueue=self._queue,
            jobDefinition=self._definition,
            containerOverrides={"command": ["/bin/sh", "-c", self._software.script(launch, timer)]},
            timeout={"attemptDurationSeconds": self._timeout_seconds},
            retryStrategy={"attempts": 1},
        )
        return str(reply["jobId"])

    def list(self) -> Iterator[Instance]:
        # With a filter, jobs of every status come in one list, so none slips between two as its status changes.
        ours = [{"name": "JOB_NAME", "values": [f"{self.context.tag}-*"]}]
        for job in self._aws.collect("batch", "list_jobs", "jobSummaryList", jobQueue=self._queue, filters=ours):
            id_, name, reason = job["jobId"], job["jobName"], job.get("statusReason") or ""
            if job["status"] in _ENDED:
                reasons = [reason, job.get("container", {}).get("reason")]
                yield Instance(id_, name, "ended", "; ".join(filter(None, reasons)))
            elif job["status"] in _QUEUED:
                yield Instance(id_, name, "queued", reason and f"Batch keeps job {id_} waiting: {reason}")
            else:
                yield Instance(id_, name)

    def terminate(self, ids: Sequence[str]) -> None:
        for_each(ids, lambda id_: self._aws.call("batch", "terminate_job", jobId=id_, reason=UNNEEDED))

    def close(self) -> None:
        self._aws.remove_token()
        for definition in self._definitions(jobDefinitionName=self.context.tag):
            self._aws.call("batch", "deregister_job_definition", jobDefinition=definition["jobDefinitionArn"])

    @functools.cached_property
    def _definition(self) -> str:
        """A job cannot be given a secret when it is submitted, so this is a copy of the user's with the token added."""
        name: str = self.context.options["job_definition"]
        found = self._definitions(jobDefinitions=[name]) if ":" in name else self._definitions(jobDefinitionName=name)
        base: Any = max(found, key=lambda definition: definition["revision"], default={})
        if not (container := base.get("containerProperties")):
            raise ProviderError(f"Batch has no active job definition {name} with container properties")
        container |= {
            "secrets": self._aws.with_token(container.get("secrets", ())),
            "executionRoleArn": self._aws.execution_role(container.get("executionRoleArn")),
        }
        reply = self._aws.call(
            "batch",
            "register_job_definition",
            jobDefinitionName=self.context.tag,
            type="container",
            containerProperties=container,
            **{key: base[key] for key in ("platformCapabilities", "propagateTags", "tags") if base.get(key)},
        )
        return str(reply["jobDefinitionArn"])

    def _definitions(self, **which: object) -> Sequence[Any]:
        found = self._aws.collect("batch", "describe_job_definitions", "jobDefinitions", **which)
        return [definition for definition in found if definition.get("status") == "ACTIVE"]
