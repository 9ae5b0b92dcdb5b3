"""The options of tasks, checked when they are given."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

from scaler._serialization import as_text

if TYPE_CHECKING:
    from scaler._environment import Image
    from scaler._serialization.surroundings import Variables

T = TypeVar("T")


class Options(TypedDict, total=False):
    retries: int
    crash_retries: int
    timeout: float | None
    priority: int
    capabilities: Mapping[str, int] | None
    name: str | None
    image: Image | None
    env: Mapping[str, str | None] | None


class Checked(NamedTuple):
    retries: int = 0
    crash_retries: int = 2
    timeout_ms: int = 0
    # With none, a nested task has its parent's.
    priority: int | None = None
    capabilities: tuple[tuple[str, int], ...] = ()
    name: str = ""
    pool: str = ""
    # Between retries: the first wait in ms, its multiplier, and the longest.
    backoff: tuple[int, float, int] = (0, 1, 0)
    # A published image, whose pool the tasks run in.
    environment: bytes = b""
    env: Variables = ()
    # As in a `Context`.
    reduce_array: Callable[[Any], Any] | None = None

    def updated(self, options: Mapping[str, Any]) -> Checked:
        changes: dict[str, Any] = {}
        for key, value in options.items():
            if key in ("retries", "crash_retries"):
                changes[key] = whole_number(key, value, 0, 2**32 - 1)
            elif key == "priority":
                changes[key] = whole_number(key, value, -(2**31), 2**31 - 1)
            elif key == "timeout":
                changes["timeout_ms"] = 0 if value is None else math.ceil(min(seconds(key, value), 2**40) * 1000)
            elif key == "capabilities":
                changes[key] = checked_capabilities(value)
            elif key == "name":
                if not isinstance(value, str | None):
                    raise TypeError(f"name must be a string, not {value!r}")
                changes[key] = as_text(value or "")
            elif key == "env":
                changes[key] = () if value is None else tuple(sorted((dict(self.env) | checked_env(value)).items()))
            elif key != "image":
                raise _unknown(key)
        return self._replace(**changes)

    def of_task(self) -> dict[str, Any]:
        """Those that the scheduler knows."""
        return {
            key: value for key, value in self._asdict().items() if key not in ("environment", "env", "reduce_array")
        }

    def needing(self, capabilities: Mapping[str, int]) -> Checked:
        both = dict(self.capabilities) | dict(checked_capabilities(capabilities))
        return self._replace(capabilities=checked_capabilities(both))


def seconds(key: str, value: Any) -> float:
    if isinstance(value, bool | str | bytes) or not hasattr(value, "__float__"):
        raise TypeError(f"{key} must be a number of seconds, not {value!r}")
    if not float(value) > 0:
        raise ValueError(f"{key} must be more than 0 seconds, not {value!r}")
    return float(value)


def patience(timeout: Any) -> float | None:
    """A timeout that may be 0, or None for ever."""
    if timeout is None or timeout == math.inf:
        return None
    return 0 if timeout == 0 else min(seconds("timeout", timeout), 2**32)


def instance(key: str, value: T | None, kind: type[T]) -> T | None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{key} must be a {kind.__name__}, not {value!r}")
    return value


def fields_of(key: str, value: object, kind: str) -> dict[str, Any]:
    """Of a class of `scaler._config`, which is imported only by the programs that use one."""
    if value is None:
        return {}
    from scaler import _config

    return dict(vars(instance(key, value, getattr(_config, kind))))


def trusted_certificate(security: Mapping[str, Any]) -> str | None:
    path = security.get("tls_ca") or security.get("tls_cert")
    return os.path.abspath(path) if path else None


def whole_number(key: str, value: Any, least: int, most: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{key} must be a whole number, not {value!r}") from None
    if not least <= number <= most:
        raise ValueError(f"{key} must be from {least} to {most}, not {number}")
    return number


def checked_capabilities(value: Any) -> tuple[tuple[str, int], ...]:
    if value is None:
        return ()
    if not isinstance(value, Mapping) or not all(isinstance(name, str) and name for name in value):
        raise TypeError(f"capabilities must map names to amounts, like {{'gpu': -1}}, not {value!r}")
    return tuple(sorted((name, whole_number(f"the capability {name!r}", value[name], -1, 2**63 - 1)) for name in value))


def checked_env(value: Any) -> dict[str, str | None]:
    if not isinstance(value, Mapping):
        raise TypeError(f"env must map the names of variables to text, like {{'MODE': 'fast'}}, not {value!r}")
    for name, text in value.items():
        if not isinstance(name, str) or not isinstance(text, str | None):
            kind = type(text if isinstance(name, str) else name).__qualname__
            raise TypeError(f"env needs strings, but the variable {name!r} has a {kind}; convert it with str()")
        if not name or "=" in name or "\0" in name:
            raise ValueError(f"{name!r} cannot be the name of a variable; it must not be empty, or hold '=' or NUL")
        if text is not None and "\0" in text:
            raise ValueError(f"the variable {name!r} cannot hold a NUL character; encode its value, such as in base64")
    return dict(value)


def _unknown(key: str) -> TypeError:
    import difflib

    names = list(Options.__annotations__)
    close = difflib.get_close_matches(key, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(names)}"
    return TypeError(f"unknown option {key!r}; {hint}")
