"""Which GPUs this process may use, and how a worker is confined to its share of them.

The manager numbers its GPUs from 0, and these are positions in the list that its environment gives. It counts that
list by the same rules, in `crates/worker-manager/src/gpus.rs`.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable

_CUDA = "CUDA_VISIBLE_DEVICES"
# AMD's driver shows the GPUs in the first of these. HIP chooses among those by the second, or else by CUDA's variable.
_ROCR = "ROCR_VISIBLE_DEVICES"
_HIP = "HIP_VISIBLE_DEVICES"
# What OpenCL has in place of HIP's.
_OPENCL = "GPU_DEVICE_ORDINAL"


def confine_to(devices: str) -> None:
    """Hides all GPUs but those with these numbers, such as "0,2". With no numbers, it hides none."""
    if not devices:
        return
    numbers = [int(number) for number in devices.split(",")]

    if _nvidia_device_count():
        os.environ[_CUDA] = _select(_listed(_CUDA), numbers)
        return

    chosen = _select(_visible_to_hip(), numbers)
    if _ROCR in os.environ:
        os.environ[_ROCR] = chosen
        chosen = _select(None, range(len(numbers)))
    os.environ[_CUDA] = os.environ[_HIP] = chosen
    if _OPENCL in os.environ:
        os.environ[_OPENCL] = chosen


def count_nvidia_gpus() -> int:
    """How many of this machine's NVIDIA GPUs, or of their MIG instances, this process may use."""
    present, listed = _nvidia_device_count(), _listed(_CUDA)
    if listed is None or not present:
        return present
    return len(list(itertools.takewhile(lambda name: not name.isdecimal() or int(name) < present, listed)))


def _nvidia_device_count() -> int:
    return sum(name.startswith("nvidia") and name.removeprefix("nvidia").isdecimal() for name in os.listdir("/dev"))


def _listed(variable: str) -> list[str] | None:
    """The indices and UUIDs in a variable, if it is set. Anything else, such as -1, ends the list."""
    if variable not in os.environ:
        return None
    names = (name.strip() for name in os.environ[variable].split(","))
    return list(itertools.takewhile(lambda name: name.isdecimal() or name.startswith(("GPU-", "MIG-")), names))


def _visible_to_hip() -> list[str] | None:
    """The GPUs as the driver names them, if any variable restricts them."""
    shown, chosen = _listed(_ROCR), _listed(_HIP if _HIP in os.environ else _CUDA)
    if shown is None:
        return chosen
    # Slurm gives every vendor's variable the same list.
    if chosen is None or chosen == shown:
        return shown

    by_name = {name: name for name in shown if not name.isdecimal()}
    by_name |= {str(index): name for index, name in enumerate(shown)}
    return [by_name[name] for name in itertools.takewhile(by_name.__contains__, chosen)]


def _select(visible: list[str] | None, numbers: Iterable[int]) -> str:
    return ",".join(str(number) if visible is None else visible[number] for number in numbers)
