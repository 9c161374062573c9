"""What tables with a date or a day in each row share: deliveries, and counts."""

import datetime
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...errors import InputError, listing, position
from ..text.files import File, line_with
from ..text.layout import is_text
from ..text.read_table import read_table
from ..text.table import Table, folded
from .dates import MONTH_NAME, WEEK_NAME, looks_like_date, read_dates
from .shape import is_total, melted

Days = Int[np.ndarray, " row"]

_DATE_NAMES = (
    r"(delivery|report)?(date|day)|data(consegna)?|datum|fecha|week(start|beginning|end)(ing)?"
)
_PERIOD_NAMES = r"(iso|epi|calendar)?(year)?(week|month)(iso|no|number|num)?|kw"
_YEAR_NAMES = "(iso|epi)?year|anno|jahr"
_UNIT_NAMES = {"week": WEEK_NAME, "month": MONTH_NAME}


class Dated(NamedTuple):
    """A table, its column of dates, each row's day from 0, and any date of day 0."""

    table: Table
    when: int
    days: Days
    start_date: datetime.date | None


def _dates_across(names: list[str]) -> list[int]:
    found = [at for at, name in enumerate(names) if looks_like_date(name)]
    if len(found) < 2:
        return []
    # A bare number among the dates makes it a row of data.
    is_header = all(not name or is_text(name) or looks_like_date(name) for name in names)
    return found if is_header else []


def _is_header(names: list[str]) -> bool:
    named = any(re.fullmatch(f"{_DATE_NAMES}|{_PERIOD_NAMES}", folded(name)) for name in names)
    return len(names) > 1 and bool(names[1]) and (named or bool(_dates_across(names)))


def only(table: Table, candidates: list[int], key: str) -> int:
    if len(candidates) != 1:
        among = f" among {listing(map(table.title, candidates))}" if candidates else ""
        example = table.name(candidates[0]) if candidates else "..."
        remedy = line_with(table.file, **{key: example})
        raise InputError(
            f"nothing settles the {key.replace('_', ' ')}{among}. Name it, as in {remedy}."
        )
    return candidates[0]


def _holds_dates(table: Table, index: int) -> bool:
    return looks_like_date(str(table.columns[index][0]))


def _date_index(table: Table) -> int:
    dated = [at for at in range(len(table.columns)) if _holds_dates(table, at)]
    named = table.matching(_DATE_NAMES, dated or None)
    periods = table.matching(_PERIOD_NAMES)
    weeks = table.matching(WEEK_NAME, periods)
    return only(table, named or dated or weeks or periods, "date_column")


def _with_years(table: Table, index: int, unit: str | None) -> list[str] | None:
    """Days, months or weeks whose year has a column of its own, as whole dates."""
    years = table.matching(_YEAR_NAMES)
    months = table.matching("month|mese|monat")
    if len(years) != 1 or not (unit or months):
        return None
    parts = [years[0], index] if unit else [years[0], months[0], index]
    columns = [table.text(table.use(at, "dates")) for at in parts]
    return ["-".join(cell.removesuffix(".0") for cell in row) for row in zip(*columns, strict=True)]


def _week_numbers(table: Table, index: int, start_date: datetime.date | None) -> tuple[Days, str]:
    """Weeks with no year. Those that follow a fall of half a year are in the next one."""
    weeks = table.numbers(index).astype(int)
    years = np.cumsum(np.diff(weeks, prepend=weeks[0]) < -26)
    # Weeks that count from 0 or 1 are the outbreak's own, unless the year starts then too.
    counts_from_start = weeks.min() <= 1 and not years.any()
    if start_date is None or (counts_from_start and start_date.isocalendar().week > 1):
        weeks = weeks + years * max(weeks.max(), 52)
        return 7 * (weeks - weeks.min()), f"Took week {weeks.min()} to start on day 0."
    year = start_date.isocalendar().year
    mondays = [datetime.date.fromisocalendar(year + n, 1, 1) for n in years.tolist()]
    days = np.array([(monday - start_date).days for monday in mondays]) + 7 * (weeks - 1)
    return days, f"Took the weeks as ISO weeks, from {year} on."


def read_dated(
    file: File,
    start_date: datetime.date | None,
    date_column: str | int | None = None,
    day_first: bool | None = None,
    date_unit: str | None = None,
) -> Dated:
    """Dates may run down a column or across the header. Day 0 is by default the first."""
    position("date_unit", date_unit or "month", ("month", "week"))
    table = read_table(file, _is_header, adds_up=True)
    across = _dates_across(table.top) if len(table) else []
    if any(_holds_dates(table, at) for at in across):
        across = []  # They are the first row of several columns of dates.
    only_words = all(is_text(cell) and not looks_like_date(cell) for cell in table.top if cell)
    table = table.settled(bool(across) or only_words)
    if not len(table):
        raise InputError("there is a header but no row below it.")
    if across:
        table = melted(table, across, "date", "amount")
        date_column = "date"
    index = _date_index(table) if date_column is None else table.index(date_column)
    table.use(index, "dates")
    totals = np.array([is_total(cell) for cell in table.text(index)])
    if totals.any() and not totals.all():
        note = f"Skipped line {table.lines[totals][0]}, which is a total."
        table = table.rows(~totals).noting(note)
    named_units = (unit for unit, name in _UNIT_NAMES.items() if table.matching(name, [index]))
    unit = date_unit or next(named_units, None)
    cells = table.text(index)
    if all(re.fullmatch(r"-?[0-9]{1,4}(\.0+)?", cell) for cell in cells):
        cells = _with_years(table, index, unit)
        if cells is None:
            return _numbered(table, index, start_date, unit, date_unit is not None)
    dates = read_dates(table, index, cells, day_first, unit)
    table.reading.found.append(f"{len(set(dates)):,} dates from {min(dates)} to {max(dates)}")
    start_date = start_date or min(dates)
    return Dated(table, index, np.array([(date - start_date).days for date in dates]), start_date)


def _numbered(
    table: Table, index: int, start_date: datetime.date | None, unit: str | None, told: bool
) -> Dated:
    days = table.numbers(index, signed=True).astype(int)
    if unit == "month" or table.matching(_YEAR_NAMES, [index]):
        raise InputError(
            f"{table.title(index)} counts months or years. Give dates, or add a column year."
        )
    # A column named for weeks may yet count days, in steps of 7.
    if unit == "week" and (told or np.any(np.diff(np.unique(days)) % 7)):
        days, note = _week_numbers(table, index, start_date)
        table = table.noting(note)
    table.reading.found.append(
        f"{len(set(days.tolist())):,} days from day {days.min()} to day {days.max()}"
    )
    return Dated(table, index, days, start_date)
