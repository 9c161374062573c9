"""Matrices: square tables with or without labels, or a row for each pair."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from ... import limits
from ...errors import InputError, about, listing
from ...population.labels import match_labels, matching, only_count
from ..text.files import File
from ..text.layout import is_text
from ..text.read_table import read_table
from ..text.table import Table
from .pairs import as_pairs, names_pairs, pivoted
from .shape import is_total

_AS_PAIRS = 'Merge groups, or give a row for each pair, under "from", "to" and "value".'


class Square(NamedTuple):
    """Where the numbers of a square table are, and what its rows and columns are called."""

    table: Table
    row_labels: list[str] | None
    column_labels: list[str] | None

    @property
    def labels(self) -> list[str] | None:
        return self.row_labels or self.column_labels

    def columns(self) -> list[int]:
        """The table's columns of numbers, in the order of its rows."""
        rows = self.row_labels
        columns = self.column_labels
        first = 0 if rows is None else 1
        if rows is not None and columns is not None:
            # If one side only counts and the other names, they can but be in the same order.
            comparable = only_count(rows) == only_count(columns) or matching(rows, columns)
            if comparable:
                return [first + at for at in match_labels(rows, columns, "the columns")]
        return list(range(first, len(self.table.columns)))

    def check_labels(self) -> None:
        """A matrix that lacks a row or a column must not pass for one with numbers as labels."""
        if self.row_labels is not None and self.column_labels is not None:
            return
        labels = self.labels
        if labels is None or any(map(is_text, labels)):
            return
        whole = all(re.fullmatch(r"[0-9]{1,15}(\.0*)?", label) for label in labels)
        if not whole or any(float(a) >= float(b) for a, b in pairwise(labels)):
            raise InputError(
                f"a matrix must be square, and {listing(labels, 4)} do not look like labels. "
                "Add the row or column that is missing."
            )


class Matrix(NamedTuple):
    """`by_pair` says that the file had a row for each pair, so it may leave groups out."""

    values: Any  # From NumPy, or from SciPy if there are many groups.
    labels: list[str] | None
    table: Table
    by_pair: bool = False

    @property
    def size(self) -> int:
        return self.values.shape[0]

    @property
    def wanted(self) -> list[str] | int:
        """What a group table must match: its labels if they say anything, or else their number."""
        return self.labels if self.labels and not only_count(self.labels) else self.size


def as_square(table: Table) -> Square | None:
    """Find the labels by the table's shape. None if no reading of it is square."""
    rows = len(table) + 1
    width = len(table.top)
    if rows == width:
        corner, *names = table.top
        labelled = width > 1 and (not corner or is_text(corner) or any(map(is_text, names)))
        # Ids may be numbers, with a 0 in the corner. They then run down the side as along the top.
        labelled |= (
            width > 3
            and corner == "0"
            and names == table.text(0)
            and len(set(names)) == len(names)
            and all(re.fullmatch(r"\d+", name) for name in names)
        )
        settled = table.settled(labelled)
    else:
        settled = table.settled(rows == width + 1 or any(map(is_text, table.top[1:])))
    label_columns = width - len(settled)
    if label_columns not in (0, 1) or not len(settled):
        return None
    if not label_columns and all(map(is_text, settled.text(0)[-3:])):
        return None
    row_labels = settled.text(0) if label_columns else None
    column_labels = None if settled.header is None else settled.header[label_columns:]
    return Square(settled, row_labels, column_labels)


def not_square(table: Table) -> InputError:
    return InputError(
        f"a matrix must be square, but this has {len(table) + 1} rows of {len(table.top)} cells, "
        "labels included. Add what is missing, or remove notes. A table with a row for each pair "
        'needs columns named such as "from", "to" and "value".'
    )


def _without_margins(table: Table) -> Table:
    """Drop the columns that `where` has fixed, and a last row and column of totals."""
    fixed = {table.settled(True).index(column) for column in table.file.where or ()}
    if len(table) > 1 and len(table.top) > 2 and is_total(table.top[-1]):
        fixed.add(len(table.top) - 1)
        table = table.noting("Skipped the last column, which is a total.")
    kept = [at for at in range(len(table.top)) if at not in fixed] or [0]
    table = replace(
        table, top=[table.top[at] for at in kept], columns=[table.columns[at] for at in kept]
    )
    if len(table) > 2 and is_total(table.text(0)[-1]):
        table = replace(table, columns=[c[:-1] for c in table.columns], lines=table.lines[:-1])
        return table.noting("Skipped the last row, which is a total.")
    return table


def read_matrix(file: File, value_column: str | int | None = None) -> Matrix:
    """Read a contact or mobility matrix. Of its two sides' labels, those that say more are kept."""
    with about(file):
        table = read_table(file, names_pairs, adds_up=True)
        pairs = as_pairs(table)
        if pairs is not None:
            return Matrix(*pivoted(*pairs, value_column), by_pair=True)
        if file.sum_over or value_column is not None:
            raise InputError("sum_over and value_column are for a table with a row for each pair.")
        limits.check("groups", len(table.top) - 1, limits.DENSE_GROUPS, _AS_PAIRS)
        table = _without_margins(table)
        square = as_square(table)
        if square is None:
            raise not_square(table)
        square.check_labels()
        values = square.table.matrix(square.columns())
        sides = [side for side in (square.row_labels, square.column_labels) if side]
        named = [side for side in sides if not only_count(side)]
        numbered = [side for side in sides if side[0].isdigit()]
        return Matrix(values, next(iter(named + numbered), None), table)
