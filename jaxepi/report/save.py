"""Save the files of the commands `plan` and `simulate`."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .. import limits
from ..control.definition import is_large, without_run_out
from ..control.plan import Plan, with_history
from ..control.problem import Problem
from ..errors import warn
from ..io.store.output import write_results, written_before
from ..io.tables.people import PEOPLE_FILE, PRIORITY_FILE, people_csv, priority_csv
from ..io.tables.plans import (
    MEASURES_FILE,
    ROUNDED,
    SIMPLE,
    epidemic_csv,
    measures_csv,
    plan_csv,
    sparse_plan_csv,
)
from ..io.tables.tiers import TIERS_FILE, TRIGGERS_FILE, tiers_csv, triggers_csv
from ..learning.features import AbstractLearnedPolicy
from ..population.network import Network
from ..results.policies import policy_bytes
from ..results.record import Record, record_of
from ..solvers.result import Result
from ..stochastic.lists.priority import PriorityList, listed_resources
from .charts import plan_charts
from .page import report_html
from .svg import side_by_side

if TYPE_CHECKING:
    from ..scenario.load import Scenario

_PLAN_FILES = ("summary.json", "plan.csv", "result.nc", "report.html", "plan.svg")
_SIMPLE_FILES = [SIMPLE + name for name in ("plan.csv", MEASURES_FILE, PRIORITY_FILE)]
_ROUNDED_FILES = [ROUNDED + name for name in ("plan.csv", MEASURES_FILE)]
SIMULATION_FILES = ("summary.json", "epidemic.csv", "result.nc", "report.html")


def result_files(folder: Path, problem: Problem, learns: bool) -> list[str]:
    """Those that a plan will write, and those of an earlier one that it will remove."""
    is_written = {
        "policy.npz": learns,
        MEASURES_FILE: bool(problem.measures),
        PRIORITY_FILE: problem.model.population.by_person and listed_resources(problem).any(),
        PEOPLE_FILE: False,
        TIERS_FILE: problem.tiers is not None and problem.triggers is None,
        TRIGGERS_FILE: problem.triggers is not None,
    }
    written = [name for name in is_written if is_written[name]]
    others = *_SIMPLE_FILES, *_ROUNDED_FILES
    return [*_PLAN_FILES, *written, *written_before(folder, is_written), *others]


def save_result(
    solution: Result,
    folder: str | os.PathLike[str],
    *,
    scenario: "Scenario | None" = None,
    force: bool = False,
) -> None:
    """Write the files of `jaxepi plan`, all of them or none.

    Args:
        solution: What to save.
        folder: Where. Results that jaxepi wrote there before are replaced, if unedited.
        scenario: The scenario behind the solution, to be recorded with it. Its network, or that
            of `OnGraph`, gives `people.csv`.
        force: Replace files even if they were edited or are not from jaxepi.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.save_result(je.solve(problem, je.Uniform()), "results")
        >>> from pathlib import Path
        >>> sorted(path.name for path in Path("results").glob("[!.]*"))
        ['plan.csv', 'plan.svg', 'report.html', 'result.nc', 'summary.json']
    """
    save_record(record_of(solution), solution, Path(folder), scenario, (), force)


def save_record(
    record: Record,
    solution: Result,
    folder: Path,
    scenario: "Scenario | None",
    warnings: Sequence[str],
    force: bool,
) -> dict[str, Any]:
    record = _annotated(record, scenario, warnings)
    network = None if solution.played is None else solution.played.network
    if network is None and scenario is not None:
        network = scenario.network
    if network and (folder / PEOPLE_FILE).exists() and not written_before(folder, [PEOPLE_FILE]):
        warn(
            f"{folder / PEOPLE_FILE} is not from jaxepi, so it stays, and the groups are not "
            "listed."
        )
        network = None
    problem = solution.problem
    policy = solution.policy
    simple_plan = record.simple if isinstance(record.simple, Plan) else None
    simple_files = _plan_files(problem, simple_plan, record.simple)
    # What an earlier run left would not belong to this plan, so None removes it.
    files = {
        **_plan_files(problem, solution.plan, policy),
        **dict(zip(_SIMPLE_FILES, simple_files.values(), strict=True)),
        **_rounded_files(problem, record.rounded),
        **_tier_files(record, solution),
        PEOPLE_FILE: None if network is None else _people(solution, network).encode(),
        "plan.svg": side_by_side(plan_charts(record)).encode(),
        "policy.npz": policy_bytes(policy) if isinstance(policy, AbstractLearnedPolicy) else None,
    }
    write_results(folder, files | _common_files(record), force)
    return record.summary


def _plan_files(problem: Problem, plan: Plan | None, policy: Any) -> dict[str, bytes | None]:
    """The amounts, the strengths and the list."""
    if plan is not None:
        # The history is written as it was stated, so that the files can be the next one.
        whole = with_history(problem, plan)
        plan = jax.tree.map(lambda part: np.asarray(part)[: problem.grid.last], whole)
    problem = without_run_out(problem)
    grid = problem.grid
    model = problem.model
    texts: dict[str, str | None] = dict.fromkeys(("plan.csv", MEASURES_FILE, PRIORITY_FILE))
    if plan is not None:
        allocation = np.asarray(plan.allocation)
        if model.population.by_person or is_large(problem):
            texts["plan.csv"] = sparse_plan_csv(allocation, problem)
        else:
            daily = grid.by_day(allocation)
            texts["plan.csv"] = plan_csv(daily, [*model.resources], [*model.population.labels])
        if problem.measures:
            strengths = grid.mean_by_day(np.asarray(plan.strength))
            texts[MEASURES_FILE] = measures_csv(strengths, [*problem.measures])
    if isinstance(policy, PriorityList):
        texts[PRIORITY_FILE] = priority_csv(policy.people)
    return {name: None if text is None else text.encode() for name, text in texts.items()}


def _rounded_files(problem: Problem, rounded: Record | None) -> dict[str, bytes | None]:
    plan = None
    if rounded is not None:
        plan = Plan(rounded["allocation"], rounded["strength"] if problem.measures else None)  # pyright: ignore[reportArgumentType]
    files = _plan_files(problem, plan, None)
    return {name: files[name.removeprefix(ROUNDED)] for name in _ROUNDED_FILES}


def _tier_files(record: Record, solution: Result) -> dict[str, bytes | None]:
    """A trigger rule has no calendar to follow, even where there is only one future."""
    files: dict[str, bytes | None] = dict.fromkeys((TIERS_FILE, TRIGGERS_FILE))
    if triggers := record.summary["triggers"]:
        files[TRIGGERS_FILE] = triggers_csv(triggers["rule"]).encode()
    elif solution.continuous_loss is not None and solution.strength is not None:
        files[TIERS_FILE] = tiers_csv(solution.strength, solution.problem).encode()
    return files


def _people(solution: Result, network: Network) -> str:
    problem = solution.problem
    columns = {}
    if problem.model.population.by_person:
        means = np.asarray(solution.allocation).mean(axis=0)
        listed = listed_resources(problem)
        for name, rate, by_list in zip(problem.model.resources, means, listed, strict=True):
            if not by_list:
                columns[f"{name}_rate"] = rate
    if solution.played is not None:
        columns["infected"] = solution.played.infected
    return people_csv(network, columns)


def save_simulation(
    record: Record, folder: Path, scenario: "Scenario", warnings: Sequence[str], force: bool
) -> dict[str, Any]:
    record = _annotated(record, scenario, warnings)
    people = record["people"]
    groups = record.names("group")
    if len(people) * len(groups) > limits.STEPS_TIMES_GROUPS_KEPT:
        warn("There are too many groups for epidemic.csv, which adds them up. result.nc has each.")
        people = people.sum(axis=2, keepdims=True, dtype=float)
        groups = ["all"]
    table = epidemic_csv(record["state_time"], people, record.names("compartment"), groups)
    write_results(folder, {"epidemic.csv": table.encode()} | _common_files(record), force)
    return record.summary


def _annotated(record: Record, scenario: "Scenario | None", warnings: Sequence[str]) -> Record:
    summary = dict(record.summary)
    summary["warnings"] = list(dict.fromkeys([*warnings, *summary["warnings"]]))
    if scenario is not None:
        settings = scenario.settings
        summary["notes"] = list(scenario.notes)
        summary["scenario"] = settings
        summary["seed"] = settings["solver"].get("seed", 0)
        summary["inputs"] = scenario.inputs_read()
    return dataclasses.replace(record, summary=summary)


def _common_files(record: Record) -> dict[str, bytes | None]:
    return {
        "result.nc": record.to_netcdf(),
        "report.html": report_html(record).encode(),
        "summary.json": json.dumps(record.summary, indent=2).encode() + b"\n",
    }
