"""A table of people by region and age: a row for each pair, or a column for each age."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import limits
from ...errors import InputError, about, listing, warn
from ...population.ages import are_ages
from ...population.labels import Labels, matching
from ..text.files import File, line_with
from ..text.table import Table
from .group_columns import age_columns, as_ages, levels_of, read_settled, size_columns
from .group_table import GroupTable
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

Wanted = Sequence[str] | int
"""The labels of a matrix, or how many groups it has."""

_SHAPE = (
    "with both mobility and contacts, the groups need a region, an age and a size. Give a row for "
    'each pair, under "region", "age" and "size", or a column of regions and one for each age band.'
)
_AGES = r"age.*|.*age(group|band|class|range)?s?"
_REGIONS = (
    r".*(region|area|province|district|county|state|municipality|place|zone|city|name|code).*"
)


class RegionsByAge(NamedTuple):
    """One table, grouped three ways. `by_region` names the columns that have one value a region."""

    rows: GroupTable
    regions: GroupTable
    ages: GroupTable
    by_region: list[str]


def _age_index(table: Table, wanted: Wanted) -> int:
    every = range(len(table.columns))
    named = table.matching(_AGES) + table.matching("group")
    alike = []
    if not isinstance(wanted, int):
        alike = [at for at in every if matching(wanted, levels_of(table, at))]
    aged = [at for at in every if are_ages(levels_of(table, at))]
    found = [*aged, *alike, *named]
    if not found:
        raise InputError(_SHAPE)
    return found[0]


def _region_index(table: Table, wanted: Wanted, age: int) -> int:
    """The column that has most of the matrix's labels, or as many values as it has rows."""
    others = [at for at in range(len(table.columns)) if at != age]

    def fit(at: int) -> tuple[float, ...]:
        levels = levels_of(table, at)
        named = bool(table.matching(_REGIONS, [at]))
        if isinstance(wanted, int):
            return named or not table.is_numeric(at), len(levels) == wanted, named
        finder = Labels(levels)
        found = sum(finder.find(label) is not None for label in wanted[:200])
        return bool(matching(wanted, levels)), found, named, not table.is_numeric(at)

    return max(others, key=fit)


def _side(rows: GroupTable, cells: np.ndarray, names: dict[str, str]) -> GroupTable:
    members, labels = pd.factorize(cells)
    found = [names.get(label, str(label)) for label in labels]
    return GroupTable(rows.table, found, members, rows.weights, rows.size_columns)


def _check(file: File, regions: GroupTable, ages: GroupTable) -> None:
    places = regions.labels or []
    bands = ages.labels or []
    limits.check("groups", len(places) * len(bands), limits.GROUPS, "Merge regions or ages.")
    cells = regions.members * len(bands) + ages.members
    absent = np.setdiff1d(np.arange(len(places) * len(bands)), cells)
    if absent.size:
        pairs = (f"{places[at // len(bands)]}/{bands[at % len(bands)]}" for at in absent)
        warn(f"{file}: there is no row for {listing(pairs, 3)}, which then have nobody in them.")
    if is_sum_of_rest(regions.sizes):
        top = places[int(regions.sizes.argmax())]
        warn(
            f"{file}: {top!r} is the sum of the other regions. If it is a total, use "
            f"{line_with(file, skip=top)}."
        )


def _ages_across(header: list[str], ages: Wanted) -> list[int]:
    """The columns that are headed by age bands, or else by every one of the matrix's labels."""
    across = age_columns(header)
    if across or isinstance(ages, int):
        return across
    places = map(Labels(header).find, ages)
    found = [at for at in places if at is not None]
    return found if len(found) == len(ages) else []


def read_regions_by_age(
    file: File, size_column: Columns | None, regions: Wanted, ages: Wanted
) -> RegionsByAge:
    with about(file):
        table = read_settled(file)
        header = table.header or []
        across = _ages_across(header, ages)
        by_region = []
        if across and size_column is None:
            by_region = [name for at, name in enumerate(header) if name and at not in across]
            table = melted(table, across, "age", "size")
            size_column = len(table.columns)
        if len(table.columns) < 3:
            raise InputError(_SHAPE)
        age = _age_index(table, ages)
        region = _region_index(table, regions, age)
        if size_column is None:
            columns = size_columns(table, age, region)
        else:
            columns = indices(table, size_column)
        table.use(region, "regions")
        table.use(age, "ages")
        cells = np.array([label_cells(table, region), label_cells(table, age)], object)
        total_labels = [cell for cell in set(cells.ravel()) if is_total(cell)]
        totals = np.isin(cells, total_labels).any(axis=0)
        table = table.rows(~totals)
        cells = cells[:, ~totals]
        empty = np.argwhere(cells == "")
        if empty.size:
            side, row = empty[0]
            place = table.place(int(row), region if side == 0 else age)
            raise InputError(f"{place}: the label is empty. Name the region and age in each row.")
        if not len(table):
            raise InputError("every row is a total. Give a row for each region and age.")
        sizes, notes = amounts_in(table, columns, "sizes")
        keys = cells[0] + "/" + cells[1]
        kept, added = one_for_each(table, keys, sizes, [region, age, *columns], "each group")
        if totals.any():
            notes.append("Skipped the rows of totals.")
        table = table.rows(kept).noting(*notes, *added)
        region_cells, age_cells = cells[:, kept]
        rows = GroupTable(table, None, np.arange(len(table)), sizes[kept], columns)
        bands = as_ages(table, age, list(dict.fromkeys(age_cells)), by_age=True)
        region_groups = _side(rows, region_cells, {})
        age_groups = _side(rows, age_cells, bands)
        _check(file, region_groups, age_groups)
        table.reading.found.append(
            f"{len(region_groups.sizes):,} regions and {len(age_groups.sizes)} ages, whose sizes "
            f"add up to {rows.weights.sum():,.10g}"
        )
        return RegionsByAge(rows, region_groups, age_groups, by_region)
