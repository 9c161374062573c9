"""The `compare` function."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import pandas as pd

from .._arrays import tracing
from .._solve import solve
from .._version import __version__
from ..control.definition import check_chances
from ..control.policy import AbstractPolicy
from ..control.simulate import AnyPlan, prepared
from ..errors import InputError, about, listing, quietly, warn
from ..io.store.output import write_results
from ..io.tables.spreadsheet import spreadsheet_text
from ..report.save_fit import json_bytes
from ..scenario.load import Scenario, load_scenario
from ..solvers.base import AbstractSolver
from ..solvers.registry import RULES, baselines
from ..solvers.result import Result
from ..stochastic.on_graph import OnGraph, in_model
from .figures import chosen_cost, chosen_outcome, comparison_figures, comparison_table, run_of
from .futures import Case, on_the_same_futures, problem_of
from .page import comparison_html

FORMAT = 1
COMPARISON_FILES = ("compare.csv", "report.html", "summary.json")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Options side by side. `compare` makes one.

    Attributes:
        table: The rows of `compare.csv`, one for each option.
        summary: What `summary.json` holds.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.compare(problem, {"Half": 5.0}).table["verdict"]["No intervention"]
        'efficient'
    """

    table: pd.DataFrame
    summary: dict[str, Any]

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files of `jaxepi compare`, all of them or none."""
        table = self.table.reset_index().map(spreadsheet_text).rename(columns=spreadsheet_text)  # pyright: ignore[reportArgumentType]
        rows = table.to_csv(index=False, float_format="%.10g", lineterminator="\n")
        contents = rows.encode(), comparison_html(self.summary).encode(), json_bytes(self.summary)
        write_results(Path(folder), dict(zip(COMPARISON_FILES, contents, strict=True)), force)


def compare(
    problem: Case | str | os.PathLike[str],
    options: Mapping[str, Any],
    *,
    rules: bool = True,
    reference: str | None = None,
    outcome: str | None = None,
    cost: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Score plans, rules and variants of a scenario on the same futures.

    Args:
        problem: A problem, a scenario, or the path of one.
        options: By name: a plan, a rule or a policy to follow in that problem, or a solver for it.
            Or a variant: a problem or a scenario to solve, a `Solution`, or a pair of a variant
            and its plan or solver. All are judged on the futures of the first that has any.
        rules: Add the first problem's fixed rules.
        reference: The option from which differences are taken. The default is the first.
        outcome: What is to be averted. The default is the objective's own.
        cost: What that is weighed against: a measure, a resource, the sums `"strength_days"` or
            `"units_used"`, or `"cost"` for what the objective charges. The default is the last
            where all options price alike, or else the first sum that there is.
        progress: Called after each option with the number done and their total.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> def supplied(doses):
        ...     return je.Problem(model, je.Supply(doses), initial_infected=5, days=100, step=1)
        >>> rule = je.MostContactsFirst()
        >>> options = {"20 a day": rule, "40 a day": (supplied(40), rule)}
        >>> je.compare(supplied(20), options).summary["best"]
        '40 a day'
    """
    if tracing():
        raise InputError("compare gives plain numbers, so it cannot run under jit, vmap or grad.")
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError('The options need names, as in {"Mine": plan, "Best": solution}.')
    base = problem if isinstance(problem, Case) else load_scenario(problem)
    given = {name: _case_and_method(base, option) for name, option in options.items()}
    fixed = _fixed_rules(base, given) if rules else {}
    given |= fixed
    if len(given) < 2:
        raise InputError("A comparison needs at least two options.")
    reference = next(iter(given)) if reference is None else reference
    if reference not in given:
        raise InputError(f"The reference must be one of {listing(given)}, not {reference!r}.")
    problems = on_the_same_futures({name: case for name, (case, _) in given.items()})
    outcome = chosen_outcome(list(problems.values()), outcome)
    cost = chosen_cost(list(problems.values()), cost)

    runs = {}
    advice = []
    for name, (case, method) in given.items():
        with about(name), quietly() as told:
            check_chances(problem_of(case))
            runs[name] = run_of(problems[name], _plan(case, method))
        if name not in fixed:
            told += runs[name].breaches + runs[name].after_horizon["warnings"]
        advice += [f"{name}: {message}" for message in told]
        if progress is not None:
            progress(len(runs), len(given))
    figures = comparison_figures(runs, reference, outcome, cost)
    for message in advice:
        warn(message)
    summary = {"format": FORMAT, **figures, **_provenance(base), "warnings": advice}
    return Comparison(comparison_table(figures), summary)


def _case_and_method(base: Case, option: Any) -> tuple[Case, Any]:
    """No method stands for the case's own solver."""
    if isinstance(option, Result):
        return option.problem, option.policy or option.plan
    if isinstance(option, Case):
        return option, None
    if type(option) is tuple and len(option) == 2 and isinstance(option[0], Case):
        return option
    return base, option


def _fixed_rules(base: Case, given: Mapping[str, tuple[Case, Any]]) -> dict[str, tuple[Case, Any]]:
    """But for those that are among the options already."""
    present = {type(method) for case, method in given.values() if case is base}
    return {
        RULES[key].title: (base, rule)
        for key, rule in baselines(problem_of(base)).items()
        if RULES[key].title not in given and type(rule) not in present
    }


def _plan(case: Case, method: Any) -> AnyPlan:
    """It is solved, or tuned, for the option's own futures."""
    problem = problem_of(case)
    if method is None and isinstance(case, Scenario):
        method = case.solver
    is_solver = method is None or isinstance(method, AbstractSolver | OnGraph)
    if is_solver and not isinstance(method, AbstractPolicy):
        if isinstance(method, OnGraph):
            warn("The plan was chosen on the graph, but these figures are the model's.")
        else:
            method = in_model(method, problem).for_one_solve(problem)
        solution = solve(problem, method)
        return solution.policy or solution.plan
    return prepared(problem, cast(AnyPlan, method))


def _provenance(base: Case) -> dict[str, Any]:
    start_date = problem_of(base).grid.start_date
    found = {
        "start_date": None if start_date is None else start_date.isoformat(),
        "has_drift": problem_of(base).drift is not None,
        "versions": {"jaxepi": __version__},
    }
    if isinstance(base, Scenario):
        found |= {"scenario": base.settings, "inputs": base.inputs_read(), "notes": [*base.notes]}
    return found
