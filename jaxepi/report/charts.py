"""The charts of a plan."""

import numpy as np

from ..io.plans import by_day
from ..io.record import Record
from .style import STRATEGIES, rate_title
from .svg import Series, heat_chart, line_chart, side_by_side


def allocation_charts(record: Record) -> list[str]:
    rates = 100 * record.per_member(record["allocation"])
    days, step = record.summary["days"], record.summary["step"]
    if step < 1 and days % 1 == 0:
        rates = by_day(rates, step)
    return [
        heat_chart(rate_title(resource), days, record.names("group"), rates[:, at])
        for at, resource in enumerate(record.names("resource"))
    ]


def by_strategy(record: Record, values: np.ndarray) -> list[Series]:
    names = record.names("strategy")
    return [
        Series(title, colour, dashes, values[:, names.index(name)])
        for name, (title, colour, dashes) in STRATEGIES.items()
    ]


def infected_chart(record: Record) -> str:
    infected = record["infected_fraction"] * record.summary["people"]
    return line_chart("People infected so far", record["state_time"], by_strategy(record, infected))


def plan_svg(record: Record) -> str:
    return side_by_side([*allocation_charts(record), infected_chart(record)])
