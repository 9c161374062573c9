"""tiers.csv and triggers.csv: a calendar of tiers, and the thresholds of a trigger rule."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...control.definition import first_step
from ...control.measures import Strengths
from ...control.problem import Problem
from ...control.tiers.levels import tier_of
from ...errors import InputError, about
from ...solvers.tiers.rule import TriggerRule
from ..text.table import Table
from .cells import csv_cell, positions

TIERS_FILE = "tiers.csv"
TRIGGERS_FILE = "triggers.csv"

# A day in a file has six decimals, and a step in float32 fewer.
_ROUNDING = 1e-3


def tiers_csv(strength: Strengths, problem: Problem) -> str:
    """A row for each period that is planned."""
    assert problem.tiers is not None
    grid = problem.grid
    first = first_step(problem)
    starts = [step for step in grid.period_bounds.tolist() if first <= step < grid.last]
    # Of every step, since the number of periods that are left would be a new shape each week.
    by_step = tier_of(problem.tiers.table(problem.measures), np.asarray(strength))
    tiers = np.asarray(by_step)[starts]
    names = problem.tiers.names
    rows = (
        f"{round(step * float(grid.step), 6):.12g},{csv_cell(names[tier])}\n"
        for step, tier in zip(starts, tiers.tolist(), strict=True)
    )
    return "day,tier\n" + "".join(rows)


def triggers_csv(rule: Sequence[Mapping[str, Any]]) -> str:
    rows = (f"{csv_cell(r['tier'])},{r['enter_at']:.12g},{r['leave_below']:.12g}\n" for r in rule)
    return "tier,enter_at,leave_below\n" + "".join(rows)


def is_calendar(table: Table) -> bool:
    return table.named({"tier"}) is not None and not is_rule(table)


def is_rule(table: Table) -> bool:
    return any(table.named({name}) is not None for name in ("enterat", "leavebelow"))


def _tiers_named(table: Table, problem: Problem) -> Int[np.ndarray, " row"]:
    if problem.tiers is None:
        raise InputError("this names tiers, but the scenario has none. Add [tiers].")
    if not len(table):
        raise InputError("there is a header but no row below it.")
    return positions(table, table.use(table.index("tier"), "tiers"), "tier", problem.tiers.names)


def calendar_days(table: Table, problem: Problem) -> Float[np.ndarray, " row"]:
    """The time at which each row's tier begins."""
    index = table.use(table.index("day"), "days")
    days = table.numbers(index)
    step = float(problem.step)
    steps = days / step
    bad = (np.abs(steps - steps.round()) > _ROUNDING) | (steps.round() >= problem.grid.last)
    if bad.any():
        raise InputError(
            f"{table.place(int(bad.argmax()), index)}: no step of the scenario starts on day "
            f"{days[bad][0]:g}. They are {step:g} days long, and end on day "
            f"{problem.grid.last * step:g}."
        )
    if len(np.unique(days)) < len(days):
        twice = np.sort(days)[:-1][np.diff(np.sort(days)) == 0][0]
        raise InputError(f"day {twice:g} comes up twice. Remove one.")
    return days


def read_calendar(table: Table, problem: Problem) -> Float[np.ndarray, "step measure"]:
    """Each row's tier is in force until the next row's day."""
    with about(table.file):
        tiers = _tiers_named(table, problem)
        starts = np.round(calendar_days(table, problem) / float(problem.step))
        if starts.min() > first_step(problem):
            first_day = first_step(problem) * float(problem.step)
            raise InputError(f"no tier is given for day {first_day:g}. Add a row for it.")
    assert problem.tiers is not None
    order = np.argsort(starts)
    row = np.searchsorted(starts[order], np.arange(problem.steps), side="right") - 1
    strengths = problem.tiers.table(problem.measures)[tiers[order][row]]
    return np.where(row[:, None] >= 0, strengths, 0.0)


def read_rule(table: Table, problem: Problem) -> TriggerRule:
    with about(table.file):
        tiers = _tiers_named(table, problem).tolist()
        assert problem.tiers is not None
        names = [problem.tiers.names[tier] for tier in tiers]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"the tier {twice[0]!r} comes up twice. Remove one.")
        enter_at, leave_below = (
            dict(zip(names, table.numbers(table.use(table.index(key), key)), strict=True))
            for key in ("enter_at", "leave_below")
        )
        rule = TriggerRule(enter_at, leave_below)
        rule.check_options(problem)
    return rule
