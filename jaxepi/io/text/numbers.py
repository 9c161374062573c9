"""Numbers as people write them: per cent signs, decimal commas and thousands separators."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MARKS = (".", ",")


def _spelling(decimal: str, separator: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{separator} '’_]\d{{3}})+"
    # India groups by twos above the thousands: 12,34,567.
    lakhs = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
# Such as 7.0 or 1.2E+5, but not 7.000, which may be seven thousand.
_REWRITTEN = re.compile(r"(0|[1-9]\d{0,14})[.,](00?|0{4,})|\d([.,]\d{1,20})?[eE]\+\d\d?", re.ASCII)
_LONGEST = 400
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "?"})


def parse(text: str, decimal: str) -> float | None:
    """The finite number that a text spells with a given decimal mark, if it spells one."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = text.strip()
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if len(text) > _LONGEST or not _SPELLINGS[decimal].fullmatch(text):
        return None
    separator = "," if decimal == "." else "."
    digits = re.sub(r"[ '’_]", "", text).replace(separator, "")
    value = float(digits.replace(",", "."))
    if not math.isfinite(value):
        return None
    return value / 100 if percent else value


def is_number(text: str) -> bool:
    return parse(text, ".") is not None or parse(text, ",") is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marked = {cell for cell in cells if "." in cell or "," in cell}
    readable = ([mark for mark in _MARKS if parse(cell, mark) is not None] for cell in marked)
    return {marks[0] for marks in readable if len(marks) == 1}


def plain_id(name: str) -> str:
    """An id as text, less what a spreadsheet adds to a whole number: 7.0 is 7."""
    if name.isdigit():
        return name if name.isascii() else unicodedata.normalize("NFKC", name)
    if _REWRITTEN.fullmatch(name):
        value = float(name.replace(",", "."))
        # A spreadsheet keeps 15 digits, so a longer id cannot be had back.
        if value.is_integer() and value < 1e15:
            return f"{value:.0f}"
    return name
