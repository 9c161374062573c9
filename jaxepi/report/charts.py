"""What the charts of a plan show. `svg` and `figures` draw them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..results.costs import INFECTIONS
from ..results.record import Record
from .style import PALETTE, strategies, unit_name


class Series(NamedTuple):
    title: str
    colour: str
    dashes: tuple[int, ...]
    values: np.ndarray


class LineChart(NamedTuple):
    title: str
    x: np.ndarray
    series: Sequence[Series]
    across: str = "Day"
    from_zero: bool = True


class HeatMap(NamedTuple):
    """Values by time and group. They are drawn on a square-root scale, so that small ones show."""

    title: str
    days: float
    labels: list[str]
    values: np.ndarray


Chart = LineChart | HeatMap


def allocation_charts(record: Record) -> list[HeatMap]:
    days, step = record.summary["days"], record.summary["step"]
    units = record.daily if step < 1 and days % 1 == 0 else record["allocation"]
    rates, groups = 100 * record.per_member(units), record.names("group")
    return [
        HeatMap(
            f"{unit_name(name).capitalize()}s a day per 100 members", days, groups, rates[:, at]
        )
        for at, name in enumerate(record.names("resource"))
    ]


def _by_strategy(record: Record, values: np.ndarray) -> list[Series]:
    names = record.names("strategy")
    return [
        Series(*style, values[:, names.index(name)]) for name, style in strategies(names).items()
    ]


def epidemic_charts(record: Record) -> list[LineChart]:
    infected = record["infected_fraction"] * record.summary["people"]
    new = np.diff(infected, axis=0) / record.summary["step"]
    name, times = record.summary["objective_name"], record["state_time"]
    title = f"{name[0].upper()}{name[1:]} so far"
    objective = [LineChart(title, times, _by_strategy(record, record["objective"]))]
    return [
        *objective * (name != INFECTIONS),
        LineChart("People infected so far", times, _by_strategy(record, infected)),
        LineChart("New infections a day", record["time"], _by_strategy(record, new)),
    ]


def budget_charts(record: Record) -> list[LineChart]:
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
        found.append(LineChart(f"{units} a day", times, daily))
        if np.isfinite(received).all():
            so_far = Series("Given", PALETTE[0], (), given.cumsum() * record.summary["step"])
            found.append(
                LineChart(
                    f"{units} so far",
                    times,
                    [Series("Delivered", PALETTE[4], (3, 5), received), so_far],
                )
            )
    return found


def value_charts(record: Record) -> list[LineChart]:
    summary = record.summary
    what = "discounted " * (summary["discount"] < 1) + summary["objective_name"]
    return [
        LineChart(
            f"{what[0].upper()}{what[1:]} averted by one more {unit_name(resource)}",
            record["time"],
            [Series("Averted", PALETTE[0], (), record["marginal_value"][:, at])],
        )
        for at, resource in enumerate(record.names("resource"))
    ]


def convergence_chart(record: Record) -> LineChart:
    history = record["history"]
    iterations = np.flatnonzero(np.isfinite(history))
    losses = [Series("Loss", PALETTE[0], (), history[iterations])]
    return LineChart(
        "Loss after each iteration", iterations + 1, losses, "Iteration", from_zero=False
    )


def plan_charts(record: Record) -> list[Chart]:
    return [*allocation_charts(record), epidemic_charts(record)[0]]
