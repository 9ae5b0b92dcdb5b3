"""Which GPUs a manager offers, and which of them a task sees. Empty files in a /dev of its own stand for devices."""

import os
import re
import subprocess
import sys

import pytest

from harness import PATIENCE_SECONDS, eventually

CUDA, HIP, ROCR, OPENCL = "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL"


def machine(nvidia_devices, variables):
    """The prefix for a command that is to have these devices and these variables alone."""
    command = ["bwrap", "--bind", "/", "/", "--dev", "/dev", "--unshare-pid", "--proc", "/proc", "--die-with-parent"]
    for name in ["nvidiactl", *(f"nvidia{number}" for number in range(nvidia_devices))]:
        command += ["--dev-bind", "/dev/null", f"/dev/{name}"]
    for name in (CUDA, HIP, ROCR, OPENCL):
        command += ["--setenv", name, variables[name]] if name in variables else ["--unsetenv", name]
    return command


def for_hip(devices):
    return {CUDA: devices, HIP: devices}


@pytest.mark.parametrize(
    ("nvidia_devices", "variables", "shares"),
    [
        (2, {}, [{CUDA: "0"}, {CUDA: "1"}]),
        (4, {CUDA: "3, 1,-1,2"}, [{CUDA: "3"}, {CUDA: "1"}]),
        (1, {CUDA: "MIG-a1,MIG-GPU-b2/1/0"}, [{CUDA: "MIG-a1"}, {CUDA: "MIG-GPU-b2/1/0"}]),
        (4, {CUDA: "2,3", ROCR: "0"}, [{CUDA: "2", ROCR: "0"}, {CUDA: "3", ROCR: "0"}]),
        (0, {}, [for_hip("0"), for_hip("1")]),
        (0, {HIP: "2,3", CUDA: "0"}, [for_hip("2"), for_hip("3")]),
        (0, {ROCR: "4,GPU-c3"}, [for_hip("0") | {ROCR: "4"}, for_hip("0") | {ROCR: "GPU-c3"}]),
        (0, {ROCR: "4,5,6", HIP: "2,0"}, [for_hip("0") | {ROCR: "6"}, for_hip("0") | {ROCR: "4"}]),
        (
            0,
            dict.fromkeys((CUDA, ROCR, OPENCL), "2,3"),
            [for_hip("0") | {ROCR: "2", OPENCL: "0"}, for_hip("0") | {ROCR: "3", OPENCL: "0"}],
        ),
    ],
)
def test_each_task_sees_its_share_of_the_managers_gpus(cluster, gate, nvidia_devices, variables, shares):
    cluster.scheduler()
    cluster.manager("--resources", "gpu=2", workers=2, prefix=machine(nvidia_devices, variables))
    client = cluster.client(workers=2).options(capabilities={"gpu": 1})

    def seen():
        return gate() and {name: os.environ[name] for name in (CUDA, HIP, ROCR, OPENCL) if name in os.environ}

    futures = [client.submit(seen) for _ in shares]
    eventually(lambda: len(gate.starts) == 2)
    gate.open()

    assert [future.result() for future in futures] in (shares, shares[::-1])


@pytest.mark.parametrize(
    ("nvidia_devices", "variables", "complaint"),
    [
        (4, {CUDA: "3"}, 'can see 1: it has CUDA_VISIBLE_DEVICES="3"'),
        (4, {CUDA: ""}, "can see 0"),
        (4, {CUDA: "-1"}, "can see 0"),
        (4, {CUDA: "NoDevFiles"}, "can see 0"),
        (4, {CUDA: "GPU-a1,,1"}, "can see 1"),
        (1, {}, "can see 1: that is how many NVIDIA devices"),
        (0, {CUDA: "3"}, "can see 1"),
        (0, {HIP: "1", CUDA: "0,1"}, "can see 1: it has HIP_VISIBLE_DEVICES"),
        (0, {ROCR: ""}, "can see 0: it has ROCR_VISIBLE_DEVICES"),
        (0, {ROCR: "4,5", HIP: "1,2"}, "can see 1"),
    ],
)
def test_a_manager_refuses_to_offer_gpus_that_it_cannot_see(cluster, nvidia_devices, variables, complaint):
    manager = cluster.manager("--resources", "gpu=2", prefix=machine(nvidia_devices, variables))

    manager.expect(complaint).expect("hint: ")

    assert manager.exit_status() == 1


@pytest.mark.parametrize(
    ("nvidia_devices", "variables", "count"),
    [
        (4, {}, 4),
        (4, {CUDA: "3,1"}, 2),
        (4, {CUDA: ""}, 0),
        (4, {CUDA: "-1"}, 0),
        (2, {CUDA: "1,2,0"}, 1),
        (1, {CUDA: "MIG-a1,MIG-b2"}, 2),
        (0, {CUDA: "0"}, 0),
    ],
)
def test_the_local_cluster_offers_the_gpus_that_it_can_see(tmp_path, nvidia_devices, variables, count):
    program = "from scaler._state import local_cluster; print(local_cluster.connect().status()['managers'])"
    isolated = [*machine(nvidia_devices, variables), "--unshare-net", "--setenv", "XDG_DATA_HOME", tmp_path]

    printed = subprocess.check_output([*isolated, sys.executable, "-c", program], text=True, timeout=PATIENCE_SECONDS)

    assert re.findall(r"gpu=(\d+)", printed) == ([str(count)] if count else [])
