"""`plan`, `evaluate` and `check-gradients`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import about, warn
from .common import (
    Force,
    Json,
    Out,
    Overrides,
    ScenarioPath,
    Seed,
    SolverName,
    open_scenario,
    print_comparison,
    print_json,
    progress_bar,
    told_warnings,
)


def plan(
    path: ScenarioPath,
    out: Out,
    solver: SolverName = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find a plan, compare it with the fixed rules, and write it to a folder."""
    from ..io.output import check_destination
    from ..report.save import RESULT_FILES, save_result
    from ..solvers.solve import solve

    with told_warnings() as told:
        scenario = open_scenario(path, overrides, solver, seed)
        check_destination(out, RESULT_FILES, force)
        with about(path), progress_bar("Solving") as progress:
            solution = solve(scenario.problem, scenario.solver, progress=progress)
        summary = save_result(solution, out, scenario=scenario, warnings=told, force=force)
    if as_json:
        return print_json(summary)
    print_comparison(summary)
    print(
        f"Solver {summary['solver']}: {summary['status']} at iteration {summary['iterations']}, "
        f"gap {summary['gap']:.1e}.\n{summary['gap_meaning']}\nThe plan is in {out}."
    )


def evaluate(
    path: ScenarioPath,
    plan: Annotated[Path, typer.Option(metavar="CSV", help="A plan.csv, edited or not.")],
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Score any plan against the fixed rules, and say where it breaks the limits."""
    from ..io.evaluation import evaluation
    from ..io.plans import read_plan

    with told_warnings() as told:
        problem = open_scenario(path, overrides).problem
        allocation = read_plan(plan, problem)
        with about(path):
            figures = evaluation(problem, allocation)
        for message in figures["warnings"]:
            warn(message)
    print_json(figures | {"warnings": told}) if as_json else print_comparison(figures)


def check_gradients(
    path: ScenarioPath, seed: Seed = None, overrides: Overrides = None, as_json: Json = False
) -> None:
    """Compare hand-derived costates, autodiff and finite differences. Exit 1 if they differ."""
    from ..control.gradients import check_gradients as check

    with told_warnings():
        problem = open_scenario(path, overrides).problem
        with about(path):
            result = check(problem, seed=seed or 0)
    if as_json:
        print_json(result._asdict())
    else:
        error = result.relative_error
        print(
            "Costates against autodiff:          ",
            "none to check" if error is None else f"{error:.1e}",
        )
        print(f"Finite differences against autodiff: {result.finite_difference_error:.1e}")
        print("The gradients agree." if result.passed else "The gradients DIFFER.")
    raise typer.Exit(0 if result.passed else 1)
