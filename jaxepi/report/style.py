"""Names and colours that the figures and the page share."""

import datetime
import math
from collections.abc import Container, Mapping
from itertools import cycle
from typing import Any

from .._words import is_countable
from ..solvers.registry import BASELINES

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_RULE_STYLES = (
    (PALETTE[6], (6, 2, 1, 2)),
    (PALETTE[2], (2, 2)),
    (PALETTE[1], (6, 2)),
    (PALETTE[3], (10, 3)),
    (PALETTE[4], (4, 4)),
    (PALETTE[5], (1, 3)),
    ("#000000", (8, 2, 1, 2, 1, 2)),
)
BAND_SHADE = 0.2
_MOST_DATES = 6
_FEWEST_MONTHS = 4
HEAT = ("#F7F9FB", "#C6DBEF", "#6BAED6", "#2171B5", "#08306B")


def strategies(
    rules: Container[str], planned: bool = True
) -> dict[str, tuple[str, str, tuple[int, ...]]]:
    """The title, colour and dashes of the plan, and then of these baselines."""
    styles: dict[str, tuple[str, str, tuple[int, ...]]] = {
        "plan": ("This plan" if planned else "No intervention", PALETTE[0], ())
    }
    # Every baseline is dealt a style, so that a rule looks the same whichever others are shown.
    dealt = list(zip(BASELINES, cycle(_RULE_STYLES)))
    for name, (colour, dashes) in reversed(dealt):
        if name in rules:
            styles[name] = (BASELINES[name].title, colour, dashes)
    return styles


def total_name(summary: Mapping[str, Any]) -> str:
    """What the objective adds up to. It has an outcome's name only if it is no more than that."""
    name = summary["objective_name"]
    kinds = {key.partition(".")[0] for key in summary["objective_terms"]}
    own = kinds & {"flows", "days_in"}
    if name not in summary["outcomes"] or not own or own == kinds:
        return name
    return f"{name} plus costs" if is_countable(name) else f"total {name}"


def outcome_title(summary: Mapping[str, Any], name: str) -> str:
    """What an outcome's total counts. The objective's own name is that of its total already."""
    outcomes = summary["outcomes"]
    in_days = outcomes[name]["counts"] == "people_in" and name != next(iter(outcomes))
    return f"{name} (person-days)" if in_days else name


def loss_name(summary: Mapping[str, Any]) -> str:
    """What prices and runs on the graph count: the objective, discounted if the problem is."""
    name = total_name(summary)
    return f"discounted {name}" if summary["discount"] < 1 else name


def unit_name(resource: str) -> str:
    if resource.endswith(("_dose", " dose")):
        return resource.replace("_", " ")
    return {"testing": "test", "vaccination": "dose"}.get(resource, f"{resource} unit")


def capital(text: str) -> str:
    """`str.capitalize` would lower the rest, and with it the user's own names."""
    return text[:1].upper() + text[1:]


def optima_found(summary: Mapping[str, Any]) -> str:
    """A sentence on the search, with a space before it, if the solver made one."""
    optima = summary["optima"]
    if optima is None or optima["descents"] == 1:
        return ""
    if optima["distinct"] == 1:
        return f" {optima['descents']} descents found one optimum."
    return (
        f" {optima['descents']} descents found {optima['distinct']} distinct optima, the worst "
        f"{optima['spread']:.1%} above this one."
    )


def columns_for(charts: int) -> int:
    """Three to a row, except that four make a square."""
    return 2 if charts == 4 else min(charts, 3)


def date_ticks(start_date: datetime.date, first: float, last: float) -> tuple[dict[int, str], str]:
    """A few days between two, with their labels. And the years, as a title for the axis."""
    days = range(math.ceil(first), math.floor(last) + 1) or [round(first)]
    dates = {day: start_date + datetime.timedelta(day) for day in days}
    years = " to ".join(dict.fromkeys(str(dates[day].year) for day in (days[0], days[-1])))
    month_starts = [day for day, date in dates.items() if date.day == 1]
    if len(month_starts) >= _FEWEST_MONTHS:
        picked = month_starts[:: math.ceil(len(month_starts) / _MOST_DATES)]
    else:
        gap = next(gap for gap in (1, 2, 7, 14, 21, 28) if len(days) <= gap * _MOST_DATES)
        picked = days[::gap]
    if len(days) > 365:
        return {day: f"{dates[day]:%b %Y}" for day in picked}, ""
    return {day: f"{dates[day].day} {dates[day]:%b}" for day in picked}, years
