"""A population from matrices and a group table: age groups, districts or regions."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._arrays import traced
from ..errors import InputError, about, warn
from ..io.tables.group_table import GroupTable, read_groups
from ..io.tables.matrices import Matrix, read_matrix
from ..models.schedule import Schedule
from ..population.ages import age_bands, are_ages, bands_from, nest
from ..population.labels import Labels, match_labels, matching
from ..population.population import Population, merging
from .matrices import as_shares, groups_of, in_order, per_person
from .people import Column, GroupColumns, People, Values
from .schema import LayerSection, PopulationSection
from .values import Timed

_MANY_PEOPLE = 2e6  # No country has more thousands, and estimates may well have fractions.


class Grouping(NamedTuple):
    """The groups that matrices make of a table, and the one to which each of its own belongs.

    `matrix` is the contacts, their named layers, or the shares of time.
    """

    labels: list[str]
    members: Int[np.ndarray, " row"]
    row_sizes: Values
    matrix: Any
    schedules: dict[str, Schedule]
    notes: list[str]

    @property
    def sizes(self) -> Values:
        return np.bincount(self.members, self.row_sizes, len(self.labels))


def read_matrices(section: PopulationSection, folder: Path, key: str) -> list[Matrix]:
    if section.groups is None:
        raise InputError("a matrix needs the sizes of its groups. Name their table with groups.")
    layers = section.contacts if key == "contacts" else [section.mobility]
    assert layers is not None
    for first, second in itertools.combinations(layers, 2):
        if first is not None and first == second:
            warn(f"{key} names {first.file} twice, so its contacts count double. Remove one.")
    place = key if len(layers) == 1 else ""
    return [read_matrix(each.locate(folder, place), each.value_column) for each in layers if each]


def grouping(
    section: PopulationSection, table: GroupTable, matrices: list[Matrix], key: str
) -> Grouping:
    first = matrices[0]
    row_sizes = _sizes(table, section)
    lowest = section.age_bands if key == "contacts" else None
    matching_notes: list[str] = []
    with about(f"{first.table.file} and {table.table.file}"):
        labels, members = groups_of(table, first, lowest, matching_notes)
    sizes = np.bincount(members, row_sizes, len(labels))
    ordered = [in_order(matrix, table, labels, matching_notes) for matrix in matrices]
    if section.orientation == "columns":
        ordered = [matrix.T for matrix in ordered]
    notes = [note for each in (table, *matrices) for note in each.table.notes]
    notes += matching_notes
    if len(row_sizes) != len(labels):
        notes.append(f"Folded {len(row_sizes)} ages into the matrix's {len(labels)} bands.")
    if key == "mobility":
        with about(first.table.file):
            shares = as_shares(ordered[0], sizes, labels, first.by_pair, notes)
        return Grouping(labels, members, row_sizes, shares, {}, notes)
    ordered = per_person(ordered, sizes, section.contacts_per, first.table.file)
    layers = section.contacts or []
    named, schedules = _layers(layers, ordered)
    # Layers are added up, unless a measure could name one or a weight changes with time.
    apart = schedules or any(layer.name for layer in layers)
    matrix = named if apart else sum(named.values())
    return Grouping(labels, members, row_sizes, matrix, schedules, notes)


def regrouped(
    section: PopulationSection, population: Population
) -> tuple[Population, Int[np.ndarray, " old"]]:
    """The population under `regroup`, and the new group of each old one."""
    if section.regroup is None:
        return population, np.arange(len(population.labels))
    with about("regroup"):
        members = _members(list(population.labels), section.regroup)
        return population.regroup(members), merging(population.labels, members).argmax(axis=0)


def other_tables(section: PopulationSection, folder: Path) -> list[GroupTable]:
    return [
        read_groups(each.locate(folder), has_sizes=False) for each in section.group_values or []
    ]


def columns_of(source: GroupTable, main: GroupTable, groups: Grouping) -> dict[str, Column]:
    """A table's columns, with a value for each group of the main table."""
    names = filter(None, source.table.header or [])
    if source is main:
        return {
            name: Column(partial(main.values, name), partial(main.counts, name)) for name in names
        }
    if main.labels and len(groups.members) != len(groups.labels):
        row_labels = main.labels
    else:
        row_labels = [groups.labels[at] for at in groups.members]
    read = partial(_by_row, source, main, row_labels)
    return {
        name: Column(partial(read, name), partial(read, name, groups.row_sizes)) for name in names
    }


def from_matrices(section: PopulationSection, folder: Path) -> People:
    key = "contacts" if section.contacts else "mobility"
    matrices = read_matrices(section, folder, key)
    assert section.groups is not None
    table = read_groups(
        section.groups.locate(folder, "groups"),
        section.size_column,
        wanted=matrices[0].wanted,
        by_age=section.age_bands is not None or are_ages(matrices[0].labels),
    )
    groups = grouping(section, table, matrices, key)
    if key == "mobility":
        with about(matrices[0].table.file):
            population = Population.from_mobility(groups.matrix, groups.sizes, groups.labels)
    else:
        degrees = _degrees(groups.labels, groups.matrix)
        population = Population(groups.matrix, groups.sizes, groups.labels, degrees=degrees)
    return _with_columns(section, folder, population, table, groups)


def from_places(section: PopulationSection, folder: Path) -> People:
    """Each group is a place of its own, in which everyone has one contact a day."""
    from scipy.sparse import eye_array

    assert section.groups is not None
    table = read_groups(section.groups.locate(folder, "groups"), section.size_column)
    sizes = _sizes(table, section)
    labels = table.labels or [str(number) for number in range(len(sizes))]
    matrix = eye_array(len(labels), format="csr")
    groups = Grouping(labels, np.arange(len(labels)), sizes, matrix, {}, list(table.table.notes))
    return _with_columns(section, folder, Population(matrix, sizes, labels), table, groups)


def _with_columns(
    section: PopulationSection,
    folder: Path,
    population: Population,
    table: GroupTable,
    groups: Grouping,
) -> People:
    population, merged = regrouped(section, population)
    extras = other_tables(section, folder)
    columns: dict[str, Column] = {}
    for source in (table, *extras):
        for name, column in columns_of(source, table, groups).items():
            columns.setdefault(name, column)  # The first table to have a name keeps it.
    notes = groups.notes + [note for each in extras for note in each.table.notes]
    return People(
        population,
        None,
        GroupColumns(columns, merged[groups.members], groups.row_sizes, len(population.labels)),
        tuple(dict.fromkeys(notes)),
        groups.schedules,
    )


def _layers(
    layers: list[LayerSection], matrices: list[Any]
) -> tuple[dict[str, Any], dict[str, Schedule]]:
    """Each layer under its name, times its weight if that is fixed. And the weights that vary."""
    named = {}
    schedules = {}
    for number, (layer, matrix) in enumerate(zip(layers, matrices, strict=False), 1):
        name = layer.name or f"layer {number}"
        weight = layer.weight
        with about(f"contacts.{number}"):
            if name in named:
                raise InputError(f"another layer is named {name!r} too. Rename one.")
            if isinstance(weight, Timed):
                schedules[name] = Schedule(*weight)
                weight = 1.0
        named[name] = weight * matrix
    return named, schedules


def _sizes(table: GroupTable, section: PopulationSection) -> Values:
    sizes = table.sizes
    if section.people is not None and sizes.any():
        return sizes / sizes.sum() * section.people
    # Published shares are rounded, so they add up to 1 or to 100 only roughly.
    sum_to_a_whole = any(abs(sizes.sum() / whole - 1) < 0.02 for whole in (1, 100))
    if np.any(sizes % 1) and sum_to_a_whole:
        raise InputError(
            f"{table.table.file}: the sizes sum to {sizes.sum():g}, so they are shares. Give the "
            "size of the whole population with people."
        )
    said = " ".join([*table.table.preamble, *table.table.notes]).casefold()
    titled = "thousand" in said and "multiplied" not in said
    fractional = np.any(np.abs(sizes - sizes.round()) > 1e-6)
    if titled or (fractional and sizes.sum() < _MANY_PEOPLE):
        sign = "its title speaks of thousands" if titled else "it has fractions of people"
        warn(
            f"{table.table.file}: {sign}. The sizes add up to {sizes.sum():,.8g}. If they are in "
            f"thousands, set people = {1000 * sizes.sum():.0f}."
        )
    return sizes


def _degrees(labels: list[str], contacts: Any) -> list[int] | None:
    """Groups are degree classes if each one's label is its number of contacts."""
    if not all(label.isascii() and label.isdigit() and len(label) < 10 for label in labels):
        return None
    whole: Any = sum(contacts.values()) if isinstance(contacts, dict) else contacts
    if traced(whole):
        return None
    degrees = [int(label) for label in labels]
    sums = whole.sum(axis=1)
    # A class with nobody in it may have a row of zeros.
    agree = np.isclose(degrees, sums, rtol=1e-4) | (sums == 0)
    return degrees if np.all(agree) else None


def _members(
    labels: list[str], regroup: list[int] | Mapping[str, Sequence[object]]
) -> dict[str, list[str]]:
    if isinstance(regroup, list):
        return nest(labels, bands_from(regroup))
    finder = Labels(labels)
    return {new: [labels[finder.position(old)] for old in olds] for new, olds in regroup.items()}


def _by_row(
    source: GroupTable,
    main: GroupTable,
    row_labels: list[str],
    name: str,
    sizes: Values | None = None,
) -> Values:
    """A column of another table, for each row of the group table: by label, or by age band.

    Given the rows' sizes, a band's value is shared among its rows, and not repeated in each.
    """
    values = source.values(name)
    labels = source.labels or []
    with about(source.table.file):
        both_ages = age_bands(labels) is not None and age_bands(row_labels) is not None
        if not both_ages or len(labels) == len(row_labels):
            # Either table may know its groups by a code as well as by a name.
            ours = [row_labels, *main.other_labels().values()]
            theirs = [labels, *source.other_labels().values()]
            for wanted, given in itertools.product(ours, theirs):
                if order := matching(wanted, given):
                    return values[order]
            return values[match_labels(row_labels, labels, "this table")]
        bands = merging(tuple(row_labels), nest(row_labels, labels))
    if sizes is not None:
        bands = bands * sizes / np.maximum(bands @ sizes, 1e-300)[:, None]
    return values @ bands
