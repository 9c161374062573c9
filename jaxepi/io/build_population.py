"""The `[population]` table: from files or a generator to a population."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import InputError, listing
from ..population.generators import barabasi_albert, stochastic_block
from ..population.network import Network
from ..population.population import Population
from .files import File, about
from .group_table import GroupTable, read_groups
from .labels import Labels, match_labels
from .matrices import read_matrix
from .networks import read_network
from .schema import FileSection, PopulationSection, Share

Values = Float[np.ndarray, " group"]

_NETWORK_KEYS = ("max_degree",)
_KEYS = {
    "network": ("columns", *_NETWORK_KEYS),
    "generator": ("people", "links", "probabilities", "seed", *_NETWORK_KEYS),
    "degrees": ("size_column",),
    "contacts": ("groups", "size_column", "orientation"),
}


@dataclass(frozen=True)
class People:
    """A population, with what the rest of a scenario may say about its groups.

    Attributes:
        columns: By name, a function that reads a column of the group table for these groups.
    """

    population: Population
    network: Network | None = None
    columns: dict[str, Callable[[], Values]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def count(self, amount: float | Share, group: int | None = None) -> float:
        """People or units. A share is of the whole population, unless a group is given."""
        sizes = np.asarray(self.population.sizes, float)
        whole = sizes.sum() if group is None else sizes[group]
        return amount.fraction * whole if isinstance(amount, Share) else amount

    def by_group(self, value: Any, default: float | None = None) -> float | Values:
        """Resolve a number, a list, a column's name, or a table by label with a `default`."""
        labels = self.population.labels
        if isinstance(value, str):
            names = list(self.columns)
            return self.columns[names[Labels(names).position(value, "column of the group table")]]()
        if isinstance(value, list):
            if len(value) != len(labels):
                raise InputError(f"the list has {len(value)} values for {len(labels)} groups.")
            return np.array(value)
        if not isinstance(value, dict):
            return value
        default, finder = value.get("default", default), Labels(labels)
        values = np.full(len(labels), np.nan if default is None else default)
        for label, item in value.items():
            if label != "default" or label in labels:
                values[finder.position(label)] = item
        if missing := [label for label, item in zip(labels, values, strict=True) if np.isnan(item)]:
            raise InputError(f"there is no value for {listing(missing)}. Add them, or a default.")
        return values


def locate(section: FileSection, folder: Path) -> File:
    """A file of the scenario, whose path may have been written on Windows."""
    path = folder / section.file
    if "\\" in section.file and not os.path.exists(path):
        path = folder / section.file.replace("\\", "/")
    return File(
        path, **{k: v for k, v in section.given().items() if k != "file" and k in vars(File(""))}
    )


def build_population(section: PopulationSection, folder: Path) -> People:
    given = section.given()
    sources = [key for key in _KEYS if key in given]
    if len(sources) != 1:
        found = f", but has {listing(sources)}" if sources else ""
        raise InputError(f"needs exactly one of {listing(_KEYS)}{found}.")
    if stray := [key for key in given if key not in (*sources, *_KEYS[sources[0]])]:
        raise InputError(f"{listing(stray)} does not go with {sources[0]!r}. Remove it.")
    if section.degrees is not None:
        return _from_degrees(section, read_groups(locate(section.degrees, folder)))
    if "network" in given or "generator" in given:
        return _from_network(section, folder)
    return _from_matrices(section, folder)


def _from_network(section: PopulationSection, folder: Path) -> People:
    if section.network is not None:
        network = read_network(locate(section.network, folder), columns=section.columns)
    else:
        blocks = section.generator == "stochastic-block"
        if stray := section.given("links" if blocks else "probabilities"):
            raise InputError(f"{listing(stray)} does not go with {section.generator!r}. Remove it.")
        generate = stochastic_block if blocks else barabasi_albert
        network = generate(**section.given("people", "links", "probabilities", "seed"))
    if section.max_degree is not None:
        network = network.cut(section.max_degree)
    return People(Population.from_graph(network), network, notes=network.notes)


def _from_degrees(section: PopulationSection, groups: GroupTable) -> People:
    if groups.labels is None or not all(
        re.fullmatch("[0-9]{1,9}", label) for label in groups.labels
    ):
        raise InputError(
            f"{groups.table.file}: a degree distribution has two columns, a whole degree and the "
            "number of people who have it."
        )
    degrees = [int(label) for label in groups.labels]
    sizes = groups.sizes(section.size_column)
    population = Population.from_degrees(dict(zip(degrees, sizes, strict=True)))
    return People(population, notes=groups.table.notes)


def _from_matrices(section: PopulationSection, folder: Path) -> People:
    if section.groups is None:
        raise InputError("a matrix needs the sizes of its groups. Name their table with groups.")
    groups = read_groups(locate(section.groups, folder))
    sizes, labels = groups.sizes(section.size_column), groups.labels
    notes = list(groups.table.notes)
    contacts = np.zeros((len(sizes), len(sizes)))
    for layer in section.contacts or []:
        file = locate(layer, folder)
        matrix = read_matrix(file)
        notes += matrix.notes
        labels = labels or matrix.labels
        with about(file):
            if len(matrix.values) != len(sizes):
                raise InputError(
                    f"the matrix has {len(matrix.values)} groups, the table {len(sizes)}."
                )
            order = (
                match_labels(labels, matrix.labels, "the matrix")
                if labels and matrix.labels
                else slice(None)
            )
        contacts += matrix.values[order][:, order]
    contacts = contacts.T if section.orientation == "columns" else contacts
    population = Population(contacts, sizes, labels)
    columns = {name: partial(groups.values, name) for name in groups.table.header or [] if name}
    return People(population, None, columns, tuple(notes))
