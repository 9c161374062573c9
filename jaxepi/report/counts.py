"""What `check` shows of the counts that will be fitted."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np

from .._words import amount
from ..io.tables.cells import csv_cell
from ..io.tables.counts.table import NamedSeries
from . import svg
from .charts import LineChart, Series
from .style import PALETTE

COUNT_FILES = ("counts.csv", "censored.csv", "counts.svg")
_MOST_CHARTS = 60

Read = Sequence[tuple[str, NamedSeries]]


def _table(read: Read, censored: bool) -> str:
    last_columns = "at_least,at_most" if censored else "count"
    lines = [f"series,group,first_day,last_day,{last_columns}\n"]
    for entry, each in read:
        whom = f"{csv_cell(entry)},{csv_cell(' + '.join(each.groups or ()))}"
        days, period, values, most = each.series.taking(each.series.is_censored == censored)
        columns = [days, days + np.maximum(period - 1, 0), values, *([most] if censored else [])]
        form = ",".join([whom.replace("%", "%%"), *["%.15g"] * len(columns)]) + "\n"
        lines.append("".join(form % row for row in zip(*map(list, columns), strict=True)))
    return "".join(lines)


def _chart(each: NamedSeries, start_date: datetime.date | None) -> LineChart:
    days, period, _, most = each.series
    # Counts over periods of different lengths can be compared only by the day.
    by_day = np.ptp(period) > 0
    values = most / period if by_day else most
    censored = each.series.is_censored
    kinds = ("Counts", "#000000", ~censored), ("At most", PALETTE[2], censored)
    lines = [
        Series(label, colour, (), np.where(part, values, np.nan), as_points=True)
        for label, colour, part in kinds
        if part.any()
    ]
    title = f"{each.name}, a day" if by_day else each.name
    return LineChart(title, days + np.maximum(period - 1, 0), lines, start_date=start_date)


def count_files(read: Read, start_date: datetime.date | None) -> dict[str, bytes | None]:
    """Each count is drawn on the last of its days."""
    any_censored = any(each.series.is_censored.any() for _, each in read)
    charts = [_chart(each, start_date) for _, each in read[:_MOST_CHARTS]]
    return {
        "counts.csv": _table(read, censored=False).encode(),
        "censored.csv": _table(read, censored=True).encode() if any_censored else None,
        "counts.svg": svg.side_by_side(charts).encode(),
    }


def count_lines(read: Read, how: Mapping[str, Sequence[str]], of_all: Sequence[str]) -> list[str]:
    """One for each series: what it has, and how it was read."""
    lines = []
    for _, each in read:
        days, period, values, _ = each.series
        whom = "everyone" if each.groups is None else " + ".join(each.groups)
        last = np.max(days + np.maximum(period - 1, 0))
        total = f", {amount(values.sum())} in all" if period.any() else ""
        has = (
            f"{each.name}: {len(days):,} counts of {whom} over days {days[0]:g} to {last:g}{total}."
        )
        lines.append(" ".join([has, *of_all, *how[each.name]]))
    return lines
