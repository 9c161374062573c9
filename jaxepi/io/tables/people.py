"""priority.csv and people.csv: an order of people, and what a plan means for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, listing, warn
from ...population.network import Network
from ..text.numbers import plain_id
from ..text.table import Table, folded
from .cells import csv_cell, positions

PRIORITY_FILE = "priority.csv"
PEOPLE_FILE = "people.csv"

_PERSON = ("person", "personid", "id", "node", "nodeid", "name")
_RANK = {"rank", "order", "position"}


def priority_csv(people: Sequence[str]) -> str:
    return "rank,person\n" + "".join(f"{n},{csv_cell(id)}\n" for n, id in enumerate(people, 1))


def people_csv(network: Network, more: Mapping[str, Any]) -> str:
    """Each person's id and group, any name that the network's file gives, and further columns."""
    groups = network.groups
    columns = {"person": network.ids, "group": [groups.labels[at] for at in groups.membership]}
    columns |= {
        key: network.attributes[key] for key in ("name", "label") if key in network.attributes
    }
    cells = [[*map(csv_cell, column)] for column in columns.values()]
    numbers = {"contacts": network.degrees, **more}
    cells += [[f"{x:.7g}" for x in np.asarray(column).tolist()] for column in numbers.values()]
    header = [csv_cell(name) for name in (*columns, *numbers)]
    rows = [header, *zip(*cells, strict=True)]
    return "".join(",".join(row) + "\n" for row in rows)


def names_people(names: Sequence[str]) -> bool:
    return not set(map(folded, names)).isdisjoint(_PERSON)


def is_list(table: Table) -> bool:
    """Whether a table, its header not yet settled, is an order of people."""
    plain = set(map(folded, table.top))
    if "day" in plain:
        return False
    return len(table.top) == 1 or names_people(table.top) or bool(plain & _RANK)


def read_list(table: Table, network: Network) -> list[str]:
    """Ids by their `rank`, or else as the file has them. A lone column needs no header."""
    known = set(network.ids)
    top, *others = table.top
    lone = not others and (top in known or plain_id(top) in known or not names_people([top]))
    table = table.settled(not lone)
    named = [at for name in _PERSON if (at := table.named({name})) is not None]
    index = 0 if len(table.columns) == 1 else next(iter(named), None)
    if index is None or not len(table):
        raise InputError('a list needs a column of ids, headed "person", with a row for each.')
    rank = table.named(_RANK)
    if rank is None and len(table.columns) > 1:
        unused = [table.title(at) for at in range(len(table.columns)) if at != index]
        warn(
            f"{table.file}: there is no column rank, so the rows are taken in their order, and "
            f"{listing(unused)} is not used."
        )
    found = positions(table, index, "person", network.ids)
    if rank is not None:
        found = found[np.argsort(table.numbers(rank), kind="stable")]
    if missing := network.people - len(set(found.tolist())):
        warn(f"{table.file}: {missing:,} people are not in the list, and get no dose.")
    return [network.ids[at] for at in found.tolist()]
