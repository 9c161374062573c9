"""The charts of a plan."""

import numpy as np

from ..results.plans import by_day
from ..results.record import Record
from ..results.summary import INFECTIONS
from .style import PALETTE, STRATEGIES, rate_title, unit_name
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


def incidence_chart(record: Record) -> str:
    new = (
        np.diff(record["infected_fraction"], axis=0)
        * record.summary["people"]
        / record.summary["step"]
    )
    return line_chart("New infections a day", record["time"], by_strategy(record, new))


def budget_charts(record: Record) -> list[str]:
    """Units a day against the budget, and the running total against any stock."""
    found, times = [], record["time"]
    for at, resource in enumerate(record.names("resource")):
        units, given = (
            f"{unit_name(resource).capitalize()}s",
            record["allocation"][:, at].sum(axis=1),
        )
        budget, received = record["budget"][:, at], record["received"][:, at]
        daily = [Series("Given", PALETTE[0], (), given)]
        if np.isfinite(budget).all():
            daily.insert(0, Series("Budget", PALETTE[4], (3, 5), budget))
        found.append(line_chart(f"{units} a day", times, daily))
        if np.isfinite(received).all():
            so_far = Series("Given", PALETTE[0], (), given.cumsum() * record.summary["step"])
            found.append(
                line_chart(
                    f"{units} so far",
                    times,
                    [Series("Delivered", PALETTE[4], (3, 5), received), so_far],
                )
            )
    return found


def value_charts(record: Record) -> list[str]:
    summary = record.summary
    plain = "Discounted infections" if summary["discount"] < 1 else "Infections"
    what = plain if summary["objective"] == INFECTIONS else "Cost"
    return [
        line_chart(
            f"{what} averted by one more {unit_name(resource)}",
            record["time"],
            [Series("Averted", PALETTE[0], (), record["marginal_value"][:, at])],
        )
        for at, resource in enumerate(record.names("resource"))
    ]


def convergence_chart(record: Record) -> str:
    history = record["history"]
    iterations = np.flatnonzero(np.isfinite(history))
    losses = [Series("Loss", PALETTE[0], (), history[iterations])]
    return line_chart(
        "Loss after each iteration", iterations + 1, losses, "Iteration", from_zero=False
    )


def plan_svg(record: Record) -> str:
    return side_by_side([*allocation_charts(record), infected_chart(record)])
