"""`compare`."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, about
from .common import (
    Float32,
    Force,
    Json,
    Out,
    Overrides,
    Seed,
    assignments,
    open_plan,
    open_scenario,
    parsed,
    print_json,
    print_table,
    told_warnings,
)
from .progress import progress_bar
from .sweep import axis_values

if TYPE_CHECKING:
    from ..scenario.load import Scenario

_MOST_VARIANTS = 30


def _short_names(paths: Sequence[Path], flag: str) -> dict[str, Path]:
    """Each file's stem, or as much of its path as tells it from the others."""
    for name_of in (lambda path: path.resolve().stem, str):
        names = {name_of(path): path for path in paths}
        if len(names) == len(paths):
            return names
    raise InputError(f"{flag} names a file twice. Keep one.")


def _variants(
    paths: Sequence[Path], vary: Sequence[str] | None, overrides: Overrides, seed: int | None
) -> dict[tuple[str, ...], "Scenario"]:
    """Each scenario at each combination of values, under the words that tell it from the rest."""
    from ..scenario.settings import undone

    axes = {key: axis_values(key, text) for key, text in assignments(vary, "--vary").items()}
    if both := undone({}, parsed(overrides), by=axes):
        raise InputError(f"--vary and --set both give {both[0]}. Keep one.")
    if any(len(set(map(str, values))) < len(values) for values in axes.values()):
        raise InputError("--vary repeats a value. Keep one.")
    for path in paths:
        if path.is_dir() or path.suffix.lower() in (".csv", ".npz"):
            raise InputError(f"{path}: this is no scenario. Give a plan as --plan {path}.")
    rows = list(itertools.islice(itertools.product(*axes.values()), _MOST_VARIANTS + 1))
    if len(rows) * len(paths) > _MOST_VARIANTS:
        raise InputError(
            f"That makes over {_MOST_VARIANTS} variants. Use jaxepi sweep for so many."
        )
    found = {}
    for name, path in _short_names(paths, "SCENARIO").items():
        scenario = open_scenario(path, overrides, seed=seed)
        for row in rows:
            changes = dict(zip(axes, row, strict=True))
            words = [name] if len(paths) > 1 else []
            words += [f"{key} = {value}" for key, value in changes.items()]
            found[tuple(words)] = scenario.replace(changes) if changes else scenario
    return found


def _methods(
    scenario: "Scenario", solvers: Sequence[str], plans: Sequence[Path], optimise: bool
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if optimise and not solvers:
        scenario.check_plannable()
        found["Optimised"] = scenario.solver
    for name in solvers:
        found[name] = scenario.replace({"solver.name": name}).solver
    for name, path in _short_names(plans, "--plan").items():
        with about(scenario.path):
            found[str(path) if name in found else name] = open_plan(path, scenario)
    return found


def compare(
    paths: Annotated[
        list[Path], typer.Argument(metavar="SCENARIO...", help="One scenario file, or several.")
    ],
    out: Out,
    plans: Annotated[
        list[Path] | None,
        typer.Option("--plan", metavar="CSV", help="A plan, a rule's file or a result's folder."),
    ] = None,
    solvers: Annotated[
        list[str] | None,
        typer.Option("--solver", metavar="NAME", help="A solver or rule, in place of the file's."),
    ] = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A variant for each value.")
    ] = None,
    optimise: Annotated[bool, typer.Option(help="Solve each scenario.")] = True,
    rules: Annotated[bool, typer.Option(help="Add the first scenario's fixed rules.")] = True,
    reference: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Take differences from this. [default: the first]"),
    ] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="NAME", help="What to avert. [default: the objective's]")
    ] = None,
    cost: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A measure, a resource, strength_days, units_used or cost."
        ),
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
    force: Force = False,
    float32: Float32 = False,
    as_json: Json = False,
) -> None:
    """Set plans, rules and scenarios side by side. --plan, --solver and --vary may be repeated."""
    from ..comparing.page import headlines, overview
    from ..comparing.run import COMPARISON_FILES
    from ..comparing.run import compare as run
    from ..io.store.output import check_destination

    if solvers and not optimise:
        raise InputError("--solver does not go with --no-optimise. Keep one.")
    if not optimise and not plans and (len(paths) > 1 or vary):
        raise InputError("With --no-optimise, variants need a --plan to score.")
    with told_warnings() as told:
        variants = _variants(paths, vary, overrides, seed)
        read = [file for scenario in variants.values() for file in scenario.files]
        check_destination(out, COMPARISON_FILES, force, [*read, *(plans or ())])
        options = {}
        for words, scenario in variants.items():
            methods = _methods(scenario, solvers or (), plans or (), optimise)
            for name, method in methods.items():
                named = words if words and len(methods) == 1 else (*words, name)
                options[", ".join(named)] = scenario, method
        first, *_ = variants.values()
        with progress_bar("Solving and scoring each option", "the first") as progress:
            chosen = {"reference": reference, "outcome": outcome, "cost": cost}
            found = run(first, options, rules=rules, progress=progress, **chosen)
        summary = found.summary
        summary["warnings"] = list(told)
        with progress_bar("Writing"):
            found.save(out, force=force)
    if as_json:
        return print_json(summary)
    print_table(overview(summary))
    print("", *headlines(summary), sep="\n")
    print(f"The table is in {out / 'compare.csv'}; open {out / 'report.html'}.")
