"""A table with one contact in each row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import limits
from ...errors import InputError, about
from ..tables.dated.dates import looks_like_date
from ..text.files import option
from ..text.numbers import MISSING, plain_id
from ..text.table import Column, Table, as_text, distinct, folded
from .contacts import Contacts, as_seconds
from .nodes import add_attribute_columns
from .people_columns import is_clock, is_konect, people_columns, role_columns, settle_header
from .plausible import check_columns


def read_edge_list(
    table: Table,
    columns: Sequence[str | int] | None,
    roles: Mapping[str, str | int],
    attribute_columns: Mapping[str, Sequence[str | int]],
    blanks_allowed: bool,
) -> Contacts:
    """Take two columns as people. `roles` names the columns that filters read."""
    if is_konect(table) and "bip" in table.preamble[0]:
        raise InputError(
            "this KONECT network is bipartite: its two columns number different kinds of thing. "
            "Project it onto people first."
        )
    # "house+member" is an id in two columns, unless one column has that very name.
    parts = [
        [column] if str(column) in table.top else str(column).split("+") for column in columns or ()
    ]
    asked = [name for part in parts for name in part]
    table = settle_header(_without_size_line(table), asked)
    if not len(table):
        raise InputError("there is a header but no contact below it.")
    if len(parts) == 2 and max(map(len, parts)) > 1:
        table, columns = _with_joined_ids(table, parts)
    a, b, ground = people_columns(table, columns)
    stem = re.escape(folded(table.name(a)).removesuffix("1"))
    if columns is None and len(table.matching(f"{stem}[123]")) == 3:
        raise InputError(
            f"the columns from {table.title(a)} on name several people in each row. If the first "
            'column met them all, set layout = "adjacency-list"; if not, name two with columns.'
        )
    notes = [*table.notes, f"Took {table.title(a)} and {table.title(b)} as people, {ground}."]
    names, first, second = _number_people(table.columns[a], table.columns[b], notes)
    if names.dtype == object and table.header is not None and table.header[a] in names:
        table = _without_repeated_headers(table, a, b, notes)
        names, first, second = _number_people(table.columns[a], table.columns[b], [])
    if names.dtype == object and "" in names and not blanks_allowed:
        at = a if "" in table.columns[a] else b
        row = int(np.argmax(table.columns[at] == ""))
        raise InputError(
            f"{table.place(row, at)}: nobody is named. "
            'Complete or remove the row, or take it as no contact with not_people = [""].'
        )
    names = _with_declared_people(names, table, notes)
    found = _guess_roles(table, a, b) | {role: table.index(name) for role, name in roles.items()}
    measures = {
        role: partial(_measure, table, role, table.use(at, f"{role}s"))
        for role, at in found.items()
    }
    for at in (a, b):
        table.use(at, "people")
    for pair in attribute_columns.values():
        for column in pair:
            table.use(table.index(column), "attributes")
    others = [at for at in range(len(table.columns)) if at not in (a, b)]
    unused = [at for at in others if table.title(at) not in table.reading.used]
    if unused:
        notes.append(
            f"Ignored {', '.join(map(table.title, unused[:8]))}; any weights there are not used."
        )
    named = table.header is not None or is_konect(table) or "weight" in roles
    contacts = Contacts(names, first, second, measures, notes=notes, sure_of_weights=named)
    check_columns(table, contacts, a, b, unused, columns is not None)
    add_attribute_columns(contacts, table, attribute_columns)
    return contacts


def _with_joined_ids(table: Table, parts: list[list[Any]]) -> tuple[Table, list[int]]:
    """Add a column for each person, whose id takes several, and give the places of the two."""
    places = [[table.use(table.index(name), "people") for name in part] for part in parts]
    ids = []
    for indices in places:
        rows = zip(*map(table.text, indices), strict=True)
        ids.append(np.array(["/".join(row) for row in rows], object))
    width = len(table.columns)
    id_names = [f"{'+'.join(map(str, part))} id" for part in parts]
    header = (table.header or [""] * width) + id_names
    joined = replace(
        table, columns=[*table.columns, *ids], header=header, numbered=(*range(width), None, None)
    )
    return joined, [width + 1, width + 2]


def _measure(table: Table, role: str, index: int) -> Column:
    """A contact whose end is left blank goes on."""
    if not looks_like_date(str(table.columns[index][0])):
        values = table.numbers(index, signed=True, gaps=role == "end")
        return np.where(np.isnan(values), np.inf, values) if role == "end" else values
    times, codes = distinct(table.columns[index])
    with about(table.title(index)):
        never = MISSING if role == "end" else ()
        seconds = [np.inf if time.casefold() in never else as_seconds(time) for time in times]
        return np.array(seconds)[codes]


def _guess_roles(table: Table, a: int, b: int) -> dict[str, int]:
    if table.header is not None:
        return {role: at for role, at in role_columns(table).items() if at not in (a, b)}
    width = len(table.columns)
    if is_konect(table):
        return dict(zip(("weight", "time"), range(2, width), strict=False))
    if (a, b) == (1, 2) and is_clock(table.columns[0]):
        return {"time": 0}
    if (a, b, width) == (0, 1, 3) and table.is_numeric(2):
        third = table.columns[2]
        # A few weights may be in order by chance, and equal ones always are.
        is_time = len(table) > 20 and is_clock(third) and third[0] != third[-1]
        return {"time": 2} if is_time else {"weight": 2}
    return {}


def _without_repeated_headers(table: Table, a: int, b: int, notes: list[str]) -> Table:
    """Files joined end to end repeat their header."""
    header = table.header or []
    repeat = (as_text(table.columns[a]) == header[a]) & (as_text(table.columns[b]) == header[b])
    if repeat.all() or not repeat.any():
        return table
    notes.append(f"Skipped {repeat.sum():,} repeats of the header.")
    return table.rows(~repeat)


def _number_people(
    first: Column, second: Column, notes: list[str]
) -> tuple[Column, Column, Column]:
    """The distinct ids, and where each cell of the two columns is among them."""
    if object in (first.dtype, second.dtype):
        left, left_codes = distinct(first)
        right, right_codes = distinct(second)
        names, places = _distinct_ids(np.concatenate([as_text(left), as_text(right)]), notes)
        return names, places[left_codes], places[len(left) :][right_codes]
    low = min(first.min(), second.min())
    top = max(int(first.max()), int(second.max()))
    # A flag for every id up to the highest is faster than hashing, unless the ids are sparse.
    if low < 0 or top >= 8 * len(first):
        names, places = distinct(np.concatenate([first, second]))
        return names, places[: len(first)], places[len(first) :]
    present = np.zeros(top + 1, bool)
    present[first] = present[second] = True
    places = np.cumsum(present, dtype=np.int32) - 1
    return np.flatnonzero(present), places[first], places[second]


def _distinct_ids(ids: Column, notes: list[str]) -> tuple[Column, Column]:
    names, codes = distinct(ids)
    plain = np.array([plain_id(name) for name in names], object)
    words = [name for name in plain if name and not name.lstrip("-").isdigit()]
    if 2 * len(words) > len(names):  # Among ids that are mostly text, 7.0 is not 7.
        return names, codes
    changed = plain != names
    if changed.any():
        notes.append(f"Read ids such as {names[changed][0]} as whole numbers.")
    names, merged = distinct(plain)
    return names, merged[codes]


def _without_size_line(table: Table) -> Table:
    """Set aside a first row that counts the people and the rows below it."""
    top = [cell for cell in table.top if cell]
    if table.file.header is not None or not all(re.fullmatch("[0-9]{1,15}", cell) for cell in top):
        return table
    sizes = [int(cell) for cell in top]
    square = len(sizes) == 3 and sizes[0] == sizes[1]
    if not (square or len(sizes) == 2) or sizes[-1] != len(table) or len(table) < 3:
        return table
    ends = np.concatenate([as_text(column) for column in table.columns[:2]])
    ids = pd.unique(ends)
    numbered = all(re.fullmatch("[0-9]{1,15}", name) for name in ids)
    # People who are numbered need not all have a contact.
    fits = len(ids) == sizes[0] or (numbered and max(map(int, ids)) <= sizes[0])
    if not fits:
        return table
    if not square and len(top) == len(table.top) and all(cell in ids for cell in top):
        remedy = option("header", "true")
        raise InputError(
            f"line {table.lines[0]} ({' '.join(top)}) may be a contact, or may count the people "
            f"and contacts. Skip it with {remedy}, or keep it with false."
        )
    return replace(
        table,
        top=[str(column[0]) for column in table.columns],
        columns=[column[1:] for column in table.columns],
        lines=table.lines[1:],
        preamble=(*table.preamble, " ".join(top)),
        notes=(*table.notes, f"Skipped line {table.lines[0]}, which gives sizes."),
    )


def _with_declared_people(names: Column, table: Table, notes: list[str]) -> Column:
    """Add the unconnected people whom a size line counts."""
    declared = 0
    for line in table.preamble:
        konect = re.fullmatch(r"%\s*\d+\s+(\d{1,15})\s+\1", line) if is_konect(table) else None
        sizes = re.fullmatch(r"(\d{1,15})( \d+){0,2}", line)
        snap = re.search(r"Nodes: (\d{1,15})", line)
        if konect:
            declared = int(konect[1])
        elif sizes:
            counts_rows = sizes[2] is None and int(sizes[1]) == len(table)
            declared = 0 if counts_rows else int(sizes[1])
        elif snap and int(snap[1]) != len(names):
            notes.append(
                f"A comment counts {int(snap[1]):,} nodes, but the rows name {len(names):,}."
            )
    if declared <= len(names):
        return names
    limits.check("people", declared, limits.PEOPLE, "Check the line that gives sizes.")
    ids = np.asarray(pd.to_numeric(names, errors="coerce"))
    lowest = 0 if np.any(ids == 0) else 1
    if not np.all((ids >= lowest) & (ids < declared + lowest)):
        notes.append(f"The size line counts {declared:,} people, but the rows name {len(names):,}.")
        return names
    absent = np.setdiff1d(np.arange(lowest, declared + lowest), ids)[: declared - len(names)]
    notes.append(f"Added {absent.size:,} people whom the size line counts but no row names.")
    return np.concatenate([names, as_text(absent) if names.dtype == object else absent])
