"""Whole commands on Italy's winter of 2021, each from a cold cache."""

import shutil
import tempfile
from pathlib import Path

from common import command, heading, row, shared


def timed(title: str, folder: Path, name: str, out: str, *options: str) -> None:
    shutil.rmtree(folder / "cache", ignore_errors=True)
    ran = command(folder, name, shared() / "reference/italy_2021/italy.toml", *options, out=out)
    summary = ran.summary
    result = f"{summary['status']}, loss {summary['loss']:.7g}" if name == "plan" else ""
    row(title, f"{ran.elapsed:.0f} s", f"{ran.processor:.0f} s", result)


if __name__ == "__main__":
    heading(["command", "elapsed", "processor", "result"])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        timed("`fit --quick`", folder, "fit", "fit", "--quick")
        timed("`plan`, 3 draws", folder, "plan", "few")
        draws = f"uncertainty.draws={folder / 'fit/draws.csv'}"
        many = "--set", draws, "--set", "uncertainty.count=32"
        timed("`plan`, 32 of the fit's draws", folder, "plan", "many", *many)
