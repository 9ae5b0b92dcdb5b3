"""When calls happen: on a schedule, and again after they fail."""

from __future__ import annotations

import json
import math
import time
from typing import Any

from scaler import _native
from scaler._errors import InvalidError
from scaler._options import whole_number

_LONGEST_DELAY_SECONDS = 86_400


def amount(key: str, value: Any, least: float, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{key} must be a number, not {value!r}")
    if not (least <= value <= most and math.isfinite(value)):
        raise InvalidError(
            f"{key} must be {f'from {least} to {most}' if most < math.inf else f'{least} or more'}, not {value}"
        )
    return value


class Schedule:
    def __init__(self, description: dict[str, object]) -> None:
        self._description = description
        try:
            _native.check_schedule(json.dumps(description), round(time.time() * 1000))
        except ValueError as error:
            raise InvalidError(str(error)) from None


class Cron(Schedule):
    """Runs a deployed function at the times of a cron pattern, such as `Cron("0 9 * * 1-5", timezone="Asia/Tokyo")`."""

    def __init__(self, cron_string: str, timezone: str = "UTC") -> None:
        if not isinstance(cron_string, str) or not isinstance(timezone, str):
            raise TypeError('a pattern and a time zone are strings, as in Cron("0 9 * * *", timezone="Europe/Paris")')
        super().__init__({"cron": {"pattern": cron_string, "timezone": timezone}})


class Period(Schedule):
    """Runs a deployed function at this interval, counted from its deployment."""

    def __init__(
        self,
        *,
        years: int = 0,
        months: int = 0,
        weeks: float = 0,
        days: float = 0,
        hours: float = 0,
        minutes: float = 0,
        seconds: float = 0,
    ) -> None:
        calendar = 12 * whole_number("years", years, 0, 100) + whole_number("months", months, 0, 1200)
        parts = {"weeks": (weeks, 604_800), "days": (days, 86_400), "hours": (hours, 3600), "minutes": (minutes, 60)}
        total = sum(
            amount(key, value, 0, 10**9) * unit for key, (value, unit) in {**parts, "seconds": (seconds, 1)}.items()
        )
        super().__init__({"period": {"months": calendar, "milliseconds": math.ceil(total * 1000)}})


class Retries:
    """Tries a failed call again after `initial_delay` seconds, and multiplies each later wait by the coefficient."""

    def __init__(
        self, *, max_retries: int, backoff_coefficient: float = 2.0, initial_delay: float = 1.0, max_delay: float = 60.0
    ) -> None:
        first = amount("initial_delay", initial_delay, 0, _LONGEST_DELAY_SECONDS)
        longest = max(amount("max_delay", max_delay, 0, _LONGEST_DELAY_SECONDS), first)
        self._options = {
            "retries": whole_number("max_retries", max_retries, 0, 2**32 - 1),
            "backoff": (
                round(first * 1000),
                amount("backoff_coefficient", backoff_coefficient, 1, 100),
                round(longest * 1000),
            ),
        }
