"""What the commands share: options, and talking to the terminal."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._words import amount
from ..errors import InputError, InputWarning
from ..report.style import capital, strategies, total_name, unit_name
from ..solvers.registry import NAMES
from .process import in_float32, keep_traces
from .progress import progress_bar, tell

if TYPE_CHECKING:
    from ..scenario.load import Scenario

ScenarioPath = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change a key of the scenario."),
]
PlanPath = Annotated[
    Path,
    typer.Option(
        metavar="CSV",
        help="A plan.csv, tiers.csv, triggers.csv, priority.csv, or a trained policy.npz.",
    ),
]
MeasuresPath = Annotated[
    Path | None,
    typer.Option(metavar="CSV", help="The plan's strengths. [default: the measures.csv beside it]"),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace files that were edited or are not from jaxepi.")
]
SolverName = Annotated[
    str | None,
    typer.Option("--solver", metavar="NAME", help=f"In place of the file's: {', '.join(NAMES)}."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Seed = Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="The random seed.")]


def _choose_precision(context: typer.Context, single: bool) -> bool:
    if single:
        context.with_resource(in_float32())
    return single


# It acts as it is parsed, and until the command ends, so a command need only list it.
Float32 = Annotated[
    bool,
    typer.Option(
        "--float32",
        callback=_choose_precision,
        help="Work in single precision, which most GPUs do far faster.",
    ),
]


@contextmanager
def told_warnings() -> Iterator[list[str]]:
    """Print each of the package's warnings once, as it comes, and keep them."""
    told: list[str] = []
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show_others(message, category, *where, **more)
        elif str(message) not in told:
            told.append(str(message))
            tell(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield told


def assignments(texts: Sequence[str] | None, flag: str) -> dict[str, str]:
    pairs = {}
    for text in texts or []:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} {text}: expected a key, then =, then its value.")
        key = key.strip()
        if key in pairs:
            raise InputError(f"{flag} names {key} twice. Keep one.")
        pairs[key] = value
    return pairs


def parsed(overrides: Sequence[str] | None) -> dict[str, Any]:
    from ..scenario.settings import parse_value

    return {key: parse_value(text) for key, text in assignments(overrides, "--set").items()}


def check_flag(flag: str, key: str, value: Any, changes: Mapping[str, Any]) -> None:
    """Refuse a flag that stands for a key, if `--set` gives that key another value."""
    from ..scenario.settings import undone

    for same in undone({}, changes, by=[key]):
        if value is not None and value != changes[same]:
            raise InputError(f"{flag} and --set {same} give two values for one key. Keep one.")


def open_scenario(
    path: Path, overrides: Sequence[str] | None, solver: str | None = None, seed: int | None = None
) -> "Scenario":
    flags = {"solver.name": solver, "solver.seed": seed}
    given = {key: value for key, value in flags.items() if value is not None}
    with progress_bar("Reading the scenario"):
        keep_traces(path)  # First, so that programs are loaded while the rest is imported.
        from ..scenario.load import load_scenario

        changes = parsed(overrides)
        check_flag("--solver", "solver.name", solver, changes)
        check_flag("--seed", "solver.seed", seed, changes)
        scenario = load_scenario(path, changes | given)
    for note in scenario.notes:
        tell(f"Note: {note}")
    return scenario


def open_plan(path: Path | None, scenario: "Scenario", measures: Path | None = None) -> Any:
    from ..io.tables.plans import read_plan
    from ..results.policies import load_policy

    problem = scenario.problem
    if path is None:
        return None if measures is None else read_plan(measures, problem)
    if path.suffix.lower() != ".npz":
        return read_plan(path, problem, measures=measures, network=scenario.network)
    if measures is not None:
        raise InputError("--measures does not go with a policy, which sets the strengths itself.")
    return load_policy(path)


def print_json(figures: Mapping[str, Any]) -> None:
    print(json.dumps(figures, indent=2, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def _objective_table(figures: Mapping[str, Any]) -> list[Sequence[str]]:
    """What the strategies are judged by, which counts from day 0."""
    name = total_name(figures)
    terms = list(figures["objective_terms"]) if len(figures["objective_terms"]) > 1 else []
    totals = [] if name in figures["outcomes"] and not figures["plan_from"] else [capital(name)]
    infected = [] if "infections" in figures["outcomes"] else ["Infected"]
    header = ["From day 0" if figures["plan_from"] else "", *totals, *terms, *infected]
    rows: list[Sequence[str]] = [[*header, "Share infected", "Loss"]]
    for key, (title, *_) in strategies(figures["baselines"], figures.get("planned", True)).items():
        score = figures["baselines"].get(key, figures)
        counts = [score["objective_total"]] if totals else []
        counts += [score["objective_terms"][term] for term in terms]
        counts += [score["infections"]] if infected else []
        shares = f"{score['infected_fraction']:.1%}", f"{score['loss']:.6g}"
        rows.append([title, *map(amount, counts), *shares])
    return rows


def print_comparison(figures: Mapping[str, Any]) -> None:
    """The plan beside the fixed rules: the outcomes first, each in its own units."""
    from ..report.sections import on_graph, outcome_tables, outcomes, tiers, uncertainty
    from ..report.sections.limits import constraint_lines, own_use, shared_lines

    rates = {"R0": "r0", "edge-based": "edge_based_r0", "on day 0": "r_day_0"}
    disease = ", ".join(
        f"{name} {figures[key]:.3g}" for name, key in rates.items() if figures[key] is not None
    )
    if figures["strains"]:
        disease = ", ".join(
            f"R0 of {key} {own['r0']:.3g}" for key, own in figures["strains"].items()
        )
    days = f"{figures['days']:g} days"
    if figures["run_out_days"]:
        days += f", and {figures['run_out_days']:g} more with nothing done"
    print(f"{amount(figures['people'])} people over {days}; {disease}\n")
    if figures["plan_from"]:
        print(f"From day {figures['plan_from']:g} on:")
    print_table(outcome_tables.by_strategy(figures))
    print()
    print_table(_objective_table(figures))
    print()
    outside = outcomes.before_the_plan(figures) + outcomes.after_the_plan(figures)
    for line in outcomes.better_rules(figures) + outside:
        print(line)
    if figures["discount"] < 1:
        print(f"The loss is discounted by {figures['discount']:g} a day, so it rewards delay.")
    for resource, use in own_use(figures).items():
        units = f"{capital(unit_name(resource))}s"
        print(f"{units}: {amount(use['used'])} used, {amount(use['unused'])} unused.")
    for line in shared_lines(figures) + constraint_lines(figures) + uncertainty.lines(figures):
        print(line)
    for line in tiers.threshold_lines(figures) + tiers.gain_lines(figures):
        print(line)
    if figures.get("planned", True):
        said = tiers.what_to_do(figures) + tiers.days_in_words(figures)
        for line in said + tiers.cost_of_tiers(figures):
            print(line)
    if played := figures.get("on_graph"):
        print(f"\nThose figures are the model's. {on_graph.method(played)}\n")
        print_table(on_graph.table(figures))
        print("", *played["verdicts"], sep="\n")
