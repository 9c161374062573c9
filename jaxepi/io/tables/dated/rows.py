"""The first steps of reading a table with a date in each row, which counts and deliveries share.

They find the rows, the days that each stands for, and the day on which it was published.
"""

import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....errors import InputError, listing, position
from ...text.files import File, line_with
from ...text.layout import is_text
from ...text.numbers import MISSING
from ...text.read_table import read_table
from ...text.select import is_where
from ...text.table import Table, folded
from ..shape import is_total, melted
from . import weeks
from .dates import WEEK_NAME, looks_like_date
from .days import NO_DAY, SEASON_NAMES, Column, Days, Rows, read_days

DATING = ("date_column", "end_column", "version_column", "day_first", "date_unit", "weeks", "year")
END_NAMES = (
    r".*(week|period|month|date|day)end(ing|ed|s)?(date|on)?|end(ing)?(date|day|week|of.*)?"
    r"|(date)?to|to(date)|(date)?fin|bis"
)
_START_NAMES = r".*(start|begin(ning)?)(date|day)?|(date)?from(date)?|(date)?debut|von"
_DATE_NAMES = (
    r"(delivery|report)?(date|day)|data(consegna)?|datum|fecha|jour|"
    r"week(start|beginning|end)(ing)?(date)?"
)
_VERSION_NAMES = "(asof|issue|version|vintage)(date)?"
_PERIOD_NAMES = r"(iso|epi|mmwr|calendar)?(year)?(week|month)(iso|no|number|num)?|kw"
_PERIOD_NAMES += r"|(melde|kalender)?woche|semaine|settimana|semana"
_SAMPLE = 200


@dataclasses.dataclass(frozen=True)
class Dated:
    """A table, and for each row its first day from 0, the days that it covers, and its version.

    Attributes:
        when: The column of dates. `end` is that of last days, and `version` that of versions.
        lengths: 0 where the row does not say.
        published: The day of its version, or with no versions its own last day.
        faults: By column, what is wrong with each cell that is no date.
    """

    table: Table
    when: int
    end: int | None
    version: int | None
    days: Days
    lengths: Days
    published: Days
    start_date: datetime.date | None
    calendar: weeks.Calendar | None
    faults: dict[int, dict[str, str]]

    @property
    def taken(self) -> list[int]:
        """The columns that tell the time."""
        table = self.table
        used = [
            at
            for at in range(len(table.columns))
            if table.reading.used.get(table.title(at)) == "dates"
        ]
        return [at for at in (self.when, self.end, self.version, *used) if at is not None]

    def rows(self, kept: Rows) -> "Dated":
        by_row = {key: getattr(self, key)[kept] for key in ("days", "lengths", "published")}
        return dataclasses.replace(self, table=self.table.rows(kept), **by_row)

    def check(self) -> None:
        """Refuse the first row whose date cannot be read."""
        for row in np.flatnonzero(self.days == NO_DAY)[:1]:
            for index, faults in self.faults.items():
                cell = str(self.table.columns[index][row])
                if cell in faults:
                    raise InputError(f"{self.table.place(row, index)}: {faults[cell]}")
            raise InputError(
                f"{self.table.place(row, self.when)}: this row has no date. Correct it."
            )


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


def columns_of_dates(table: Table) -> list[int]:
    """By the first of their cells that holds anything."""

    def holds_dates(index: int) -> bool:
        cells = (str(cell) for cell in table.columns[index][:_SAMPLE])
        filled = [cell for cell in cells if cell.casefold() not in MISSING][:3]
        is_named = bool(table.matching(f".*date.*|{_VERSION_NAMES}", [index]))
        # A spreadsheet may have left its count of days in place of a date.
        serials = (is_named and re.fullmatch("[3-6][0-9]{4}|20[0-9]{6}", cell) for cell in filled)
        return any(map(looks_like_date, filled)) or any(serials)

    return list(filter(holds_dates, range(len(table.columns))))


def _columns(table: Table, options: Mapping[str, Any]) -> tuple[int, int | None, int | None]:
    """Of the dates, of their last days, and of the versions."""
    given = {key: table.index(options[key]) for key in DATING[:3] if options.get(key) is not None}
    dated = [at for at in columns_of_dates(table) if at not in given.values()]
    seasons = table.matching(SEASON_NAMES)
    dated = [at for at in dated if at not in seasons]
    periods = table.matching(_PERIOD_NAMES)
    versions = table.matching(_VERSION_NAMES, dated)
    has_other = "date_column" in given or len(dated) > len(versions) or bool(periods)
    version = given.get("version_column", versions[0] if versions and has_other else None)
    dated = [at for at in dated if at != version]
    starts = table.matching(_START_NAMES, dated)
    ends = table.matching(END_NAMES, dated)
    when = given.get("date_column")
    if when is None:
        named = table.matching(_DATE_NAMES, dated or None)
        pair = starts if len(starts) == len(ends) == 1 else []
        # A date that is given beside its week's number is the surer of the two.
        numbered = table.matching(WEEK_NAME, periods) or periods
        when = only(table, pair or named or dated or numbered, "date_column")
    is_start = bool(table.matching(_START_NAMES, [when]))
    end = given.get("end_column", ends[0] if is_start and len(ends) == 1 else None)
    return when, end, version


def _long_table(file: File) -> tuple[Table, bool]:
    """Also whether the dates ran across the header."""
    table = read_table(file, _is_header, adds_up=True)
    across = _dates_across(table.top) if len(table) else []
    if set(across) & set(columns_of_dates(table)):
        across = []  # They are the first row of several columns of dates.
    only_words = all(is_text(cell) and not looks_like_date(cell) for cell in table.top if cell)
    table = table.settled(bool(across) or only_words)
    if not len(table):
        raise InputError("there is a header but no row below it.")
    return (melted(table, across, "date", "amount"), True) if across else (table, False)


def read_dated(
    file: File,
    start_date: datetime.date | None,
    options: Mapping[str, Any],
    wheres: Sequence[Mapping[str, Any] | None] = (None,),
) -> Dated:
    """Dates may run down a column or across the header. Day 0 is by default the first.

    `options` are those of `DATING`. Only rows that one of `wheres` keeps decide how dates are read.
    """
    position("date_unit", options.get("date_unit") or "month", ("month", "week"))
    position("weeks", options.get("weeks") or "iso", weeks.CALENDARS)
    table, was_wide = _long_table(file)
    wanted = np.any([is_where(table, where) for where in wheres], axis=0)
    sample = table.rows(np.flatnonzero(wanted)[:_SAMPLE])
    when, end, version = _columns(
        sample, {**options, "date_column": "date"} if was_wide else options
    )
    levels, codes = table.levels(table.use(when, "dates"))
    totals = np.array(list(map(is_total, levels)))[codes]
    if totals.any() and not totals.all():
        note = f"Skipped line {table.lines[totals][0]}, which is a total."
        table = table.rows(~totals).noting(note)
        wanted = wanted[~totals]

    found = read_days(table, when, wanted, start_date, options)
    table = table.noting(*found.notes)
    is_read = found.days != NO_DAY
    if found.has_dates and is_read.any():
        start_date = start_date or _first_date(found.days[is_read], wanted[is_read])
    _record(table, found, wanted & is_read)
    origin = start_date.toordinal() if found.has_dates and start_date else 0
    days = np.where(is_read, found.days - origin, NO_DAY)
    faults = {when: found.faults}

    def beside(index: int, meaning: str) -> Days:
        own = read_days(table, table.use(index, meaning), wanted, start_date, options)
        if own.has_dates and start_date is None:
            raise InputError(f"{table.title(index)} holds dates, so the days need a start_date.")
        faults[index] = own.faults
        days[own.days == NO_DAY] = NO_DAY
        return own.days - (start_date.toordinal() if own.has_dates and start_date else 0)

    lengths = found.lengths
    if end is not None:
        lengths = _lengths(table, end, days, beside(end, "last days"), wanted)
    published = days + np.maximum(lengths - 1, 0)
    if version is not None:
        published = beside(version, "versions")
        table = table.noting(f"Took each date's latest version, by {table.title(version)}.")
    return Dated(
        table, when, end, version, days, lengths, published, start_date, found.calendar, faults
    )


def _first_date(ordinals: Days, wanted: Rows) -> datetime.date:
    """That of the file, whichever rows are chosen. One of the others a year earlier is a slip."""
    first_wanted = ordinals[wanted].min(initial=ordinals.max())
    return datetime.date.fromordinal(int(ordinals[ordinals >= first_wanted - 365].min()))


def _record(table: Table, found: Column, rows: Rows) -> None:
    days = np.unique(found.days[rows]).tolist()
    if days and found.has_dates:
        first, last = (datetime.date.fromordinal(days[at]) for at in (0, -1))
        table.reading.found.append(f"{len(days):,} dates from {first} to {last}")
    elif days:
        table.reading.found.append(f"{len(days):,} days from day {days[0]} to day {days[-1]}")


def _lengths(table: Table, index: int, starts: Days, ends: Days, wanted: Rows) -> Days:
    """A period includes its last day, unless each ends on the day on which the next starts."""
    rows = wanted & (starts != NO_DAY)
    for row in np.flatnonzero(rows & (ends < starts))[:1]:
        raise InputError(f"{table.place(row, index)}: this period ends before it starts.")
    firsts = np.unique(starts[rows])
    lasts = np.unique(ends[rows])
    abut = len(firsts) > 1 and np.array_equal(firsts[1:], lasts[:-1])
    # Rolling periods of two days would look alike, but nobody publishes those.
    return np.where(starts == NO_DAY, 0, ends - starts + (0 if abut else 1))
