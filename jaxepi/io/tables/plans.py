"""plan.csv and measures.csv: the units to give on each day, and the strength of each measure."""

import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...control.definition import first_step, plan_shape, without_run_out
from ...control.lowered.stages import lower
from ...control.plan import Plan, ahead, as_plan, with_empty_past
from ...control.problem import Problem
from ...errors import InputError, about, listing, warn
from ...population.network import as_network
from ...solvers.in_order import in_order
from ...solvers.rules import usual_order
from ...stochastic.lists.priority import PriorityList, listed_resources
from ..text.files import File, FileLike, as_file
from ..text.read_table import read_table
from ..text.table import Table, folded
from .cells import csv_cell, positions
from .people import PRIORITY_FILE, is_list, names_people, read_list
from .tiers import TRIGGERS_FILE, calendar_days, is_calendar, is_rule, read_calendar, read_rule

Steps = Float[np.ndarray, "step resource group"]
Days = Float[np.ndarray, "day resource group"]

MEASURES_FILE = "measures.csv"
SIMPLE = "simple_"
"""Put before the name of each file of a plan, it gives that of the simpler plan."""
ROUNDED = "rounded_"

_NEXT_TO_NONE = 1e-6


def _long_csv(header: str, daily: np.ndarray, *axes: list[str]) -> str:
    cells = [",".join(map(csv_cell, labels)) for labels in itertools.product(*axes)]
    rows = (
        f"{day},{cell},{value:.12g}\n"
        for day, values in enumerate(daily.reshape(len(daily), len(cells)))
        for cell, value in zip(cells, values.tolist(), strict=True)
    )
    return header + "\n" + "".join(rows)


def plan_csv(daily: Days, resources: list[str], groups: list[str]) -> str:
    return _long_csv("day,resource,group,amount", daily, resources, groups)


def sparse_plan_csv(allocation: Steps, problem: Problem) -> str:
    """A plan for very many groups, without the amounts that are as good as none."""
    resources = problem.model.resources
    people = problem.model.population.labels
    served = np.flatnonzero(allocation.max(axis=(0, 1), initial=0) > _NEXT_TO_NONE)
    daily = problem.grid.by_day(allocation[:, :, served])
    rows = [
        f"{day},{csv_cell(resources[at])},{csv_cell(people[served[n]])},{daily[day, at, n]:.12g}\n"
        for day, at, n in np.argwhere(daily > _NEXT_TO_NONE).tolist()
    ]
    # A plan with no row would be refused when it is read back.
    nothing = [f"0,{csv_cell(name)},{csv_cell(people[0])},0\n" for name in resources]
    return "day,resource,group,amount\n" + "".join(rows or nothing)


def measures_csv(daily: Float[np.ndarray, "day measure"], measures: list[str]) -> str:
    return _long_csv("day,measure,strength", daily, measures)


def epidemic_csv(
    times: Float[np.ndarray, " time"],
    people: Float[np.ndarray, "time compartment group"],
    compartments: list[str],
    groups: list[str],
) -> str:
    """People at the start of each day, in straight lines between steps."""
    # Steps may add up to a hair less than the last whole day.
    days = np.arange(int(times[-1] + 1e-6) + 1)
    curves = people.reshape(len(times), -1).T
    daily = np.stack([np.interp(days, times, curve) for curve in curves], axis=1)
    return _long_csv("day,compartment,group,people", daily, compartments, groups)


def read_plan(
    file: FileLike, problem: Problem, *, measures: FileLike | None = None, network: Any = None
) -> Any:
    """Read a plan's `day,resource,group,amount` rows as an allocation for `simulate`.

    Days count from 0. A row that is left out means none, and a day's units are spread evenly
    over its steps. If the problem has measures, it returns a `Plan`, with their strengths too.
    A file of `rank,person` rows, or of ids alone, gives a `PriorityList`.

    A file of `tier,enter_at,leave_below` rows gives a `TriggerRule`. One of `day,tier` rows gives
    a `Plan`, with the amounts of the `plan.csv` beside, or else those that such a rule would give.

    Args:
        file: The file, or the folder that holds `priority.csv`, `triggers.csv` or else
            `plan.csv`. It may be that of the measures alone.
        problem: What the plan is for.
        measures: A file of `day,measure,strength` rows. The default is the `measures.csv` beside,
            or for `simple_plan.csv` the `simple_measures.csv`.
        network: The people whom a list names. Other resources then follow the `plan.csv` beside.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("plan.csv").write_text("day,group,amount\\n0,old,15\\n1,young,5\\n")
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.read_plan("plan.csv", problem)[:3, 0].tolist()
        [[0.0, 15.0], [5.0, 0.0], [0.0, 0.0]]
    """
    problem = without_run_out(problem)
    file = as_file(file)
    if os.path.isdir(file.file):
        file = File(_main_file(Path(file.file), network is not None))
    with about(file):
        table = read_table(file, _is_header)
    if is_list(table):
        return _read_list(table, problem, measures, network)
    table = table.settled(True)
    if is_rule(table) or is_calendar(table):
        if measures is not None:
            raise InputError(f"{file}: this sets the strengths, and so does {measures}. Give one.")
        return read_rule(table, problem) if is_rule(table) else _calendar_plan(table, problem)
    beside = File(beside_plan(file.file, MEASURES_FILE))
    only_measures = _has_strengths(table)
    if not problem.measures:
        if measures is not None or only_measures:
            raise InputError(
                f"{measures or file}: the scenario has no measures to give strengths to."
            )
        if os.path.isfile(beside.file):
            warn(f"{beside} is left out of the plan, since the scenario has no measures.")
        return _amounts(table, problem)
    if only_measures:
        if measures is not None:
            raise InputError(f"{file}: this holds strengths, and so does {measures}. Give one.")
        if problem.supplies:
            warn(f"{file} holds strengths alone, so no units are given. For both, name plan.csv.")
        return Plan(np.zeros(plan_shape(problem)), _strengths(table, problem))
    if measures is None and not os.path.isfile(beside.file):
        warn(f"There is no {Path(beside.file).name} beside {file}, so no measure is taken.")
        return Plan(_amounts(table, problem), np.zeros((problem.steps, len(problem.measures))))
    measures_file = beside if measures is None else as_file(measures)
    strengths = _strengths(_read(measures_file), problem)
    return Plan(_amounts(table, problem), strengths)


def _main_file(folder: Path, has_network: bool) -> Path:
    rules = [PRIORITY_FILE, TRIGGERS_FILE] if has_network else [TRIGGERS_FILE]
    return folder / next((name for name in rules if (folder / name).is_file()), "plan.csv")


def _calendar_plan(table: Table, problem: Problem) -> Plan:
    strengths = read_calendar(table, problem)
    beside = beside_plan(table.file.file, "plan.csv")
    if beside.is_file():
        return Plan(_amounts(_read(File(beside)), problem), strengths)
    plan = as_plan(problem, Plan(0.0, strengths))
    if not problem.supplies or first_step(problem) == problem.steps:
        return plan
    ranks = usual_order(problem).tiers
    every = jnp.ones(len(problem.supplies), bool)
    return with_empty_past(problem, in_order(lower(problem), ahead(problem, plan), ranks, every))


def beside_plan(file: str | os.PathLike[str], name: str) -> Path:
    """Another file of the same plan."""
    path = Path(file)
    for kind in (SIMPLE, ROUNDED):
        if path.name.startswith((f"{kind}plan", f"{kind}prio")):
            return path.parent / (kind + name)
    return path.parent / name


def _read_list(table: Table, problem: Problem, measures: FileLike | None, network: Any) -> Any:
    with about(table.file):
        if network is None:
            raise InputError("this is a list of people, which needs the network that names them.")
        network = as_network(network)
        listed = PriorityList(network, read_list(table, network)).prepare(problem)
    beside = beside_plan(table.file.file, "plan.csv")
    if (problem.measures or not listed_resources(problem).all()) and beside.is_file():
        return PriorityList(network, listed.people, read_plan(beside, problem, measures=measures))
    if measures is None:
        return listed
    return PriorityList(network, listed.people, read_plan(measures, problem))


def read_history(files: Sequence[File], problem: Problem) -> tuple[Plan, int, list[File]]:
    """What was done, the days up to the last with a row, and the files that were read.

    Each file holds amounts or strengths. If none holds strengths, any `measures.csv` beside does.
    """
    problem = without_run_out(problem)
    files = [File(Path(f.file, "plan.csv")) if os.path.isdir(f.file) else f for f in files]
    tables = [_read(file) for file in files]
    if problem.measures and not any(map(_has_strengths, tables)):
        besides = (beside_plan(file.file, MEASURES_FILE) for file in files)
        distinct = {path.resolve(): path for path in besides if path.is_file()}
        tables += [_read(File(path)) for path in distinct.values()]
    of_strengths = [table for table in tables if _has_strengths(table)]
    if of_strengths and not problem.measures:
        raise InputError(
            f"{of_strengths[0].file}: this holds strengths, but the scenario has no measures. "
            "Remove it."
        )
    model = problem.model
    grid = problem.grid
    filled = [table for table in tables if len(table)]
    amounts = _merged(
        [(each.file, _daily_amounts(each, problem)) for each in filled if not _has_strengths(each)],
        model.resources,
        model.population.labels,
    )
    strengths = _merged(
        [(each.file, _daily_strengths(each, problem)) for each in filled if _has_strengths(each)],
        tuple(problem.measures),
    )
    done = Plan(
        np.zeros(plan_shape(problem)) if amounts is None else grid.by_step(amounts),
        None if strengths is None else grid.mean_by_step(strengths).clip(0, 1),
    )
    days = [_days_covered(table, problem) for table in filled]
    return done, int(max(days, default=0)), [table.file for table in tables]


def _days_covered(table: Table, problem: Problem) -> int:
    """Up to the last with a row. A tier's row is for a whole period."""
    if not is_calendar(table):
        return _days(table, problem.grid.day_count).max() + 1
    period = (problem.grid.period or 1) * float(problem.step)
    return math.ceil(calendar_days(table, problem).max() + period - _NEXT_TO_NONE)


def _merged(parts: list[tuple[File, np.ndarray]], *labels: Sequence[str]) -> np.ndarray | None:
    """Several files' values by day, as one. A later report often repeats an earlier one."""
    for (first, earlier), (second, later) in itertools.combinations(parts, 2):
        shared = np.argwhere((earlier > 0) & (later > 0))
        if shared.size:
            day, *places = shared[0]
            names = (axis[at] for axis, at in zip(labels, places, strict=True))
            raise InputError(
                f"{first} and {second} both give {listing(names)} on day {day}, which would count "
                "twice. Keep each day in one file."
            )
    return np.sum([values for _, values in parts], axis=0) if parts else None


def _has_strengths(table: Table) -> bool:
    if table.named({"strength"}) is not None and table.named({"amount"}) is not None:
        raise InputError(
            f"{table.file}: this has both amount and strength. Give each its own file."
        )
    return table.named({"strength"}) is not None or is_calendar(table)


def _is_header(names: list[str]) -> bool:
    plain = set(map(folded, names))
    if "day" in plain:
        return not plain.isdisjoint({"amount", "strength", "tier"})
    return "tier" in plain or names_people(names)


def _read(file: File) -> Table:
    with about(file):
        return read_table(file, _is_header).settled(True)


def _repeats(cells: Int[np.ndarray, " row"]) -> Int[np.ndarray, " repeat"]:
    """The rows whose cell an earlier row has too."""
    _, firsts = np.unique(cells, return_index=True)
    return np.setdiff1d(np.arange(len(cells)), firsts)


def _amounts(table: Table, problem: Problem) -> Steps:
    return problem.grid.by_step(_daily_amounts(table, problem))


def _daily_amounts(table: Table, problem: Problem) -> Days:
    model = problem.model
    grid = problem.grid
    daily = np.zeros((grid.day_count, *plan_shape(problem)[1:]))
    with about(table.file):
        if not len(table):
            if not model.resources:
                return daily
            raise InputError(
                "there is a header but no row below it. For no units, give an amount of 0."
            )
        days = _days(table, grid.day_count)
        amounts = table.numbers(table.use(table.index("amount"), "amounts"))
        table.reading.found.append(
            f"{amounts.sum():,.10g} units on days {days.min()} to {days.max()}"
        )
        group = _positions(table, "group", model.population.labels)
        resource = _positions(table, "resource", model.resources)
        cells = np.ravel_multi_index((days, resource, group), daily.shape)
        np.add.at(daily.ravel(), cells, amounts)
        if not np.isfinite(daily.sum()):
            raise InputError("the amounts are too large to add up. Correct them.")
    repeats = _repeats(cells)
    if repeats.size:
        warn(
            f"{table.file}: a day, resource and group come up again on line "
            f"{listing(table.lines[repeats], 5)}. Their amounts are added together."
        )
    return daily


def _strengths(table: Table, problem: Problem) -> Float[np.ndarray, "step measure"]:
    if is_calendar(table):
        return read_calendar(table, problem)
    return problem.grid.mean_by_step(_daily_strengths(table, problem)).clip(0, 1)


def _daily_strengths(table: Table, problem: Problem) -> Float[np.ndarray, "day measure"]:
    if is_calendar(table):
        return problem.grid.mean_by_day(read_calendar(table, problem))
    daily = np.zeros((problem.grid.day_count, len(problem.measures)))
    with about(table.file):
        index = table.use(table.index("strength"), "strengths")
        if not len(table):
            raise InputError(
                "there is a header but no row below it. For none, give a strength of 0."
            )
        days = _days(table, len(daily))
        strengths = table.numbers(index)
        measure = _positions(table, "measure", tuple(problem.measures))
        over = strengths > 1
        if over.any():
            raise InputError(
                f"{table.place(int(over.argmax()), index)}: a strength is at most 1, not "
                f"{strengths[over][0]:g}. Write 40% as 0.4."
            )
        cells = np.ravel_multi_index((days, measure), daily.shape)
        daily.ravel()[cells] = strengths
        repeats = _repeats(cells)
        if repeats.size:
            raise InputError(
                f"line {table.lines[repeats[0]]}: this day and measure come up twice. Remove one."
            )
    # Rows a week apart were most likely meant to hold until the next.
    gaps = np.diff(np.unique(days))
    if gaps.size and gaps.min() > 1:
        warn(f"{table.file}: no two days follow each other. A day that is left out has strength 0.")
    return daily


def _days(table: Table, count: int) -> Int[np.ndarray, " row"]:
    index = table.use(table.index("day"), "days")
    days = table.numbers(index)
    bad = (days % 1 != 0) | (days >= count)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.place(row, index)}: day {days[row]:g} is not one of the scenario's days, "
            f"0 to {count - 1}. Remove the row, or lengthen time.days."
        )
    return days.astype(int)


def _positions(table: Table, kind: str, valid: tuple[str, ...]) -> Int[np.ndarray, " row"]:
    if len(valid) == 1 and table.named({kind}) is None:
        return np.zeros(len(table), int)
    return positions(table, table.use(table.index(kind), f"{kind}s"), kind, valid)
