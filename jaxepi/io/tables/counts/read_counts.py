"""Counts for a fit in Python."""

import datetime
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ...._arrays import number
from ....control.observable import Names, names
from ....errors import InputError, about, check_count, position
from ....fitting.counts import Counts, Noise
from ...text.files import FileLike, as_file
from ...text.table import Table
from ..shape import Columns, indices
from .table import CountTable, check_flow_options, known_series


class ObservedCounts(NamedTuple):
    """A series for each group, or one for all, and the date of day 0 if there is one."""

    series: list[Counts]
    start_date: datetime.date | None
    notes: tuple[str, ...]


def read_counts(
    file: FileLike,
    column: Columns | None = None,
    *,
    people_in: Names = (),
    flow: Names = (),
    groups: Names | None = None,
    name: str | None = None,
    start_date: datetime.date | None = None,
    days: float | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool | None = None,
    period: int | None = None,
    dated: Literal["start", "end"] | None = None,
    group_column: str | int | None = None,
    date_column: str | int | None = None,
    day_first: bool | None = None,
    date_unit: Literal["month", "week"] | None = None,
    noise: Noise = "negative-binomial",
    version_column: str | int | None = None,
    as_of: datetime.date | None = None,
) -> ObservedCounts:
    """Read counts as `jaxepi fit` does, into the `series` that a function for `fit` returns.

    `Counts.replace` sets a series' `reported`, `delay`, `size` or `until`, fitted or not.

    Args:
        file: A table with a column of dates, or of days counted from 0. Or with a column for each
            date.
        column: The counts' column, by name or counted from 1, or several to add up. A table with
            a column for each date needs none.
        people_in: A compartment, or several that are added up. Give this or `flow`.
        flow: A flow such as `"infection"` or `"I->H"`, or several.
        groups: The groups that are counted. Of a table with a column of groups, those to keep.
        name: What the outputs call the series. The default is its column.
        start_date: The date of day 0. The default is the first in the table.
        days: The problem's horizon. Counts that reach beyond it are left out.
        where: Keep only the rows that have these values in these columns.
        cumulative: Whether a flow is given as running totals.
        period: The days that each count of a flow covers. The default is the rows' spacing.
        dated: Whether a count's date is the first or the last of those days.
        group_column: The column of groups, if it is not called `group` or `age`.
        date_column: By name or counted from 1, if the table leaves it open.
        day_first: Whether `01/02/2021` is in February.
        date_unit: What a date such as `2031-11` stands for, if its column's name leaves that open.
        noise: As for `Counts`.
        version_column: The date on which each row was published, if it is not called `as_of`.
            Each date's latest version is read, and the earlier ones give `complete`.
        as_of: Read only what was known at the end of this day.

    Examples:
        >>> import datetime, pathlib
        >>> table = pathlib.Path("cases.csv")
        >>> _ = table.write_text("week ending,cases\\n2031-01-07,30\\n2031-01-14,50\\n")
        >>> start = datetime.date(2031, 1, 1)
        >>> (cases,) = je.read_counts(table, "cases", flow="infection", start_date=start).series
        >>> cases.days.tolist(), cases.period.tolist(), cases.values.tolist()
        ([0.0, 7.0], [7.0, 7.0], [30.0, 50.0])
    """
    reading = {"where": where, "group_column": group_column}
    reading |= {"cumulative": cumulative, "period": period, "dated": dated}
    options = {key: value for key, value in reading.items() if value is not None}
    check_flow_options(options, bool(flow))
    check_count("period", options.get("period", 1))
    position("dated", options.get("dated", "start"), ("start", "end"))
    for key, date in {"start_date": start_date, "as_of": as_of}.items():
        if date is not None and type(date) is not datetime.date:
            raise InputError(f"{key} must be a datetime.date, not {date!r:.60}.")
    horizon = np.inf if days is None else float(number("days", days))
    file = as_file(file)
    options["where"] = {**(file.where or {}), **(where or {})}
    dating = {"date_column": date_column, "day_first": day_first, "date_unit": date_unit}
    with about(file):
        table = CountTable.read(file, start_date, None, version_column, **dating)
        notes = table.notes
        if table.start_date != start_date:
            notes.append(f"Day 0 is {table.start_date}, the first date there.")
        title = _title(table.table, column)
        chosen = None if groups is None else names(groups)
        sources = table.sources(name or title, column, chosen, bool(flow), options)
        known = known_series(sources, table.day_of(as_of), True, notes)
        found = [each.within(horizon, notes) for each in known]
        series = [each.counts(people_in=people_in, flow=flow, noise=noise) for each in found]
    return ObservedCounts(series, table.start_date, tuple(dict.fromkeys(notes)))


def _title(table: Table, column: Columns | None) -> str:
    if column is not None:
        return " + ".join(str(table.name(at)) for at in indices(table, column))
    if not table.numbered:
        raise InputError("name the column that holds the counts.")
    return "counts"
