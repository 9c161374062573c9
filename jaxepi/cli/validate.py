"""`validate`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .._words import amount
from ..errors import InputError, about, warn
from ..report.style import strategies
from .common import (
    Force,
    Json,
    Overrides,
    PlanPath,
    ScenarioPath,
    Seed,
    open_plan,
    open_scenario,
    print_json,
    print_table,
    told_warnings,
)
from .progress import progress_bar

_SUMMARY = "validation.json"
_CURVES = "validation.png"


def validate(
    path: ScenarioPath,
    plan: PlanPath,
    runs: Annotated[int, typer.Option(min=2, help="Runs of the plan, and of each rule.")] = 100,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to draw the curves. [default: beside the plan]"),
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Play a plan and the fixed rules on the network itself, person by person."""
    from ..io.store.output import check_destination, write_results
    from ..report.figures import png_bytes
    from ..report.validation_figure import validation_figure
    from ..stochastic.validate import validate as run

    with told_warnings():
        scenario = open_scenario(path, overrides)
        if scenario.network is None:
            raise InputError(
                f"{path}: population: validate needs the contacts person by person. Give a network "
                "or a generator."
            )
        played = open_plan(plan, scenario)
        beside_plan = plan if plan.is_dir() else plan.parent
        folder = beside_plan if out is None else out
        try:
            check_destination(folder, (_SUMMARY, _CURVES), force)
        except InputError as error:
            if out is not None:
                raise
            warn(f"The curves are not drawn; name a folder with --out. {error}")
            folder = None
        with about(path), progress_bar("Simulating") as progress:
            result = run(
                scenario.problem,
                played,
                scenario.network,
                runs=runs,
                seed=seed or 0,
                progress=progress,
            )
    if folder is not None:
        files = {
            _SUMMARY: json.dumps(result.summary, indent=2).encode(),
            _CURVES: png_bytes(validation_figure(result)),
        }
        write_results(folder, files, force)
    if as_json:
        return print_json(result.summary)
    _print(result.summary)
    if folder is not None:
        print(f"The curves are in {folder / _CURVES}.")


def _averted(averted: dict[str, Any] | None) -> str:
    if not averted:
        return ""
    low, high = averted["interval"]
    return f"{amount(averted['people'])} ({amount(low)} to {amount(high)})"


def _print(summary: dict[str, Any]) -> None:
    print(f"{summary['runs']:,} runs of each strategy on {summary['people']:,} people\n")
    rows: list[Sequence[str]] = [
        ("Share infected", "Model", "Runs", "95% of runs", "Die out", "Plan averts (95% CI)")
    ]
    for name, (title, *_) in strategies(summary["baselines"]).items():
        # The plan's own figures are at the top of the summary.
        figures = summary["baselines"].get(name, summary)
        runs = figures["simulated"]
        low, high = runs["interval"]
        row = (
            title,
            f"{figures['model']['infected_fraction']:.1%}",
            f"{runs['infected_fraction']:.1%}",
            f"{low:.1%} to {high:.1%}",
            f"{runs['early_extinction']:.0%}",
            _averted(figures.get("averted")),
        )
        rows.append(row)
    print_table(rows)
    print("", *summary["verdicts"], sep="\n")
