"""Launches workers as ECS tasks on Fargate."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from scaler.providers import Context, Instance, Launch, Provider, ProviderError
from scaler.providers._aws import UNNEEDED, Account, AwsRefusal, batches, for_each
from scaler.providers._software import Software

_DESCRIBED_AT_ONCE = 100
_LONGEST_STOP_SECONDS = 120
_CONTAINER = "scaler"
_NAME_VARIABLE = "SCALER_LAUNCH"
_COPIED = ("taskRoleArn", "volumes", "ephemeralStorage", "runtimePlatform")
_NO_IMAGE = "there is no image for workers: build one from the Dockerfile, and name it with --ecs-task-image"


class Ecs(Provider):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        options = context.options
        self._aws = Account(context)
        self._cluster = options["ecs_cluster"]
        requirements = (options["ecs_python_requirements"] or "").split(";")
        self._software = Software(context, options["ecs_python_version"], requirements)
        # The tasks not known to have stopped. A list of tasks leaves out those that have, and so their reasons.
        self._watched: set[str] = set()
        if not options["ecs_subnets"]:
            raise ProviderError("Fargate needs a subnet\n  hint: set --ecs-subnets")
        if not options["ecs_task_image"]:
            warnings.warn(f"unless {options['ecs_task_definition']} names one, {_NO_IMAGE}", stacklevel=1)

    def launch(self, launch: Launch) -> str:
        options = self.context.options
        network = {"subnets": options["ecs_subnets"], "securityGroups": options["ecs_security_groups"]}
        override = {
            "name": _CONTAINER,
            "command": [self._software.script(launch)],
            "environment": [{"name": _NAME_VARIABLE, "value": launch.name}],
        }
        reply = self._aws.call(
            "ecs",
            "run_task",
            cluster=self._cluster,
            taskDefinition=self._definition,
            launchType="FARGATE",
            startedBy=self.context.tag,
            clientToken=launch.name,
            networkConfiguration={"awsvpcConfiguration": network | {"assignPublicIp": "ENABLED"}},
            overrides={"containerOverrides": [override]},
        )
        if not reply.get("tasks"):
            failures = (f"{one.get('reason', '')} {one.get('detail', '')}".strip() for one in reply.get("failures", ()))
            raise ProviderError(f"ECS started no task: {'; '.join(failures)}")
        arn: str = reply["tasks"][0]["taskArn"]
        self._watched.add(arn)
        return arn

    def list(self) -> Iterator[Instance]:
        try:
            arns = self._aws.collect("ecs", "list_tasks", "taskArns", cluster=self._cluster, startedBy=self.context.tag)
        except AwsRefusal as refusal:
            if refusal.code == "ClusterNotFoundException":
                return
            raise
        live = set()
        for batch in batches(sorted(self._watched.union(arns)), _DESCRIBED_AT_ONCE):
            for task in self._aws.call("ecs", "describe_tasks", cluster=self._cluster, tasks=batch)["tasks"]:
                instance = _instance(task)
                if instance.state != "ended":
                    live.add(instance.id)
                yield instance
        self._watched = live

    def terminate(self, ids: Sequence[str]) -> None:
        stop = functools.partial(self._aws.call, "ecs", "stop_task", cluster=self._cluster, reason=UNNEEDED)
        for_each(ids, lambda arn: stop(task=arn))

    def close(self) -> None:
        self._aws.remove_token()
        for arn in self._aws.collect(
            "ecs", "list_task_definitions", "taskDefinitionArns", familyPrefix=self.context.tag
        ):
            self._aws.call("ecs", "deregister_task_definition", taskDefinition=arn)

    @functools.cached_property
    def _definition(self) -> str:
        """Registers a definition in a family of our own, so that the user's is never changed."""
        options, base = self.context.options, self._base_definition()
        container, *sidecars = base.get("containerDefinitions") or [{}]
        if not (image := options["ecs_task_image"] or container.get("image")):
            raise ProviderError(_NO_IMAGE)
        clusters = self._aws.call("ecs", "describe_clusters", clusters=[self._cluster])["clusters"]
        if not any(cluster["status"] == "ACTIVE" for cluster in clusters):
            self._aws.call("ecs", "create_cluster", clusterName=self._cluster)
        memory = options["ecs_task_memory"] * 1024
        container |= {
            "name": _CONTAINER,
            "image": image,
            "essential": True,
            "memory": memory - sum(sidecar.get("memory", 0) for sidecar in sidecars),
            "entryPoint": ["/bin/sh", "-c"],
            "secrets": self._aws.with_token(container.get("secrets", ())),
            "stopTimeout": min(math.ceil(self.context.drain_seconds) + 2, _LONGEST_STOP_SECONDS),
        }
        reply = self._aws.call(
            "ecs",
            "register_task_definition",
            family=self.context.tag,
            requiresCompatibilities=["FARGATE"],
            networkMode="awsvpc",
            cpu=str(options["ecs_task_cpu"] * 1024),
            memory=str(memory),
            executionRoleArn=self._aws.execution_role(base.get("executionRoleArn")),
            containerDefinitions=[container, *sidecars],
            **{key: base[key] for key in _COPIED if base.get(key)},
        )
        return str(reply["taskDefinition"]["taskDefinitionArn"])

    def _base_definition(self) -> Any:
        name = self.context.options["ecs_task_definition"]
        try:
            return self._aws.call("ecs", "describe_task_definition", taskDefinition=name)["taskDefinition"]
        except AwsRefusal as refusal:
            # ECS has no code of its own for a definition that does not exist.
            if refusal.code == "ClientException":
                return {}
            raise


def _instance(task: Any) -> Instance:
    overrides = task.get("overrides", {}).get("containerOverrides", ())
    variables = {pair["name"]: pair["value"] for override in overrides for pair in override.get("environment", ())}
    arn, name = task["taskArn"], variables.get(_NAME_VARIABLE, "")
    if "STOPPED" not in (task.get("desiredStatus"), task.get("lastStatus")):
        return Instance(arn, name)
    reasons = [task.get("stoppedReason")]
    for container in task.get("containers", ()):
        reasons += [container.get("reason"), container.get("exitCode") and f"exit code {container['exitCode']}"]
    return Instance(arn, name, "ended", "; ".join(filter(None, reasons)))
