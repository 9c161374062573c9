"""Choosing the rows of any table: by `where`, by `skip`, and without a row of units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from .layout import is_text
from .numbers import MISSING, plain_id
from .table import Table, as_text, distinct, folded

_UNIT = re.compile(
    r"[(\[]('?000s?|[^\d,]*)[)\]]|[#%]"
    r"|ids?|names?|labels?|codes?|persons?|people|number|no|n|count|units?|doses|tests"
    r"|thousands?|millions?|'?000s?"
    r"|m?s|secs?|seconds|mins?|minutes|h|hours|d|days?|y|years?|c?m|km|kg"
    r"|met(re|er)s|dbm?|date|[ymd/]{6,10}|int(eger)?|float|str(ing)?|text|per\w+"
)


def listed(value: Any) -> list[Any]:
    return [*value] if isinstance(value, list | tuple) else [value]


def _loosely(text: str) -> str:
    """Numbers and dates are not folded, since 1.5 would become 15."""
    return folded(plain_id(text)) if is_text(text) else plain_id(text)


def _holding(table: Table, index: int, values: Sequence[object]) -> np.ndarray:
    """The rows with these values. Letter case and spacing count only if some cell is exact."""
    levels, codes = distinct(table.columns[index])
    cells = as_text(levels).tolist()
    found = np.zeros(len(cells), bool)
    for value in map(str, values):
        matches = [cell == value for cell in cells]
        if not any(matches):
            matches = [_loosely(cell) == _loosely(value) for cell in cells]
        found |= np.array(matches, bool)
    return found[codes]


def _chosen(table: Table, column: str, wanted: object, among: np.ndarray) -> np.ndarray:
    try:
        index = table.index(column)
    except InputError as error:
        every = range(len(table.columns))
        homes = [table.name(at) for at in every if _holding(table, at, listed(wanted)).any()]
        hint = f" That value is under {homes[0]!r}." if homes else ""
        raise InputError(f"where: {error}{hint}") from None
    for value in listed(wanted):
        if not (_holding(table, index, [value]) & among).any():
            choices = as_text(distinct(table.columns[index][among])[0]).tolist()
            raise InputError(unknown(f"value of {column!r},", value, choices))
    return among & _holding(table, table.use(index, f"rows with {wanted}"), listed(wanted))


def is_where(table: Table, where: Mapping[str, object] | None) -> np.ndarray:
    kept = np.ones(len(table), bool)
    for column, wanted in (where or {}).items():
        kept = _chosen(table, column, wanted, kept)
    return kept


def rows_where(table: Table, where: Mapping[str, object] | None) -> Table:
    for column, wanted in (where or {}).items():
        kept = is_where(table, {column: wanted})
        table = table.rows(kept).noting(f"Kept the {kept.sum():,} rows whose {column} is {wanted}.")
    return table


def _without_skipped(table: Table) -> Table:
    for value in listed(table.file.skip):
        found = np.any([_holding(table, at, [value]) for at in range(len(table.columns))], axis=0)
        if not found.any():
            raise InputError(f"skip: no cell holds {value!r}. Remove it.")
        table = table.rows(~found).noting(f"Skipped {found.sum():,} rows that hold {value!r}.")
    return table


def _without_units(table: Table) -> Table:
    """Such a row has only dashes and units, and no word that comes up again."""
    if len(table) < 2 or table.file.header is False or not any(map(is_text, table.top)):
        return table
    cells = [str(column[0]) for column in table.columns]
    filled = {at: cell for at, cell in enumerate(cells) if cell.casefold() not in MISSING}
    dashes = set(cells) <= set("-–—") | {""}
    if not (filled or dashes):
        return table
    if not all(_UNIT.fullmatch(folded(cell)) for cell in filled.values()):
        return table
    rest = replace(table, columns=[c[1:] for c in table.columns], lines=np.delete(table.lines, 1))
    over_numbers = any(rest.is_numeric(at) for at in filled)
    plainly = len(set(cells)) < len(cells) or all(cell[0] in "([" for cell in filled.values())
    if not (over_numbers or plainly):
        return table
    if any(cell in as_text(column[:1000]) for column in rest.columns for cell in filled.values()):
        return table
    note = f"Skipped line {table.lines[1]}, which gives units."
    return replace(rest, units=tuple(cells)).noting(note)


def selected(table: Table) -> Table:
    """Apply a file's options. Only a column's name settles that there is a header."""
    file = table.file
    table = _without_units(table)
    if not file.where and not file.skip:
        return table
    by_name = not all(str(column).isdigit() for column in file.where or ())
    settled = table.settled(by_name or table.top_names_numbers())
    kept = _without_skipped(rows_where(settled, file.where))
    if not len(kept):
        raise InputError("skip leaves no row. Check it.")
    # Readers settle the header themselves, so the table goes back to having a top row.
    if kept.header is None:
        top = [str(column[0]) for column in kept.columns]
        return replace(kept, top=top, columns=[column[1:] for column in kept.columns])
    lines = np.append(table.lines[0], kept.lines)
    return replace(kept, file=replace(file, header=True), top=kept.header, header=None, lines=lines)
