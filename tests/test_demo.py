"""`init --example`, and the demo as a new user runs it."""

import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import jaxepi as je
from jaxepi.cli.init import examples

from . import browser
from .cases import ROOT, approx, slow


@pytest.mark.parametrize(
    "name", [name if name in ("demo", "two_doses") else slow(name) for name in examples()]
)
def test_each_example_is_copied_with_all_that_it_reads(name, cli, tmp_path):
    assert cli("init", tmp_path / "new", "--example", name).code == 0
    (copy,) = (path for path in (tmp_path / "new").iterdir() if path.suffix in (".toml", ".py"))
    assert copy.read_bytes() == examples()[name].read_bytes()
    if copy.suffix == ".toml":
        checked = cli("check", copy)
        assert checked.code == 0, checked.err


def test_an_example_replaces_no_file_of_ones_own_and_then_writes_nothing(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (mine := tmp_path / "groups.csv").write_text("mine")
    assert "groups.csv: this file exists" in cli("init", "--example", "demo").err
    assert [*tmp_path.iterdir()] == [mine] and mine.read_text() == "mine"
    assert "jaxepi fit scenario.toml --out fit" in cli("init", "--example", "demo", "--force").out
    assert cli("init", "a.toml", "--example", "two_doses").code == 0
    assert cli("init", "b.toml", "--example", "hospital-days").code == 0  # They share tables.
    assert "Did you mean 'winter'" in cli("init", "--example", "wintr").err


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("gymnasium", "gym", "je.make_env(None)"),
        slow("distributed", "dask", "je.sweep(path, {'disease.r0': [2]}, scheduler='inproc://')"),
    ],
)
@pytest.mark.thorough
def test_a_missing_extra_is_named_with_its_command(module, extra, arguments, town):
    script = f"import sys, jaxepi as je; sys.modules[{module!r}] = None; path = sys.argv[1]; "
    ran = subprocess.run([sys.executable, "-c", script + arguments, town], capture_output=True)
    assert f'pip install ".[{extra}]"' in ran.stderr.decode().splitlines()[-1]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_city_finds_the_truth_keeps_the_beds_and_says_so_on_its_first_screen(tmp_path):
    lines = (
        "init demo --example demo",
        "fit demo/scenario.toml --out demo/fit",
        "plan demo/scenario.toml --out demo",
    )
    for line in lines:
        command = [sys.executable, "-m", "jaxepi", *line.split()]
        ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert ran.returncode == 0 and "Warning" not in ran.stderr, ran.stderr
    folder, truth = tmp_path / "demo", {"disease.beta": 0.031, "initial.infectious.2": 2.2}
    draws = pd.read_csv(folder / "fit/draws.csv")
    for key, value in truth.items():
        assert draws[key].quantile(0.025) < value < draws[key].quantile(0.975)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "converged" and summary["simple_plan"]["nearly_as_good"]
    assert summary["plan_from"] == 42
    kept = [name for name, rule in summary["baselines"].items() if rule["meets_constraints"]]
    assert kept == ["priority_with_best_measures"]

    text = (folder / "scenario.toml").read_text().partition("[fit]")[0]
    (folder / "truth.toml").write_text(text)
    real = je.load_scenario(folder / "truth.toml", truth).problem
    low, high = summary["uncertainty"]["outcomes"]["deaths"]["interval"]
    runs = [
        je.simulate(real, je.read_plan(at, real)) for at in (folder, folder / "simple_plan.csv")
    ]
    for run in runs:
        dead = run["dead"].sum(axis=1)
        assert run["hospital"].sum(axis=1).max() < 520 and low < dead[-1] - dead[42] < high
    lost = runs[1]["dead"][-1].sum() - runs[0]["dead"][-1].sum()
    assert lost == approx(summary["simple_plan"]["gives_up"]["mean"], rel=0.2)

    with browser.opened(folder / "report.html", 360) as page:
        first = page.inner_text(".answer")
        assert f"({low:.0f} to {high:.0f}) deaths" in first and "from 15 Dec" in first
        assert "the chance of breaking the constraint on people in hospital is" in first
        assert "Plan again if" in first and "initial.infectious" not in first
        browser.check_layout(page)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_demo_sets_its_forecast_beside_what_happened_and_says_what_is_illustrative(tmp_path):
    lines = re.findall(r"\$\(BIN\)/(\w+ \S+ demo\b(?!-).*)", (ROOT / "Makefile").read_text())
    for line in sorted(lines, key=lambda line: " init " not in line):
        program, first, *rest = line.split()
        start = ["-m", program, first] if program == "jaxepi" else [ROOT / first]
        ran = subprocess.run([sys.executable, *start, *rest], cwd=tmp_path, capture_output=True)
        assert ran.returncode == 0, ran.stderr
    folder = tmp_path / "demo"
    beds = pd.read_csv(folder / "counts.csv", index_col=0).iloc[:, 0]
    forecast = pd.read_csv(folder / "forecast/forecast.csv").query("target == 'beds'")
    band = forecast.pivot(index="target_end_date", columns="output_type_id", values="value")
    inside = beds[band.index].between(band[0.025], band[0.975]).sum()
    assert band.index[0] == "2021-03-01" and (folder / "SOURCES.md").exists()
    assert set(pd.read_csv(folder / "plan/tiers.csv")["tier"]) <= {"yellow", "orange", "red"}
    with browser.opened(folder / "report.html", 360) as page:
        text = page.inner_text("main")
        told = int(re.search(r"band held (\d+) of the 28 daily", text)[1])
        assert told == approx(inside, abs=2)  # The two have different draws of the noise.
        assert "no verdict on what Italy did" in text and "This week, until 7 Mar" in text
