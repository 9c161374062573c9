"""A table of groups, long or wide: their labels, their sizes and any other values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ... import limits
from ...errors import InputError, about, listing, warn
from ..text.files import File, line_with
from ..text.table import Table
from .group_columns import age_columns, as_ages, label_index, read_settled, size_columns
from .shape import (
    Columns,
    amounts_in,
    indices,
    is_sum_of_rest,
    is_total,
    label_cells,
    melted,
    one_for_each,
)

PerGroup = Float[np.ndarray, " group"]


@dataclass(frozen=True)
class GroupTable:
    """Labels and sizes. Other columns are read when they are asked for.

    Attributes:
        members: The group of each row. Several rows may add up to one group.
        weights: The size of each row, or 1 if the table has none.
    """

    table: Table
    labels: list[str] | None
    members: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    size_columns: Sequence[int]

    @property
    def sizes(self) -> PerGroup:
        return np.bincount(self.members, self.weights)

    def counts(self, column: str) -> PerGroup:
        return np.bincount(self.members, self._numbers(column))

    def values(self, column: str) -> PerGroup:
        """The mean over each group's people. A column of sizes is added up."""
        if self.table.index(column) in self.size_columns or len(self.sizes) == len(self.members):
            return self.counts(column)
        # A group with nobody in it takes the plain mean of its rows.
        weights = np.where(self.sizes[self.members] > 0, self.weights, 1.0)
        weighted_sums = np.bincount(self.members, weights * self._numbers(column))
        return weighted_sums / np.bincount(self.members, weights)

    def _numbers(self, column: str) -> Float[np.ndarray, " row"]:
        with about(self.table.file):
            index = self.table.index(column)
            if [index] == self.size_columns:
                return self.weights
            return self.table.numbers(self.table.use(index, "values by group"))

    def other_labels(self) -> dict[int, list[str]]:
        """The columns that name each group too, as codes do beside names."""
        first = np.unique(self.members, return_index=True)[1]
        found = {
            at: np.array(self.table.text(at))[first].tolist()
            for at in range(len(self.table.columns))
        }
        codes = self.table.matching(".*(code|cod|id|fips|istat|nuts|iso|ags).*")
        return {
            at: cells
            for at, cells in found.items()
            if len(set(cells)) == len(cells) and (at in codes or not self.table.is_numeric(at))
        }


def _without_total(
    table: Table, index: int, sizes: Float[np.ndarray, " row"], wanted: int | None
) -> tuple[Bool[np.ndarray, " row"], list[str]]:
    """The rows that are groups. One of a few groups may well be as large as the rest together."""
    labels = table.text(index)
    named = np.array([is_total(label) or not label for label in labels])
    # A published total may fall somewhat short of its parts.
    if named.any() and np.sum(~named) > 1 and sizes[named].sum() >= 0.9 * sizes[~named].sum():
        lines = listing(table.lines[named], 3).replace("'", "")
        return ~named, [f"Skipped line {lines}, which is a total."]
    top = int(sizes.argmax())
    if sizes[top] and is_sum_of_rest(sizes):
        told = f"{labels[top]!r} on line {table.lines[top]} is the sum of the other rows"
        if wanted == len(table) - 1:
            return np.arange(len(table)) != top, [f"Skipped a total: {told}."]
        if len(table) > 4 and wanted != len(table):
            warn(
                f"{table.file}: {told}. If it is a total, use "
                f"{line_with(table.file, skip=labels[top])}."
            )
    return np.ones(len(table), bool), []


def read_groups(
    file: File,
    size_column: Columns | None = None,
    *,
    has_sizes: bool = True,
    wanted: Sequence[str] | int | None = None,
    by_age: bool = False,
) -> GroupTable:
    """Read groups from a row each, from several rows each, or from a column for each age.

    Args:
        file: The table.
        size_column: The column of sizes, or several to add up.
        has_sizes: Whether it must have sizes.
        wanted: The labels of the matrix that it is for, or how many groups that has.
        by_age: Whether the groups are known to be ages.
    """
    if isinstance(wanted, int | None):
        names = None
        count = wanted
    else:
        names = wanted
        count = len(wanted)
    with about(file):
        table = read_settled(file)
        across = age_columns(table.header or [])
        rows_misfit = names is None and count not in (None, len(table))
        if across and has_sizes and size_column is None and (by_age or rows_misfit):
            table = melted(table, across, "age", "size")
            by_age = True
        index = label_index(table, names, by_age) if len(table.columns) > 1 else None
        if not has_sizes:
            columns = []
        elif size_column is None:
            columns = size_columns(table, index)
        else:
            columns = indices(table, size_column)
        if columns:
            sizes, notes = amounts_in(table, columns, "sizes")
        else:
            sizes = np.ones(len(table))
            notes = []
        if index is None:
            limits.check("groups", len(table), limits.GROUPS, "Merge groups.")
            return GroupTable(table.noting(*notes), None, np.arange(len(table)), sizes, columns)

        cells = label_cells(table, table.use(index, "labels"))
        if columns:
            is_group, total_notes = _without_total(table, index, sizes, count)
            notes += total_notes
        else:
            is_group = np.array([not is_total(cell) for cell in cells])
        table = table.rows(is_group)
        sizes = sizes[is_group]
        keys = np.array(cells, object)[is_group]
        if "" in keys:
            raise InputError(
                f"{table.place(int(np.argmax(keys == '')), index)}: the label is empty. Name each "
                "group."
            )
        kept, added = one_for_each(table, keys, sizes, [index, *columns], "each group")
        members, labels = pd.factorize(keys[kept])
        if not has_sizes and len(labels) < len(members):
            raise InputError(
                "a group has several rows, and no sizes to weigh them by. Choose with where."
            )
        limits.check("groups", len(labels), limits.GROUPS, "Merge groups.")
        ages = as_ages(table, index, labels.tolist(), by_age)
        if ages:
            notes.append(
                f"Read the labels {listing(ages, 4)} as the ages {listing(ages.values(), 4)}."
            )
        table = table.rows(kept).noting(*notes, *added)
        total = f", whose sizes add up to {sizes[kept].sum():,.10g}" if has_sizes else ""
        table.reading.found.append(f"{len(labels):,} rows of groups{total}")
        final_labels = [ages.get(label, str(label)) for label in labels]
        return GroupTable(table, final_labels, members, sizes[kept], columns)
