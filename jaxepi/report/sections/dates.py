"""Days as a reader knows them: by date where the scenario has one, and else by number."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

from ...solvers.breaches import DayNames, by_number

# A time that is a whole day but for rounding must not fall into the day beside it.
_ROUNDING = 1e-4


def day_name(summary: Mapping[str, Any], day: float, year: bool = False) -> str:
    """The day in which a time falls."""
    whole = math.floor(day + _ROUNDING)
    if not summary["start_date"]:
        return f"day {whole}"
    date = datetime.date.fromisoformat(summary["start_date"]) + datetime.timedelta(whole)
    if year or summary["days"] + summary["run_out_days"] > 365:
        return f"{date.day} {date:%b} {date.year}"
    return f"{date.day} {date:%b}"


def day_names(summary: Mapping[str, Any]) -> DayNames:
    if not summary["start_date"]:
        return by_number
    return lambda *days: " and ".join(day_name(summary, day) for day in days)


def period(summary: Mapping[str, Any], start: float, end: float, year: bool = False) -> str:
    """From the day of one time until the last day before another."""
    first = day_name(summary, start, year)
    last = day_name(summary, math.ceil(end - _ROUNDING) - 1, year)
    return f"on {first}" if first == last else f"from {first} until {last}"
