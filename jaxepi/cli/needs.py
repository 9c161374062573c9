"""`needs`."""

from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Float32,
    Force,
    Json,
    Overrides,
    ScenarioPath,
    open_scenario,
    print_json,
    told_warnings,
)
from .progress import progress_bar


def needs(
    path: ScenarioPath,
    vary: Annotated[
        str, typer.Option(metavar="KEY", help="A supply key, such as vaccination.per_day.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write the plan for that value.")
    ] = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Find the smallest value of a supply key that meets the constraints. Exit 1 if none does."""
    from .._needs import after_horizon_of
    from .._needs import needs as search
    from ..io.store.output import check_destination
    from ..report.save import result_files, save_result
    from ..results.outcomes import outcome_figures
    from ..solvers.breaches import breach_advice, solution_constraints

    with told_warnings() as told:
        scenario = open_scenario(path, overrides)
        if out is not None:
            names = result_files(out, scenario.problem, learns=False)
            check_destination(out, names, force, scenario.files)
        with progress_bar("Searching") as progress:
            found = search(scenario, vary, progress=progress)
        value, tried, solution = found
        if out is not None:
            save_result(solution, out, scenario=scenario.replace({vary: tried}), force=force)
    constraints = solution_constraints(solution)
    if as_json:
        figures = {
            "key": vary,
            "value": value,
            "feasible": value is not None,
            "loss": float(solution.loss),
            "constraints": constraints,
            "outcomes": outcome_figures(solution.problem, solution.trajectory),
            "after_horizon": after_horizon_of(found),
            "warnings": told,
        }
        print_json(figures)
    elif value is None:
        print(f"No value of {vary} meets the constraints. Even at {tried:,.6g}:")
        print(*breach_advice(constraints), sep="\n")
    else:
        print(f"The smallest {vary} that meets the constraints is {value:,.10g}.")
    if out is not None and not as_json:
        print(f"The plan is in {out}; open {out / 'report.html'}.")
    raise typer.Exit(1 if value is None else 0)
