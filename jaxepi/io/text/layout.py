"""Where a table starts in a text file, and what separates its columns."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from io import BytesIO
from typing import NamedTuple

from ... import limits
from ...errors import InputError
from .numbers import MISSING, is_number

BLANKS = " "
LINE_BREAK = "\x01"
"""Stands for a line break inside quotes, so that every row is one line."""
_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_LINES = 200
_SAMPLE_CELLS = 20_000
_MOST_TITLE_ROWS = 20
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"this is not a table ({error}). Save it as CSV.") from None
    return [cell.replace(LINE_BREAK, "\n").strip() for cell in cells]


def one_line_a_row(text: bytes) -> bytes:
    """Mask the line breaks in quoted cells. Empty lines after each such row keep the numbering."""
    if b'"' not in text or not any(line.count(b'"') % 2 for line in BytesIO(text)):
        return text
    mask = LINE_BREAK.encode()
    quoted = rb'(?<![^\n,;\t| ])"(?:[^"]|"")*+"(?![^\n,;\t| ])'
    text = re.sub(quoted, lambda cell: cell[0].replace(b"\n", mask), text)
    return re.sub(rb"(?m)^.*%s.*" % mask, lambda row: row[0] + b"\n" * row[0].count(mask), text)


def first_lines(text: bytes) -> list[tuple[int, str]]:
    """The first lines that hold anything, numbered from 1. Fewer are taken of a wide table."""
    lines: list[tuple[int, str]] = []
    number = 1
    size = 0
    position = 0
    for match in re.finditer(rb"[^\n]+", text):
        number += text.count(b"\n", position, match.start())
        position = match.start()
        limits.check(
            f"bytes on line {number}",
            match.end() - position,
            limits.LINE_BYTES,
            "Check the line ends.",
        )
        line = match.group().decode()
        if line.strip(' \t,;|"\xa0'):
            lines.append((number, line))
            size += len(line)
        # A cell takes about four characters.
        is_wide = size > 4 * _SAMPLE_CELLS
        if len(lines) >= _SAMPLE_LINES or (is_wide and len(lines) > 8):
            break
    return lines


def find_delimiter(lines: list[str]) -> str:
    """The first delimiter that cuts most lines below any title, unless another cuts far more."""
    counts = {}
    for delimiter in _DELIMITERS:
        rows = [split(line, delimiter) for line in lines]
        is_cut = [len(row) > 1 for row in rows]
        body = is_cut[is_cut.index(True) :] if any(is_cut) else []
        if body and 2 * sum(body) > len(body) and not _blanks_fit_better(lines, rows):
            counts[delimiter] = sum(body)
    widths = Counter(len(line.split()) for line in lines if not set(line) & set(_DELIMITERS))
    counts[BLANKS] = max((n for width, n in widths.items() if width > 1 and n > 2), default=0)
    most = max(counts.values())
    return next(delimiter for delimiter, count in counts.items() if 2 * count > most or not most)


def _blanks_fit_better(lines: list[str], rows: list[list[str]]) -> bool:
    """Whether cells hold several numbers, as when `1,5 2,5` is cut at its commas."""
    # The later half is clear of titles and of the header.
    lines = lines[len(lines) // 2 :]
    rows = rows[len(rows) // 2 :]
    crowded = [cell for row in rows for cell in row if " " in cell]
    if all(_THOUSANDS.fullmatch(cell) for cell in crowded):
        return False
    words = [line.split() for line in lines]
    spelt = all(is_number(word) and word[-1] != "," for row in words for word in row)
    return spelt and len({len(row) for row in words}) == 1


def usual_width(rows: list[Row]) -> int:
    # Reversed, so that a tie goes to the later rows, which are no titles.
    widths = Counter(len(row.cells) for row in rows[::-1])
    return widths.most_common(1)[0][0]


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number, a date nor a gap."""
    dated = re.fullmatch(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?", cell)
    return not (cell.casefold() in MISSING or is_number(cell) or dated)


def count_titles(rows: list[Row], is_header: Callable[[list[str]], bool], ragged: bool) -> int:
    """How many rows stand above the table.

    Args:
        rows: The first rows that hold anything.
        is_header: Recognises a header by its names. Whatever is above one is a title.
        ragged: Whether cells are words, so that a title falls into any number of them.
    """
    width = usual_width(rows)
    top = rows[: min(_MOST_TITLE_ROWS, len(rows) - 1)]
    for count, row in enumerate(top):
        if is_header(row.cells) and (not ragged or len(row.cells) in (width, width - 1)):
            return count
    for count, row in enumerate(top):
        if not _is_title(row.cells, rows[count + 1 :], width, ragged):
            return count
    return len(top)


def _is_title(cells: list[str], below: list[Row], width: int, ragged: bool) -> bool:
    filled = [cell for cell in cells if cell]
    if not any(map(is_text, filled)):
        return False
    # A lone cell is a title, unless it is the second of two: a header beside row names.
    if len(filled) == 1 and width > 1 and (cells[0] or width > 2):
        return True
    over_header = all(map(is_text, filter(None, below[0].cells))) and _has_numbers(below[1:])
    # R writes a header one cell short, with none over the row names.
    is_short_header = len(cells) == width - 1 and width > 2 and not over_header
    is_prose = is_text(filled[0]) and 2 * sum(map(is_text, filled)) >= len(filled)
    misfit = is_prose and len(cells) != width and not is_short_header
    if not ragged:
        return misfit and over_header
    # A record, unlike prose, starts with a name that comes up again.
    return over_header or (misfit and not any(cells[0] in row.cells for row in below))


def _has_numbers(rows: list[Row]) -> bool:
    """Whether some column holds numbers in all of these rows."""
    columns = zip(*(row.cells for row in rows[:20]), strict=False)
    return any(all(map(is_number, column)) for column in columns)
