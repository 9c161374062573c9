"""From the body of a text table to its columns, by pandas' C parser."""

import re
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...population.chunks import THREADS
from .files import option
from .layout import BLANKS
from .table import Column, distinct

_LARGE_BYTES = 2**16
_CHUNK_BYTES = 2**21
_WIDEST_PACKED = 32


def count_lines(text: bytes, start: int = 0) -> int:
    """The lines from a position on, the last counted even if it has no line feed."""
    codes = np.frombuffer(text, np.uint8)[start:]
    parts = (codes[at : at + _CHUNK_BYTES] for at in range(0, codes.size, _CHUNK_BYTES))
    return sum(int(np.count_nonzero(part == 10)) for part in parts) + int(
        codes.size and codes[-1] != 10
    )


def _frame(body: bytes, delimiter: str, width: int, dtype: Any) -> list[Column]:
    frame = pd.read_csv(
        BytesIO(body),
        sep=r"\s+" if delimiter == BLANKS else delimiter,
        header=None,
        names=range(width),
        dtype=dtype or None,
        na_filter=False,
        skipinitialspace=b'"' in body,  # It slows the parser, and matters only before a quote.
        low_memory=False,
    )
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError(f"line 1, saw {width + frame.index.nlevels}")
    return [frame[at].to_numpy() for at in range(width)]


def parse_columns(
    text: bytes, start: int, delimiter: str, sample: list[list[str]], width: int, after: int
) -> tuple[list[Column], Column]:
    """The columns from a position on, and each row's offset in lines.

    Args:
        text: The whole file.
        start: Where the body starts.
        delimiter: What separates the columns.
        sample: The body's first rows.
        width: The number of columns.
        after: The number of the line above the body, for messages.
    """
    if not sample:
        return [np.empty(0, object)] * width, np.empty(0, int)
    columns = (
        _in_chunks(text, start, delimiter, sample, width) if len(text) > _LARGE_BYTES else None
    )
    if columns is None:
        try:
            cells = _frame(text[start:], delimiter, width, object)
        except (ValueError, OverflowError) as error:
            raise InputError(_complaint(str(error), width, after)) from None
        columns = [_tidy(*distinct(column)) for column in cells]
    offsets = _offsets(text, start, len(columns[0]))
    if all(column.dtype == object for column in columns) and not columns[0].all():
        filled = np.any([column != "" for column in columns], axis=0)
        return [column[filled] for column in columns], offsets[filled]
    return columns, offsets


def _in_chunks(
    text: bytes, start: int, delimiter: str, sample: list[list[str]], width: int
) -> list[Column] | None:
    """Parse on every core without making a Python object for each cell. None if that is unsafe.

    Columns that start with plain integers are read as such, and the others as bytes of one width.
    """
    quoted_line_break = b'"' in text and any(
        line.count(b'"') % 2 for line in BytesIO(text) if b'"' in line
    )
    if quoted_line_break or delimiter in "-./:":
        return None
    cells = [[row[at] if at < len(row) else "" for row in sample] for at in range(width)]
    longest = [max(len(cell.encode()) for cell in column) for column in cells]
    packed = {at: f"S{8 if size < 8 else _WIDEST_PACKED}" for at, size in enumerate(longest)}
    worded = [at for at in packed if not all(re.fullmatch("0|-?[1-9][0-9]*", c) for c in cells[at])]
    cuts = {text.find(b"\n", at) + 1 for at in range(start + _CHUNK_BYTES, len(text), _CHUNK_BYTES)}
    spans = list(pairwise(sorted({start, len(text), *cuts} - {0})))

    def parse(span: tuple[int, int], dtypes: dict[int, str]) -> list[Column]:
        body = text[span[0] : span[1]]
        columns = _frame(body, delimiter, width, dtypes)
        if len(dtypes) < width and not _plain_integers(body):
            raise ValueError
        return [_checked(column, dtypes.get(at)) for at, column in enumerate(columns)]

    widest = dict.fromkeys(packed, f"S{_WIDEST_PACKED}")
    with ThreadPoolExecutor(THREADS) as pool:
        for dtypes in ({at: packed[at] for at in worded}, packed, widest):
            try:
                chunks = list(pool.map(parse, spans, [dtypes] * len(spans)))
            except (ValueError, OverflowError):
                continue
            return list(pool.map(_joined, zip(*chunks, strict=True)))
    return None


def _checked(column: Column, packed: str | None) -> Column:
    if packed is not None:
        column = np.ascontiguousarray(column, packed)
        if column.view(np.uint8)[column.itemsize - 1 :: column.itemsize].any():
            raise ValueError("A cell may have been cut short.")
        return column
    if column.dtype != np.int64:
        raise ValueError("A cell is not an integer.")
    return column.astype(np.int32) if -(2**31) < column.min() <= column.max() < 2**31 else column


def _joined(chunks: tuple[Column, ...]) -> Column:
    column = np.concatenate(chunks)
    if column.dtype.kind != "S":
        return column
    codes = np.zeros(len(column), np.int64)
    for word in column.view(np.uint64).reshape(len(column), -1).T:
        if word.any():
            kinds, more = distinct(word)
            codes = distinct(codes * len(kinds) + more)[1] if codes.any() else more
    cells = np.empty(codes.max() + 1, column.dtype)
    cells[codes] = column
    return _tidy([cell.decode() for cell in cells.tolist()], codes)


def _tidy(cells: Any, codes: Column) -> Column:
    tidy = [
        (cell if cell.isascii() else unicodedata.normalize("NFC", cell)).strip() for cell in cells
    ]
    return np.array([*tidy, ""], object)[codes]


def _plain_integers(body: bytes) -> bool:
    """Whether no number is padded or signed, so that equal integers were equal text."""
    if b"+" in body or (b"-" in body and re.search(rb"(?<![0-9eE])-0(?!\.)", body)):
        return False
    codes = np.frombuffer(b"\n" + body, np.uint8)
    # A zero opens a number unless it follows a digit or one of - . / : as in a date or a fraction.
    opening = np.flatnonzero((codes[1:-1] == ord("0")) & (codes[:-2] - np.uint8(ord("-")) > 13))
    return not np.any(codes[opening + 2] - np.uint8(ord("0")) < 10)


def _offsets(text: bytes, start: int, rows: int) -> Column:
    """Where the rows are, since the parser passes over empty lines without counting them."""
    if count_lines(text, start) != rows:
        codes = np.frombuffer(text[start:] + b"\n", np.uint8)
        starts = np.concatenate([[0], np.flatnonzero(codes == 10)[:-1] + 1])
        if (filled := np.flatnonzero(np.logical_or.reduceat(codes > 32, starts))).size == rows:
            return filled
    return np.arange(rows, dtype=np.int32)


def _complaint(error: str, width: int, after: int) -> str:
    if long := re.search(r"line (\d+), saw (\d+)", error):
        remedy = option("delimiter", '";"')
        return (
            f"line {int(long[1]) + after} has {long[2]} cells where the others have {width}. "
            f"Mend it, put quotes around cells that hold the delimiter, or set {remedy}."
        )
    if quote := re.search(r"inside string starting at row (\d+)", error):
        return f"a quote opened near line {int(quote[1]) + after + 1} is never closed. Close it."
    return f"this cannot be read as a table ({error.strip()}). Save it as CSV."
