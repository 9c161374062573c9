"""The one table reader that every input shares."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import limits
from ...errors import InputError
from .files import File, is_workbook, read_bytes, to_utf8
from .layout import (
    BLANKS,
    Row,
    count_titles,
    find_delimiter,
    first_lines,
    one_line_a_row,
    split,
    usual_width,
)
from .numbers import is_number
from .parsing import count_lines, parse_columns
from .reading import reading_of
from .select import selected
from .table import Table
from .workbook import read_sheet

IsHeader = Callable[[list[str]], bool]

_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|REF!|VALUE!|NUM!|NAME\?)")


def read_table(
    file: File,
    is_header: IsHeader = lambda _: False,
    data: bytes | None = None,
    adds_up: bool = False,
) -> Table:
    """Read delimited text or an Excel sheet, leaving open whether its first row is a header.

    Args:
        file: What to read.
        is_header: Recognises the names that this kind of table is known to have.
        data: The file's unpacked bytes, if they are already in hand.
        adds_up: Whether the caller heeds `sum_over`.
    """
    if file.sum_over and not adds_up:
        raise InputError("sum_over is for groups, matrices, deliveries and counts. Remove it.")
    data = read_bytes(file) if data is None else data
    if is_workbook(data):
        return _from_sheet(file, data, is_header)
    return table_from_text(file, to_utf8(data, file), is_header)


def _titles_note(rows: list[Row]) -> list[str]:
    return [
        f"Skipped line {row.line} as a title: {' '.join(row.cells).strip()[:200]!r}."
        for row in rows
    ]


def _from_sheet(file: File, data: bytes, is_header: IsHeader) -> Table:
    rows, epoch = read_sheet(data, file.sheet)
    titles = count_titles(rows[:200], is_header, ragged=False)
    cells = np.array([row.cells for row in rows[titles:]], object)
    lines = np.array([row.line for row in rows[titles:]])
    notes = tuple(_titles_note(rows[:titles]))
    return _finished(
        Table(file, list(cells[0]), list(cells[1:].T), lines, notes=notes, epoch=epoch)
    )


def table_from_text(file: File, text: bytes, is_header: IsHeader) -> Table:
    """As `read_table`, from the UTF-8 that `to_utf8` gives."""
    line_count = count_lines(text)
    limits.check("lines", line_count, limits.ROWS, "Split or thin the file.")
    delimiter = file.delimiter
    if declared := re.match(rb'"?sep=([\t;,|])"?\n', text, re.IGNORECASE):  # As Excel reads it.
        delimiter = delimiter or declared[1].decode()
        text = text[declared.end() - 1 :]  # The line feed stays, to keep the numbering.
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\n\r\0'):
        raise InputError(
            f'the delimiter must be one plain character, such as ";", not {delimiter!r}.'
        )
    if b"|" in text[:10_000]:  # The rule under the header of a table in Markdown.
        text = re.sub(rb"(?m)^[ |]*:?-{3,}[-:| ]*$", b"", text, count=1)
    text, comments, notes = _without_comments(one_line_a_row(text))
    lines = first_lines(text)
    if not lines:
        raise InputError("the file holds no rows.")
    delimiter = delimiter or find_delimiter([line for _, line in lines])
    if delimiter == BLANKS:
        widest = max(len(line.split()) for _, line in lines)
    else:
        widest = max(line.count(delimiter) for _, line in lines)
    limits.check("columns", widest, limits.COLUMNS, "Use a list of pairs instead of a matrix.")
    rows = [Row(number, split(line, delimiter)) for number, line in lines]
    titles = count_titles(rows, is_header, ragged=delimiter == BLANKS)
    notes += _titles_note(rows[:titles])
    rows = rows[titles:]
    usual = usual_width(rows)
    preamble = [line for number, line in comments if number < rows[0].line]
    if _is_size_line(rows, text):
        preamble.append(" ".join(rows[0].cells))
        notes.append(f"Skipped line {rows[0].line}, which gives sizes.")
        rows = rows[1:]
    top = rows[0].cells
    if len(top) == usual - 1 and len(rows) > 1 and _names_all_but_row_names(rows):
        top = ["", *top]
    width = max(len(top), *(len(row.cells) for row in rows))
    limits.check("cells", width * line_count, limits.CELLS, "Split or thin the file.")
    sample = [row.cells for row in rows[1:]]
    top_line = rows[0].line
    body_start = _end_of_line(text, top_line)
    columns, offsets = parse_columns(text, body_start, delimiter, sample, width, top_line)
    numbers = np.insert(offsets + (top_line + 1), 0, top_line)
    top = top + [""] * (width - len(top))
    table = Table(file, top, columns, numbers, None, delimiter, tuple(preamble), tuple(notes))
    return _finished(table)


def _is_size_line(rows: list[Row], text: bytes) -> bool:
    """Whether the first row is unlike the rest, and is one count or counts the rows below."""
    sizes = rows[0].cells
    if len(rows) < 3 or len(sizes) == usual_width(rows) or not all(map(str.isdigit, sizes)):
        return False
    body = text[_end_of_line(text, rows[0].line) :]
    below = sum(1 for _ in re.finditer(rb"(?m)^[ \t]*\S", body))
    return len(sizes) == 1 or (len(sizes) <= 3 and sizes[-1] == str(below))


def _names_all_but_row_names(rows: list[Row]) -> bool:
    """R leaves the column of row names out of the header."""
    top = rows[0].cells
    below = rows[1:]
    names = [row.cells[0] for row in below]
    even = all(len(row.cells) == len(top) + 1 and row.cells[-1] for row in below)
    textual = not any(map(is_number, top))
    return even and len(set(names)) == len(names) and (textual or top[: len(names)] == names)


def _end_of_line(text: bytes, number: int) -> int:
    position = 0
    for _ in range(number):
        position = _next_line(text, position)
    return position


def _next_line(text: bytes, position: int) -> int:
    """Where the line after a position starts, or else where the text ends."""
    line_feed = text.find(b"\n", position)
    return len(text) if line_feed < 0 else line_feed + 1


def _without_comments(text: bytes) -> tuple[bytes, list[tuple[int, str]], list[str]]:
    """Blank out lines that start with # or %, unless the sign may be part of a name."""
    if b"#" not in text and b"%" not in text:
        return text, [], []
    pattern = rb'(?m)^[ \t]*"?[#%][^\n]*'
    # The whole lines of the first megabyte are enough to show what a row looks like.
    sample = text[: 2**20].rpartition(b"\n")[0] or text
    plain = [line for _, line in first_lines(re.sub(pattern, b"", sample))]
    delimiter = find_delimiter(plain)
    rows = [split(line, delimiter) for line in plain]
    body = rows[1:] if len(rows) > 1 else rows
    named = not rows or not all(is_number(row[0]) for row in body if row)
    comments: list[tuple[int, str]] = []
    position = 0
    number = 1

    def blank(match: re.Match[bytes]) -> bytes:
        nonlocal position, number
        line = match.group().decode().strip()
        attached = re.match(r'"?[#%][^\s#%]', line)
        if _SPREADSHEET_ERROR.match(line):
            return match.group()
        if attached and named and (not rows or len(split(line, delimiter)) == len(rows[-1])):
            return match.group()
        number += text.count(b"\n", position, match.start())
        position = match.start()
        comments.append((number, line))
        return b""

    # Comments are mostly at the top, so the search of a large file can stop early.
    last_sign = max(text.rfind(b"#"), text.rfind(b"%"))
    end = _next_line(text, last_sign)
    cleaned = re.sub(pattern, blank, text[:end]) + memoryview(text)[end:]
    if not comments:
        return cleaned, [], []
    noun = "lines" if len(comments) > 1 else "line"
    return cleaned, comments, [f"Skipped {len(comments):,} comment {noun}."]


def _finished(table: Table) -> Table:
    """Drop the empty columns that spreadsheets leave beside a table, and choose the rows."""
    used = [
        at
        for at, column in enumerate(table.columns)
        if table.top[at] or column.dtype != object or np.any(column != "")
    ]
    if not used:
        raise InputError("the file holds no rows.")
    kept = slice(used[0], used[-1] + 1)
    reading = reading_of(table.file)
    return selected(
        replace(table, top=table.top[kept], columns=table.columns[kept], reading=reading)
    )
