import json
import os
import subprocess
import sys
import time
import tomllib
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi as je
from jaxepi import _solve

from . import cases, independent
from .cases import approx


def test_plan_writes_what_it_promises(cli, town, tmp_path):
    out = tmp_path / "my results"
    ran = cli("plan", town, "--out", out, "--seed", 7, "--set", "disease.r0=2")
    assert ran.code == 0
    assert "Most contacts first" in ran.out
    assert "not a global optimum" in ran.out
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format"], summary["status"], summary["seed"]) == (1, "converged", 7)
    assert summary["r0"] == approx(2)
    assert summary["scenario"]["time"] == {"days": 60, "step": 0.5, "discount": 1}
    assert summary["loss"] <= min(rule["loss"] for rule in summary["baselines"].values())
    assert summary["infected_fraction"] == approx(summary["loss"])
    result = xr.load_dataset(out / "result.nc")
    assert result["allocation"].dims == ("time", "resource", "group")
    assert list(result["group"].values) == list(cases.LABELS)
    problem = cases.problem(cases.model("vaccination", r0=2))
    assert independent.replay(problem, result["allocation"].values) == approx(summary["loss"])
    plan = pd.read_csv(out / "plan.csv")
    assert list(plan) == ["day", "resource", "group", "amount"]
    daily = result["allocation"].values.reshape(60, 2, 3).mean(axis=1)
    np.testing.assert_allclose(plan["amount"], daily.ravel(), rtol=1e-10)
    assert "Most contacts first" in "".join(
        ElementTree.parse(out / "plan.svg").getroot().itertext()
    )


def test_a_step_that_is_too_long_for_the_rules_ends_the_solve(cli, town, tmp_path, monkeypatch):
    def endless(problem, method, report, checkpoint):
        for done in range(3000):
            report(done, 3000, 1.0)
            time.sleep(0.1)
        pytest.fail("The solve was not ended.")

    monkeypatch.setattr(_solve, "solve_without_advice", endless)
    ran = cli("plan", town, "--out", tmp_path / "out", "--set", "disease.r0=60")
    assert ran.code == 2
    assert "too long for these rates" in ran.err
    assert not (tmp_path / "out").exists()


def test_evaluate_scores_the_plan_that_plan_wrote(cli, town, tmp_path):
    summary = cli("plan", town, "--out", tmp_path / "out", "--json").json
    scored = cli("evaluate", town, "--plan", tmp_path / "out/plan.csv", "--json").json
    assert scored["loss"] == approx(summary["loss"], rel=1e-3)
    assert scored["feasible"]
    assert scored["baselines"] == summary["baselines"]


def test_evaluate_scores_a_plan_that_breaks_the_limits_and_says_so(cli, town, write):
    plan = write("day,resource,group,amount\n3,vaccination,young,500\n")
    ran = cli("evaluate", town, "--plan", plan, "--json")
    assert not ran.json["feasible"]
    assert ran.json["loss"] < ran.json["baselines"]["none"]["loss"]
    assert "on day 3 the plan gives 500, but the budget is 80" in ran.err
    assert "to group 'young', but max_rate allows" in ran.err


@pytest.mark.slow
@pytest.mark.thorough
def test_the_conference_plan_beats_every_rule_by_a_third(cli, shared, tmp_path):
    summary = cli(
        "plan", shared / "reference/conference_testing.toml", "--out", tmp_path, "--json"
    ).json
    assert summary["infections"] < 2 / 3 * min(
        r["infections"] for r in summary["baselines"].values()
    )
    assert je.load_result(tmp_path)["group"].values.max() == 169


def test_inspect(cli, write):
    figures = cli(
        "inspect", write("t a b\n1 x y\n2 y z\n3 w w\n"), "--columns", "a,b", "--json"
    ).json
    assert figures.pop("warnings") == []
    del figures["notes"]
    assert figures == {"people": 4, "contacts": 2, "isolated": 1, "max_degree": 2, "mean_degree": 1}


def test_check_gradients(cli, town):
    assert cli("check-gradients", town, "--json").json["relative_error"] < 1e-10


def test_init_writes_a_scenario_that_loads_and_never_overwrites(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init").code == 0
    assert je.load_scenario("scenario.toml").problem.steps == 360
    (tmp_path / "scenario.toml").write_text("mine = 1")
    assert cli("init").code == 2
    assert tomllib.loads((tmp_path / "scenario.toml").read_text()) == {"mine": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("disease.r0=-1", "disease.r0: expected a number that is at least 0"),
        ("disease.r0=nan", "disease.r0: expected a finite number"),
        ("disease.r0=true", "disease.r0: expected a number"),
        ("time.discount=2", "time.discount"),
        ("solver.name=pontriagin", "Did you mean 'pontryagin'"),
        ("solver.order=['old']", "no option of 'auto'"),
        ("population.groups=absent.csv", "absent.csv: there is no such file"),
        ("population.max_degree=3", "does not go with 'contacts'"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(cli, town, tmp_path, change, message):
    ran = cli("plan", town, "--out", tmp_path / "out", "--set", change)
    assert (ran.code, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert str(town) in ran.err
    assert message in ran.err
    assert not (tmp_path / "out").exists()


def test_another_solver_drops_the_files_options_for_its_own(town):
    town.write_text(cases.TOWN + '[solver]\nname = "priority"\norder = ["old"]\n')
    assert je.load_scenario(town, {"solver.name": "uniform"}).replace({}).solver == je.Uniform()


@pytest.mark.slow
@pytest.mark.thorough
def test_a_second_run_reuses_compiled_code_from_the_users_cache(town, tmp_path):
    settings = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    settings |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    listings = []
    for r0 in (2, 4):
        if r0 == 4:
            kinds = (tmp_path.rglob(f"{kind}_*-program") for kind in ("jit", "traced"))
            largest = [max(paths, key=lambda path: path.stat().st_size) for paths in kinds]
            for path in largest:
                path.write_bytes(path.read_bytes()[:100])
        command = [sys.executable, "-m", "jaxepi", "plan", town, "--out", tmp_path / "out"]
        ran = subprocess.run(
            [*command, "--set", f"disease.r0={r0}"], env=settings, capture_output=True
        )
        assert ran.returncode == 0
        assert all(line.endswith(b" s]") for line in ran.stderr.splitlines())  # Progress alone.
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        problem = cases.problem(cases.model("vaccination", r0=r0))
        plan = je.load_result(tmp_path / "out")["allocation"].values
        assert independent.replay(problem, plan) == approx(summary["loss"])
        listings.append({path.name for path in tmp_path.glob("cache/*/*")})
    assert any(name.startswith("traced_advance") for name in listings[0])
    assert listings[0] == listings[1]
    assert min(path.stat().st_size for path in largest) > 100, "an entry was not repaired"


def test_the_cache_drops_what_was_used_longest_ago(tmp_path):
    cache = tmp_path / "jaxepi"
    cache.mkdir()
    for age, name in enumerate(["new-cache", "old-program", "oldest-cache", "notes.txt"]):
        with open(cache / name, "wb") as sparse:
            sparse.truncate(200 * 2**20)
        os.utime(cache / name, (1e9 - age, 1e9 - age))
    settings = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    command = [sys.executable, "-m", "jaxepi", "--version"]
    subprocess.run(command, env=settings | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
    assert sorted(os.listdir(cache)) == ["new-cache", "notes.txt", "old-program"]
