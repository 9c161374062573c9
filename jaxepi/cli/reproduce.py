"""`reproduce`."""

import csv
import json
import warnings
from collections.abc import Iterable, Sequence
from io import StringIO
from typing import Annotated, Any

import typer

from ..errors import position
from .common import Force, Json, Out, Seed, print_json, print_table, told_warnings
from .progress import progress_bar

_FORMAT = 1


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def _short(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def reproduce(
    out: Out,
    figure: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Make one figure alone: networks, testing, vaccination, delay, first-case, "
            "learning-testing or learning-vaccination.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use small networks, long steps and little training.")
    ] = False,
    seed: Seed = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Redo the paper: its seven data figures, its numbers beside ours, and its claims."""
    from ..io.store.output import check_destination, write_results
    from ..report.figures import png_bytes
    from ..reproduce.figures import FIGURES
    from ..reproduce.numbers import Number, numbers
    from ..reproduce.setting import Setting

    if figure is None:
        names = list(FIGURES)
        tables = ["numbers.csv", "reproduction.json"]
    else:
        position("figure", figure, tuple(FIGURES))
        names = [figure]
        tables = []
    setting = Setting(quick, seed or 0)
    pictures = [f"{name}.png" for name in names]
    check_destination(out, pictures + tables, force)
    stages = len(names) + 1 if tables else len(names)
    claims = []
    with told_warnings(), progress_bar("Reproducing") as progress:
        # The paper fixes these horizons, and Algorithm 1 is shown as it behaves.
        warnings.filterwarnings("ignore", "The epidemic is still growing|Status cycling")
        for done, name in enumerate(names):
            progress(done, stages)
            drawn, found = FIGURES[name](setting)
            write_results(out, {f"{name}.png": png_bytes(drawn)}, force)
            claims += found
        rows = numbers(setting) if tables else []
    summary = {
        "format": _FORMAT,
        "quick": quick,
        "draws": list(setting.draws),
        "numbers": [row._asdict() for row in rows],
        "claims": [claim._asdict() for claim in claims],
    }
    if tables:
        contents = _csv(Number._fields, rows), json.dumps(summary, indent=2).encode()
        write_results(out, dict(zip(tables, contents, strict=True)), force)
    if as_json:
        return print_json(summary)
    if rows:
        table = [["", "Paper", "Ours", f"Lowest of {len(setting.draws)} draws", "Highest"]]
        for network, quantity, *values in rows:
            table.append([f"{network} {quantity}", *map(_short, values)])
        print_table(table)
        print()
    for claim in claims:
        verdict = "Holds" if claim.holds else "Does not hold"
        print(f"{verdict}: {claim.claim}; {claim.evidence}.")
    caveat = " They are rough, since --quick was given." if quick else ""
    print(f"The figures are in {out}.{caveat}")
