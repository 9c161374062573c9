"""The whole `jaxepi check --out` on large files of counts, each in a process of its own."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import duration, heading, row

CASES, COUNTIES, DAYS = 5_000_000, 3000, 1000
SCENARIO = """
population = {{ groups = "{groups}", mixing = "none" }}
disease = {{ r0 = 1.5, infectious_days = 5, initial_infected = 50 }}
time = {{ days = 1000, step = 1, start_date = 2020-01-01 }}

[fit]
data = "{data}"
observe = {{ cases = {{ flow = "infection" }} }}
priors = {{ "disease.r0" = {{ uniform = [1, 3] }} }}
"""
FILES = {
    "A line list of 5 million cases, by age": ("list.csv", "ages.csv"),
    "Running totals of 3,000 counties on 1,000 days, long": ("long.csv", "counties.csv"),
    "The same, with a column for each date": ("wide.csv", "counties.csv"),
}


def write_files(folder: Path) -> None:
    random = np.random.default_rng(0)
    dates = pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d")
    cases = {
        "case_id": [f"C{number}" for number in range(CASES)],
        "onset_date": random.choice(dates, CASES),
        "age": random.integers(0, 100, CASES),
        "sex": random.choice(["F", "M"], CASES),
        "district": random.choice([f"District {number}" for number in range(400)], CASES),
    }
    pd.DataFrame(cases).to_csv(folder / "list.csv", index=False)
    (folder / "ages.csv").write_text("group,people\n0-19,8e7\n20-64,2e8\n65+,5e7\n")

    places = pd.DataFrame(
        {
            "fips": [f"{1001 + 7 * number:05}" for number in range(COUNTIES)],
            "county": [f"County {number % 1800}" for number in range(COUNTIES)],
            "state": [f"State {number // 60}" for number in range(COUNTIES)],
        }
    )
    totals = random.poisson(random.uniform(0.1, 30, (COUNTIES, 1)), (COUNTIES, DAYS)).cumsum(axis=1)
    wide = places.join(pd.DataFrame(totals, columns=dates))
    wide.to_csv(folder / "wide.csv", index=False)
    long = wide.melt(list(places), var_name="date", value_name="cases")
    long.to_csv(folder / "long.csv", index=False)
    places[["fips"]].assign(people=100_000).to_csv(folder / "counties.csv", index=False)


def main() -> None:
    heading(["file", "time", "peak memory"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child's peak memory starts at its parent's, so this one must stay small.
        writing = multiprocessing.get_context("spawn").Process(target=write_files, args=[folder])
        writing.start()
        writing.join()
        for title, (data, groups) in FILES.items():
            (folder / "scenario.toml").write_text(SCENARIO.format(data=data, groups=groups))
            command = [sys.executable, "-m", "jaxepi", "check", "scenario.toml", "--out", "out"]
            started = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            row(title, duration(time.perf_counter() - started), f"{usage.ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
