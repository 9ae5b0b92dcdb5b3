"""The AWS managers, against moto's server. What each asks AWS to run is then run here, and does real work."""

import base64
import json
import os
import signal
import subprocess
import sys
import threading
import time
import zipfile

import boto3
import psutil
import pytest
import trustme
from moto.batch.models import Job
from moto.ec2.exceptions import EC2ClientError
from moto.ec2.models import EC2Backend
from moto.moto_api import state_manager
from moto.moto_api._internal.models import moto_api_backend
from moto.server import ThreadedMotoServer

from harness import COMMANDS, Cluster, eventually, free_port
from launching import launcher, problem, token
from scaler.providers import Context, Launch, ProviderError
from scaler.providers._ecs import Ecs

REGION = "us-east-1"


@pytest.fixture(scope="module")
def endpoint():
    # Otherwise an ECS task moves towards its end each time that it is described.
    state_manager.set_transition("ecs::task", {"progression": "manual", "times": sys.maxsize})
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()


def run_until_terminated(job):
    """Stands in for moto's running of a Batch job, which needs Docker."""
    job.status = "RUNNING"
    while not job.stop:
        time.sleep(0.02)
    job._mark_stopped(success=False)


class Aws:
    def __init__(self, directory):
        self.ecs, self.batch, self.ec2, self.ssm, self.iam = (
            boto3.Session(region_name=REGION).client(name) for name in ("ecs", "batch", "ec2", "ssm", "iam")
        )
        self.subnet = self.ec2.describe_subnets()["Subnets"][0]["SubnetId"]
        self.tools = directory / "tools"
        self.tools.mkdir()
        self.machines = []
        self._directory = directory

    def tool(self, name, script):
        (self.tools / name).write_text(script)
        (self.tools / name).chmod(0o755)

    def boot(self, command, secrets=(), commands=COMMANDS):
        """Runs a recorded command as on a machine with no token of its own, and no real `shutdown` in reach."""
        environment = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "HTTPS_"))}
        for secret in secrets:
            parameter = self.ssm.get_parameter(Name=secret["valueFrom"].split(":parameter")[1], WithDecryption=True)
            assert parameter["Parameter"]["Type"] == "SecureString"
            environment[secret["name"]] = parameter["Parameter"]["Value"]
        environment |= {"HOME": str(self._directory), "TMPDIR": str(self._directory), "PIP_NO_INDEX": "1"}
        environment["PATH"] = f"{self.tools}:{commands}:/usr/bin:/bin"
        self.machines.append(subprocess.Popen(command, env=environment, start_new_session=True))
        return self.machines[-1]

    def parameters(self):
        return self.ssm.describe_parameters()["Parameters"]

    def tasks(self):
        if not self.ecs.list_clusters()["clusterArns"]:
            return []
        arns = self.ecs.list_tasks(cluster="scaler-cluster", desiredStatus="RUNNING")["taskArns"]
        return arns and self.ecs.describe_tasks(cluster="scaler-cluster", tasks=arns)["tasks"]

    def instances(self):
        running = [{"Name": "instance-state-name", "Values": ["running"]}]
        return [
            one for group in self.ec2.describe_instances(Filters=running)["Reservations"] for one in group["Instances"]
        ]

    def role(self):
        return self.iam.create_role(RoleName="role", AssumeRolePolicyDocument="{}")["Role"]["Arn"]


@pytest.fixture
def aws(endpoint, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    (tmp_path / "aws-config").write_text("[profile empty]\n")
    environment = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "aws-config"),
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        # Even a client that ignored the endpoint would stay on this machine.
        "HTTPS_PROXY": endpoint,
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(Job, "run", run_until_terminated)
    moto_api_backend.reset()
    yield (aws := Aws(tmp_path))
    for machine in aws.machines:
        if machine.poll() is None:
            os.killpg(machine.pid, signal.SIGKILL)
            machine.wait()
    for thread in threading.enumerate():
        if isinstance(thread, Job):
            thread.terminate("the test is over")


def stop(manager, aws):
    manager.signal(signal.SIGTERM)
    assert manager.exit_status() == 0
    assert aws.parameters() == []
    assert token() not in manager.output


def test_ecs_tasks_are_started_adopted_used_and_stopped(cluster, aws):
    cluster.scheduler()
    arguments = ("--ecs-subnets", aws.subnet, "--ecs-task-image", "example/worker", "--ecs-task-cpu", 2, "-mtc", 4)
    manager = launcher(cluster, "aws_raw_ecs", *arguments, "--ecs-task-memory", 4, cooldown=1)
    future = cluster.client().submit(abs, -1)
    (task,) = eventually(aws.tasks)
    manager.restart().expect("adopted scaler-grid-")
    definition = aws.ecs.describe_task_definition(taskDefinition=task["taskDefinitionArn"])["taskDefinition"]
    (container,), (override,) = definition["containerDefinitions"], task["overrides"]["containerOverrides"]
    assert (definition["cpu"], definition["memory"], container["image"]) == ("2048", "4096", "example/worker")
    assert token() not in f"{task} {definition}"

    machine = aws.boot([*container["entryPoint"], *override["command"]], container["secrets"])

    assert future.result() == 1
    assert machine.wait(60) == 0
    eventually(lambda: not aws.tasks())
    assert len(aws.ecs.list_tasks(cluster="scaler-cluster", desiredStatus="STOPPED")["taskArns"]) == 1
    stop(manager, aws)


def test_a_machine_is_given_the_certificates_to_trust_but_never_a_key(aws, tmp_path, monkeypatch):
    authority, server, trusted = trustme.CA(), tmp_path / "server.pem", tmp_path / "trusted.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    trusted.write_bytes(authority.private_key_pem.bytes() + authority.cert_pem.bytes())
    monkeypatch.setenv("SCALER_TLS_CA", str(trusted))
    with Cluster(tmp_path / "cluster", scheme="tls") as cluster:
        cluster.scheduler("--tls-cert", server, "--tls-key", server)
        launcher(cluster, "aws_raw_ecs", "--ecs-subnets", aws.subnet, "--ecs-task-image", "i", "--tls-ca", trusted)
        future = cluster.client().submit(abs, -1)
        (task,) = eventually(aws.tasks)
        definition = aws.ecs.describe_task_definition(taskDefinition=task["taskDefinitionArn"])["taskDefinition"]
        (container,), (override,) = definition["containerDefinitions"], task["overrides"]["containerOverrides"]

        aws.boot([*container["entryPoint"], *override["command"]], container["secrets"])

        assert future.result() == 1
        assert "PRIVATE KEY" not in str(override)


def test_ecs_without_an_image_warns_and_then_uses_the_task_definition_once_there_is_one(cluster, aws):
    cluster.scheduler()
    manager = launcher(cluster, "aws_raw_ecs", "--ecs-subnets", aws.subnet, "--ecs-python-requirements", "scaler-rs")
    manager.expect("there is no image for workers").expect("scaler-rs is not installed by name")
    client = cluster.client()
    client.submit(abs, -1)
    eventually(lambda: "there is no image for workers" in problem(client))

    container = {"name": "own", "image": "example/own", "memory": 512}
    sidecar = {"name": "logs", "image": "example/logs", "memory": 1024}
    aws.ecs.register_task_definition(family="scaler-task-definition", containerDefinitions=[container, sidecar])

    (task,) = eventually(aws.tasks)
    definition = aws.ecs.describe_task_definition(taskDefinition=task["taskDefinitionArn"])["taskDefinition"]
    containers = [(one["image"], one["memory"]) for one in definition["containerDefinitions"]]
    assert containers == [("example/own", 29 * 1024), ("example/logs", 1024)]
    assert "pip" not in str(task["overrides"])


def test_a_failure_inside_a_successful_ecs_reply_is_a_refusal(aws):
    options = dict.fromkeys(["ecs_python_requirements", "ecs_python_version", "worker_wheel", "execution_role"])
    options |= {"aws_region": REGION, "ecs_cluster": "c", "ecs_subnets": [aws.subnet], "ecs_security_groups": []}
    options |= {"ecs_task_image": "i", "ecs_task_definition": "d", "ecs_task_cpu": 1, "ecs_task_memory": 2}
    provider = Ecs(Context(options, "scaler-tag", "token", None, 30, ""))
    reply = {"tasks": [], "failures": [{"reason": "You've reached the limit on the number of vCPUs"}]}
    # moto has no quotas, so this one answer is put in its place.
    provider._aws._client("ecs").run_task = lambda **_: reply

    with pytest.raises(ProviderError, match="limit on the number of vCPUs"):
        provider.launch(Launch("scaler-tag-1-1", 1, []))


def test_keys_in_a_file_reach_the_provider_but_no_command_line(cluster, aws):
    (cluster.directory / "stack.toml").write_text(f"""
        scheduler.bind_address = "{cluster.address}"
        [[worker_manager]]
        type = "aws_raw_ecs"
        ecs_subnets = ["{aws.subnet}"]
        aws_access_key_id = "dummy-from-the-file"
        aws_secret_access_key = "dummy-secret-from-the-file"
    """)
    stack = cluster.run("scaler", "stack.toml").expect("connected to the scheduler")

    processes = stack.descendants()

    (provider,) = (process for process in processes if "providers._host" in " ".join(process.cmdline()))
    assert provider.environ()["SCALER_AWS_SECRET_ACCESS_KEY"] == "dummy-secret-from-the-file"
    assert not any("from-the-file" in " ".join(process.cmdline()) for process in processes)
    stack.signal(signal.SIGTERM)
    assert stack.exit_status() == 0
    assert "from-the-file" not in stack.output


def wheel_of_the_installed_command(directory):
    """Stands in for a real wheel, which takes minutes to build."""
    files = {
        "scaler_rs-0.data/scripts/scaler_worker_manager": f'#!/bin/sh\nexec {COMMANDS}/scaler_worker_manager "$@"\n',
        "scaler_rs-0.dist-info/METADATA": "Metadata-Version: 2.1\nName: scaler-rs\nVersion: 0\n",
        "scaler_rs-0.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "scaler_rs-0.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(path := directory / "scaler_rs-0-py3-none-any.whl", "w") as wheel:
        for name, text in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100755 << 16
            wheel.writestr(entry, text)
    return path


def test_batch_jobs_install_a_wheel_and_work_and_are_terminated(cluster, aws, tmp_path):
    environment = aws.batch.create_compute_environment(
        computeEnvironmentName="environment", type="UNMANAGED", state="ENABLED", serviceRole=aws.role()
    )
    order = [{"order": 1, "computeEnvironment": environment["computeEnvironmentArn"]}]
    aws.batch.create_job_queue(jobQueueName="queue", state="ENABLED", priority=1, computeEnvironmentOrder=order)
    properties = {"image": "python", "vcpus": 1, "memory": 512}
    aws.batch.register_job_definition(jobDefinitionName="own", type="container", containerProperties=properties)
    aws.tool(f"python3.{sys.version_info.minor}", f'#!/bin/sh\nexec {sys.executable} "$@"\n')
    cluster.scheduler()
    arguments = ("-q", "queue", "-d", "own", "-mcj", 1, "--s3-bucket", "unused")
    manager = launcher(cluster, "aws_hpc", *arguments, "--worker-wheel", wheel_of_the_installed_command(tmp_path))
    client = cluster.client()
    futures = [client.submit(abs, -number) for number in range(3)]

    def running():
        return aws.batch.list_jobs(jobQueue="queue", jobStatus="RUNNING")["jobSummaryList"]

    (job,) = aws.batch.describe_jobs(jobs=[one["jobId"] for one in eventually(running)])["jobs"]
    (definition,) = aws.batch.describe_job_definitions(jobDefinitions=[job["jobDefinition"]])["jobDefinitions"]
    assert token() not in f"{job} {definition}"
    machine = aws.boot(job["container"]["command"], definition["containerProperties"]["secrets"], commands=aws.tools)

    assert [future.result() for future in futures] == [0, 1, 2]
    assert psutil.Process(machine.pid).cmdline()[:4] == ["timeout", "--foreground", "--preserve-status", "3560"]
    stop(manager, aws)
    assert machine.wait(60) == 0
    eventually(lambda: not running())


def test_an_unknown_batch_queue_is_shown_in_the_services_words(cluster, aws):
    cluster.scheduler()
    manager = launcher(cluster, "aws_hpc", "--job-queue", "nowhere", "--job-definition", "own")
    client = cluster.client()

    eventually(lambda: "Job queue nowhere does not exist" in problem(client))
    manager.expect("Job queue nowhere does not exist")


AWS_CLI = f"""#!{sys.executable}
import sys, boto3
_, service, operation, *words = sys.argv
assert (service, operation) == ("ssm", "get-parameter") and "--with-decryption" in words
client = boto3.client("ssm", region_name=words[words.index("--region") + 1])
print(client.get_parameter(Name=words[words.index("--name") + 1], WithDecryption=True)["Parameter"]["Value"])
"""


def test_ec2_instances_are_requested_adopted_used_and_terminated(cluster, aws, tmp_path, monkeypatch):
    # moto does not give an instance the user data of its launch template.
    templates, create = [], EC2Backend.create_launch_template

    def record(backend, name, description, template_data, tag_spec):
        templates.append(template_data)
        return create(backend, name, description, template_data, tag_spec)

    monkeypatch.setattr(EC2Backend, "create_launch_template", record)
    aws.iam.create_instance_profile(InstanceProfileName="workers")
    aws.tool("aws", AWS_CLI)
    aws.tool("shutdown", f"#!/bin/sh\ntouch {tmp_path}/shut-down\n")
    image = aws.ec2.describe_images(Owners=["amazon"])["Images"][0]["ImageId"]
    cluster.scheduler()
    arguments = ("--aws-region", REGION, "--image-id", image, "--instance-type", "t3.medium", "-mtc", 8)
    arguments += ("--instance-profile", "workers", "--instance-tags", "Team=risk", "--debug-dump-path", tmp_path)
    manager = launcher(cluster, "orb_aws_ec2", *arguments, cooldown=1)
    future = cluster.client().submit(abs, -1)
    manager.expect("with 2 workers").restart().expect("adopted scaler-grid-")
    (instance,) = aws.instances()
    assert (instance["InstanceType"], instance["ImageId"]) == ("t3.medium", image)
    tags = {tag["Key"]: tag["Value"] for tag in instance["Tags"]}
    assert (tags["Team"], tags["Name"]) == ("risk", tags["scaler:launch"])
    assert aws.ec2.describe_launch_templates()["LaunchTemplates"] == []
    (template,) = templates
    assert template["IamInstanceProfile"] == {"Name": "workers"}
    user_data = base64.b64decode(str(template["UserData"])).decode()
    assert user_data == json.loads((tmp_path / "orb-template.json").read_text())["user_data"]
    assert token() not in user_data

    machine = aws.boot(["/bin/sh", "-c", user_data])

    assert future.result() == 1
    assert machine.wait(60) == 0
    assert (tmp_path / "shut-down").exists()
    eventually(lambda: not aws.instances())
    stop(manager, aws)


def test_ec2s_refusal_comes_through_the_broker(cluster, aws, monkeypatch):
    def refuse(*_, **__):
        raise EC2ClientError("VcpuLimitExceeded", "You have requested more vCPU capacity than your limit")

    # moto has no quotas.
    monkeypatch.setattr(EC2Backend, "run_instances", refuse)
    cluster.scheduler()
    image = aws.ec2.describe_images(Owners=["amazon"])["Images"][0]["ImageId"]
    launcher(cluster, "orb_aws_ec2", "--aws-region", REGION, "--image-id", image, "--instance-profile", "workers")
    client = cluster.client()

    client.submit(abs, -1)

    eventually(lambda: "more vCPU capacity than your limit" in problem(client))


def test_missing_credentials_and_software_are_shown_and_tasks_go_elsewhere(cluster, aws):
    cluster.scheduler()
    manager = launcher(cluster, "orb_aws_ec2", "--aws-region", REGION, "--aws-profile", "empty")
    client = cluster.client()
    eventually(lambda: problem(client) == "Unable to locate credentials")

    cluster.manager(mode="dynamic")

    assert client.submit(abs, -1).result() == 1
    manager.expect("instances would not have scaler-rs").expect("instances could not read the token")
    manager.signal(signal.SIGTERM)
    assert manager.exit_status() == 0


def test_a_missing_sdk_gives_the_install_command(cluster, aws, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['boto3'] = None\n")

    manager = cluster.run("scaler_worker_manager", "aws_raw_ecs", cluster.address, PYTHONPATH=str(tmp_path))

    assert manager.exit_status() == 1
    assert "scaler-rs[aws]" in manager.output
    assert "-m pip install boto3" in manager.output
