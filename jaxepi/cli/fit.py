"""`fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .common import (
    Float32,
    Force,
    Json,
    Out,
    Overrides,
    ScenarioPath,
    Seed,
    check_flag,
    parsed,
    print_json,
    told_warnings,
)
from .process import keep_traces
from .progress import progress_bar, tell

if TYPE_CHECKING:
    from ..scenario.load import Scenario


def open_for_fit(path: Path, changes: dict[str, Any]) -> "Scenario":
    with progress_bar("Reading the scenario"):
        keep_traces(path)
        from ..scenario.load import load_certain, warn_if_replaced

        scenario = load_certain(path, changes)
    if scenario.sections.fit is not None:
        priors = scenario.sections.fit.priors
        warn_if_replaced(scenario.document, changes, priors, "the fit's estimate takes")
    return scenario


def fit(
    path: ScenarioPath,
    out: Out,
    quick: Annotated[
        bool, typer.Option("--quick", help="Find the mode, and use the Laplace approximation.")
    ] = False,
    start: Annotated[
        Path | None, typer.Option(metavar="DIR", help="An earlier fit, to start from.")
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Estimate scenario keys from counts, and write draws to plan for. Run it again to resume."""
    from .._fit import fit as run
    from ..io.store.checkpoint import Checkpoint
    from ..io.store.output import check_destination
    from ..report.fit_page import agreement, estimates, method
    from ..report.save_fit import FIT_FILES

    changes = parsed(overrides)
    check_flag("--quick", "fit.method", "laplace" if quick else None, changes)
    check_flag("--seed", "fit.seed", seed, changes)
    with told_warnings() as told:
        scenario = open_for_fit(path, changes)
        check_destination(out, FIT_FILES, force, scenario.files)
        # Ctrl-C leaves no time to save, so the chains are saved whenever they report.
        checkpoint = Checkpoint(out / "checkpoint.npz", seconds=0)
        if checkpoint.path.exists():
            tell(f"Note: Found {checkpoint.path}, left by an interrupted fit.")
        with progress_bar("Fitting", "compiling, and seeking the mode") as progress:
            found = run(
                scenario,
                method="laplace" if quick else None,
                seed=seed,
                start=start,
                progress=progress,
                checkpoint=checkpoint,
            )
        summary = found.summary
        for note in summary["notes"]:
            tell(f"Note: {note}")
        summary["warnings"] = list(told)
        with progress_bar("Writing"):
            found.save(out, force=force)
    # Only sampling uses the checkpoint, so a quick fit leaves an interrupted one to be resumed.
    if summary["method"] == "nuts":
        checkpoint.path.unlink(missing_ok=True)
    if as_json:
        return print_json(summary)
    print(*estimates(summary), "", *agreement(summary), method(summary), sep="\n")
    print(f"The draws are in {out / 'draws.csv'}; open {out / 'report.html'}.")
