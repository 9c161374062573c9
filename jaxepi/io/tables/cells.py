"""Labels as cells of a file that may pass through a spreadsheet."""

import re

import numpy as np
from jaxtyping import Int

from ...errors import InputError, about, listing
from ...population.labels import Labels
from ..text.table import Table
from .spreadsheet import originals, spreadsheet_text


def csv_cell(label: str) -> str:
    text = str(spreadsheet_text(label))
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\n\r]', text) else text


def positions(
    table: Table, index: int, kind: str, valid: tuple[str, ...]
) -> Int[np.ndarray, " row"]:
    """Where each cell of a column is among the valid labels."""
    labels = Labels(valid)
    escaped = {spreadsheet_text(label): at for at, label in enumerate(valid)}
    cells = table.text(index)
    for row, cell in enumerate(cells):
        if cell not in escaped:
            with about(table.place(row, index)):
                is_known = labels.find(cell) is not None
                mangled = [] if is_known else originals(cell, valid, table.epoch)
                if len(mangled) > 1:
                    either = listing(valid[at] for at in mangled)
                    raise InputError(
                        f"a spreadsheet may have made {cell!r} of any of {either}. Retype it, and "
                        "import the column as text."
                    )
                escaped[cell] = mangled[0] if mangled else labels.position(cell, kind)
    return np.array([escaped[cell] for cell in cells], int)
