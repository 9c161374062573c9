"""One column of dates, weeks, months or day numbers, as days."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ....errors import InputError, check_count, warn
from ...text.files import line_with
from ...text.numbers import MISSING, plain_id
from ...text.table import Table
from ..shape import combined
from . import dates, weeks
from .dates import MONTH_NAME, WEEK_NAME, Form

Days = Int[np.ndarray, " row"]
Rows = Bool[np.ndarray, " row"]

NO_DAY = np.iinfo(np.int32).min
SEASON_NAMES = ".*(season|saison|stagione).*"
_YEAR_NAMES = "(iso|epi|mmwr)?year|anno|ann[eé]e|(melde)?jahr"
_UNIT_NAMES = {"week": WEEK_NAME, "month": MONTH_NAME}


class Column(NamedTuple):
    """A column of dates, read. A row that has none has `NO_DAY`, and its cell is among `faults`.

    Attributes:
        days: As ordinals if `has_dates`, and else as the file counts them.
        lengths: The days in each row's week or month, or 0.
    """

    days: Days
    lengths: Days
    has_dates: bool
    faults: dict[str, str]
    calendar: weeks.Calendar | None = None
    notes: tuple[str, ...] = ()


def read_days(
    table: Table,
    index: int,
    wanted: Rows,
    start_date: datetime.date | None,
    options: Mapping[str, Any],
) -> Column:
    named_units = (unit for unit, name in _UNIT_NAMES.items() if table.matching(name, [index]))
    unit = options.get("date_unit") or next(named_units, None)
    cells, codes = table.levels(index)
    cells = [plain_id(unicodedata.normalize("NFKC", cell)) for cell in cells]
    if unit == "week":
        cells = [re.sub(r"(?i)^(?:[ek]?w|week|wk) ?(?=[0-9]{1,2}$)", "", cell) for cell in cells]
    is_number = np.array([bool(re.fullmatch(r"-?[0-9]{1,4}(\.0+)?", cell)) for cell in cells])
    is_filled = np.array([cell.casefold() not in MISSING for cell in cells])
    if not is_number[codes[wanted]].any() or (is_filled & ~is_number)[codes[wanted]].any():
        found = _dates(table, index, cells, codes, wanted, unit, start_date, options)
        written, _ = table.levels(index)
        faults = {
            own: found.faults[cell]
            for own, cell in zip(written, cells, strict=True)
            if cell in found.faults
        }
        return found._replace(faults=faults)

    numbers = np.array([int(float(c)) if ok else 0 for c, ok in zip(cells, is_number, strict=True)])
    numbers = numbers[codes]
    rows = wanted & is_number[codes]
    years = table.matching(_YEAR_NAMES)
    months = table.matching("month|mese|monat")
    seasons = [
        at
        for at in range(len(table.columns))
        if table.matching(f"{SEASON_NAMES}|{_YEAR_NAMES}", [at])
        and weeks.is_season(str(table.columns[at][rows.argmax()]))
    ]
    years = [at for at in years if at not in seasons and at != index]
    if len(years) == 1 and (unit or months):
        parts = [years[0], index] if unit else [years[0], months[0], index]
        joined, codes = _joined([table.columns[table.use(at, "dates")] for at in parts])
        return _with_cells(_dates(table, index, joined, codes, wanted, unit, start_date, options))
    if unit == "month" or table.matching(_YEAR_NAMES, [index]):
        raise InputError(
            f"{table.title(index)} counts months or years. Give dates, or add a column year."
        )
    # A column named for weeks may yet count days, in steps of 7.
    is_told = options.get("date_unit") or options.get("year") or seasons
    if unit == "week" and (is_told or np.any(np.diff(np.unique(numbers[rows])) % 7)):
        return _week_numbers(table, index, numbers, rows, seasons, start_date, options)
    return Column(np.where(is_number[codes], numbers, NO_DAY), 0 * numbers, False, {})


def _joined(columns: list[np.ndarray]) -> tuple[list[str], Days]:
    """Each distinct combination as one cell, and each row's position among them."""
    codes = combined(columns)
    _, firsts = np.unique(codes, return_index=True)
    cells = ["-".join(plain_id(str(column[row])) for column in columns) for row in firsts]
    return cells, codes


def _with_cells(found: Column) -> Column:
    """Faults of joined cells go under the last of their parts, which is the column's own."""
    return found._replace(
        faults={cell.rpartition("-")[2]: why for cell, why in found.faults.items()}
    )


def _count_from_day_0(
    table: Table, numbers: Days, passed: Days, start_date: datetime.date | None
) -> bool:
    """Weeks that start at 0 or 1 are the outbreak's own, unless the year starts then too."""
    if start_date is None:
        return True
    # A Sunday ends an ISO week, and starts an MMWR week.
    of_day_0 = [(start_date + datetime.timedelta(days)).isocalendar().week for days in (0, 1)]
    if numbers.min() > 1 or passed.any() or 1 in of_day_0:
        return False
    if numbers.min() == 1 and of_day_0[0] <= numbers.max():
        warn(
            f"{table.file}: week 1 is taken to start on day 0. If these are the weeks of the year, "
            f"set {line_with(table.file, year=start_date.year)}."
        )
    return True


def _week_numbers(
    table: Table,
    index: int,
    numbers: Days,
    rows: Rows,
    seasons: list[int],
    start_date: datetime.date | None,
    options: Mapping[str, Any],
) -> Column:
    """Weeks with no column of years."""
    own = table.rows(rows)
    years = np.zeros_like(numbers)
    notes: tuple[str, ...] = ()
    if seasons:
        years[rows] = weeks.years_by_season(own, seasons[0], numbers[rows])
    else:
        passed = weeks.years_passed(own, index, numbers[rows])
        first = options.get("year")
        if first is None and _count_from_day_0(own, numbers[rows], passed, start_date):
            since = numbers[rows] + passed * max(numbers[rows].max(), 52)
            days = np.full(len(numbers), NO_DAY)
            days[rows] = 7 * (since - since.min())
            note = f"Took week {since.min()} to start on day 0."
            return Column(days, np.full(len(days), 7), False, {}, None, (note,))
        if first is None:
            assert start_date is not None
            first = weeks.first_year(own, index, numbers[rows], passed, start_date)
        years[rows] = check_count("year", first, 1900, 2100) + passed
        notes = (f"Took the earliest week to be of {first}.",)
    cells, codes = _joined([years, numbers])
    found = _with_cells(_dates(table, index, cells, codes, rows, "week", start_date, options))
    return found._replace(notes=(*notes, *found.notes))


def _dates(
    table: Table,
    index: int,
    cells: list[str],
    codes: Days,
    wanted: Rows,
    unit: str | None,
    start_date: datetime.date | None,
    options: Mapping[str, Any],
) -> Column:
    """A long table has few distinct cells, so each is read once."""
    own = [cells[code] for code in np.flatnonzero(np.bincount(codes[wanted]))]
    unit = unit or dates.month_or_week(table, index, own)
    day_first = options.get("day_first")
    for shown in (own, cells):
        day_first = dates.day_comes_first(shown) if day_first is None else day_first
    numbered = {week for cell in own if (week := dates.week_of(cell, unit))}
    calendar = None
    if numbered and options.get("weeks"):
        calendar = weeks.Calendar(options["weeks"])
    elif numbered:
        in_iso_notation = all(map(dates.is_iso_notation, own))
        calendar = weeks.calendar_of(table, index, numbered, in_iso_notation, start_date)
    form = Form(day_first, unit, "iso" if calendar is None else calendar.name, table.epoch)
    read = np.zeros((len(cells), 2), int)
    faults = {}
    for at, cell in enumerate(cells):
        try:
            date, length = form.read(cell)
            read[at] = date.toordinal(), length
        except (ValueError, OverflowError) as error:
            faults[cell] = (
                f"{cell[:60]!r} is not a date ({error}). Write dates in one order throughout, "
                "best as 2021-01-31."
            )
        if day_first is None and (question := dates.open_order(cell)):
            faults[cell] = question
        if cell in faults:
            read[at] = NO_DAY, 0
    notes = () if calendar is None else (f"Took the weeks as {calendar.title}.",)
    return Column(read[codes, 0], read[codes, 1], True, faults, calendar, notes)
