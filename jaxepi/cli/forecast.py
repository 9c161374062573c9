"""`forecast` and `backtest`."""

import datetime
from pathlib import Path
from typing import Annotated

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
    check_flag,
    open_plan,
    parsed,
    print_json,
    print_table,
    told_warnings,
)
from .fit import open_for_fit
from .process import leave_accelerators_alone
from .progress import progress_bar, tell


def _date(flag: str, text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag} {text}: expected a date such as 2021-01-31.") from None


def forecast(
    path: ScenarioPath,
    out: Out,
    as_of: Annotated[
        str | None, typer.Option(metavar="DATE", help="Use only what was known on this day.")
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="CSV", help="A plan to follow after the counts end.")
    ] = None,
    measures: MeasuresPath = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Fit to the counts, and forecast them, the outcomes and Rt."""
    from .._forecast import forecast as run
    from ..io.store.output import check_destination
    from ..report.forecast_page import figure_rows, headlines
    from ..report.save_fit import FORECAST_FILES

    changes = parsed(overrides)
    check_flag("--as-of", "fit.as_of", as_of and _date("--as-of", as_of), changes)
    check_flag("--seed", "fit.seed", seed, changes)
    with told_warnings() as told:
        scenario = open_for_fit(path, changes)
        check_destination(out, FORECAST_FILES, force, scenario.files)
        followed = open_plan(plan, scenario, measures)
        with progress_bar("Fitting", "compiling, and seeking the mode") as progress:
            date = None if as_of is None else _date("--as-of", as_of)
            found = run(scenario, as_of=date, plan=followed, seed=seed, progress=progress)
        summary = found.summary
        for note in summary["fit"]["notes"]:
            tell(f"Note: {note}")
        summary["warnings"] = list(told)
        with progress_bar("Writing"):
            found.save(out, force=force)
    if as_json:
        return print_json(summary)
    print_table(figure_rows(summary))
    print("", *headlines(summary), *summary["assumed"], sep="\n")
    print(f"The forecast is in {out / 'forecast.csv'}; open {out / 'report.html'}.")


def backtest(
    path: ScenarioPath,
    out: Out,
    dates: Annotated[
        list[str] | None,
        typer.Option("--as-of", metavar="DATE", help="A date to forecast from. Give any number."),
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(min=1, help="Or take this many of the latest. [default: 12]")
    ] = None,
    scheduler: Scheduler = None,
    threads: Annotated[
        int | None, typer.Option(help="Dates in flight. [default: one a core]")
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Forecast from past dates with the data as then known, and score the result."""
    if scheduler is not None:
        leave_accelerators_alone()
    from .._backtest import backtest as run
    from ..io.store.output import check_destination
    from ..report.backtest_page import horizon_rows, verdicts
    from ..report.save_fit import BACKTEST_FILES

    changes = parsed(overrides)
    check_flag("--seed", "fit.seed", seed, changes)
    chosen = [_date("--as-of", text) for text in dates] if dates else None
    with told_warnings() as told:
        scenario = open_for_fit(path, changes)
        check_destination(out, BACKTEST_FILES, force, scenario.files)
        with progress_bar("Forecasting from each date", "compiling") as progress:
            found = run(
                scenario,
                chosen,
                rounds=rounds,
                seed=seed,
                progress=progress,
                scheduler=scheduler,
                threads=threads,
            )
        summary = found.summary
        for note in summary["notes"]:
            tell(f"Note: {note}")
        summary["warnings"] = list(told)
        with progress_bar("Writing"):
            found.save(out, force=force)
    if as_json:
        return print_json(summary)
    for name, figures in summary["targets"].items():
        print(name)
        print_table(horizon_rows(figures))
        print()
    print(*verdicts(summary), sep="\n")
    print(f"The scores are in {out / 'scores.csv'}; open {out / 'report.html'}.")
