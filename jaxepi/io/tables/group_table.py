"""A table with one row for each group: its label, its size and any other values."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ... import limits
from ...errors import InputError, about, listing
from ..text.files import File
from ..text.layout import is_text
from ..text.read_table import read_table
from ..text.table import Table, folded

_LABELS = {"group", "groupname", "label", "name", "age", "agegroup", "ageband", "degree", "region"}
_SIZES = {"size", "population", "people", "pop", "n", "count", "persons", "total", "value"}


@dataclass(frozen=True)
class GroupTable:
    """Labels, and the table that they came from. Its columns are read when they are asked for."""

    table: Table
    labels: list[str] | None
    label_index: int | None

    def values(self, column: str) -> Float[np.ndarray, " row"]:
        with about(self.table.file):
            return self.table.numbers(self.table.index(column))

    def sizes(self, column: str | int | None) -> Float[np.ndarray, " row"]:
        table = self.table
        with about(table.file):
            index = self._size_index() if column is None else table.index(column)
            sizes = table.numbers(index, counts=True)
            for row in {0, len(table) - 1} if self.labels and len(table) > 2 else ():
                label = self.labels[row] if self.labels else ""
                if re.fullmatch(r"(grand)?total|sum|all(ages)?|", folded(label)) and np.isclose(
                    2 * sizes[row], sizes.sum(), rtol=0.01
                ):
                    raise InputError(f"line {table.lines[row]} is a total, not a group. Remove it.")
            return sizes

    def _size_index(self) -> int:
        table = self.table
        for names in ({"size"}, _SIZES - {"value", "n", "total"}, _SIZES):
            if (index := table.named(names)) is not None:
                return index
        others = [at for at in range(len(table.columns)) if at != self.label_index]
        others = [at for at in others if table.header is None or table.header[at]]
        if len(others) != 1:
            raise InputError(
                f"none of {listing(map(table.title, others))} is plainly the size of a group. "
                'Head that column "size", or name it with size_column.'
            )
        return others[0]


def _is_header(names: list[str]) -> bool:
    plain = set(map(folded, names))
    return bool(plain & _LABELS and plain & _SIZES)


def read_groups(file: File) -> GroupTable:
    with about(file):
        table = read_table(file, _is_header)
        known = _is_header(table.top) or not set(map(folded, table.top)).isdisjoint(_SIZES)
        named = any(is_text(cell) for cell in table.top[len(table.top) > 1 :])
        table = table.settled(known or (named and table.top_names_numbers()))
        if not len(table):
            raise InputError("there is a header but no group below it.")
        limits.check("groups", len(table), limits.GROUPS, "Merge groups.")
        if len(table.columns) == 1:
            return GroupTable(table, None, None)
        index = _label_index(table)
        labels = [re.sub(r"^(\d+)\.0*$", r"\1", label) for label in table.text(index)]
        first_row = {label: row for row, label in reversed(list(enumerate(labels)))}
        for row, label in enumerate(labels):
            if not label or first_row[label] < row:
                fault = f"{label!r} is there twice" if label else "the label is empty"
                raise InputError(f"{table.place(row, index)}: {fault}. Name each group once.")
        return GroupTable(table, labels, index)


def _label_index(table: Table) -> int:
    if table.header is None:
        return 0
    names = [folded(name) for name in table.header]
    for wanted in ({"group"}, _LABELS):
        for at, name in enumerate(names):
            if name in wanted:
                return at
    unclaimed = [at for at, name in enumerate(names) if name not in _SIZES] or [0]
    return next((at for at in unclaimed if not table.is_numeric(at)), unclaimed[0])
