"""A table with one contact in each row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError
from .contacts import Contacts
from .files import option
from .nodes import add_attribute_columns
from .numbers import parse
from .people_columns import is_clock, is_konect, people_columns, role_columns, settle_header
from .table import Column, Table, as_text, distinct


def read_edge_list(
    table: Table,
    columns: Sequence[str | int] | None,
    roles: Mapping[str, str | int],
    attribute_columns: Mapping[str, Sequence[str | int]],
) -> Contacts:
    """Take two columns as people. `roles` names the columns that filters read."""
    if is_konect(table) and "bip" in table.preamble[0]:
        raise InputError(
            "this KONECT network is bipartite: its two columns number different kinds of thing. "
            "Project it onto people first."
        )
    table = settle_header(_without_size_line(table), columns)
    if not len(table):
        raise InputError("there is a header but no contact below it.")
    a, b, ground = people_columns(table, columns)
    notes = [*table.notes, f"Took {table.title(a)} and {table.title(b)} as people, {ground}."]
    first, second = table.columns[a], table.columns[b]
    if first.dtype == object or second.dtype == object:
        table = _without_repeated_headers(table, a, b, notes)
        first, second = as_text(table.columns[a]), as_text(table.columns[b])
        for at, column in ((a, first), (b, second)):
            if np.any(column == ""):
                raise InputError(
                    f"{table.place(int(np.argmax(column == '')), at)}: nobody is named. Complete "
                    "or remove the row; people without contacts belong in a node table (nodes)."
                )
    names, codes = _number_people(np.concatenate([first, second]), notes)
    names = _with_declared_people(names, table, notes)
    found = _guess_roles(table, a, b) | {role: table.index(name) for role, name in roles.items()}
    measures = {role: partial(_measure, table, at) for role, at in found.items()}
    used = {
        a,
        b,
        *found.values(),
        *(table.index(c) for pair in attribute_columns.values() for c in pair),
    }
    if unused := [at for at in range(len(table.columns)) if at not in used]:
        notes.append(
            f"Ignored {', '.join(map(table.title, unused[:8]))}; any weights there are not used."
        )
    contacts = Contacts(names, codes[: len(table)], codes[len(table) :], measures, notes=notes)
    add_attribute_columns(contacts, table, attribute_columns)
    return contacts


def _measure(table: Table, index: int) -> Column:
    return table.numbers(index, signed=True)


def _guess_roles(table: Table, a: int, b: int) -> dict[str, int]:
    if table.header is not None:
        return {role: at for role, at in role_columns(table).items() if at not in (a, b)}
    width = len(table.columns)
    if is_konect(table):
        return dict(zip(("weight", "time"), range(2, width), strict=False))
    if (a, b) == (1, 2) and is_clock(table.columns[0]):
        return {"time": 0}
    if (a, b, width) == (0, 1, 3) and table.is_numeric(2):
        return {
            "time"
            if len(table) > 20
            and is_clock(table.columns[2])
            and table.columns[2][0] != table.columns[2][-1]
            else "weight": 2
        }
    return {}


def _without_repeated_headers(table: Table, a: int, b: int, notes: list[str]) -> Table:
    """Files joined end to end repeat their header."""
    if table.header is None:
        return table
    repeat = (table.columns[a] == table.header[a]) & (table.columns[b] == table.header[b])
    if not np.any(repeat):
        return table
    notes.append(f"Skipped {repeat.sum():,} repeats of the header.")
    return table.rows(~repeat)


def _number_people(ids: Column, notes: list[str]) -> tuple[Column, Column]:
    """The distinct ids, and each cell's position among them."""
    if ids.dtype != object and ids.min() >= 0 and ids.max() < 4 * ids.size:
        present = np.zeros(ids.max() + 1, bool)
        present[ids] = True
        return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[ids]
    names, codes = distinct(ids)
    if ids.dtype != object or not all(
        re.fullmatch(r"[0-9]{1,15}([.,]0+|\.[0-9]+[eE]\+[0-9]+)?", n) for n in names
    ):
        return names, codes
    # A spreadsheet or a table library may have written some of the ids as 7.0.
    values = {name: parse(name.replace(",", "."), ".") for name in names if not name.isdigit()}
    if not values or any(value is None or value % 1 for value in values.values()):
        return names, codes
    if any(re.fullmatch(r"[1-9][0-9]{0,2}[.,]000", name) for name in values):
        return names, codes
    notes.append(f"Read ids such as {next(iter(values))} as whole numbers.")
    whole = np.array([f"{values[name]:.0f}" if name in values else name for name in names], object)
    names, merged = distinct(whole)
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
    if not all(re.fullmatch("[0-9]{1,15}", name) for name in ids):
        fits = len(ids) == sizes[0]
    else:
        fits = len(ids) == sizes[0] or max(map(int, ids)) <= sizes[0]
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
        if sizes := konect or re.fullmatch(r"(\d{1,15})( \d+){0,2}", line):
            declared = int(sizes[1])
            if sizes is not konect and sizes[2] is None and declared == len(table):
                declared = 0
        elif (snap := re.search(r"Nodes: (\d{1,15})", line)) and int(snap[1]) != len(names):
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
