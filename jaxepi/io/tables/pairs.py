"""A matrix in long form, with a row for each pair of groups."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ... import limits
from ...errors import InputError, listing
from ...population.ages import lowest_ages
from ...population.contacts import from_entries
from ...population.labels import Labels
from ..text.files import line_with
from ..text.layout import is_text
from ..text.table import Table, folded
from .shape import columns_beside, is_total, one_for_each

_OF = "(?:age|group|band|region|area|code|id|name|place|zone|of|usual)*"
_ENDS = [
    [re.compile(f"{_OF}(?:{word}){_OF}") for word in pair]
    for pair in (
        ("from|origin|orig|source|home|residence|o", "to|destination|dest|target|work(?:place)?|d"),
        ("part(?:icipant)?|respondent|ego|contactor|individual", "cnt|contact(?:ee|ed)?|alter"),
        ("row|i|var1|x", "col(?:umn)?|j|var2|y"),
        ("age", "cnt|contact"),
    )
]
_VALUES = (
    "(mean|average|n|num)?(contacts?|commuters|trips|flows?|counts?|values?|freq|mean|rate|n|share|"
    "weight|workers)"
)


def _named_ends(names: list[str]) -> tuple[int, int] | None:
    plain = [folded(name)[:40] for name in names[:50]]
    for patterns in _ENDS:
        first, second = (
            [at for at, name in enumerate(plain) if p.fullmatch(name)] for p in patterns
        )
        if first and second and len(first) == len(second) and first[0] != second[0]:
            return first[-1], second[-1]
    return None


def names_pairs(names: list[str]) -> bool:
    return len(names) < 20 and _named_ends(names) is not None


def as_pairs(table: Table) -> tuple[Table, int, int] | None:
    """The table and its two columns of groups, if it is in long form."""
    width = len(table.top)
    if not 3 <= width < 20 or not len(table):
        return None
    settled = table.settled(table.top_names_numbers())
    cells = [set(settled.text(at)) for at in range(width)]
    square = abs(len(table) + 1 - width) <= 1
    ends = _named_ends(table.top) if settled.header else None
    if ends and not (square and settled.is_numeric(ends[1])):
        return settled, *ends
    texts = [at for at in range(width) if any(map(is_text, cells[at]))]
    shared = [(a, b) for a in texts for b in texts if a < b and cells[a] & cells[b]]
    if len(shared) == 1:
        return settled, *shared[0]
    # Groups that are numbered show only by every pair of them being there.
    has_every_pair = cells[0] == cells[1] and len(settled) == len(cells[0]) ** 2
    if width == 3 and has_every_pair and len(settled) > 3:
        return settled, 0, 1
    return None


def pivoted(
    table: Table, first: int, second: int, value_column: str | int | None
) -> tuple[Any, list[str], Table]:
    """The matrix, in which a pair that is left out has 0, its labels, and the table with notes."""
    fixed = [first, second, *map(table.index, table.file.where or ())]
    others = columns_beside(table, fixed)
    numeric = [at for at in others if table.is_numeric(at)] or others
    choices = table.matching(_VALUES, numeric) or numeric
    if value_column is None and len(choices) != 1:
        name = table.name(choices[0] if choices else len(table.columns) - 1)
        raise InputError(
            f"none of {listing(map(table.title, choices))} is plainly the value for a pair. Name "
            f"it, as in {line_with(table.file, value_column=name)}."
        )
    index = choices[0] if value_column is None else table.index(value_column)
    totals = [[is_total(cell) for cell in table.text(at)] for at in (first, second)]
    if np.any(totals):
        table = table.rows(~np.any(totals, axis=0)).noting("Skipped the rows of totals.")
    rows = table.text(table.use(first, "rows"))
    # A group that the two columns spell differently takes its spelling in the first.
    row_labels = list(dict.fromkeys(rows))
    finder = Labels(row_labels)
    columns = []
    for cell in table.text(table.use(second, "columns")):
        at = finder.find(cell)
        columns.append(cell if at is None else row_labels[at])
    labels = list(dict.fromkeys([*rows, *columns]))
    limits.check("groups", len(labels), limits.GROUPS, "Merge groups.")
    if lowest := lowest_ages(labels):
        labels = [label for _, label in sorted(zip(lowest, labels, strict=True))]
    values = table.numbers(table.use(index, "values"))
    keys = np.array([f"{a} to {b}" for a, b in zip(rows, columns, strict=True)], object)
    kept, notes = one_for_each(table, keys, values, [first, second, index], "each pair")
    places = tuple(pd.Index(labels).get_indexer(side)[kept] for side in (rows, columns))
    matrix = from_entries(values[kept], places, len(labels))
    read = f"Read a row for each pair, from {table.title(first)} to {table.title(second)}."
    absent = len(labels) ** 2 - len(set(keys[kept]))
    if absent:
        notes.append(f"{absent:,} pairs are not listed.")
    return matrix, labels, table.noting(read, *notes)
