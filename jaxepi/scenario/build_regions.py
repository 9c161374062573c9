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
    values = read()[side.members]
    if not shared:
        return values
    sizes = np.maximum(side.sizes, 1e-300)  # Where there is nobody, the share is 0 and not 0/0.
    return values * (side.weights / sizes[side.members])


def _spread(side: GroupTable, columns: dict[str, Column]) -> dict[str, Column]:
    return {
        name: Column(
            values=partial(_for_each_row, side, column.values, shared=False),
            counts=partial(_for_each_row, side, column.counts, shared=True),
        )
        for name, column in columns.items()
    }


def from_regions_and_ages(section: PopulationSection, folder: Path) -> People:
    contacts = read_matrices(section, folder, "contacts")
    mobility = read_matrices(section, folder, "mobility")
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
    age_count = len(by_age.labels)
    region_of_row = regions.members[table.regions.members]
    age_of_row = merged[ages.members[table.ages.members]]
    members = age_count * region_of_row + age_of_row
    # The sizes by age have been scaled to `people`, if the scenario gives that.
    sizes = table.rows.weights * (ages.row_sizes.sum() / table.rows.weights.sum())
    columns = GroupColumns({}, members, sizes, age_count * len(regions.labels))
    layers = by_age.layer_operators
    mixing = by_age.contacts if layers is None else dict(zip(by_age.layers, layers, strict=True))
    with about(mobility[0].table.file), quietly():
        population = Population.from_mobility(
            regions.matrix,
            columns.add_up(sizes).reshape(-1, age_count),
            regions.labels,
            contacts=mixing,
            ages=by_age.labels,
        )
    extras = other_tables(section, folder)
    # Backwards, and the main table last, so that the first table to have a name keeps it.
    for source in reversed(extras):
        if are_ages(source.labels) or matching(table.ages.labels or [], source.labels or []):
            spread = _spread(table.ages, columns_of(source, table.ages, ages))
        else:
            spread = _spread(table.regions, columns_of(source, table.regions, regions))
        columns.by_name.update(spread)
    own = columns_of(table.rows, table.rows, ages)
    for name in table.by_region:  # A wide table repeats these in the row of each age.
        by_region = partial(table.regions.values, name)
        counts = partial(_for_each_row, table.regions, by_region, shared=True)
        own[name] = own[name]._replace(counts=counts)
    columns.by_name.update(own)
    notes = [*ages.notes, *regions.notes, *(note for each in extras for note in each.table.notes)]
    return People(population, None, columns, tuple(dict.fromkeys(notes)), ages.schedules)
