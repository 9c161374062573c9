"""A population of regions × ages, from a mobility matrix, an age matrix and a table of both."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import about, quietly
from ..io.tables.group_table import GroupTable
from ..io.tables.region_table import read_regions_by_age
from ..population.ages import are_ages
from ..population.labels import matching
from ..population.population import Population
from .build_groups import columns_of, grouping, other_tables, read_matrices, regrouped
from .people import Column, GroupColumns, People, Values
from .schema import PopulationSection


def _for_each_row(side: GroupTable, read: Callable[[], Values], shared: bool) -> Values:
    """Values by region or by age, repeated in each of its rows, or else shared out by size."""
    parts = side.weights / np.maximum(side.sizes, 1e-300)[side.members] if shared else 1.0
    return read()[side.members] * parts


def _spread(side: GroupTable, columns: dict[str, Column]) -> dict[str, Column]:
    each = partial(_for_each_row, side)
    return {
        name: Column(partial(each, column.values, False), partial(each, column.counts, True))
        for name, column in columns.items()
    }


def from_regions_and_ages(section: PopulationSection, folder: Path) -> People:
    contacts, mobility = (read_matrices(section, folder, key) for key in ("contacts", "mobility"))
    assert section.groups is not None
    table = read_regions_by_age(
        section.groups.locate(folder, "groups"),
        section.size_column,
        mobility[0].wanted,
        contacts[0].wanted,
    )
    ages = grouping(section, table.ages, contacts, "contacts")
    # Mobility runs from its rows to its columns, however the age matrix lies.
    upright = section.model_copy(update={"orientation": "rows"})
    regions = grouping(upright, table.regions, mobility, "mobility")
    by_age, merged = regrouped(section, Population(ages.matrix, ages.sizes, ages.labels))
    count, layers = len(by_age.labels), by_age.layer_operators
    members = (
        count * regions.members[table.regions.members] + merged[ages.members[table.ages.members]]
    )
    sizes = table.rows.weights * (ages.row_sizes.sum() / table.rows.weights.sum())
    columns = GroupColumns({}, members, sizes, count * len(regions.labels))
    with about(mobility[0].table.file), quietly():
        population = Population.from_mobility(
            regions.matrix,
            columns.add_up(sizes).reshape(-1, count),
            regions.labels,
            contacts=by_age.contacts
            if layers is None
            else dict(zip(by_age.layers, layers, strict=True)),
            ages=by_age.labels,
        )
    extras = other_tables(section, folder)
    for source in reversed(extras):
        aged = are_ages(source.labels) or matching(table.ages.labels or [], source.labels or [])
        side, groups = (table.ages, ages) if aged else (table.regions, regions)
        columns.by_name.update(_spread(side, columns_of(source, side, groups)))
    own = columns_of(table.rows, table.rows, ages)
    for name in table.by_region:  # A wide table repeats these in the row of each age.
        counts = partial(table.regions.values, name)
        own[name] = own[name]._replace(counts=partial(_for_each_row, table.regions, counts, True))
    columns.by_name.update(own)
    notes = [*ages.notes, *regions.notes, *(note for each in extras for note in each.table.notes)]
    return People(population, None, columns, tuple(dict.fromkeys(notes)), ages.schedules)
