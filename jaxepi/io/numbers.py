"""Numbers as people write them: per cent signs, decimal commas and thousands separators."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MARKS = (".", ",")


def _spelling(decimal: str, separator: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{separator} '’_]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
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
    digits = re.sub(r"[ '’_]", "", text).replace("," if decimal == "." else ".", "")
    value = float(digits.replace(",", "."))
    return (value / 100 if percent else value) if math.isfinite(value) else None


def is_number(text: str) -> bool:
    return parse(text, ".") is not None or parse(text, ",") is not None


def decimal_marks(cells: Iterable[str]) -> dict[str, str]:
    """The decimal marks that some cell can only be read with, each with one such cell."""
    found: dict[str, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in _MARKS if parse(cell, mark) is not None]
            if len(readable) == 1:
                found.setdefault(readable[0], cell)
    return found
