"""`reproduce`."""

import csv
import json
import warnings
from collections.abc import Iterable, Sequence
from io import StringIO
from typing import Annotated, Any

import typer

from ..errors import position
from .common import Force, Json, Out, Seed, print_json, print_table, progress_bar, told_warnings

_FORMAT = 1


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def _short(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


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

    if figure is not None:
        position("figure", figure, tuple(FIGURES))
    names, setting = [figure] if figure else list(FIGURES), Setting(quick, seed or 0)
    tables = [] if figure else ["numbers.csv", "reproduction.json"]
    check_destination(out, [*(f"{name}.png" for name in names), *tables], force)
    claims, rows = [], []
    with told_warnings(), progress_bar("Reproducing") as progress:
        # The paper fixes these horizons, and Algorithm 1 is shown as it behaves.
        warnings.filterwarnings("ignore", "The epidemic is still growing|Status cycling")
        for done, name in enumerate(names):
            progress(done, len(names) + bool(tables))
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
        header = "", "Paper", "Ours", f"Lowest of {len(setting.draws)} draws", "Highest"
        print_table(
            [header, *((f"{row.network} {row.quantity}", *map(_short, row[2:])) for row in rows)]
        )
        print()
    for claim in claims:
        print(f"{'Holds' if claim.holds else 'Does not hold'}: {claim.claim}; {claim.evidence}.")
    print(f"The figures are in {out}." + " They are rough, since --quick was given." * quick)
