"""The one table reader that every input shares."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import replace
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError
from .files import File, is_workbook, option, read_bytes, to_utf8
from .layout import BLANKS, Row, count_titles, find_delimiter, first_lines, split, usual_width
from .numbers import is_number
from .table import Column, Table
from .workbook import read_sheet

IsHeader = Callable[[list[str]], bool]

_FAST_FROM_BYTES = 2**16
_SCAN_BYTES = 2**18


def read_table(
    file: File, is_header: IsHeader = lambda _: False, data: bytes | None = None
) -> Table:
    """Read delimited text or an Excel sheet, leaving open whether its first row is a header.

    Args:
        file: What to read.
        is_header: Recognises the names that this kind of table is known to have.
        data: The file's unpacked bytes, if they are already in hand.
    """
    data = read_bytes(file) if data is None else data
    if is_workbook(data):
        return _from_rows(file, read_sheet(data, file.sheet), is_header)
    return table_from_text(file, to_utf8(data, file), is_header)


def _titles_note(rows: list[Row]) -> list[str]:
    return [
        f"Skipped line {row.line} as a title: {' '.join(row.cells).strip()[:60]!r}." for row in rows
    ]


def _from_rows(file: File, rows: list[Row], is_header: IsHeader) -> Table:
    titles = count_titles(rows[:200], is_header, ragged=False)
    cells = np.array([row.cells for row in rows[titles:]], object)
    lines = np.array([row.line for row in rows[titles:]])
    notes = tuple(_titles_note(rows[:titles]))
    return _trimmed(Table(file, list(cells[0]), list(cells[1:].T), lines, notes=notes))


def table_from_text(file: File, text: bytes, is_header: IsHeader) -> Table:
    """As `read_table`, from the UTF-8 that `to_utf8` gives."""
    limits.check("lines", text.count(b"\n"), limits.ROWS, "Split or thin the file.")
    delimiter = file.delimiter
    if declared := re.match(rb'"?sep=([\t;,|])"?\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1].decode(), text[declared.end() - 1 :]
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\n\r\0'):
        raise InputError(
            f'the delimiter must be one plain character, such as ";", not {delimiter!r}.'
        )
    text, comments, notes = _without_comments(text)
    lines = first_lines(text)
    if not lines:
        raise InputError("the file holds no rows.")
    delimiter = delimiter or find_delimiter([line for _, line in lines])
    widest = max(
        line.count(delimiter) if delimiter != BLANKS else len(line.split()) for _, line in lines
    )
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
    body = _after_line(text, rows[0].line)
    limits.check("cells", width * body.count(b"\n"), limits.CELLS, "Split or thin the file.")
    columns, offsets = _parse(body, delimiter, width, rows[0].line)
    numbers = np.concatenate([[0], offsets + 1]).astype(np.int32) + rows[0].line
    top = top + [""] * (width - len(top))
    table = Table(file, top, columns, numbers, None, delimiter, tuple(preamble), tuple(notes))
    return _trimmed(table)


def _is_size_line(rows: list[Row], text: bytes) -> bool:
    """Whether the first row is unlike the rest, and is one count or counts the rows below."""
    sizes = rows[0].cells
    if len(rows) < 3 or len(sizes) == usual_width(rows) or not all(map(str.isdigit, sizes)):
        return False
    below = sum(1 for _ in re.finditer(rb"(?m)^[ \t]*\S", _after_line(text, rows[0].line)))
    return len(sizes) == 1 or (len(sizes) <= 3 and sizes[-1] == str(below))


def _names_all_but_row_names(rows: list[Row]) -> bool:
    """R leaves the column of row names out of the header."""
    top, below = rows[0].cells, rows[1:]
    names = [row.cells[0] for row in below]
    even = all(len(row.cells) == len(top) + 1 and row.cells[-1] for row in below)
    textual = not any(map(is_number, top))
    return even and len(set(names)) == len(names) and (textual or top[: len(names)] == names)


def _after_line(text: bytes, number: int) -> bytes:
    position = 0
    for _ in range(number):
        position = text.find(b"\n", position) + 1
        if position == 0:
            return b""
    return text[position:]


def _without_comments(text: bytes) -> tuple[bytes, list[tuple[int, str]], list[str]]:
    """Blank out lines that start with # or %, unless the sign may be part of a name."""
    if b"#" not in text and b"%" not in text:
        return text, [], []
    pattern = rb'(?m)^[ \t]*"?[#%][^\n]*'
    plain = [
        line
        for _, line in first_lines(re.sub(pattern, b"", text[: 2**20].rpartition(b"\n")[0] or text))
    ]
    delimiter = find_delimiter(plain)
    rows = [split(line, delimiter) for line in plain]
    named = not rows or not all(is_number(row[0]) for row in rows[len(rows) > 1 :] if row)
    comments: list[tuple[int, str]] = []
    position, number = 0, 1

    def blank(match: re.Match[bytes]) -> bytes:
        nonlocal position, number
        line = match.group().decode().strip()
        attached = re.match(r'"?[#%][^\s#%]', line)
        if attached and named and (not rows or len(split(line, delimiter)) == len(rows[-1])):
            return match.group()
        number += text.count(b"\n", position, match.start())
        position = match.start()
        comments.append((number, line))
        return b""

    cleaned = re.sub(pattern, blank, text)
    count = len(comments)
    return (
        cleaned,
        comments,
        [f"Skipped {count:,} comment line{'s' * (count > 1)}."] if count else [],
    )


def _plain_integers(body: bytes) -> bool:
    """Whether no number is padded or signed, so that equal integers were equal text."""
    if b"+" in body or b"-0" in body or re.match(rb"0[0-9]", body):
        return False
    codes = np.frombuffer(body, np.uint8)
    for start in range(0, codes.size, _SCAN_BYTES):
        part = codes[start : start + _SCAN_BYTES + 2]
        digit = part - np.uint8(48) < 10
        opens = ~digit[:-2] & (part[:-2] != ord(".")) & (part[:-2] != ord(":"))
        if np.any(opens & (part[1:-1] == 48) & digit[2:]):
            return False
    return True


def _parse(body: bytes, delimiter: str, width: int, after: int) -> tuple[list[Column], Column]:
    """The columns, and each row's offset in lines."""

    def frame(**options: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                BytesIO(body),
                sep=r"\s+" if delimiter == BLANKS else delimiter,
                header=None,
                names=range(width),
                index_col=False,
                na_filter=False,
                skipinitialspace=True,
                **options,
            )

    if not body.strip():
        return [np.empty(0, object)] * width, np.empty(0, int)
    try:
        fast = len(body) > _FAST_FROM_BYTES and _plain_integers(body)
        cells = frame() if fast else frame(dtype=object)
        columns = [cells[at].to_numpy() for at in range(width)]
        if others := [at for at in range(width) if fast and columns[at].dtype != np.int64]:
            cells = frame(dtype=object, usecols=others)
            for at in others:
                columns[at] = cells[at].to_numpy()
    except (ValueError, OverflowError) as error:
        raise InputError(_parser_message(str(error), width, after)) from None
    columns = [_stripped(column) if column.dtype == object else column for column in columns]
    offsets = _offsets(body, len(columns[0]))
    if all(column.dtype == object for column in columns):
        filled = np.any([column != "" for column in columns], axis=0)
        return [column[filled] for column in columns], offsets[filled]
    return columns, offsets


def _stripped(column: Column) -> Column:
    codes, cells = pd.factorize(column)
    tidy = [
        cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).strip()
        for cell in cells
    ]
    return np.array([*tidy, ""], object)[codes]


def _offsets(body: bytes, rows: int) -> Column:
    """Where the rows are, since the parser passes over empty lines without counting them."""
    if body.count(b"\n") + (not body.endswith(b"\n")) == rows:
        return np.arange(rows)
    codes = np.frombuffer(body + b"\n", np.uint8)
    starts = np.concatenate([[0], np.flatnonzero(codes == 10)[:-1] + 1])
    filled = np.flatnonzero(np.logical_or.reduceat(codes > 32, starts))
    return filled if filled.size == rows else np.arange(rows)


def _parser_message(complaint: str, width: int, after: int) -> str:
    if long := re.search(r"line (\d+), saw (\d+)", complaint):
        remedy = option("delimiter", '";"')
        return (
            f"line {int(long[1]) + after} has {long[2]} cells where the others have {width}. "
            f"Mend it, put quotes around cells that hold the delimiter, or set {remedy}."
        )
    if quote := re.search(r"inside string starting at row (\d+)", complaint):
        return f"a quote opened near line {int(quote[1]) + after + 1} is never closed. Close it."
    return f"this cannot be read as a table ({complaint.strip()}). Save it as CSV."


def _trimmed(table: Table) -> Table:
    """Drop the empty columns that spreadsheets leave beside a table."""
    used = [
        at
        for at, column in enumerate(table.columns)
        if table.top[at] or column.dtype != object or np.any(column != "")
    ]
    if not used:
        raise InputError("the file holds no rows.")
    kept = slice(used[0], used[-1] + 1)
    return replace(table, top=table.top[kept], columns=table.columns[kept])
