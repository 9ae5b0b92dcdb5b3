"""Launches workers on EC2 instances, through the Open Resource Broker.

The broker knows only what its own process requested, so instances are found and ended by their tags, through EC2.
"""

from __future__ import annotations

import contextlib
import functools
import os
import shlex
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from scaler.providers import Context, Instance, Launch, Provider, ProviderError
from scaler.providers._aws import Account, for_each, require
from scaler.providers._orb import Broker
from scaler.providers._software import Software

_OWNER_TAG, _NAME_TAG = "scaler:manager", "scaler:launch"
_AMAZON_LINUX = "/aws/service/ami-amazon-linux-latest/al2023-ami-kernel-default-"
_NO_SOFTWARE = "instances would not have scaler-rs: set --worker-wheel, or --image-id to an AMI that has it"
_NO_PROFILE = "instances could not read the token: set --instance-profile to one that may read {}"


class Ec2(Provider):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        require("orb", "orb-py", "orb")
        options = context.options
        self._aws = Account(context)
        self._broker = Broker(options["aws_profile"], options["debug_dump_path"])
        requirements = options["requirements_txt"] or ""
        if os.path.isfile(requirements):
            requirements = Path(requirements).read_text(encoding="utf-8-sig")
        self._software = Software(context, options["python_version"], requirements.splitlines())
        self._obstacles = [] if options["image_id"] or self._software.wheel else [_NO_SOFTWARE]
        if context.token and not options["instance_profile"]:
            self._obstacles.append(_NO_PROFILE.format(self._aws.token_parameter))
        for obstacle in self._obstacles:
            warnings.warn(obstacle, stacklevel=1)

    def workers_per_launch(self) -> int:
        return int(self._instance_type["VCpuInfo"]["DefaultVCpus"])

    def launch(self, launch: Launch) -> str:
        if self._obstacles:
            raise ProviderError("; ".join(self._obstacles))
        tags = self.context.options["instance_tags"] | {_OWNER_TAG: self.context.tag, _NAME_TAG: launch.name}
        # The broker names an instance itself, and would list that key twice.
        label = {"Key": "Name", "Value": tags.pop("Name", launch.name)}
        template = self._template | {"user_data": self._user_data(launch), "tags": tags}
        try:
            id_ = self._broker.request_machine(self._aws.region, launch.name, template)
        finally:
            self._remove_launch_templates(launch.name)
        # A new instance may not be known to these calls yet. It then stops when it shuts down, and `list` ends it.
        with contextlib.suppress(ProviderError, OSError):
            behaviour = {"InstanceInitiatedShutdownBehavior": {"Value": "terminate"}}
            self._aws.call("ec2", "modify_instance_attribute", InstanceId=id_, **behaviour)
            self._aws.call("ec2", "create_tags", Resources=[id_], Tags=[label])
        return id_

    def list(self) -> Iterator[Instance]:
        ours = _filters({f"tag:{_OWNER_TAG}": self.context.tag})
        for reservation in self._aws.collect(
            "ec2", "describe_instances", "Reservations", Filters=ours, MaxResults=1000
        ):
            for instance in reservation["Instances"]:
                id_, state = instance["InstanceId"], instance["State"]["Name"]
                name = next((tag["Value"] for tag in instance.get("Tags", ()) if tag["Key"] == _NAME_TAG), "")
                if state in ("stopping", "stopped"):
                    self.terminate([id_])
                if state in ("pending", "running"):
                    yield Instance(id_, name)
                else:
                    yield Instance(id_, name, "ended", instance.get("StateReason", {}).get("Message", ""))

    def terminate(self, ids: Sequence[str]) -> None:
        # One unknown id would fail a whole batch.
        for_each(ids, lambda id_: self._aws.call("ec2", "terminate_instances", InstanceIds=[id_]))

    def close(self) -> None:
        self._aws.remove_token()

    @functools.cached_property
    def _instance_type(self) -> Any:
        name = self.context.options["instance_type"]
        return self._aws.call("ec2", "describe_instance_types", InstanceTypes=[name])["InstanceTypes"][0]

    @functools.cached_property
    def _template(self) -> dict[str, object]:
        options = self.context.options
        if not (image := options["image_id"]):
            is_arm = "arm64" in self._instance_type["ProcessorInfo"]["SupportedArchitectures"]
            parameter = _AMAZON_LINUX + ("arm64" if is_arm else "x86_64")
            image = self._aws.call("ssm", "get_parameter", Name=parameter)["Parameter"]["Value"]
        which = {"SubnetIds": [options["subnet_id"]]} if options["subnet_id"] else {}
        which = which or {"Filters": _filters({"default-for-az": "true"})}
        if not (subnets := self._aws.collect("ec2", "describe_subnets", "Subnets", **which)):
            raise ProviderError("the region has no default subnet: set --subnet-id")
        subnet = min(subnets, key=lambda subnet: subnet["AvailabilityZone"])
        if not (groups := options["security_group_ids"]):
            default = _filters({"vpc-id": subnet["VpcId"], "group-name": "default"})
            found = self._aws.collect("ec2", "describe_security_groups", "SecurityGroups", Filters=default)
            groups = [group["GroupId"] for group in found]
        if self.context.token:
            self._aws.store_token()
        # orb-py 1.8 calls some of these names deprecated, but silently drops their replacements.
        return {
            "image_id": image,
            "machine_types": {options["instance_type"]: 1},
            "subnet_ids": [subnet["SubnetId"]],
            "security_group_ids": groups,
            "key_name": options["key_name"],
            "instance_profile": options["instance_profile"],
        }

    def _user_data(self, launch: Launch) -> str:
        # However the manager ends, even for want of a scheduler, the machine must stop costing money.
        lines = ["#!/bin/sh", "trap 'shutdown -h now' EXIT", "set -e"]
        if self._software.wheel:
            lines.append(f"command -v {self._software.python} || dnf install -y {self._software.python}")
        if self.context.token:
            fetch = ["aws", "ssm", "get-parameter", "--region", self._aws.region, "--name", self._aws.token_parameter]
            fetch += ["--with-decryption", "--query", "Parameter.Value", "--output", "text"]
            lines += [f'SCALER_TOKEN="$({shlex.join(fetch)})"', "export SCALER_TOKEN"]
        return "\n".join([*lines, "(", self._software.script(launch), ")", ""])

    def _remove_launch_templates(self, name: str) -> None:
        """The broker makes one for each request, and a region has room for only so many."""
        with contextlib.suppress(ProviderError, OSError):
            ours = _filters({"tag:orb:template-id": name})
            for template in self._aws.collect("ec2", "describe_launch_templates", "LaunchTemplates", Filters=ours):
                self._aws.call("ec2", "delete_launch_template", LaunchTemplateId=template["LaunchTemplateId"])


def _filters(values: dict[str, str]) -> Any:
    return [{"Name": name, "Values": [value]} for name, value in values.items()]
