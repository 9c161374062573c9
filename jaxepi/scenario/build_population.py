"""The `[population]` table: from files or a generator to a population."""

import re
from pathlib import Path

from ..errors import InputError, listing
from ..io.networks.read_network import read_network
from ..io.tables.group_table import GroupTable, read_groups
from ..population.generators import barabasi_albert, stochastic_block
from ..population.population import Population
from .build_groups import from_matrices, from_places
from .build_regions import from_regions_and_ages
from .people import People
from .schema import PopulationSection

_FILTERS = ("time_window", "max_distance", "min_duration", "min_weight")
_READING = (
    "columns",
    "layout",
    "attribute_columns",
    "measure_columns",
    "weighted",
    "not_people",
    *_FILTERS,
)
_GENERATING = ("people", "links", "probabilities", "seed")
_GROUPING = ("max_degree", "group_by", "degree_bins")
_TABULATING = ("groups", "size_column", "people", "group_values", "orientation", "regroup")
_KEYS = {
    "network": (*_READING, "nodes", *_GROUPING),
    "generator": (*_GENERATING, *_GROUPING),
    "degrees": ("size_column",),
    "contacts": (*_TABULATING, "age_bands", "contacts_per"),
    "mobility": _TABULATING,
}


def build_population(section: PopulationSection, folder: Path) -> People:
    given = section.given()
    sources = [key for key in _KEYS if key in given]
    if not sources and "groups" in given:
        return _places_apart(section, folder)
    crossed = sources == ["contacts", "mobility"]
    if len(sources) != 1 and not crossed:
        found = f", but has {listing(sources)}" if sources else ""
        raise InputError(
            f"needs exactly one of {listing(_KEYS)}{found}. Only mobility and contacts go together."
        )
    if stray := [key for key in given if key not in (*sources, *_KEYS[sources[0]])]:
        raise InputError(f"{listing(stray)} does not go with {sources[0]!r}. Remove it.")
    if section.degrees is not None:
        table = read_groups(section.degrees.locate(folder, "degrees"), section.size_column)
        return _from_degrees(table)
    if "network" in given or "generator" in given:
        return _from_network(section, folder)
    if crossed:
        return from_regions_and_ages(section, folder)
    return from_matrices(section, folder)


def _places_apart(section: PopulationSection, folder: Path) -> People:
    allowed = ("groups", "size_column", "people", "group_values", "mixing")
    if section.mixing is None:
        raise InputError(
            "needs contacts or mobility for its groups. If they are places between which nothing "
            'spreads, set mixing = "none".'
        )
    if stray := [key for key in section.given() if key not in allowed]:
        raise InputError(f"{listing(stray)} does not go with 'mixing'. Remove it.")
    return from_places(section, folder)


def _from_network(section: PopulationSection, folder: Path) -> People:
    if section.network is not None:
        nodes = None if section.nodes is None else section.nodes.locate(folder, "nodes")
        network = read_network(
            section.network.locate(folder, "network"), nodes=nodes, **section.given(*_READING)
        )
    else:
        blocks = section.generator == "stochastic-block"
        if stray := section.given("links" if blocks else "probabilities"):
            raise InputError(f"{listing(stray)} does not go with {section.generator!r}. Remove it.")
        generate = stochastic_block if blocks else barabasi_albert
        network = generate(**section.given(*_GENERATING))
    if section.max_degree is not None:
        network = network.cut(section.max_degree)
    attributes = section.group_by or ()
    network = network.grouped(*attributes, degree_bins=section.degree_bins)
    return People(Population.from_graph(network), network, notes=network.notes)


def _from_degrees(groups: GroupTable) -> People:
    labels = groups.labels
    if not labels or not all(re.fullmatch("[0-9]{1,9}", label) for label in labels):
        raise InputError(
            f"{groups.table.file}: a degree distribution has two columns, a whole degree and the "
            "number of people who have it."
        )
    people: dict[int, float] = {}
    for label, size in zip(labels, groups.sizes, strict=True):
        people[int(label)] = people.get(int(label), 0.0) + size
    return People(Population.from_degrees(people), notes=groups.table.notes)
