"""`plan`, `evaluate`, `simulate` and `check-gradients`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import about, warn
from ..report.style import optima_found
from .common import (
    Float32,
    Force,
    Json,
    MeasuresPath,
    Out,
    Overrides,
    PlanPath,
    ScenarioPath,
    Seed,
    SolverName,
    open_plan,
    open_scenario,
    print_comparison,
    print_json,
    told_warnings,
)
from .progress import progress_bar, tell

if TYPE_CHECKING:
    from .._solution import Solution
    from ..control.lowered.trajectory import Trajectory
    from ..control.problem import Problem
    from ..io.store.checkpoint import Checkpoint
    from ..scenario.load import Scenario


def _method(scenario: "Scenario", start: Path | None) -> Any:
    from ..stochastic.on_graph import OnGraph, in_model, with_solver

    method = in_model(scenario.solver, scenario.problem).for_one_solve(scenario.problem)
    if start is not None:
        return with_solver(scenario.solver, method.warm_started(open_plan(start, scenario)))
    return scenario.solver if isinstance(scenario.solver, OnGraph) else method


def _solve_beside_rules(
    problem: "Problem", method: Any, checkpoint: "Checkpoint | None"
) -> "tuple[Solution, dict[str, Trajectory] | None]":
    """The solution, and the runs of the fixed rules unless those are played on a graph."""
    from .._solve import solve_without_advice
    from .._workers import in_background
    from ..control.definition import is_large
    from ..solvers.advice import run_baselines
    from ..stochastic.on_graph import OnGraph

    rules = None
    if not isinstance(method, OnGraph):
        # A step that is too long is refused before any training, and large runs take turns.
        go_first = method.learns or is_large(problem)
        with progress_bar("Running the fixed rules"):
            rules = in_background(run_baselines, problem, unless=go_first)

    with progress_bar("Solving", "compiling, and choosing a start") as progress:

        def report(done: int, total: int, loss: float) -> None:
            if rules is not None and rules.done():
                rules.result()  # If they found the step too long, this ends the solve.
            progress(done, total, loss)

        try:
            solution = solve_without_advice(problem, method, report, checkpoint)
        finally:  # If both fail, the error is the rules', whichever came first.
            baselines = None if rules is None else rules.result()
    return solution, baselines


def _plan_and_save(
    scenario: "Scenario", start: Path | None, out: Path, force: bool, told: list[str]
) -> dict[str, Any]:
    """The summary of what was written."""
    from ..io.store.checkpoint import Checkpoint
    from ..io.store.output import check_destination
    from ..report.save import result_files, save_record
    from ..results.record import record_of
    from ..stochastic.on_graph import OnGraph

    scenario.check_plannable()
    method = _method(scenario, start)
    plays = isinstance(method, OnGraph)
    learns = not plays and method.learns
    check_destination(out, result_files(out, scenario.problem, learns), force, scenario.files)
    checkpoint = Checkpoint(out / "checkpoint.npz") if learns else None
    if checkpoint is not None and checkpoint.path.exists():
        tell(f"Note: Found {checkpoint.path}, left by an interrupted training.")
    with about(scenario.path):
        solution, baselines = _solve_beside_rules(scenario.problem, method, checkpoint)
        with progress_bar("Checking the plan, and seeking a simpler one"):
            record = record_of(solution, baselines, solver=None if plays else method)
    for message in record.summary["warnings"] + scenario.closure_advice(record.summary):
        warn(message)
    with progress_bar("Writing"):
        summary = save_record(record, solution, out, scenario, told, force)
    if checkpoint is not None:
        checkpoint.path.unlink(missing_ok=True)
    return summary


def plan(
    path: ScenarioPath,
    out: Out,
    solver: SolverName = None,
    start: Annotated[
        Path | None, typer.Option(metavar="DIR", help="An earlier plan, to start the solver from.")
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Find a plan, compare it with the fixed rules, and write it to a folder."""
    with told_warnings() as told:
        scenario = open_scenario(path, overrides, solver, seed)
        summary = _plan_and_save(scenario, start, out, force, told)
    if as_json:
        return print_json(summary)
    print_comparison(summary)
    if summary["gap"] is not None:
        print(
            f"Solver {summary['solver']}: {summary['status']} at iteration "
            f"{summary['iterations']}, gap {summary['gap']:.1e}.{optima_found(summary)}\n"
            f"{summary['gap_meaning']}"
        )
    if summary["status"] != "fixed-rule" and not summary["tiers"]:
        from ..report.sections.simple_plan import verdict

        print(verdict(summary))
    print(f"The plan is in {out}; open {out / 'report.html'}.")


def evaluate(
    path: ScenarioPath,
    plan: PlanPath,
    measures: MeasuresPath = None,
    overrides: Overrides = None,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Score any plan against the fixed rules, and say where it breaks the limits."""
    from .._evaluate import evaluate as score

    with told_warnings() as told:
        scenario = open_scenario(path, overrides)
        played = open_plan(plan, scenario, measures)
        with about(path), progress_bar("Scoring"):
            figures = score(scenario.problem, played, network=scenario.network)
    print_json(figures | {"warnings": told}) if as_json else print_comparison(figures)


def simulate(
    path: ScenarioPath,
    out: Out,
    plan: Annotated[
        Path | None, typer.Option(metavar="CSV", help="A plan, a list or a policy.npz to follow.")
    ] = None,
    measures: MeasuresPath = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Run the epidemic with no plan, or with a given one, and write it to a folder."""
    from ..io.store.output import check_destination
    from ..report.save import SIMULATION_FILES, save_simulation
    from ..results.record import simulation_record

    with told_warnings() as told:
        scenario = open_scenario(path, overrides)
        check_destination(out, SIMULATION_FILES, force, scenario.files)
        played = open_plan(plan, scenario, measures)
        with about(path), progress_bar("Simulating"):
            record = simulation_record(scenario.problem, played)
        for message in record.summary["warnings"]:
            warn(message)
        summary = save_simulation(record, out, scenario, told, force)
    if as_json:
        return print_json(summary)
    print_comparison(summary)
    print(f"The epidemic is in {out}; open {out / 'report.html'}.")


def check_gradients(
    path: ScenarioPath, seed: Seed = None, overrides: Overrides = None, as_json: Json = False
) -> None:
    """Compare hand-derived costates, autodiff and finite differences. Exit 1 if they differ."""
    from ..control.sensitivity.gradients import check_gradients as check

    with told_warnings():
        problem = open_scenario(path, overrides).problem
        with about(path), progress_bar("Differentiating"):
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
