"""Dates as people write them."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

from ....errors import InputError
from ...text.files import line_with, option
from ...text.numbers import is_number
from ...text.table import Table
from .weeks import week_start

WEEK_NAME = ".*(week|wk|woche|semaine|settimana|semana).*|kw"
MONTH_NAME = ".*(month|monat|mois|mese).*|mes"
_TIME = r"(?:[ T,]+\d{1,2}[:.]\d\d.*)?"
_YEAR_FIRST = re.compile(
    rf"(\d{{4}})(?:[-/.年] ?|(?=\d{{4}}$))(\d\d?)(?:[-/.月] ?|(?<=\d{{6}}))(\d\d?)[.日]?{_TIME}",
    re.ASCII,
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_TIME}", re.ASCII)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_WORDY = [
    re.compile(
        rf"(?:[a-z]+,? )??{a}[- ]{b},?[- ](?P<year>\d{{4}}|\d\d){_TIME}", re.ASCII | re.IGNORECASE
    )
    for a, b in ((_DAY, _MONTH), (_MONTH, _DAY))
]
_WEEK = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/ _]?(?:[ek]?w|week) ?(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?",
        r"(?:[ek]?w|week) ?(?P<week>\d\d?)(?:[-/ ,_]+| of )(?P<year>\d{4})",
    )
]
_WHOLE_MONTH = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})(?:-?m|年)(?P<month>\d\d?)月?",
        rf"{_MONTH}[- /,]*(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[- /]{_MONTH}",
    )
]
_MONTH_OR_WEEK = re.compile(
    r"((?:19|20)\d\d)(?:[-/._ ]|(?=\d\d$))(\d\d?)|(\d\d?)[-/.]((?:19|20)\d\d)"
)


def looks_like_date(cell: str) -> bool:
    patterns = _YEAR_FIRST, _YEAR_LAST, *_WORDY, *_WEEK, *_WHOLE_MONTH, _MONTH_OR_WEEK
    return any(pattern.fullmatch(cell) for pattern in patterns) and not is_number(cell)


def _year(text: str) -> int:
    return int(text) + (2000 if len(text) == 2 else 0)


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3].lower()) + 1


def _year_and_number(found: re.Match[str]) -> tuple[int, int]:
    return int(found[1] or found[4]), int(found[2] or found[3])


def week_of(cell: str, unit: str | None) -> tuple[int, int] | None:
    """The year and the number of a week, if a cell is one."""
    if unit == "week" and (found := _MONTH_OR_WEEK.fullmatch(cell)):
        return _year_and_number(found)
    found = next(filter(None, (pattern.fullmatch(cell) for pattern in _WEEK)), None)
    return found and (int(found["year"]), int(found["week"]))


def is_iso_notation(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-?W\d\d(-?\d)?", cell))


class Form(NamedTuple):
    """How a column's dates are written.

    Attributes:
        unit: What a cell such as 2031-11 stands for.
        weeks: The calendar of any weeks.
        epoch: Day 0 of a date that is a bare number.
    """

    day_first: bool | None
    unit: str
    weeks: str
    epoch: datetime.date

    def read(self, cell: str) -> tuple[datetime.date, int]:
        """The first day, and the days in the week or the month. For a single day that is 0."""
        if week := week_of(cell, self.unit):
            start = week_start(*week, self.weeks)
            with_day = _WEEK[0].fullmatch(cell)
            if with_day and with_day["day"]:
                return start + datetime.timedelta(int(with_day["day"]) - 1), 0
            return start, 7
        if month := _month_of(cell):
            return datetime.date(*month, 1), calendar.monthrange(*month)[1]
        return _date(cell, self.day_first, self.epoch), 0


def _month_of(cell: str) -> tuple[int, int] | None:
    if found := _MONTH_OR_WEEK.fullmatch(cell):
        return _year_and_number(found)
    found = next(filter(None, (pattern.fullmatch(cell) for pattern in _WHOLE_MONTH)), None)
    return found and (int(found["year"]), _month(found["month"]))


def _date(cell: str, day_first: bool | None, epoch: datetime.date) -> datetime.date:
    if found := _YEAR_FIRST.fullmatch(cell):
        return datetime.date(*map(int, found.groups()))
    if found := _YEAR_LAST.fullmatch(cell):
        day, month = found.group(1, 3) if day_first else found.group(3, 1)
        return datetime.date(_year(found[4]), int(month), int(day))
    for pattern in _WORDY:
        if found := pattern.fullmatch(cell):
            return datetime.date(_year(found["year"]), _month(found["month"]), int(found["day"]))
    if re.fullmatch(
        "[3-6][0-9]{4}", cell
    ):  # A spreadsheet's count of days, from about 1982 to 2091.
        return epoch + datetime.timedelta(int(cell))
    raise ValueError("its form is unknown")


def day_comes_first(cells: Sequence[str]) -> bool | None:
    """If any date shows it."""
    found = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    # Those who write dates with dots put the day first.
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return True
    order_is_moot = all(int(match[1]) == int(match[3]) for match in found)
    if order_is_moot or any(int(match[3]) > 12 for match in found):
        return False
    return None


def open_order(cell: str) -> str | None:
    """What to say of a cell if no date has shown whether the day comes first."""
    if not _YEAR_LAST.fullmatch(cell):
        return None
    return (
        f"{cell!r} may have the day or the month first, and no other date shows which. Settle it "
        f"with {option('day_first', 'true')}, or false."
    )


def month_or_week(table: Table, index: int, cells: Sequence[str]) -> str:
    """Cells such as 2031-11 are weeks if any is over 12."""
    found = [match for cell in cells if (match := _MONTH_OR_WEEK.fullmatch(cell))]
    if found and all(_year_and_number(match)[1] <= 12 for match in found):
        raise InputError(
            f"{table.title(index)}: {found[0][0]!r} may be a month or a week. Settle it with "
            f'{line_with(table.file, date_unit="month")}, or with "week".'
        )
    return "week"
