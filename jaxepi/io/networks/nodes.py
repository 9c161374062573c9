"""Attributes of people, from a node table or from columns of the contact list."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...errors import InputError, about, listing
from ..text.files import File
from ..text.layout import is_text
from ..text.numbers import plain_id
from ..text.read_table import read_table
from ..text.table import Table, as_text, folded
from .contacts import Contacts

_IDS = ("id", "nodeid", "node", "personid", "person", "i", "name", "label")


def add_attribute_columns(
    found: Contacts, table: Table, columns: Mapping[str, Sequence[str | int]]
) -> None:
    """Take attributes that each row gives for both of its people, as in `t i j Ci Cj`."""
    for name, pair in columns.items():
        people = np.concatenate([found.first, found.second])
        if len(pair) != 2:
            raise InputError(f"the attribute {name!r} needs two columns, one for each person.")
        cells = np.concatenate([as_text(table.columns[table.index(column)]) for column in pair])
        values = np.full(len(found.names), "", object)
        values[people] = cells
        # Each person now has the last value given, so any other value shows as a mismatch.
        clash = values[people] != cells
        if clash.any():
            at = int(clash.argmax())
            raise InputError(
                f"line {table.lines[at % len(table)]}: person {found.names[people[at]]} has the "
                f"{name} {cells[at]!r} here and {values[people[at]]!r} elsewhere. Check it."
            )
        found.attributes[name] = values


def _is_header(names: list[str]) -> bool:
    # A title that only starts with such a word has nothing beside it.
    return folded(names[0]) in _IDS and (len(names) == 1 or bool(names[1]))


def add_node_table(found: Contacts, file: File) -> None:
    """Add the attributes of a table with one row for each person, and the people it alone names."""
    with about(file):
        table = read_table(file, _is_header)
        known = pd.Index(as_text(found.names), dtype=object)
        names_ids = not set(map(folded, table.top)).isdisjoint(_IDS) or not table.top[0]
        textual = is_text(table.top[0]) and table.top_names_numbers()
        table = table.settled(table.top[0] not in known and (names_ids or textual))
        index = table.use(_id_index(table, known), "people")
        ids = pd.Index([i if i in known else plain_id(i) for i in table.text(index)], dtype=object)
        bad = ids.duplicated() | (ids == "")
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{table.place(row, index)}: the id {ids[row]!r} is empty or repeated."
            )
        if not ids.isin(known).any():
            raise InputError(
                f"none of its ids ({listing(ids[:3])}) is among the network's "
                f'({listing(known[:3])}). Head the right column "id".'
            )
    added = ids[~ids.isin(known)]
    found.names = np.concatenate([known.to_numpy(), added.to_numpy()])
    rows = ids.get_indexer(pd.Index(found.names, dtype=object))
    blanks = np.full(len(added), "", object)
    found.attributes = {
        name: np.concatenate([old, blanks]) for name, old in found.attributes.items()
    }
    for at, column in enumerate(table.columns):
        if at != index:
            table.use(at, "attributes")
            # A person who has no row is at -1, which picks the empty text at the end.
            found.attributes[str(table.name(at))] = np.append(as_text(column), "")[rows]
    found.notes += table.notes
    if len(added):
        found.notes.append(f"Added {len(added):,} people whom only the node table names.")
    if missing := int(np.sum(rows < 0)):
        found.notes.append(
            f"{missing:,} people are not in the node table, so their attributes are unknown."
        )


def _id_index(table: Table, known: pd.Index) -> int:
    """The column with an id's name that matches most people, or else the first."""
    named = [at for name in _IDS if (at := table.named({name})) is not None]
    return max(named, key=lambda at: known.isin(table.text(at)).sum(), default=0)
