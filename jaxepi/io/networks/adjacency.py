"""Networks given as matrices: a square table, or Matrix Market."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ... import limits
from ...errors import InputError
from .contacts import Contacts
from ..text.files import File
from ..tables.labels import Labels
from ..text.layout import BLANKS
from ..tables.matrices import Square, as_square, not_square
from .people_columns import named_pair
from ..text.read_table import table_from_text
from ..text.table import Column, Table

_SURELY_A_MATRIX = 12


def _values(square: Square) -> Float[np.ndarray, "person person"]:
    """An empty cell means no contact, and so does any gap on the diagonal."""
    table, columns = square.table, square.columns()
    values = np.empty((len(table), len(table)), np.float32)
    for at, index in enumerate(columns):
        column = table.numbers(index, gaps=True)
        unknown = np.isnan(column) & (table.columns[index] != "") & (np.arange(len(table)) != at)
        if unknown.any():
            raise InputError(
                f"{table.place(int(unknown.argmax()), index)}: the value is missing. Put 0 or 1."
            )
        values[:, at] = np.nan_to_num(column).clip(max=1e38)
    return values


def adjacency_square(table: Table) -> Square | None:
    """The table as an adjacency matrix, if that is what it plainly is."""
    width = len(table.top)
    square = as_square(table) if abs(len(table) + 1 - width) <= 1 else None
    if square is None:
        zeros = [cell in (0, "0", "0.0") for column in table.columns[:500] for cell in column[:20]]
        if width > _SURELY_A_MATRIX and width / 2 < len(table) < 2 * width and np.mean(zeros) > 0.3:
            raise not_square(table)
        return None
    people, rows, columns = len(square.table), square.row_labels, square.column_labels
    cells = square.table
    if people < 2 or any(cells.columns[at].any() and not cells.is_numeric(at) for at in (-2, -1)):
        return square if people > _SURELY_A_MATRIX else None
    if rows and columns and all(Labels(columns).find(label) is not None for label in rows[:5]):
        return square
    if people < 3 or (people <= _SURELY_A_MATRIX and columns and (rows or named_pair(columns))):
        return None
    if people > _SURELY_A_MATRIX:
        return square
    try:
        values = _values(square)
    except InputError:
        return None
    binary, hollow = np.isin(values, (0, 1)).all(), not values.diagonal().any()
    return square if binary or hollow or (people > 4 and np.array_equal(values, values.T)) else None


def read_adjacency(square: Square) -> Contacts:
    square.check_labels()
    values = _values(square)
    names = np.array(square.labels or range(1, len(values) + 1), object).astype(str).astype(object)
    if len(set(names)) < len(names):
        raise InputError("two rows of the adjacency matrix have one label. Give each its own.")
    notes = [*square.table.notes, f"Read a {len(values)} by {len(values)} adjacency matrix."]
    if not np.array_equal(values, values.T):
        notes.append("It is not symmetric; an entry in either direction makes a contact.")
    values = np.triu(np.maximum(values, values.T))
    first, second = np.nonzero(values)
    return _weighted(names, first, second, values[first, second], notes)


def _weighted(
    names: Column, first: Column, second: Column, weights: Column, notes: list[str]
) -> Contacts:
    contacts = Contacts(names, first, second, notes=notes)
    if np.any(weights != 1):
        contacts.measures["weight"] = lambda: weights
    return contacts


def is_matrix_market(text: bytes) -> bool:
    return bool(re.match(rb"(?i)\s*%+\s*MatrixMarket", text[:1000]))


def read_matrix_market(file: File, text: bytes) -> Contacts:
    banner = text.lstrip()[:200].partition(b"\n")[0].lower()
    line = re.search(rb"(?m)^[ \t]*[^%\s].*", text)
    sizes = line[0].split() if line else []
    dense = b"array" in banner
    if not line or len(sizes) != 3 - dense or not all(re.fullmatch(rb"\d{1,15}", n) for n in sizes):
        raise InputError("its line of sizes (rows, columns and entries) is missing or damaged.")
    people = int(sizes[0])
    if people != int(sizes[1]):
        raise InputError(f"it is {people} by {int(sizes[1])}, but a matrix of people is square.")
    limits.check("people", people, limits.PEOPLE, "Check the line of sizes.")
    half = dense and b"general" not in banner
    skew = b"skew" in banner
    expected = (
        (people * (people + 1 - 2 * skew) // 2 if half else people**2) if dense else int(sizes[2])
    )
    body = b"\n" * text.count(b"\n", 0, line.end()) + text[line.end() :]
    if not expected and not body.strip():
        return Contacts(np.arange(1, people + 1), np.empty(0, int), np.empty(0, int))
    table = table_from_text(
        replace(file, delimiter=BLANKS, header=False, decimal="."), body, lambda _: False
    ).settled(False)
    if len(table) != expected or len(table.columns) < 2 - dense:
        raise InputError(
            f"it declares {expected:,} entries, but has {len(table):,} rows of "
            f"{len(table.columns)} cells. It may be cut short."
        )
    if dense:
        weights = table.numbers(0, signed=True)
        first, second = (
            np.triu_indices(people, skew) if half else np.divmod(np.arange(expected), people)
        )
    else:
        first, second = (_positions(table, at, people) for at in (0, 1))
        weights = table.numbers(2, signed=True) if len(table.columns) > 2 else np.ones(expected)
    kept = weights != 0
    notes = ["Read a Matrix Market file."]
    if not dense and not kept.all():
        notes.append(f"Dropped {np.sum(~kept):,} entries that are 0.")
    return _weighted(np.arange(1, people + 1), first[kept], second[kept], weights[kept], notes)


def _positions(table: Table, index: int, people: int) -> Column:
    numbers = table.numbers(index)
    if np.any(bad := (numbers < 1) | (numbers > people) | (numbers % 1 != 0)):
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, index)}: {numbers[row]:g} is not from 1 to {people}. Correct it."
        )
    return numbers.astype(np.int64) - 1
