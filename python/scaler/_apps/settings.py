"""The options of an app's decorators, checked when they are given."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from scaler._apps.timing import Retries, Schedule, amount
from scaler._errors import InvalidError
from scaler._options import Checked, whole_number

if TYPE_CHECKING:
    from scaler._environment import Image, Secret, Volume

MOST_CONTAINERS = 10_000
_UNITS = {"": 2**20, "mib": 2**20, "gib": 2**30, "tib": 2**40, "mb": 10**6, "gb": 10**9, "tb": 10**12}
_OLD_NAMES = {
    "concurrency_limit": "max_containers",
    "keep_warm": "min_containers",
    "container_idle_timeout": "scaledown_window",
}
_PLACE = "containers run on your own machines; choose among them with gpu=, cpu= and memory="
_ISOLATION = "containers are not isolated; run such code in a Sandbox"
_UNHONOURED = {
    **dict.fromkeys(("cloud", "region", "proxy", "i6pn", "ephemeral_disk", "nonpreemptible"), _PLACE),
    **dict.fromkeys(("block_network", "restrict_modal_access"), _ISOLATION),
    "allow_concurrent_inputs": "put @concurrent(max_inputs=…) below this decorator",
    "enable_memory_snapshot": "there are no memory snapshots; use min_containers to stay warm",
    "experimental_options": "leave it out",
    "mounts": "local modules travel by themselves, and Image.add_local_dir brings other files",
    "network_file_systems": "use volumes",
    "startup_timeout": "a container may take as long as it needs to start; leave it out",
}


class Resources(TypedDict, total=False):
    """What every kind of function takes."""

    name: str | None
    image: Image | None
    secrets: Collection[Secret] | None
    volumes: Mapping[str, Volume] | None
    env: Mapping[str, str | None] | None
    cpu: float | None
    memory: int | str | None
    gpu: str | Sequence[str] | int | None
    serialized: bool


class JobOptions(Resources, total=False):
    timeout: float | None
    retries: int | Retries | None


class ClassOptions(JobOptions, total=False):
    min_containers: int | None
    max_containers: int | None
    buffer_containers: int | None
    scaledown_window: float | None
    single_use_containers: bool


class FunctionOptions(ClassOptions, total=False):
    schedule: Schedule | None
    is_generator: bool | None


class Settings(NamedTuple):
    given: dict[str, Any]
    # The capabilities of a container: the first of these that a manager has.
    needs: list[dict[str, int]]
    # Thousandths of a slot.
    room: int
    sizing: dict[str, int | None]
    call_options: dict[str, Any]

    @classmethod
    def of(cls, decorator: str, allowed: type, options: Mapping[str, Any], timeout: float | None) -> Settings:
        given = _known(decorator, allowed, options)
        cpu = amount("cpu", _no_limit("cpu", given.get("cpu")) or 1, 0.001) if given.get("cpu") != 0 else 0.001
        counted = {"cpu": math.ceil(cpu)} if given.get("cpu") and cpu >= 1 else {}
        if (memory := _no_limit("memory", given.get("memory"))) is not None:
            counted["memory"] = _bytes(memory)
        sizing = {"min_containers": 0, "max_containers": None, "buffer_containers": 0, "scaledown_ms": 60_000}
        retries = given.get("retries") or 0
        if not isinstance(retries, Retries):
            retries = Retries(max_retries=whole_number("retries", retries, 0, 2**32 - 1), backoff_coefficient=1)
        if not isinstance(given.get("schedule"), Schedule | None):
            raise TypeError(f"schedule must be a Cron or a Period, not {given['schedule']!r}")
        timeout_ms = Checked().updated({"timeout": given.get("timeout", timeout)}).timeout_ms
        return cls(
            given,
            [counted | gpu for gpu in _gpus(given.get("gpu"))],
            round(min(cpu, 1) * 1000),
            sizing | checked_sizing(given),
            {**retries._options, "timeout_ms": timeout_ms},
        )


def checked_sizing(given: Mapping[str, Any]) -> dict[str, int]:
    least = {"min_containers": 0, "max_containers": 1, "buffer_containers": 0}
    sizing = {
        key: whole_number(key, given[key], least[key], MOST_CONTAINERS) for key in least if given.get(key) is not None
    }
    if sizing.get("min_containers", 0) > sizing.get("max_containers", MOST_CONTAINERS):
        raise InvalidError("min_containers is above max_containers; lower the one or raise the other")
    if given.get("scaledown_window") is not None:
        sizing["scaledown_ms"] = round(amount("scaledown_window", given["scaledown_window"], 0, 10**9) * 1000)
    return sizing


def _known(decorator: str, allowed: type, options: Mapping[str, Any]) -> dict[str, Any]:
    names, given = list(allowed.__annotations__), {}
    for key, value in options.items():
        if (key, value) == ("max_inputs", 1):
            key, value = "single_use_containers", True
        if _OLD_NAMES.get(key, key) in names:
            given[_OLD_NAMES.get(key, key)] = value
        elif key in _UNHONOURED:
            if value:
                raise InvalidError(f"{key} cannot be honoured: {_UNHONOURED[key]}")
        elif (key, value) != ("include_source", True):
            import difflib

            close = difflib.get_close_matches(key, names, n=1, cutoff=0.75)
            hint = f"did you mean {close[0]!r}?" if close else f"its options are {', '.join(names)}"
            raise InvalidError(f"@app.{decorator}() has no option {key!r}; {hint}")
    return given


def _no_limit(key: str, value: Any) -> Any:
    if isinstance(value, tuple):
        raise InvalidError(f"a limit on {key} cannot be honoured; give the request alone, as in {key}={value[0]!r}")
    return value


def _bytes(memory: object) -> int:
    if not isinstance(memory, str):
        return round(amount("memory, in MiB,", memory, 1, 2**40) * 2**20)
    found = re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)\s*([a-z]*)\s*", memory.lower())
    if not found or found[2] not in _UNITS:
        raise InvalidError(f"memory must be a number of MiB, or a size like '2GiB', not {memory!r}")
    return round(float(found[1]) * _UNITS[found[2]])


def _gpus(gpu: object) -> list[dict[str, int]]:
    """`H100:2` asks for two of a manager's `gpu`, and for its capability `H100`."""
    if not gpu:
        return [{}]
    choices = []
    for choice in gpu if isinstance(gpu, list | tuple) else [gpu]:
        text = f"any:{choice}" if type(choice) is int else choice
        found = re.fullmatch(r"([\w.+-]{1,64})!?(?::([1-9]\d{0,3}))?", text.strip()) if isinstance(text, str) else None
        if not found:
            raise InvalidError(f"gpu must be like 'any', 'H100' or 'H100:2', or a list of these, not {choice!r}")
        choices.append({"gpu": int(found[2] or 1)} | ({} if found[1].lower() == "any" else {found[1].upper(): -1}))
    return choices
