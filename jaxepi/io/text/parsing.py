"""From the body of a text table to its columns, by pandas' C parser."""

import re
import unicodedata
from collections.abc import Iterable
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from .files import option
from .layout import BLANKS, LINE_BREAK
from .table import Column, distinct

_LARGE_BYTES = 2**16
_MANY_ROWS = 100_000
_INTEGER = re.compile("0|-?[1-9][0-9]*")


def count_lines(text: bytes, start: int = 0) -> int:
    """The lines from a position on, the last counted even if it has no line feed."""
    unfinished = len(text) > start and not text.endswith(b"\n")
    return text.count(b"\n", start) + int(unfinished)


def _frame(body: bytes, delimiter: str, width: int, texts: Iterable[int]) -> pd.DataFrame:
    frame = pd.read_csv(
        BytesIO(body),
        sep=r"\s+" if delimiter == BLANKS else delimiter,
        header=None,
        names=range(width),
        dtype=dict.fromkeys(texts, object) or None,
        na_filter=False,
        skipinitialspace=b'"' in body,  # It slows the parser, and matters only before a quote.
        low_memory=False,
    )
    # Of a first row that is too long pandas makes an index. Complain as it does of a later one.
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError(f"line 1, saw {width + frame.index.nlevels}")
    return frame


def _columns(body: bytes, delimiter: str, sample: list[list[str]], width: int) -> list[Column]:
    """Text, except that a large table's columns of plain integers are read as such."""
    whole = []
    if len(body) > _LARGE_BYTES and delimiter not in "-./:" and _plain_integers(body):
        cells = [[row[at] if at < len(row) else "" for row in sample] for at in range(width)]
        whole = [at for at in range(width) if all(map(_INTEGER.fullmatch, cells[at]))]
    frame = _frame(body, delimiter, width, set(range(width)) - set(whole))
    if any(frame[at].dtype != np.int64 for at in whole):
        whole = []
        frame = _frame(body, delimiter, width, range(width))
    return [frame[at].to_numpy() if at in whole else _tidy(frame[at]) for at in range(width)]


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
    try:
        columns = _columns(text[start:], delimiter, sample, width)
    except (ValueError, OverflowError) as error:
        raise InputError(_complaint(str(error), width, after)) from None
    offsets = _offsets(text, start, len(columns[0]))
    if all(column.dtype == object for column in columns) and not columns[0].all():
        filled = np.any([column != "" for column in columns], axis=0)
        return [column[filled] for column in columns], offsets[filled]
    return columns, offsets


def _is_tidy(cells: Column) -> bool:
    """Whether none has anything but printable ASCII, or a space at either end."""
    if pd.api.types.infer_dtype(cells, skipna=False) != "string":
        return False
    text = "|".join(["", *cells.tolist(), ""])
    return text.isascii() and text.isprintable() and "| " not in text and " |" not in text


def _tidy(column: Any) -> Column:
    # A column of millions of ids would take long to go through.
    if len(column) > _MANY_ROWS and _is_tidy(column.to_numpy()):
        return column.to_numpy()
    cells, codes = distinct(column.to_numpy())
    tidy = []
    for cell in cells.tolist():
        composed = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
        tidy.append(composed.replace(LINE_BREAK, "\n").strip())
    # A cell that pandas left missing has the code -1, which picks the empty text at the end.
    return np.array([*tidy, ""], object)[codes]


def _plain_integers(body: bytes) -> bool:
    """Whether no number is padded or signed, so that equal integers were equal text."""
    if b"+" in body or (b"-" in body and re.search(rb"(?<![0-9eE])-0(?!\.)", body)):
        return False
    codes = np.frombuffer(b"\n" + body, np.uint8)
    # A zero opens a number unless it follows a digit or one of - . / : as in a date or a fraction.
    # Those 14 characters are neighbours in ASCII. Unsigned bytes wrap around below 0, so one
    # comparison tests both ends of a range.
    after_break = codes[:-2] - np.uint8(ord("-")) > 13
    opening_zeros = 1 + np.flatnonzero((codes[1:-1] == ord("0")) & after_break)
    before_digit = codes[opening_zeros + 1] - np.uint8(ord("0")) < 10
    return not before_digit.any()


def _offsets(text: bytes, start: int, rows: int) -> Column:
    """Where the rows are, since the parser passes over empty lines without counting them."""
    if count_lines(text, start) != rows:
        codes = np.frombuffer(text[start:] + b"\n", np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        starts = np.concatenate([[0], ends[:-1] + 1])
        filled = np.flatnonzero(np.logical_or.reduceat(codes > ord(" "), starts))
        if filled.size == rows:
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
