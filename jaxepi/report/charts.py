"""What the charts of a plan show. `svg` and `figures` draw them."""

import datetime
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..control.outcomes import INFECTIONS
from ..results.record import Record
from ..solvers.breaches import in_futures
from .sections.dates import day_name
from .style import PALETTE, capital, loss_name, outcome_title, strategies, total_name, unit_name

# A heat map with more groups than it has pixels for shows only a few, each with its label.
_MOST_ROWS = 200
_ROWS_SHOWN = 13
_DASHES = ((), (6, 2), (2, 2), (10, 3), (6, 2, 1, 2), (1, 3))
_BOUND_DASHES = (3, 5)
# A compartment whose peak is below this share of the highest would lie flat on the axis.
_SMALL = 0.05


class Series(NamedTuple):
    title: str
    colour: str
    dashes: tuple[int, ...]
    values: np.ndarray
    as_points: bool = False


class Band(NamedTuple):
    """A shaded range. Where two overlap, the shade is deeper."""

    title: str
    low: np.ndarray
    high: np.ndarray


class LineChart(NamedTuple):
    """With the date of day 0, the days across are shown as dates. An upright line marks `today`.

    `levels` name the values 0, 1, 2 and so on, if the lines have no others.
    """

    title: str
    x: np.ndarray
    series: Sequence[Series]
    across: str = "Day"
    from_zero: bool = True
    bands: Sequence[Band] = ()
    start_date: datetime.date | None = None
    today: float | None = None
    levels: Sequence[str] = ()


class HeatMap(NamedTuple):
    """Values by time and group. They are drawn on a square-root scale, so that small ones show."""

    title: str
    days: float
    labels: list[str]
    values: np.ndarray
    start_date: datetime.date | None = None


Chart = LineChart | HeatMap


def dated(charts: Iterable[Chart], start_date: datetime.date | None) -> list[Chart]:
    """With dates in place of the numbers of days, if day 0 has one."""
    return [
        chart._replace(start_date=start_date)
        if isinstance(chart, HeatMap) or chart.across == "Day"
        else chart
        for chart in charts
    ]


def _most_served(record: Record, resource: int) -> Record:
    """Of very many groups, those that get most for their size, and the others together."""
    if len(record["group"]) <= _MOST_ROWS or record.summary["grouped_by_degree"]:
        return record
    # Summing the running total counts a unit for more, the sooner it is given.
    so_far = record["allocation"][:, resource].cumsum(axis=0)
    rates = record.per_member(so_far.sum(axis=0))
    # Rows are drawn from the bottom up, so the most served come last.
    top = np.argsort(-rates, kind="stable")[:_ROWS_SHOWN][::-1]
    members = np.zeros(len(rates), int)
    members[top] = 1 + np.arange(len(top))
    others = f"{len(rates) - len(top):,} others"
    return record.merged(np.array([others, *record["group"][top]], object), members)


def allocation_charts(record: Record) -> list[HeatMap]:
    days = record.summary["days"] + record.summary["run_out_days"]
    by_day = record.summary["step"] < 1 and days % 1 == 0
    found = []
    for at, name in enumerate(record.names("resource")):
        for kind, view in record.views.items():
            shown = _most_served(view, at)
            units = shown.daily if by_day else shown["allocation"]
            rates = shown.per_member(100 * units[:, at])
            whom = f"people, by {kind}" if kind else "members"
            title = f"{capital(unit_name(name))}s a day per 100 {whom}"
            found.append(HeatMap(title, days, shown.names("group"), rates))
    return found


def _by_strategy(record: Record, values: np.ndarray) -> list[Series]:
    names = record.names("strategy")
    styles = strategies(names, record.summary.get("planned", True))
    return [Series(*style, values[:, names.index(name)]) for name, style in styles.items()]


def _numbered(titles: Sequence[str], columns: np.ndarray) -> list[list[Series]]:
    """A line for each title, in as many charts as it takes to tell them apart."""
    styles = itertools.cycle(zip(PALETTE, _DASHES, strict=False))
    lines = [
        Series(title, *next(styles), each) for title, each in zip(titles, columns.T, strict=True)
    ]
    return [lines[at : at + len(_DASHES)] for at in range(0, len(lines), len(_DASHES))]


def measure_charts(record: Record) -> list[LineChart]:
    if not record["measure"].size:
        return []
    # A strength holds from the start of its step to the end.
    times = np.repeat(record["state_time"], 2)[1:-1]
    lines = _numbered(record.names("measure"), np.repeat(record["strength"], 2, axis=0))
    return [LineChart("Strength of each measure", times, series) for series in lines]


def limit_line(record: Record, at: int) -> Series:
    return Series("Limit", "#000000", _BOUND_DASHES, record["at_most"][:, at])


def limit_charts(record: Record) -> list[LineChart]:
    """What each constraint limits: under the plan alone, and then beside the fixed rules."""
    times = record["state_time"][1:]
    has_draws = record["draw_loss"].size > 0
    ceilings = [each for each in record.summary["constraints"] if each["kind"] == "at_most"]
    found = []
    for at, name in enumerate(record.names("limit")):
        limit = limit_line(record, at)
        plan, *rules = _by_strategy(record, record["level"][:, at])
        if has_draws:
            levels = record["draw_level"][:, :, at]
            median = plan._replace(title="Median draw", values=np.median(levels, axis=0))
            band = Band("All draws planned for", levels.min(axis=0), levels.max(axis=0))
            found.append(LineChart(capital(name), times, [median, limit], bands=[band]))
        else:
            found.append(LineChart(capital(name), times, [plan, limit]))
        if rules:
            title = f"{capital(name)}, by rule"
            if "chance" in ceilings[at]:
                title += f" {in_futures(ceilings[at])}"
            elif has_draws:
                title += " in its worst draw"
            found.append(LineChart(title, times, [plan, *rules, limit]))
    return found


def compartment_charts(record: Record) -> list[LineChart]:
    """People by compartment. Those that stay small are drawn apart, so that they can be read."""
    people = record["people"].sum(axis=2)
    names = np.array(record.names("compartment"))
    large = people.max(axis=0) >= _SMALL * people.max()
    return [
        LineChart("People in each compartment", record["state_time"], series)
        for part in (large, ~large)
        for series in _numbered(names[part].tolist(), people[:, part])
    ]


def _outcome_chart(record: Record, at: int, name: str) -> LineChart:
    """From the first day of the plan: a flow's running total, or the people in a compartment."""
    summary = record.summary
    first = round(summary["plan_from"] / summary["step"])
    if first == len(record["time"]):  # All is past.
        first = 0
    times = record["state_time"][first:]
    if summary["outcomes"][name]["counts"] == "people_in" and at > 0:
        levels = record["outcome_level"][first:, at]
        return LineChart(capital(name), times[1:], _by_strategy(record, levels))
    since = f"since {day_name(summary, summary['plan_from'])}" if summary["plan_from"] else "so far"
    totals = _by_strategy(record, record["outcome_total"][first:, at])
    return LineChart(f"{capital(outcome_title(summary, name))} {since}", times, totals)


def epidemic_charts(record: Record) -> list[LineChart]:
    summary = record.summary
    names = record.names("outcome")
    times = record["state_time"]
    infected = record["infected_fraction"] * summary["people"]
    new = np.diff(infected, axis=0) / summary["step"]
    found = [_outcome_chart(record, at, name) for at, name in enumerate(names)]
    if total_name(summary) not in names:
        objective = _by_strategy(record, record["objective"])
        found.append(LineChart(f"{capital(total_name(summary))} so far", times, objective))
    if INFECTIONS not in names:
        found.append(LineChart("People infected so far", times, _by_strategy(record, infected)))
    found.append(LineChart("New infections a day", record["time"], _by_strategy(record, new)))
    return found


def _given(values: np.ndarray) -> Series:
    return Series("Given", PALETTE[0], (), values)


def _bound(title: str, values: np.ndarray) -> Series:
    return Series(title, PALETTE[4], _BOUND_DASHES, values)


def budget_charts(record: Record) -> list[LineChart]:
    """Units a day against the budget, and the running total against any stock."""
    times = record["time"]
    found = []
    for at, resource in enumerate(record.names("resource")):
        units = f"{capital(unit_name(resource))}s"
        given = record["allocation"][:, at].sum(axis=1)
        daily = [_given(given)]
        budget = record["budget"][:, at]
        if np.isfinite(budget).all():
            daily.insert(0, _bound("Budget", budget))
        found.append(LineChart(f"{units} a day", times, daily))
        received = record["received"][:, at]
        if np.isfinite(received).all():
            so_far = given.cumsum() * record.summary["step"]
            totals = [_bound("Delivered", received), _given(so_far)]
            found.append(LineChart(f"{units} so far", times, totals))
    for at, (name, use) in enumerate(record.summary["capacities"].items()):
        served = np.isin(record.names("resource"), use["resources"])
        given = record["allocation"][:, served].sum(axis=(1, 2))
        daily = [_bound("Capacity", record["shared_budget"][:, at]), _given(given)]
        found.append(LineChart(f"Units a day through {name}", times, daily))
    return found


def value_charts(record: Record) -> list[LineChart]:
    what = loss_name(record.summary)
    return [
        LineChart(
            f"{capital(what)} averted by one more {unit_name(resource)}",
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
    """The decisions, the first limit if there is one, and the objective's own outcome."""
    charts = [
        *allocation_charts(record),
        *measure_charts(record),
        *limit_charts(record)[:1],
        epidemic_charts(record)[0],
    ]
    return dated(charts, record.grid.start_date)
