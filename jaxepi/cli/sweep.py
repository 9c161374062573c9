"""`sweep`."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .common import (
    Float32,
    Force,
    Json,
    MeasuresPath,
    Out,
    Overrides,
    ScenarioPath,
    Scheduler,
    Seed,
    SolverName,
    assignments,
    open_plan,
    open_scenario,
    print_json,
    print_table,
    told_warnings,
)
from .process import leave_accelerators_alone
from .progress import progress_bar

_MOST_ROWS_SHOWN = 20
_MOST_VALUES = 1_000_000


def axis_values(key: str, text: str) -> list[Any]:
    import numpy as np

    from ..scenario.settings import parse_value

    if text.count(":") != 2:
        return [parse_value(value) for value in text.split(",")]
    low, high, count = map(parse_value, text.split(":"))
    if not (
        isinstance(low, int | float)
        and isinstance(high, int | float)
        and isinstance(count, int)
        and 1 < count <= _MOST_VALUES
    ):
        raise InputError(f"--vary {key}={text}: a range reads LOW:HIGH:COUNT, as in 1.5:3:16.")
    # Twelve digits, so that a value reads 0.3 and not 0.30000000000000004.
    return [float(f"{value:.12g}") for value in np.linspace(low, high, count)]


def sweep(
    path: ScenarioPath,
    out: Out,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C", help="An axis of the grid. LOW:HIGH:COUNT gives a range."
        ),
    ] = None,
    samples: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="A table with a column for each key, in place of a grid."),
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="CSV", help="A plan or a policy to score at every point.")
    ] = None,
    measures: MeasuresPath = None,
    optimise: Annotated[bool, typer.Option(help="With --plan, also solve every point.")] = True,
    scheduler: Scheduler = None,
    memory_limit: Annotated[float, typer.Option(metavar="GB", help="Memory for batches.")] = 2.0,
    threads: Annotated[
        int | None, typer.Option(help="Batches in flight. [default: one a core]")
    ] = None,
    batch_size: Annotated[int | None, typer.Option(help="The most scenarios in a batch.")] = None,
    solver: SolverName = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Solve a scenario over a grid or a table of values. Run it again to resume."""
    if scheduler is not None:
        leave_accelerators_alone()
    from ..sweeps.run import sweep as run

    axes = assignments(vary, "--vary")
    with told_warnings():
        scenario = open_scenario(path, overrides, solver, seed)
        grid = {key: axis_values(key, text) for key, text in axes.items()}
        with progress_bar("Sweeping") as progress:
            dataset = run(
                scenario,
                grid or None,
                samples=samples,
                plan=open_plan(plan, scenario, measures),
                optimise=optimise,
                out=out,
                scheduler=scheduler,
                memory_limit=1e9 * memory_limit,
                threads=threads,
                batch_size=batch_size,
                progress=progress,
                force=force,
            )
    table = dataset.to_dataframe().reset_index()
    statuses = Counter(table["status"])
    if as_json:
        rows = json.loads(table.to_json(orient="records", double_precision=15) or "[]")
        return print_json({"scenarios": len(table), "statuses": statuses, "rows": rows})
    own = dataset.attrs["outcome"]
    outcome = own, f"{own}_still_to_come"
    wanted = (*dataset.coords, *outcome, "loss", "infected_fraction", "regret", "excess", "status")
    shown = [name for name in wanted if name in table]
    lines = [[str(name) for name in shown]]
    for row in table[shown].head(_MOST_ROWS_SHOWN).to_numpy().tolist():
        lines.append([_cell(value) for value in row])
    print_table(lines)
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
    print(f"\n{len(table):,} scenarios: {counts}. All are in {out / 'sweep.csv'}.")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else f"{value:.6g}"
