"""plan.csv: the units to give on each day."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from ..control.problem import Problem
from ..errors import InputError, about, listing, warn
from ..io.tables.labels import Labels
from ..io.tables.spreadsheet import originals, spreadsheet_text
from ..io.text.files import FileLike, as_file
from ..io.text.read_table import read_table
from ..io.text.table import Table, folded

Steps = Float[np.ndarray, "step resource group"]
Days = Float[np.ndarray, "day resource group"]

_COLUMNS = ("day", "resource", "group", "amount")


def _cell(label: str) -> str:
    text = str(spreadsheet_text(label))
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\n\r]', text) else text


def plan_csv(daily: Days, resources: list[str], groups: list[str]) -> str:
    cells = [f"{_cell(resource)},{_cell(group)}" for resource in resources for group in groups]
    rows = (
        f"{day},{cell},{amount:.12g}\n"
        for day, amounts in enumerate(daily.reshape(len(daily), -1))
        for cell, amount in zip(cells, amounts.tolist(), strict=True)
    )
    return ",".join(_COLUMNS) + "\n" + "".join(rows)


def read_plan(file: FileLike, problem: Problem) -> Steps:
    """Read a plan's `day,resource,group,amount` rows as an allocation for `simulate`.

    Days count from 0. A row that is left out means none, and a day's units are spread evenly
    over its steps.
    """
    file, model = as_file(file), problem.model
    grid, groups = problem.grid, model.population.labels
    with about(file):
        table = read_table(file, lambda names: {"day", "amount"} <= set(map(folded, names)))
        table = table.settled(True)
        if not len(table):
            raise InputError(
                "there is a header but no row below it. For no units, give an amount of 0."
            )
        days = _days(table, grid.day_count)
        amounts = table.numbers(table.index("amount"))
        group = _positions(table, "group", groups)
        resource = _positions(table, "resource", model.resources)
        daily = np.zeros((grid.day_count, len(model.resources), len(groups)))
        cells = np.ravel_multi_index((days, resource, group), daily.shape)
        np.add.at(daily.ravel(), cells, amounts)
        if not np.isfinite(daily.sum()):
            raise InputError("the amounts are too large to add up. Correct them.")
    repeats = np.setdiff1d(np.arange(len(table)), np.unique(cells, return_index=True)[1])
    if repeats.size:
        warn(
            f"{file}: a day, resource and group come up again on line "
            f"{listing(table.lines[repeats], 5)}. Their amounts are added together."
        )
    return grid.by_step(daily)


def _days(table: Table, count: int) -> Any:
    index = table.index("day")
    days = table.numbers(index)
    if np.any(bad := (days % 1 != 0) | (days >= count)):
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, index)}: day {days[row]:g} is not one of the scenario's days, "
            f"0 to {count - 1}. Remove the row, or lengthen time.days."
        )
    return days.astype(int)


def _positions(table: Table, kind: str, valid: tuple[str, ...]) -> Any:
    if len(valid) == 1 and table.named({kind}) is None:
        return np.zeros(len(table), int)
    index, labels = table.index(kind), Labels(valid)
    escaped = {spreadsheet_text(label): at for at, label in enumerate(valid)}
    cells = table.text(index)
    for row, cell in enumerate(cells):
        if cell not in escaped:
            with about(table.place(row, index)):
                mangled = originals(cell, valid) if labels.find(cell) is None else []
                if len(mangled) > 1:
                    either = listing(valid[at] for at in mangled)
                    raise InputError(
                        f"a spreadsheet may have made {cell!r} of any of {either}. Retype it, and "
                        "import the column as text."
                    )
                escaped[cell] = mangled[0] if mangled else labels.position(cell, kind)
    return np.array([escaped[cell] for cell in cells], int)
