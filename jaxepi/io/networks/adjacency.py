"""Networks given as square tables."""

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...population.labels import Labels
from ..tables.matrices import Square, as_square, not_square
from ..text.table import Table
from .contacts import Contacts
from .people_columns import named_pair

# A square table of more people than this is no list of contacts that is square by chance.
_SURELY_A_MATRIX = 12


def _values(square: Square) -> Float[np.ndarray, "person person"]:
    """An empty cell means no contact, and so does any gap on the diagonal."""
    table = square.table
    values = np.empty((len(table), len(table)), np.float32)
    for at, index in enumerate(square.columns()):
        column = table.numbers(index, gaps=True)
        unknown = np.isnan(column) & (table.columns[index] != "") & (np.arange(len(table)) != at)
        if unknown.any():
            raise InputError(
                f"{table.place(int(unknown.argmax()), index)}: the value is missing. Put 0 or 1."
            )
        values[:, at] = np.nan_to_num(column).clip(max=1e38)  # More would overflow 32 bits.
    return values


def adjacency_square(table: Table) -> Square | None:
    """The table as an adjacency matrix, if that is what it plainly is."""
    width = len(table.top)
    square = as_square(table) if abs(len(table) + 1 - width) <= 1 else None
    if square is None:
        zeros = [cell in (0, "0", "0.0") for column in table.columns[:500] for cell in column[:20]]
        nearly_square = width > _SURELY_A_MATRIX and width / 2 < len(table) < 2 * width
        # So many zeros are a matrix that has lost a row or a column.
        if nearly_square and np.mean(zeros) > 0.3:
            raise not_square(table)
        return None
    cells = square.table
    people = len(cells)
    if people > _SURELY_A_MATRIX:
        return square
    if people < 2 or any(cells.columns[at].any() and not cells.is_numeric(at) for at in (-2, -1)):
        return None
    rows = square.row_labels
    columns = square.column_labels
    if rows and columns and all(Labels(columns).find(label) is not None for label in rows[:5]):
        return square
    if people < 3 or (columns and (rows or named_pair(columns))):
        return None
    try:
        values = _values(square)
    except InputError:
        return None
    binary = np.isin(values, (0, 1)).all()
    hollow = not values.diagonal().any()
    symmetric = people > 4 and np.array_equal(values, values.T)
    return square if binary or hollow or symmetric else None


def read_adjacency(square: Square) -> Contacts:
    square.check_labels()
    values = _values(square)
    labels = square.labels or range(1, len(values) + 1)
    names = np.array(labels, object).astype(str).astype(object)
    if len(set(names)) < len(names):
        raise InputError("two rows of the adjacency matrix have one label. Give each its own.")
    notes = [*square.table.notes, f"Read a {len(values)} by {len(values)} adjacency matrix."]
    if not np.array_equal(values, values.T):
        notes.append("It is not symmetric; an entry in either direction makes a contact.")
    values = np.triu(np.maximum(values, values.T))
    first, second = np.nonzero(values)
    return Contacts.weighted(names, first, second, values[first, second], notes)
