"""What a released jaxepi stored still opens, and what it left half done still resumes."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

from .cases import approx, slow
from .stored import FORMAT_1, FORMAT_2, reached, summary_of

CHECKPOINTS = reached(FORMAT_1)
REACHED = reached(FORMAT_2)
# How near a resumed solve must end to the release's loss, as a share of it. It need not take the
# same steps, so an optimiser gets about its own tolerance.
TOLERANCES = {
    "interior-point": 1e-5,
    "augmented-lagrangian": 2e-4,
    "projected-gradient-history": 2e-4,
    "projected-gradient-draws": 2e-4,
    "pontryagin": 2e-4,
    "neural": 2e-4,
    "q-learning": 2e-4,
}
DOSES = {"vaccination.per_day": [40, 60, 80, 100]}

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


@pytest.fixture
def interrupted(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "stored") / "interrupted"


@pytest.fixture
def format_2(tmp_path):
    """A copy, since resuming writes to it."""
    return shutil.copytree(FORMAT_2, tmp_path / "stored")


def test_results_policies_and_sweeps_open():
    scenario = je.load_scenario(FORMAT_1 / "town.toml")
    result = je.load_result(FORMAT_1 / "result")
    summary = json.loads(result.attrs["summary"])
    assert summary == json.loads((FORMAT_1 / "result/summary.json").read_text())
    plans = (
        result["allocation"].values,
        je.read_plan(FORMAT_1 / "result/plan.csv", scenario.problem),
    )
    for plan in (*plans, je.load_policy(FORMAT_1 / "result/policy.npz")):
        assert je.simulate(scenario.problem, plan).loss == approx(summary["loss"], rel=1e-3)
    greedy = je.simulate(scenario.problem, je.load_policy(FORMAT_1 / "q-learning.npz"))
    assert greedy.loss == approx(summary["loss"], rel=0.05)
    assert np.all(np.diff(je.load_result(FORMAT_1 / "sweep.nc")["loss"]) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neural", "projected-gradient", "pontryagin", "q-learning"])
def test_a_half_done_solve_resumes(interrupted, name):
    stored, seen = CHECKPOINTS[name], []
    scenario = je.load_scenario(interrupted / "ward.toml", stored["overrides"])
    checkpoint, done = je.Checkpoint(interrupted / f"{name}.npz"), stored["done"]
    with pytest.raises(je.InputError, match="another problem, solver or seed"):
        je.solve(
            scenario.replace({"disease.beta": 0.04}).problem, scenario.solver, checkpoint=checkpoint
        )
    solution = je.solve(
        scenario.problem,
        scenario.solver,
        checkpoint=checkpoint,
        progress=lambda done, *_: seen.append(done),
    )
    assert seen[0] == done + 1
    assert solution.history[:done] == approx(stored["history"][:done], rel=1e-12)
    assert solution.loss == approx(stored["loss"], rel=2e-4)


@pytest.mark.parametrize("name", [slow("sweep"), "scoring"])
def test_a_half_done_sweep_resumes(interrupted, name):
    scenario, options, seen = interrupted / "ward.toml", {"batch_size": 1, "threads": 1}, []
    if name == "scoring":
        scenario = interrupted.parent / "town.toml"
        options |= {"plan": je.load_policy(FORMAT_1 / "result/policy.npz"), "optimise": False}
    stored = json.loads((interrupted / name / "batches/batch-00000000.json").read_text())
    resumed = je.sweep(
        scenario,
        DOSES,
        out=interrupted / name,
        progress=lambda done, _: seen.append(done),
        **options,
    )
    assert seen == [3, 4]
    assert resumed["loss"][:2].values.tolist() == [row["loss"] for row in stored.values()]
    assert np.all(np.diff(resumed["loss"]) < 0)


def test_a_policy_saved_under_numpy_2_0_opens(tmp_path):
    with (
        np.load(FORMAT_1 / "result/policy.npz") as stored,
        zipfile.ZipFile(shutil.copy(FORMAT_1 / "result/policy.npz", tmp_path), "a") as archive,
        archive.open("allow_pickle.npy", "w") as member,
    ):
        np.save(member, False)
        scale = stored[".features.people"]
    assert je.load_policy(tmp_path / "policy.npz").features.people == scale


def test_a_fit_opens_and_its_draws_are_planned_for():
    draws = pd.read_csv(FORMAT_2 / "fit/draws.csv")["disease.beta"]
    uncertainty = je.load_scenario(FORMAT_2 / "limit.toml").problem.uncertainty
    assert len(uncertainty.draws.values) == 2
    opened = np.concatenate([uncertainty.draws.values, uncertainty.unseen.values])
    assert np.sort(opened[:, 0]) == approx(np.sort(draws), rel=1e-12)


def test_a_plan_with_draws_history_a_measure_and_a_limit_opens():
    problem = je.load_scenario(FORMAT_2 / "limit.toml").problem
    result = je.load_result(FORMAT_2 / "plan")
    summary = summary_of(FORMAT_2 / "plan")
    assert json.loads(result.attrs["summary"]) == summary
    arrays = je.Plan(result["allocation"].values, result["strength"].values)
    for plan in (arrays, je.read_plan(FORMAT_2 / "plan", problem)):
        assert je.simulate(problem, plan).loss == approx(summary["loss"], rel=1e-8)
    simple = je.read_plan(FORMAT_2 / "plan/simple_plan.csv", problem)
    assert je.simulate(problem, simple).loss == approx(summary["simple_plan"]["loss"], rel=1e-6)


def test_a_list_of_people_opens():
    scenario = je.load_scenario(FORMAT_2 / "people.toml")
    path = FORMAT_2 / "list/priority.csv"
    listed = je.read_plan(path, scenario.problem, network=scenario.network)
    assert listed.people == pd.read_csv(path)["person"].tolist()
    assert je.simulate(scenario.problem, listed).loss == approx(summary_of(path.parent)["loss"])


@pytest.mark.parametrize("name", ["neural", slow("q-learning")])
def test_a_policy_for_a_problem_with_history_opens(name):
    problem = je.load_scenario(FORMAT_2 / REACHED[name]["scenario"]).problem
    run = je.simulate(problem, je.load_policy(FORMAT_2 / f"{name}.npz"))
    assert run.loss == approx(REACHED[name]["loss"], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", TOLERANCES)
def test_a_half_done_solve_with_history_or_draws_resumes(format_2, name):
    # The release's default was the interior-point method, and today's takes its checkpoint over.
    case = "interior-point" if name == "augmented-lagrangian" else name
    stored = REACHED[case]
    done = stored["done"]
    named = {"solver.name": name} if name == "interior-point" else {}
    scenario = je.load_scenario(format_2 / stored["scenario"], stored["overrides"] | named)
    checkpoint = je.Checkpoint(format_2 / f"interrupted/{case}.npz")
    other = scenario.replace({"disease.infectious_days": 4.5})
    with pytest.raises(je.InputError, match="another problem, solver or seed"):
        je.solve(other.problem, scenario.solver, checkpoint=checkpoint)

    seen = []
    solution = je.solve(
        scenario.problem,
        scenario.solver,
        checkpoint=checkpoint,
        progress=lambda done, *_: seen.append(done),
    )
    assert seen[0] == done + 1
    assert solution.history[:done] == approx(stored["history"][:done], rel=1e-12)
    assert solution.solver == (stored["solver"] if name == case else name)
    # The release called a sweep converged whatever its gap.
    short = name == "pontryagin" and solution.gap > 1e-3
    assert solution.status == ("settled" if short else stored["status"])
    assert solution.loss == approx(stored["loss"], rel=TOLERANCES[name])


@pytest.mark.slow
def test_a_half_done_fit_resumes(format_2):
    scenario = je.load_scenario(format_2 / "town.toml")
    checkpoint = je.Checkpoint(format_2 / "interrupted/fit.npz")
    with pytest.raises(je.InputError, match="other counts, priors or settings"):
        je.fit(scenario.replace({"disease.infectious_days": 4.5}), checkpoint=checkpoint)

    seen = []
    with pytest.warns(je.InputWarning, match="mix poorly"):  # It has only 200 draws.
        resumed = je.fit(
            scenario, checkpoint=checkpoint, progress=lambda done, _: seen.append(done)
        )
    done = REACHED["fit"]["done"]
    assert seen[0] == done + 1
    draws = resumed.draws["disease.beta"].reshape(2, 100)
    stored = pd.read_csv(format_2 / "fit/draws.csv").to_numpy().reshape(2, 100)
    kept = done - scenario.settings["fit"]["warmup"]
    assert kept > 0
    np.testing.assert_allclose(draws[:, :kept], stored[:, :kept], rtol=1e-9)
    # Round-off may part the chains from the release's, so the later draws are only as alike as
    # two short samples of one posterior.
    assert draws[:, kept:].mean() == approx(stored.mean(), abs=stored.std())
    assert draws[:, kept:].std() == approx(stored.std(), rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tolerance"), [("sweep", 2e-4), ("scoring", 1e-8)])
def test_a_half_done_sweep_with_history_resumes(format_2, name, tolerance):
    stored = REACHED[name]
    done = stored["done"]
    scenario = je.load_scenario(format_2 / stored["scenario"])
    options = {"out": format_2 / "interrupted" / name, "batch_size": 1, "threads": 1}
    if name == "scoring":
        options |= {"plan": je.load_policy(format_2 / "neural.npz"), "optimise": False}
    with pytest.raises(je.InputError, match="changed: scenario"):
        je.sweep(scenario.replace({"disease.infectious_days": 4.5}), stored["grid"], **options)

    seen = []
    resumed = je.sweep(
        scenario, stored["grid"], progress=lambda done, _: seen.append(done), **options
    )
    assert seen == [*range(done + 1, 5)]
    assert resumed["loss"].values[:done] == approx(stored["losses"][:done], rel=1e-12)
    assert resumed["loss"].values == approx(stored["losses"], rel=tolerance)
