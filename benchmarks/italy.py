"""Whole commands on Italy's winter of 2021, each from a cold cache."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import heading, row, shared


def processor_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def command(title: str, name: str, out: Path, *options: str) -> None:
    scenario = shared() / "reference/italy_2021/italy.toml"
    arguments = [sys.executable, "-m", "jaxepi", name, scenario, "--out", out, "--json", *options]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        used = processor_seconds()
        started = time.perf_counter()
        ran = subprocess.run(arguments, env=settings, check=True, capture_output=True)
        elapsed = time.perf_counter() - started
    summary = json.loads(ran.stdout)
    result = f"{summary['status']}, loss {summary['loss']:.7g}" if name == "plan" else ""
    row(title, f"{elapsed:.0f} s", f"{processor_seconds() - used:.0f} s", result)


if __name__ == "__main__":
    heading(["command", "elapsed", "processor", "result"])
    with tempfile.TemporaryDirectory() as folder:
        fit = Path(folder, "fit")
        command("`fit --quick`", "fit", fit, "--quick")
        command("`plan`, 3 draws", "plan", Path(folder, "few"))
        draws = "--set", f"uncertainty.draws={fit / 'draws.csv'}", "--set", "uncertainty.count=32"
        command("`plan`, 32 of the fit's draws", "plan", Path(folder, "many"), *draws)
