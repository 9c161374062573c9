"""plan.csv: units by day, and their conversion to and from units a day by step."""

import csv
import math
from io import StringIO
from typing import Any

import numpy as np
from jaxtyping import Float

from ..control.problem import Problem
from ..errors import InputError, about, listing, warn
from ..io.text.files import FileLike, as_file
from ..io.tables.labels import Labels
from ..io.text.read_table import read_table
from ..io.text.table import Table, folded

Steps = Float[np.ndarray, "step resource group"]
Days = Float[np.ndarray, "day resource group"]

_COLUMNS = ("day", "resource", "group", "amount")
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r", "'", "#", "%")


def spreadsheet_text(label: object) -> object:
    """Keep a spreadsheet from taking text for a formula, by the usual leading apostrophe."""
    return f"'{label}" if isinstance(label, str) and label.startswith(_FORMULA_SIGNS) else label


def count_days(steps: int, step: float) -> int:
    return math.ceil(steps * step * (1 - 1e-6))


def _rebin(amounts: Steps, edges: Any, new_edges: Any) -> Steps:
    """Move amounts from one set of intervals to another, spreading each evenly over its own."""
    at = np.interp(new_edges, edges, np.arange(len(edges)))
    at = np.where(np.abs(at - at.round()) < 1e-4, at.round(), at)
    cuts = np.union1d(at, np.arange(len(edges)))
    middles = (cuts[:-1] + cuts[1:]) / 2
    pieces = amounts[middles.astype(int)] * np.diff(cuts)[:, None, None]
    return np.add.reduceat(pieces, np.searchsorted(cuts, at[:-1]).clip(max=len(pieces) - 1), axis=0)


def _edges(steps: int, step: float) -> tuple[Any, Any]:
    times = np.arange(steps + 1) * step
    return times, np.append(np.arange(count_days(steps, step)), times[-1])


def by_day(allocation: Steps, step: float) -> Days:
    """Units given on each day, from units a day at each step."""
    return _rebin(allocation * step, *_edges(len(allocation), step))


def by_step(daily: Days, steps: int, step: float) -> Steps:
    """Units a day at each step, with each day's units spread evenly over it."""
    return _rebin(daily, *_edges(steps, step)[::-1]) / step


def plan_csv(daily: Days, resources: list[str], groups: list[str]) -> str:
    text = StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    cells = [tuple(map(spreadsheet_text, (r, g))) for r in resources for g in groups]
    for day, amounts in enumerate(daily.reshape(len(daily), -1).tolist()):
        writer.writerows((day, *cell, f"{a:.12g}") for cell, a in zip(cells, amounts, strict=True))
    return text.getvalue()


def read_plan(file: FileLike, problem: Problem) -> Steps:
    """Read a plan's `day,resource,group,amount` rows as an allocation for `simulate`.

    Days count from 0. A row that is left out means none, and a day's units are spread evenly
    over its steps.
    """
    file, model = as_file(file), problem.model
    step, groups = float(problem.step), model.population.labels
    with about(file):
        table = read_table(file, lambda names: {"day", "amount"} <= set(map(folded, names)))
        table = table.settled(True)
        if not len(table):
            raise InputError(
                "there is a header but no row below it. For no units, give an amount of 0."
            )
        days = _days(table, count_days(problem.steps, step))
        amounts = table.numbers(table.index("amount"))
        group = _positions(table, "group", groups)
        resource = _positions(table, "resource", model.resources)
        daily = np.zeros((count_days(problem.steps, step), len(model.resources), len(groups)))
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
    return by_step(daily, problem.steps, step)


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
                escaped[cell] = labels.position(cell, kind)
    return np.array([escaped[cell] for cell in cells], int)
