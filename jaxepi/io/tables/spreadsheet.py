"""Labels on their way through a spreadsheet, which takes some for formulas, dates or numbers."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

from ..text.numbers import parse

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r", "'", "#", "%")
# How months start in English, French, German, Italian, Spanish, Portuguese and Dutch.
_MONTHS = (
    *("jan|gen|ene", "fe[bv]", "mar|mrz|mrt|maa", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckut]t", "nov", "de[cz]|dic"),
)


def spreadsheet_text(label: object) -> object:
    """Keep a spreadsheet from taking text for a formula, by the usual leading apostrophe."""
    return f"'{label}" if isinstance(label, str) and label.startswith(_FORMULA_SIGNS) else label


def _date_parts(cell: str, epoch: datetime.date) -> list[int]:
    """The two or three numbers of a date in any common form, in the order written."""
    if re.fullmatch("[1-6][0-9]{4}", cell):  # A spreadsheet's count of days.
        cell = str(epoch + datetime.timedelta(int(cell)))
    decomposed = unicodedata.normalize("NFKD", cell).lower()
    # Accents go, and so does a time of midnight.
    text = re.sub(r"[\u0300-\u036f]|[ t]00:00(:00)?$", "", decomposed)
    for number, month in enumerate(_MONTHS, 1):
        text = re.sub(rf"\b(?:{month})[a-z]*", f" {number} ", text)
    is_date = re.fullmatch(r"[ ]*[0-9]{1,4}([-/., 年月]+[0-9]{1,4}){1,2}[. 日]*", text)
    # Two bare numbers are a label as it was typed, and not what a spreadsheet made of one.
    typed = re.fullmatch(r"[0-9]+[-/][0-9]+", cell)
    return [int(part) for part in re.findall("[0-9]+", text)] if is_date and not typed else []


def _readings(parts: list[int]) -> set[tuple[int, int]]:
    """The pairs that could have been typed: a month and a year, or a day and a month."""
    if not parts:
        return set()
    if len(parts) == 2:
        first, second = (part % 100 for part in parts)
        return {(first, second), (second, first)}
    if parts[0] > 31:
        year, first, second = parts
    else:
        first, second, year = parts
    either = {(first, second), (second, first)}
    # A month and a year are saved as the first day of that month.
    return {(month, year % 100) for day, month in either if day == 1} | either


def typed_pairs(cell: str, epoch: datetime.date) -> set[tuple[int, int]]:
    """The ranges, such as 5-9, that a spreadsheet could have saved as this date."""
    return {(low, high) for low, high in _readings(_date_parts(cell, epoch)) if low < high}


def originals(cell: str, labels: Sequence[str], epoch: datetime.date) -> list[int]:
    """The labels that a spreadsheet could save as this cell: `5-9` as `9-May`, `07` as `7`."""
    value = parse(cell, ".")
    pairs = _readings(_date_parts(cell, epoch))
    found = []
    for at, label in enumerate(labels):
        pair = re.fullmatch(r"([0-9]{1,2}) ?[-/] ?([0-9]{1,2})", label)
        dated = pair is not None and (int(pair[1]), int(pair[2])) in pairs
        if dated or (value is not None and parse(label, ".") == value):
            found.append(at)
    return found
