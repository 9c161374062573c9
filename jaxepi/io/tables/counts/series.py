"""One series of counts, from its rows: gaps, periods and running totals."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ....errors import InputError, warn
from ...text.files import option
from ...text.table import Table, folded
from ..shape import amounts_in, may_add, telling_apart, without_parts

# So many counts that hardly ever fall are running totals, or are worth a warning.
_SURELY_RUNNING = 100
_MAYBE_RUNNING = 15


class Series(NamedTuple):
    """Counts, the day on which each begins, and the days that it covers."""

    days: Float[np.ndarray, " count"]
    period: Float[np.ndarray, " count"]
    values: Float[np.ndarray, " count"]


def read_series(
    table: Table,
    days: Int[np.ndarray, " row"],
    columns: Sequence[int],
    when: int,
    is_flow: bool,
    options: Mapping[str, Any],
    notes: list[str],
) -> Series:
    """A column, or the sum of several, whose blank cells are gaps.

    `options` are `cumulative`, `period`, `dated`, the `start_date`, and the `gaps` between all the
    file's dates, for when only one of them is known yet.
    """
    column = columns[0]
    title = table.title(column)
    values, amount_notes = amounts_in(table, columns, "counts", gaps=True, signed=True)
    by = telling_apart(table, days, [when, *columns, *range(len(table.columns))[-2:]])
    kept, varying, part_notes = without_parts(table, days, values, by)
    table = table.rows(kept)
    days = days[kept]
    values = values[kept]
    notes += amount_notes + part_notes + may_add(table, varying, "each date")
    if varying:  # A date that lacks any part is a gap.
        parts = pd.Series(values).groupby(days)
        is_complete = parts.transform("count") == parts.size().max()
        sums = parts.transform("sum").where(is_complete)
        first = ~pd.Series(days).duplicated().to_numpy()
        table = table.rows(first)
        days = days[first]
        values = sums.to_numpy(float)[first]
    known = np.flatnonzero(~np.isnan(values))
    if not known.size:
        raise InputError(f"{title} holds no counts.")
    spacing = np.diff(np.unique(days))  # Rows with no count show it too.
    if not spacing.size:
        spacing = options["gaps"]
    rows = known[np.argsort(days[known], kind="stable")]
    days = days[rows].astype(float)
    values = values[rows]
    twice = np.diff(days) == 0
    if twice.any():
        lines = table.lines[rows]
        at = twice.argmax()
        raise InputError(
            f"lines {lines[at]} and {lines[at + 1]} have one date. Remove one, or name "
            "the column of groups with group_column."
        )
    if not is_flow:
        series = Series(days, np.zeros_like(days), values)
    elif _is_running_total(table, column, values, options.get("cumulative")):
        notes.append(f"Read {title} as running totals, each up to the end of its day.")
        series = Series(days[:-1] + 1, np.diff(days), np.diff(values))
    else:
        series = _over_periods(table, when, spacing, days, values, options, notes)
    if falls := int(np.sum(series.values < 0)):
        notes.append(f"Left out {falls} of the counts in {title}, since they are below 0.")
    usable = series.values >= 0
    total = f", which add up to {series.values.clip(0).sum():,.10g}" if is_flow else ""
    table.reading.found.append(f"{usable.sum():,} counts in {title}{total}")
    return Series(*(part[usable] for part in series))


def _is_running_total(table: Table, column: int, values: np.ndarray, told: object) -> bool:
    """Counts of a growing epidemic rise too, so only a name or a very long rise settles it."""
    if told is not None:
        return bool(told)
    name = folded(table.header[column]) if table.header else ""
    changes = np.diff(values)
    # A running total falls only when it is corrected, which is rare.
    rising = (
        changes.size > 1
        and np.mean(changes < 0) < 0.02
        and np.sum(changes > 0) > 10 * np.sum(changes < 0)
    )
    if re.search("(?<!do)cum|sofar|todate", name):  # "Cumulative", but not "documented".
        return True
    if not rising or re.match("daily|weekly|new", name):
        return False
    if name.startswith("total") or len(values) >= _SURELY_RUNNING:
        return True
    if len(values) >= _MAYBE_RUNNING:
        warn(
            f"{table.file}: {table.title(column)} never falls, but is read as separate counts. If "
            f"they are running totals, set {option('cumulative', 'true')}; if not, false."
        )
    return False


def _over_periods(
    table: Table,
    when: int,
    gaps: Int[np.ndarray, " gap"],
    days: Float[np.ndarray, " count"],
    values: Float[np.ndarray, " count"],
    options: Mapping[str, Any],
    notes: list[str],
) -> Series:
    name = folded(table.header[when]) if table.header else ""
    start = options.get("start_date")
    if start and "period" not in options:
        dates = pd.DatetimeIndex(pd.Timestamp(start) + pd.to_timedelta(days, "D"))
        if len(days) > 1 and np.all(dates.day == 1):
            notes.append("Took each count to cover its month.")
            return Series(days, dates.days_in_month.to_numpy(float), values)
    least_gap = gaps.min() if gaps.size else 1
    period = options.get("period") or least_gap
    if "period" not in options and period > 1 and np.any(gaps % period):
        raise InputError(
            f"the rows are {gaps.min():g} to {gaps.max():g} days apart, which leaves open how long "
            "each count covers. Give the days with period."
        )
    if np.any(np.diff(days) < period):
        raise InputError(
            f"some rows are {np.diff(days).min():g} days apart, so they cannot cover {period}."
        )
    dated_by_name = "end" if re.search("end(ing)?$", name) else "start"
    dated = options.get("dated") or dated_by_name
    if period > 1:
        side = "from its date on" if dated == "start" else "up to and including its date"
        notes.append(f"Took each count to cover the {period:g} days {side}.")
        if dated == "start" and "dated" not in options and period - 1 <= days[0] <= period:
            warn(
                f"{table.file}: the first count is on day {days[0]:g}, and is taken to cover the "
                f'{period:g} days from then. If it covers those up to then, set dated = "end".'
            )
    first_days = days - (period - 1) if dated == "end" else days
    return Series(first_days, np.full(len(days), float(period)), values)
