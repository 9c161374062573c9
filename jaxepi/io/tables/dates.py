"""Dates as people write them."""

import datetime
import re
import unicodedata

from ...errors import InputError
from ..text.files import line_with, option
from ..text.numbers import is_number
from ..text.table import Table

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
        r"(?P<year>\d{4})[-/ _]?(?:k?w|week) ?(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?",
        r"(?:k?w|week) ?(?P<week>\d\d?)(?:[-/ ,_]+| of )(?P<year>\d{4})",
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


def _date(
    cell: str, day_first: bool | None, unit: str | None, epoch: datetime.date
) -> datetime.date:
    """A month or an ISO week stands for its first day."""
    if found := _MONTH_OR_WEEK.fullmatch(cell):
        year, number = _year_and_number(found)
        if unit == "week":
            return datetime.date.fromisocalendar(year, number, 1)
        return datetime.date(year, number, 1)
    for pattern in _WEEK:
        if found := pattern.fullmatch(cell):
            day = found.groupdict().get("day") or 1
            return datetime.date.fromisocalendar(int(found["year"]), int(found["week"]), int(day))
    for pattern in _WHOLE_MONTH:
        if found := pattern.fullmatch(cell):
            return datetime.date(int(found["year"]), _month(found["month"]), 1)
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


def _order(cells: list[str]) -> bool | None:
    """Whether the day comes first, if any date shows it."""
    found = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    # Those who write dates with dots put the day first.
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return True
    order_is_moot = all(int(match[1]) == int(match[3]) for match in found)
    if order_is_moot or any(int(match[3]) > 12 for match in found):
        return False
    return None


def _unit(table: Table, index: int, cells: list[str]) -> str:
    """Cells such as 2031-11 are weeks if any is over 12."""
    found = [match for cell in cells if (match := _MONTH_OR_WEEK.fullmatch(cell))]
    if found and all(_year_and_number(match)[1] <= 12 for match in found):
        raise InputError(
            f"{table.title(index)}: {found[0][0]!r} may be a month or a week. Settle it with "
            f'{line_with(table.file, date_unit="month")}, or with "week".'
        )
    return "week"


def read_dates(
    table: Table, index: int, cells: list[str], day_first: bool | None, unit: str | None
) -> list[datetime.date]:
    # A long table has few dates, so each is read once, at its first row.
    written = cells
    first_rows = {cell: row for row, cell in reversed(list(enumerate(written)))}
    rows = sorted(first_rows.values())
    cells = [unicodedata.normalize("NFKC", written[row]) for row in rows]
    unit = unit or _unit(table, index, cells)
    day_first = _order(cells) if day_first is None else day_first
    dates = {}
    for row, cell in zip(rows, cells, strict=True):
        if day_first is None and _YEAR_LAST.fullmatch(cell):
            raise InputError(
                f"{table.place(row, index)}: {cell!r} may have the day or the month first, and no "
                f"other date shows which. Settle it with {option('day_first', 'true')}, or false."
            )
        try:
            dates[written[row]] = _date(cell, day_first, unit, table.epoch)
        except ValueError as error:
            raise InputError(
                f"{table.place(row, index)}: {cell[:60]!r} is not a date ({error}). Write dates "
                "in one order throughout, best as 2021-01-31."
            ) from None
    return [dates[cell] for cell in written]
