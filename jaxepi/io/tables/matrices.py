"""Square tables of numbers, with or without labels."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ... import limits
from ...errors import InputError, about, listing
from ..text.files import File
from ..text.layout import is_text
from ..text.read_table import read_table
from ..text.table import Table
from .labels import match_labels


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
        first = self.row_labels is not None
        if self.row_labels is None or self.column_labels is None:
            return list(range(first, len(self.table.columns)))
        if _placeholders(self.row_labels) != _placeholders(self.column_labels):
            return list(range(first, len(self.table.columns)))
        return [
            at + first for at in match_labels(self.row_labels, self.column_labels, "the columns")
        ]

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
    values: Float[np.ndarray, "group group"]
    labels: list[str] | None
    notes: tuple[str, ...]


def _placeholders(labels: list[str]) -> bool:
    """Whether labels only count, as R's X1, X2 and V1, V2 do."""
    return all(
        re.fullmatch(rf"(?i)(x|v|\[?,?){at}[,\]]*", label) for at, label in enumerate(labels, 1)
    ) and (not labels[0].isdigit())


def as_square(table: Table) -> Square | None:
    """Find the labels by the table's shape. None if no reading of it is square."""
    rows, width = len(table) + 1, len(table.top)
    if rows == width:
        corner, names = table.top[0], table.top[1:]
        labelled = width > 1 and (not corner or is_text(corner) or any(map(is_text, names)))
        labelled |= (
            width > 3
            and names == table.text(0)
            and len(set(names)) == len(names)
            and (all(re.fullmatch(r"\d+", name) for name in names) and corner == "0")
        )
        settled = table.settled(labelled)
    else:
        settled = table.settled(rows == width + 1 or any(map(is_text, table.top[1:])))
    extra = width - len(settled)
    if extra not in (0, 1) or not len(settled):
        return None
    if not extra and all(map(is_text, settled.text(0)[-3:])):
        return None
    header = None if settled.header is None else settled.header[extra:]
    return Square(settled, settled.text(0) if extra else None, header)


def not_square(table: Table) -> InputError:
    return InputError(
        f"a matrix must be square, but this has {len(table) + 1} rows of {len(table.top)} cells, "
        "labels included. Add what is missing, or remove totals and notes."
    )


def read_matrix(file: File) -> Matrix:
    """Read a contact or mobility matrix. Labels that only count rows are dropped."""
    with about(file):
        table = read_table(file)
        limits.check("groups", len(table.top) - 1, limits.GROUPS, "Merge groups.")
        square = as_square(table)
        if square is None:
            raise not_square(table)
        square.check_labels()
        values = square.table.matrix(square.columns())
        named = [
            side
            for side in (square.row_labels, square.column_labels)
            if side and not _placeholders(side)
        ]
        return Matrix(values, named[0] if named else None, table.notes)
