"""The user's path: the installed script, in a process of its own, with its compile cache on.

Running a command inside the tests' process skips all that the script sets up. Each process pays
for its imports and its tracing, so one run serves as many purposes as it can, on the scenarios
that lie beside the stored files.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import jaxepi as je
from jaxepi.cli.app import app
from jaxepi.solvers.registry import NAMES

from . import cases, drifting, independent, tiered
from .cases import approx
from .commands import in_one_process
from .stored import FORMAT_1, FORMAT_2, reached, summary_of

pytestmark = pytest.mark.slow

TOWN = "format_1/town.toml"
# How each rule shares out the town's 80 doses on day 0.
FIRST_DOSES = {
    "none": [0, 0, 0],
    "uniform": [16, 40, 24],
    "most-contacts-first": [80, 0, 0],
    "most-at-risk-first": [80, 0, 0],
    "priority": [0, 0, 80],
}
COMMANDS_RUN = set()
SOLVERS_RUN = set()


def runs(command, *solvers):
    """Note what a test runs, so that a command or a solver without a test is noticed."""
    COMMANDS_RUN.add(command)
    SOLVERS_RUN.update(solvers)
    return lambda test: test


@pytest.fixture(autouse=True)
def _beside_the_stored_files(tmp_path, monkeypatch):
    for folder in (FORMAT_1, FORMAT_2):
        shutil.copytree(folder, tmp_path / folder.name)
    monkeypatch.chdir(tmp_path)


def jaxepi(line, **variables):
    script = shutil.which("jaxepi", path=Path(sys.executable).parent)
    assert script, "install jaxepi in the environment that runs the tests"
    # The suite's cache is inherited. Its threshold is not, since a user's cache keeps everything.
    settings = os.environ | variables
    settings.pop("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", None)
    assert settings["JAX_COMPILATION_CACHE_DIR"]
    ran = subprocess.run(
        [script, *shlex.split(line)], env=settings, capture_output=True, text=True, timeout=1800
    )
    assert ran.returncode == 0, ran.stderr
    assert "Traceback" not in ran.stderr
    return ran


def figures(line):
    return json.loads(jaxepi(f"{line} --json").stdout)


def options(overrides):
    return " ".join(f"--set {key}={value}" for key, value in overrides.items())


def leave_checkpoint(path, record, mark):
    """Put it where an interrupted command with `--out out` leaves its own.

    Starting afresh would give the same result as resuming. So `mark` changes the checkpoint's
    record of the work done, in a way that only a resumed run can show.
    """
    with np.load(path) as stored:
        arrays = dict(stored)
    arrays[record] = mark(arrays[record])
    os.mkdir("out")
    np.savez("out/checkpoint.npz", **arrays)


def replayed_in_town(folder):
    """The loss of a written plan, by NumPy alone."""
    allocation = je.load_result(folder)["allocation"].values
    return independent.replay(cases.problem("vaccination", step=1), allocation)


def test_every_command_and_every_solver_has_a_case():
    assert set(typer.main.get_command(app).commands) == COMMANDS_RUN
    assert set(NAMES) == SOLVERS_RUN


@runs("init")
def test_init_copies_an_example_with_its_tables():
    jaxepi("init new --example demo")
    for name, source in (("scenario.toml", "demo.toml"), ("groups.csv", "groups.csv")):
        assert (
            Path("new", name).read_bytes() == (cases.ROOT / "examples/demo" / source).read_bytes()
        )


@runs("inspect")
def test_inspect_counts_a_network():
    found = figures("inspect format_2/network.csv")
    assert (found["people"], found["contacts"], found["max_degree"]) == (12, 20, 4)


@runs("check")
def test_check_reads_the_draws_of_a_stored_fit():
    found = figures("check format_2/limit.toml")
    assert found["groups"] == {"young": 2000, "adult": 5000, "old": 3000}
    assert "Took 2 of the 200 draws" in " ".join(found["notes"])


@runs("fit")
def test_fit_starts_from_a_stored_fit():
    found = figures("fit format_2/town.toml --out out --quick --start format_2/fit")
    stored = summary_of(FORMAT_2 / "fit")["parameters"]["disease.beta"]
    assert found["parameters"]["disease.beta"]["mode"] == approx(stored["mode"], rel=1e-4)
    assert pd.read_csv("out/draws.csv")["disease.beta"].mean() == approx(stored["mode"], rel=0.01)


@runs("fit")
def test_fit_resumes():
    leave_checkpoint("format_2/interrupted/fit.npz", ".points", mark=lambda chains: chains[::-1])
    assert "left by an interrupted fit" in jaxepi("fit format_2/town.toml --out out").stderr
    stored, resumed = (
        pd.read_csv(f"{folder}/draws.csv").to_numpy().reshape(2, 100)
        for folder in ("format_2/fit", "out")
    )
    kept = reached(FORMAT_2)["fit"]["done"] - 60  # The warm-up gives no draws.
    np.testing.assert_allclose(resumed[:, :kept], stored[::-1, :kept], rtol=1e-9)
    assert not Path("out/checkpoint.npz").exists()


@runs("forecast")
@runs("backtest")
def test_a_backtest_scores_what_forecast_would_have_said():
    counts = drifting.some_counts(6)
    scenario = drifting.write(Path(), counts)
    as_of = f"--as-of {drifting.saturday(3)}"
    lines = [f"{name} {scenario} --out {name} {as_of}" for name in ("forecast", "backtest")]
    ahead, scored = in_one_process(lines)
    scores = pd.read_csv("backtest/scores.csv")
    assert scores["count"].tolist() == counts[4:].tolist()
    medians = [each["median"] for each in ahead["targets"][0]["ahead"][:2]]
    assert scores["median"].tolist() == approx(medians, rel=0.05)
    assert scored["targets"]["admissions"]["wis"] == approx(scores["wis"].mean())


@runs("plan", "auto")
def test_plan_gives_the_same_plan_from_a_warm_cache():
    first = figures(f"plan {TOWN} --solver auto --out first")
    assert (first["solver"], first["status"]) == ("projected-gradient", "converged")
    assert first["loss"] == approx(replayed_in_town("first"))
    assert first["loss"] < first["baselines"]["uniform"]["loss"]
    again = jaxepi(f"plan {TOWN} --solver auto --out again", JAX_LOG_COMPILES="1")
    assert "Finished tracing" in again.stderr
    assert "XLA compilation of jit(advance" not in again.stderr
    assert "The plan is in again" in again.stdout
    assert Path("again/plan.csv").read_bytes() == Path("first/plan.csv").read_bytes()


@runs("plan", "projected-gradient", "pontryagin")
def test_plan_from_a_stored_plan_and_by_pontryagin():
    start = "--start format_1/result --set solver.restarts=0"
    lines = (
        f"plan {TOWN} --solver projected-gradient {start} --out out",
        f"plan {TOWN} --solver pontryagin --out swept",
    )
    found, swept = in_one_process(lines)
    stored = summary_of(FORMAT_1 / "result")["loss"]
    assert je.load_result("out")["history"][0] == approx(stored, rel=1e-3)
    assert (found["status"], found["loss"]) == ("converged", approx(replayed_in_town("out")))
    assert found["loss"] < stored
    assert (swept["solver"], swept["loss"]) == ("pontryagin", approx(replayed_in_town("swept")))
    assert swept["loss"] < swept["baselines"]["uniform"]["loss"]


@runs("plan", "interior-point", "augmented-lagrangian", "threshold")
def test_plan_with_history_and_a_measure_from_a_stored_plan_or_by_a_threshold():
    start = "--start format_2/plan --set time.decision_days=5 --set solver.max_iterations=1000"
    given = {"interior-point": start, "augmented-lagrangian": start, "threshold": ""}
    plan = "plan format_2/distancing.toml"
    lines = [f"{plan} --solver {solver} {given[solver]} --out {solver}" for solver in given]
    *optimised, by_threshold = in_one_process(lines)
    done = pd.read_csv("format_2/done_measures.csv")["strength"]
    for solver, found in zip(given, optimised, strict=False):
        assert (found["solver"], found["status"]) == (solver, "converged")
        assert found["loss"] < min(rule["loss"] for rule in found["baselines"].values())
        strength = pd.read_csv(f"{solver}/measures.csv")["strength"]
        assert strength[:10].tolist() == approx(done)
        assert strength[10] > 0.1
    assert by_threshold["loss"] == approx(by_threshold["baselines"]["threshold"]["loss"])
    assert pd.read_csv("threshold/measures.csv")["strength"][10:].max() > 0.1


@runs("plan", "tiers", "triggers")
@runs("compare")
def test_plan_a_calendar_and_a_rule_and_compare_them():
    Path("groups.csv").write_text("group,size\nall,1000\n")
    Path("contacts.csv").write_text("group,all\nall,1\n")
    Path("tiers.toml").write_text(tiered.SIR)
    lines = [f"plan tiers.toml --solver {name} --out {name}" for name in ("tiers", "triggers")]
    lines.append("compare tiers.toml --plan tiers --plan triggers --no-optimise --out out")
    calendar, rule, compared = in_one_process(lines)
    strengths = 0.5 * tiered.all_calendars(2, 4, 1)
    infected, _ = tiered.sir(strengths, 0.5, 10)
    assert calendar["loss"] == approx(np.min(infected / 1000 + 0.1 * strengths.sum(axis=1)))
    assert calendar["loss"] <= rule["loss"] * (1 + 1e-9) < rule["baselines"]["none"]["loss"]
    losses = pd.read_csv("out/compare.csv", index_col="option")["loss"]
    assert losses[["tiers", "triggers"]].tolist() == approx([calendar["loss"], rule["loss"]])
    assert compared["best"] == "tiers"


@runs("plan", "neural", "q-learning")
@pytest.mark.parametrize(
    ("folder", "scenario", "solver"),
    [
        (FORMAT_1, "interrupted/ward.toml", "neural"),
        (FORMAT_2, "distancing.toml", "neural"),
        (FORMAT_2, "town.toml", "q-learning"),
    ],
    ids=["format_1-neural", "format_2-neural", "format_2-q-learning"],
)
def test_plan_resumes_a_training(folder, scenario, solver):
    stored = reached(folder)[solver]
    leave_checkpoint(folder / f"interrupted/{solver}.npz", ".history", mark=lambda past: 2 * past)
    changes = options(stored["overrides"])
    ran = jaxepi(f"plan {folder.name}/{scenario} --solver {solver} {changes} --out out")
    assert "left by an interrupted training" in ran.stderr
    found = summary_of(Path("out"))
    assert (found["solver"], found["status"]) == (solver, "trained")
    assert found["loss"] == approx(stored["loss"], rel=2e-4)
    history = je.load_result("out")["history"].values
    assert (history.size, history[0]) == (len(stored["history"]), approx(2 * stored["history"][0]))
    assert [path.name for path in Path("out").glob("*.npz")] == ["policy.npz"]


@runs("plan", *FIRST_DOSES)
def test_plan_by_each_rule():
    order = {"priority": """--set 'solver.order=["old"]'"""}
    lines = [
        f"plan {TOWN} --solver {rule} {order.get(rule, '')} --out {rule}" for rule in FIRST_DOSES
    ]
    for rule, found in zip(FIRST_DOSES, in_one_process(lines), strict=True):
        assert (found["solver"], found["loss"]) == (rule, approx(replayed_in_town(rule)))
        assert je.load_result(rule)["allocation"].values[0, 0] == approx(FIRST_DOSES[rule])


@runs("plan", "most-remaining-first")
def test_plan_by_person():
    found = figures("plan format_2/people.toml --solver most-remaining-first --out out")
    assert found["loss"] < found["baselines"]["none"]["loss"]
    # These four join the three households, and so have a contact more than the rest.
    assert pd.read_csv("out/priority.csv")["person"][0] in ("p3", "p4", "p7", "p8")


@runs("evaluate")
def test_evaluate_scores_what_was_stored():
    stored = [
        (TOWN, "result/plan.csv", summary_of(FORMAT_1 / "result")["loss"], 1e-6),
        (TOWN, "result/policy.npz", summary_of(FORMAT_1 / "result")["loss"], 1e-6),
        # Its own loss was not stored, but it is near the neural policy's.
        (TOWN, "q-learning.npz", summary_of(FORMAT_1 / "result")["loss"], 0.05),
        ("format_2/limit.toml", "plan/plan.csv", summary_of(FORMAT_2 / "plan")["loss"], 1e-6),
        ("format_2/people.toml", "list/priority.csv", summary_of(FORMAT_2 / "list")["loss"], 1e-6),
        ("format_2/distancing.toml", "neural.npz", reached(FORMAT_2)["neural"]["loss"], 1e-6),
        ("format_2/town.toml", "q-learning.npz", reached(FORMAT_2)["q-learning"]["loss"], 1e-6),
    ]
    lines = [f"evaluate {path} --plan {Path(path).parent}/{plan}" for path, plan, *_ in stored]
    for (_, plan, loss, tolerance), found in zip(stored, in_one_process(lines), strict=True):
        assert (found["loss"], found["feasible"]) == (approx(loss, rel=tolerance), True), plan


@runs("simulate")
def test_simulate_follows_a_stored_plan():
    found = figures(f"simulate {TOWN} --plan format_1/result --out out")
    assert found["loss"] == approx(summary_of(FORMAT_1 / "result")["loss"], rel=1e-6)
    assert pd.read_csv("out/epidemic.csv").query("day == 60")["people"].sum() == approx(10_000)


@runs("needs")
def test_needs_finds_the_doses_for_a_coverage():
    goal = '[[constraints]]\ndoses = "vaccination"\nat_least = 0.12\n'
    Path(TOWN).write_text(f"{cases.TOWN}decision_days = 20\n{goal}")
    found = figures(f"needs {TOWN} --vary vaccination.per_day")
    assert found["value"] == approx(0.12 * 10_000 / 60, rel=2e-3)


@runs("check-gradients")
def test_check_gradients_finds_them_equal():
    found = figures(f"check-gradients {TOWN}")
    assert found["relative_error"] < 1e-10
    assert 0 < found["finite_difference_error"] < 1e-6


@runs("sweep")
@pytest.mark.parametrize(
    ("out", "arguments"),
    [
        (
            "format_1/interrupted/scoring",
            f"{TOWN} --vary vaccination.per_day=40,60,80,100 "
            "--plan format_1/result/policy.npz --no-optimise",
        ),
        (
            "format_2/interrupted/sweep",
            "format_2/town.toml --vary testing.stock=6000,9000,12000,15000",
        ),
    ],
    ids=["format_1-scoring", "format_2-solving"],
)
def test_sweep_resumes(out, arguments):
    batch = Path(out, "batches/batch-00000000.json")
    written = batch.stat().st_mtime_ns
    done = [row["loss"] for row in json.loads(batch.read_text()).values()]
    jaxepi(f"sweep {arguments} --out {out} --batch-size 1 --threads 1")
    losses = je.load_result(out)["loss"].values
    assert losses[: len(done)].tolist() == done
    assert batch.stat().st_mtime_ns == written
    assert (np.diff(losses) < 0).tolist() == [True] * 3


@runs("validate")
def test_validate_plays_a_stored_list():
    found = figures("validate format_2/people.toml --plan format_2/list/priority.csv --runs 400")
    stored = summary_of(FORMAT_2 / "list")["on_graph"]["infections"]
    # The stored mean is of 100 runs, so it is rough.
    assert 12 * found["simulated"]["infected_fraction"] == approx(stored, rel=0.25)
    assert Path("format_2/list/validation.png").read_bytes().startswith(b"\x89PNG")


@runs("reproduce")
def test_reproduce_makes_one_figure_alone():
    jaxepi("reproduce --quick --figure networks --out out")
    (picture,) = Path("out").glob("[!.]*")
    assert picture.name == "networks.png"
    assert picture.read_bytes().startswith(b"\x89PNG")
