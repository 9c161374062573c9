"""Counts for a fit in Python."""

import datetime
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ...._arrays import number
from ....control.observable import Names, names
from ....errors import InputError, about, check_count, position
from ....fitting.counts import Counts, Noise
from ....population.population import Population
from ...text.files import FileLike, as_file
from ...text.table import Table
from ..dated.rows import DATING
from ..shape import Columns, indices
from .table import CountTable, check_flow_options, known_series, within

_CHOICES = {
    "dated": ("start", "end"),
    "rolling": ("sum", "mean"),
    "missing": ("unknown", "zero", "included"),
}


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
    population: Population | None = None,
    end_column: str | int | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    year: int | None = None,
    rolling: Literal["sum", "mean"] | None = None,
    missing: Literal["unknown", "zero", "included"] | None = None,
    totals: bool | None = None,
    catch_up: bool | None = None,
    line_list: bool | None = None,
    per: float | None = None,
    hidden_below: int | None = None,
) -> ObservedCounts:
    """Read counts as `jaxepi fit` does, into the `series` that a function for `fit` returns.

    `Counts.replace` sets a series' `reported`, `delay`, `size` or `until`, fitted or not.

    Args:
        file: A table with a column of dates, or of days counted from 0. Or with a column for each
            date.
        column: The counts' column, by name or counted from 1, or several to add up. A table with
            a column for each date or group needs none, nor does a line list.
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
        population: Whose groups the rows are matched to, and whose people turn rates into counts.
            Without it, groups go by the file's own labels.
        end_column: The last day of each row's period.
        weeks: Whether numbered weeks are ISO's, from Monday, or the MMWR's, from Sunday.
        year: That of the earliest week, if the file has none.
        rolling: Whether each value is a sum over its period, or a mean a day.
        missing: Whether days with no count are gaps, zeros, or part of the count beside them.
        totals: Whether a row may be the total of others. With False, all are parts.
        catch_up: Whether zeros are days with no report, which the next count makes up for.
        line_list: Whether each row is one case.
        per: The people for whom each value is a rate, such as 100,000. 0 means counts.
        hidden_below: The bound of counts that are hidden as `*` or the like.

    Examples:
        >>> import datetime, pathlib
        >>> table = pathlib.Path("cases.csv")
        >>> _ = table.write_text("week ending,cases\\n2031-01-07,30\\n2031-01-14,50\\n")
        >>> start = datetime.date(2031, 1, 1)
        >>> (cases,) = je.read_counts(table, "cases", flow="infection", start_date=start).series
        >>> cases.days.tolist(), cases.period.tolist(), cases.values.tolist()
        ([0.0, 7.0], [7.0, 7.0], [30.0, 50.0])
    """
    reading = {
        "group_column": group_column,
        "cumulative": cumulative,
        "period": period,
        "dated": dated,
        "rolling": rolling,
        "missing": missing,
        "totals": totals,
        "catch_up": catch_up,
        "line_list": line_list,
        "per": per,
        "hidden_below": hidden_below,
    }
    options: dict[str, Any] = {key: value for key, value in reading.items() if value is not None}
    check_flow_options(options, bool(flow))
    for key in ("period", "hidden_below"):
        check_count(key, options.get(key, 1))
    number("per", options.get("per", 0))
    for key, choices in _CHOICES.items():
        position(key, options.get(key, choices[0]), choices)
    for key, date in {"start_date": start_date, "as_of": as_of}.items():
        if date is not None and type(date) is not datetime.date:
            raise InputError(f"{key} must be a datetime.date, not {date!r:.60}.")
    horizon = np.inf if days is None else float(number("days", days))
    file = as_file(file)
    rows = {**(file.where or {}), **(where or {})}
    options |= {"own": list(options), "where": rows, "has_date_column": date_column is not None}
    given = date_column, end_column, version_column, day_first, date_unit, weeks, year
    with about(file):
        dating: dict[str, Any] = dict(zip(DATING, given, strict=True))
        table = CountTable.read(file, start_date, population, dating, [rows])
        notes = table.notes
        if table.start_date != start_date:
            notes.append(f"Day 0 is {table.start_date}, the first date there.")
        chosen = None if groups is None else names(groups)
        title = name or _title(table.dated.table, column)
        entry = table.entry(title, column, chosen, bool(flow), options)
        known, _ = known_series(entry, table.day_of(as_of), True, notes)
        counted = {"people_in": people_in, "flow": flow, "noise": noise}
        series = [
            each.counts(bool(each.series.is_censored.any()), **counted)
            for each in within(known, horizon, notes)
        ]
    return ObservedCounts(series, table.start_date, tuple(dict.fromkeys(notes)))


def _title(table: Table, column: Columns | None) -> str:
    if column is None:
        return "counts"
    return " + ".join(str(table.name(at)) for at in indices(table, column))
