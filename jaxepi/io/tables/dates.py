"""Dates as people write them."""

import datetime
import re
import unicodedata

from ...errors import InputError
from ..text.files import option
from ..text.table import Table

_TIME = r"(?:[ T,]+\d{1,2}[:.]\d\d.*)?"
_YEAR_FIRST = re.compile(
    rf"(\d{{4}})(?:[-/.年] ?|(?=\d{{4}}$))(\d\d?)[-/.月]? ?(\d\d?)[.日]?{_TIME}", re.ASCII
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
SPREADSHEET_ZERO = datetime.date(1899, 12, 30)


def looks_like_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_YEAR_FIRST, _YEAR_LAST, *_WORDY)) and not (
        cell.isdigit()
    )


def _year(text: str) -> int:
    return int(text) + (2000 if len(text) == 2 else 0)


def _date(cell: str, day_first: bool | None) -> datetime.date:
    if found := _YEAR_FIRST.fullmatch(cell):
        return datetime.date(*map(int, found.groups()))
    if found := _YEAR_LAST.fullmatch(cell):
        first, second = int(found[1]), int(found[3])
        day, month = (first, second) if day_first else (second, first)
        return datetime.date(_year(found[4]), month, day)
    for pattern in _WORDY:
        if found := pattern.fullmatch(cell):
            month = _MONTHS.index(found["month"].lower()) + 1
            return datetime.date(_year(found["year"]), month, int(found["day"]))
    if re.fullmatch("[3-6][0-9]{4}", cell):
        return SPREADSHEET_ZERO + datetime.timedelta(int(cell))
    raise ValueError("its form is unknown")


def _order(cells: list[str]) -> bool | None:
    """Whether the day comes first, if any date shows it."""
    found = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return True
    if any(int(match[3]) > 12 for match in found) or all(int(m[1]) == int(m[3]) for m in found):
        return False
    return None


def read_dates(table: Table, index: int, day_first: bool | None) -> list[datetime.date]:
    cells = [unicodedata.normalize("NFKC", cell) for cell in table.text(index)]
    day_first = _order(cells) if day_first is None else day_first
    dates = []
    for row, cell in enumerate(cells):
        if day_first is None and _YEAR_LAST.fullmatch(cell):
            raise InputError(
                f"{table.place(row, index)}: {cell!r} may have the day or the month first, and no "
                f"other date shows which. Settle it with {option('day_first', 'true')}, or false."
            )
        try:
            dates.append(_date(cell, day_first))
        except ValueError as error:
            raise InputError(
                f"{table.place(row, index)}: {cell[:60]!r} is not a date ({error}). Write dates "
                "in one order throughout, best as 2021-01-31."
            ) from None
    return dates
