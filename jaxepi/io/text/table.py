"""A table of text cells, and its columns as names or numbers."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...errors import InputError, listing, unknown
from .files import File, option
from .layout import is_text
from .numbers import MISSING, decimal_marks, is_number, parse
from .reading import Reading

Column = np.ndarray[Any, Any]
"""Text cells. A column in which each is a plainly written integer is kept as integers."""


# Most spreadsheets count days from here. It is a day early, since Excel takes 1900 for a leap year.
_USUAL_EPOCH = datetime.date(1899, 12, 30)
_LONG = 100_000
# No thousands separator can be meant, as it might with exactly three digits after the point.
_UNMISTAKABLE = re.compile(
    r"[0-9]{1,15}(\.[0-9]{1,2}|\.[0-9]{4,25})?|[0-9]{1,15}(\.[0-9]{1,25})?[eE][+-]?[0-9]{1,2}"
)


def folded(name: object) -> str:
    """A name without its letter case, spacing or punctuation between words."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def distinct(column: Column) -> tuple[Column, Column]:
    """The distinct cells, and each cell's position among them."""
    if column.dtype != object or len(column) < _LONG:
        codes, cells = pd.factorize(column)
        return np.asarray(cells), codes
    # The cells of a long column are a few objects many times over, so merge by address first.
    addresses, codes = distinct(np.frombuffer(column.tobytes(), np.uintp))
    rows = np.empty(len(addresses), np.intp)
    rows[codes] = np.arange(len(codes))
    merged, cells = pd.factorize(column[rows])
    return np.asarray(cells), merged.astype(np.int32)[codes]


def as_text(column: Column) -> Column:
    return column if column.dtype == object else column.astype(str).astype(object)


@dataclass(frozen=True)
class Table:
    """Rows of equal width.

    Attributes:
        file: Where they came from.
        top: The first row, which may be a header. It is empty once that is settled.
        columns: The cells below `top`.
        lines: The line of `top`, if there is one, and of every other row.
        header: The names of the columns, if the first row turned out to hold them.
        delimiter: What separated the columns; empty for a workbook.
        preamble: The comments and the size line above the table.
        notes: What was skipped.
        units: What a row under the header said of each column.
        numbered: If the table was reshaped, each column's place in the file, if it has one.
        reading: What is taken from the table, which its readers add to.
        epoch: Day 0 of a date that is a bare number. A workbook may count from 1904.
    """

    file: File
    top: list[str]
    columns: list[Column]
    lines: Int[np.ndarray, " row"]
    header: list[str] | None = None
    delimiter: str = ""
    preamble: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    numbered: tuple[int | None, ...] = ()
    reading: Reading = field(default_factory=Reading)
    epoch: datetime.date = _USUAL_EPOCH

    def __len__(self) -> int:
        return len(self.columns[0])

    def settled(self, has_header: bool) -> "Table":
        """Take the first row as the header or as data, unless the file's options say otherwise."""
        if self.file.header is not None:
            has_header = self.file.header
        if has_header:
            return replace(self, top=[], header=self.top, lines=self.lines[1:])
        columns = []
        for cell, column in zip(self.top, self.columns, strict=True):
            if column.dtype != object and re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell):
                # Nine digits fit in 32 bits, and eighteen in 64.
                first = np.array([int(cell)], column.dtype if len(cell) < 10 else np.int64)
                columns.append(np.concatenate([first, column]))
            else:
                columns.append(np.concatenate([np.array([cell], object), as_text(column)]))
        return replace(self, top=[], columns=columns)

    def rows(self, kept: Bool[np.ndarray, " row"]) -> "Table":
        if kept.dtype == bool and kept.all():  # A long table is not copied for nothing.
            return self
        return replace(self, columns=[c[kept] for c in self.columns], lines=self.lines[kept])

    def levels(self, index: int) -> tuple[list[str], Column]:
        """A column's distinct cells as text, and each row's position among them."""
        cells, codes = distinct(self.columns[index])
        return as_text(cells).tolist(), codes

    def noting(self, *notes: str) -> "Table":
        return replace(self, notes=(*self.notes, *notes))

    def use(self, index: int, meaning: str) -> int:
        """Record what a column is taken as."""
        if not self.reading.columns:
            self.reading.columns += map(self.title, range(len(self.columns)))
        if self.title(index) in self.reading.columns:
            self.reading.used[self.title(index)] = meaning
        return index

    def name(self, index: int) -> str | int:
        """How an option would name a column."""
        return self.header[index] if self.header and self.header[index] else index + 1

    def matching(self, pattern: str, among: Iterable[int] | None = None) -> list[int]:
        """The columns whose whole folded name fits a pattern."""
        if not self.header:
            return []
        if among is None:
            among = range(len(self.columns))
        return [at for at in among if re.fullmatch(pattern, folded(self.header[at]))]

    def top_names_numbers(self) -> bool:
        """Whether the first row has text over a column that holds only numbers."""
        return any(is_text(cell) and self.is_numeric(index) for index, cell in enumerate(self.top))

    def is_numeric(self, index: int) -> bool:
        """Whether a column starts with numbers, gaps aside."""
        cells = [str(cell) for cell in self.columns[index][:200]]
        cells = [cell for cell in cells if cell.casefold() not in MISSING]
        return bool(cells) and all(map(is_number, cells))

    def title(self, index: int) -> str:
        named = f" ({self.header[index]!r})" if self.header and self.header[index] else ""
        place = self.numbered[index] if self.numbered else index
        return f"the {self.name(index)}s" if place is None else f"column {place + 1}{named}"

    def place(self, row: int, index: int) -> str:
        return f"line {self.lines[row]}, {self.title(index)}"

    def index(self, column: str | int) -> int:
        """The position of a column given by name, or by number counted from 1."""
        if isinstance(column, str):
            found = self.named({folded(column)})
            if found is not None:
                return found
        if re.fullmatch(r"-?[0-9]{1,9}", str(column).strip()):
            if not 1 <= int(column) <= len(self.columns):
                raise InputError(
                    f"there is no column {column}. They count from 1 to {len(self.columns)}."
                )
            return int(column) - 1
        if self.header is None:
            raise InputError(
                f"there is no header, so no column {column!r}. Count columns from 1 instead."
            )
        raise InputError(unknown("column", column, filter(None, self.header)))

    def named(self, names: Collection[str]) -> int | None:
        """The one column whose folded name is among these, if there is any."""
        found = [at for at, name in enumerate(self.header or []) if folded(name) in names]
        if len(found) > 1:
            clash = listing(self.title(at) for at in found)
            raise InputError(f"{clash} could each be the column meant. Rename or remove one.")
        return found[0] if found else None

    def text(self, index: int) -> list[str]:
        return as_text(self.columns[index]).tolist()

    def numbers(
        self, index: int, *, counts: bool = False, gaps: bool = False, signed: bool = False
    ) -> Float[np.ndarray, " row"]:
        """Read a column as numbers.

        Args:
            index: The column.
            counts: They count things, so `1.234` may well be a thousand and more.
            gaps: Give NaN for an empty cell, instead of refusing it.
            signed: Allow numbers below 0.
        """
        column = self.columns[index]
        if column.dtype == object:
            cells, codes = distinct(column)
            values = np.empty(len(cells))
            for at, cell in enumerate(cells):
                try:
                    values[at] = self._number(cell, index, counts, gaps)
                except InputError as error:
                    row = int(np.argmax(codes == at))
                    raise InputError(f"{self.place(row, index)}: {error}") from None
            column = values[codes]
        if not signed and np.any(column < 0):
            row = int(np.argmax(column < 0))
            raise InputError(f"{self.place(row, index)}: {column[row]:g} is below 0. Correct it.")
        return column.astype(float)

    def matrix(self, indices: Sequence[int]) -> Float[np.ndarray, "row column"]:
        return np.stack([self.numbers(index) for index in indices], axis=1)

    @cached_property
    def _known_marks(self) -> dict[int, set[str]]:
        return {}

    def _marks(self, index: int) -> set[str]:
        """The decimal marks that one of a column's cells can only be read with."""
        if index not in self._known_marks:
            rows = max(100_000 // len(self.columns), 10)
            column = self.columns[index]
            is_written_out = column.dtype == object and self.is_numeric(index)
            self._known_marks[index] = decimal_marks(column[:rows]) if is_written_out else set()
        return self._known_marks[index]

    @cached_property
    def _all_marks(self) -> set[str]:
        return set().union(*map(self._marks, range(len(self.columns))))

    def _number(self, cell: str, index: int, counts: bool, gaps: bool) -> float:
        if self.file.decimal != "," and _UNMISTAKABLE.fullmatch(cell):
            return float(cell)
        if cell.casefold() in MISSING:
            if gaps:
                return np.nan
            what = f"the value is missing ({cell!r})" if cell else "the cell is empty"
            raise InputError(f"{what}. Fill it in, with 0 if there is none, or use other data.")
        marks = [self.file.decimal] if self.file.decimal else [".", ","]
        readings = {m: value for m in marks if (value := parse(cell, m)) is not None}
        if not readings:
            raise InputError(f"{cell[:60]!r} is not a number. Correct it.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if not self.delimiter and "," not in cell:  # A workbook's numbers have a decimal point.
            return readings["."]
        # Among counts, a decimal point elsewhere in the table does not rule out 1.234 for 1234.
        unconvincing = {"."} if counts and "." in cell else set()
        shown = self._marks(index) or (self._all_marks - unconvincing)
        if len(shown) == 1:
            return readings[next(iter(shown))]
        # With nothing to go by, only the plainest English readings are safe. Semicolons between
        # the columns hint at a decimal comma.
        if counts:
            is_english = "," in cell and self.delimiter == ","
        else:
            is_english = "," not in cell and self.delimiter != ";"
        if is_english and not shown:
            return readings["."]
        remedy = option("decimal", '"."')
        raise InputError(
            f"{cell!r} could be {readings['.']:g} or {readings[',']:g}. Settle it with {remedy}, "
            'or with ",".'
        )
