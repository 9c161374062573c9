"""The parts of `speed.py` that time whole commands, each from a cold cache."""

import json
import os
import tempfile
from pathlib import Path

from common import command, duration, faster, row, shared
from country import write_country

EXAMPLES = Path(__file__).parents[1] / "examples"


def country() -> None:
    folder = shared() / "reference/country"
    best = json.loads((folder / "expected.json").read_text())["country"]["best_known"]
    with tempfile.TemporaryDirectory() as scratch:
        ran = command(Path(scratch), "plan", folder / "country.toml")
    assert all(limit["met"] for limit in ran.summary["constraints"])
    taken = f"{ran.processor:.0f} s of processor time"
    loss = f"{ran.summary['loss'] / best - 1:+.2%} on the best known loss"
    row("`jaxepi plan` of `country`", taken, "", "", loss, "0.5% in 90 s")


def regions() -> None:
    title = "`jaxepi plan`, 3,000 regions × 9 ages"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        path = write_country(folder, 3000)
        ours = command(folder, "plan", path)
        row(
            title,
            f"{ours.processor:.0f} s of processor time",
            "",
            "",
            f"{ours.memory:.2f} GB",
            "2.7 GB",
        )
        if before := os.environ.get("JAXEPI_BEFORE"):
            theirs = command(folder, "plan", path, out="before", PYTHONPATH=before)
            assert ours.summary["loss"] <= 1.001 * theirs.summary["loss"]
            faster("the same", ours.processor, "the earlier release", theirs.processor, "5×")


def week() -> None:
    """The made-up city, five weeks in and then six."""
    scenario = EXAMPLES / "demo/demo.toml"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for day in (35, 42):
            kept = len(list(folder.glob("cache/jit_*")))
            now = "--set", f"time.plan_from={day}"
            known = "--set", f"fit.as_of={day - 1}"
            draws = "--set", f"uncertainty.draws={folder / 'fit/draws.csv'}"
            fit = command(folder, "fit", scenario, "--quick", *now, *known, out="fit")
            plan = command(folder, "plan", scenario, *now, *draws)
        compiled = len(list(folder.glob("cache/jit_*"))) - kept
    taken = duration(fit.elapsed + plan.elapsed)
    row("next week's `fit` and `plan`", taken, "", "", f"{compiled} programs compiled", "none")
