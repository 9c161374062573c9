"""Numbered weeks: ISO's from Monday, the MMWR's from Sunday, and the year that each belongs to."""

import datetime
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ....errors import InputError
from ...text.files import line_with
from ...text.table import Table, distinct

Numbers = Int[np.ndarray, " row"]

CALENDARS = ("iso", "mmwr")
_NAMES = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}
_MONDAY = 0
_SUNDAY = 6
_SEASON = re.compile(r"\D*((?:19|20)\d\d) ?[-/–_] ?(?:19|20)?\d\d\D*")
# In every northern season, these weeks are in its first year, or in its second.
_AUTUMN_FROM = 40
_SPRING_UNTIL = 26


class Calendar(NamedTuple):
    """`is_assumed` says that nothing in the file or the scenario speaks for it."""

    name: str
    is_assumed: bool = False

    @property
    def title(self) -> str:
        return _NAMES[self.name]


def _year_start(year: int, calendar: str) -> datetime.date:
    """In both calendars, the first week is that of 4 January."""
    fourth = datetime.date(year, 1, 4)
    first_weekday = _MONDAY if calendar == "iso" else _SUNDAY
    return fourth - datetime.timedelta((fourth.weekday() - first_weekday) % 7)


def weeks_in(year: int, calendar: str) -> int:
    return (_year_start(year + 1, calendar) - _year_start(year, calendar)).days // 7


def week_start(year: int, week: int, calendar: str) -> datetime.date:
    if not 1 <= week <= weeks_in(year, calendar):
        raise ValueError(f"{year} has no week {week} among {_NAMES[calendar]}")
    return _year_start(year, calendar) + datetime.timedelta(7 * (week - 1))


def _suits(calendar: str, weeks: Collection[tuple[int, int]]) -> bool:
    """Whether it has each week 53 of the file, and the file skips none of its own."""
    for year in {year for year, _ in weeks if 1 < year < datetime.MAXYEAR}:
        is_long = weeks_in(year, calendar) == 53
        passes_over = (year, 52) in weeks and (year + 1, 1) in weeks
        if ((year, 53) in weeks) != is_long and (passes_over or not is_long):
            return False
    return True


def calendar_of(
    table: Table,
    index: int,
    weeks: Collection[tuple[int, int]],
    in_iso_notation: bool,
    start_date: datetime.date | None,
) -> Calendar:
    """By the columns' names, or else by the years that have a week 53, or else by day 0."""
    if table.matching(".*mmwr.*"):
        return Calendar("mmwr")
    if table.matching(".*iso(year|week|wk).*|.*(year|week)iso|kw|.*woche"):
        return Calendar("iso")
    is_epidemiological = bool(table.matching(".*epi(demiologic(al)?)?(year|week|wk).*|ew", [index]))
    if in_iso_notation and not is_epidemiological and _suits("iso", weeks):
        return Calendar("iso")
    suited = [calendar for calendar in CALENDARS if _suits(calendar, weeks)]
    if len(suited) == 1:
        return Calendar(suited[0])
    weekday = None if start_date is None else start_date.weekday()
    if weekday == (_MONDAY if is_epidemiological else _SUNDAY):
        raise InputError(
            f"{table.title(index)} may count {_NAMES['iso']}, or {_NAMES['mmwr']}, as the United "
            f'States do. Settle it with {line_with(table.file, weeks="mmwr")}, or with "iso".'
        )
    if is_epidemiological:
        return Calendar("mmwr", weekday != _SUNDAY)
    return Calendar("iso", weekday != _MONDAY)


def is_season(cell: str) -> bool:
    return bool(_SEASON.fullmatch(cell))


def years_by_season(table: Table, column: int, weeks: Numbers) -> Numbers:
    """A season may turn in any summer week, which then goes by the order of the rows."""
    cells, codes = distinct(table.columns[table.use(column, "dates")])
    years = np.zeros(len(table), int)
    for code, cell in enumerate(cells):
        rows = np.flatnonzero(codes == code)
        found = _SEASON.fullmatch(str(cell))
        if found is None:
            raise InputError(f"{table.place(rows[0], column)}: {cell!r} is no season like 2024/25.")
        in_order = pd.unique(weeks[rows])
        if np.sum(np.diff(in_order) == -1) > np.sum(np.diff(in_order) == 1):
            in_order = in_order[::-1]
        after_spring = in_order[np.cumsum(in_order <= _SPRING_UNTIL) > 0]
        is_second = np.isin(weeks[rows], after_spring) & (weeks[rows] < _AUTUMN_FROM)
        years[rows] = int(found[1]) + is_second
    return years


def years_passed(table: Table, index: int, weeks: Numbers) -> Numbers:
    """Weeks that follow a fall of half a year are in the next one. Each place counts for itself."""
    others = [at for at in range(len(table.columns)) if at != index and not table.is_numeric(at)]
    labels = [distinct(table.columns[at])[1] for at in others]
    places = pd.Series(weeks).groupby(labels or np.zeros(len(weeks))).ngroup()
    if places.nunique() > len(weeks) / 2:  # Those columns are remarks, and no places.
        places[:] = 0
    changes = pd.Series(weeks).groupby(places).diff()
    years = ((changes < -26).astype(int) - (changes > 26)).groupby(places).cumsum()
    # A place whose rows begin in the new year lacks the old one.
    first_week = pd.Series(weeks).groupby(places).transform("first")
    years += years.any() & (first_week < weeks[0] - 26)
    return (years - years.min()).to_numpy()


def first_year(
    table: Table, index: int, weeks: Numbers, years: Numbers, day_0: datetime.date
) -> int:
    """That in which the weeks take in day 0, or else come soonest after it."""
    since_first = 52 * years + weeks
    year, week, _ = (day_0 + datetime.timedelta(1)).isocalendar()  # A Sunday may start its week.
    # In weeks after day 0's own, for each year in which the file might begin.
    spans = {
        first: (since_first.min() - lead, since_first.max() - lead)
        for first in range(year - years.max() - 1, year + 2)
        for lead in [52 * (year - first) + week]
    }
    covering = [first for first, (start, end) in spans.items() if start <= 0 <= end]
    if len(covering) > 1:
        raise InputError(
            f"{table.title(index)} has weeks of several years, and nothing says which. Give that "
            f"of the earliest, as in {line_with(table.file, year=covering[0])}."
        )
    return min(first for first, (_, end) in spans.items() if end >= 0)
