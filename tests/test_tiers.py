"""Calendars of tiers, against enumeration and a NumPy model."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

from . import tiered, winter
from .cases import approx
from .commands import in_one_process

TIERS = winter.FOLDER / "tiers.toml"
pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


def small(
    levels, beta=0.4, beds=1000.0, cost=0.0, total=100.0, min_days=0.0, start_day=0.0, **more
):
    """All of one shape, so that they share one compiled search."""
    return je.Problem(
        je.standard_model(je.Population([[1]], [1000]), beta=beta, infectious_days=5),
        measures={"distancing": je.Measure(total=total, start_day=start_day)},
        tiers=je.Tiers({f"t{n}": {"distancing": a} for n, a in enumerate(levels)}, min_days),
        objective=je.Objective(flows={"infection": 1}, squared_costs={"distancing": cost}),
        constraints=[je.Limit(people_in="infectious", at_most=beds)],
        initial_infected=10,
        **{"days": 56, "step": 1, "decision_days": 7} | more,
    )


def calendar_file(write, tiers, name="tiers.csv"):
    rows = "".join(f"{14 * at},{tiered.NAMES[tier]}\n" for at, tier in enumerate(tiers))
    return write("day,tier\n" + rows, name)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_calendar_is_the_best_of_all_in_small_random_cases():
    for seed in range(12):
        random = np.random.default_rng(seed)
        levels = np.append(0, np.sort(random.uniform(0.15, 0.8, 2)))
        beta, cost, total = random.uniform([0.35, 0, 10], [0.6, 0.05, 30])
        shortest, first = random.integers([1, 0], [4, 2])
        every = tiered.all_calendars(3, 8, shortest)
        every = every[~every[:, :first].any(axis=1) & (7 * levels[every].sum(axis=1) <= total)]
        infected, peaks = tiered.sir(levels[every], beta, 7)
        losses = infected / 1000 + cost * 7 * (levels[every] ** 2).sum(axis=1)
        # From a limit that few calendars keep, to one that most do.
        beds = 1.002 * np.quantile(peaks, random.choice([0.002, 0.05, 0.5]))
        solution = je.solve(small(levels, beta, beds, cost, total, 7.0 * shortest, 7.0 * first))
        assert solution.status == "converged"
        assert solution.loss == approx(losses[peaks <= beds].min(), rel=1e-6), seed
        assert solution.trajectory["infectious"].max() <= beds * 1.0001
    hopeless = je.solve(small([0, 0.1, 0.2], beds=50.0))
    assert hopeless.status == "infeasible"


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_the_winters_calendar_is_the_best_of_a_million(tmp_path):
    out = tmp_path / "plan"
    summary, again = in_one_process(
        [f"plan {TIERS} --out {out}", f"evaluate {TIERS} --plan {out / 'tiers.csv'}"]
    )
    table = pd.read_csv(out / "tiers.csv")
    assert table["day"].tolist() == list(range(0, 140, 14))
    loss, peak, _ = tiered.calendars([tiered.NAMES.index(name) for name in table["tier"]])
    assert peak <= 400
    assert loss <= 1.005 * tiered.BEST_OF_CALENDARS
    assert summary["loss"] == approx(loss[0], rel=1e-4)
    assert 0.8 * loss < summary["tiers"]["continuous_loss"] < loss
    assert (again["feasible"], again["loss"]) == (True, approx(summary["loss"], rel=1e-6))
    assert "So keeping to tiers adds" in (out / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_users_calendar_is_scored_with_the_usual_doses(write, cli):
    file = calendar_file(write, tiered.BEST_CALENDAR)
    found = cli("evaluate", TIERS, "--plan", file, "--json").json
    assert found["feasible"]
    assert found["loss"] == approx(tiered.BEST_OF_CALENDARS, rel=1e-5)
    days = {name: each["mean"] for name, each in found["tiers"]["days_in"].items()}
    assert days == {"open": 70, "caution": 28, "restrict": 42, "close": 0}
    assert found["tiers"]["changes"]["mean"] == 3
    # The threshold rule keeps to the tiers too, and says what it was tuned to.
    rule = found["baselines"]["threshold"]["thresholds"]
    assert [*rule["strengths"].values()] in tiered.LEVELS.tolist()
    assert rule["switch_off"] == rule["switch_on"] / 2

    hasty = cli("evaluate", TIERS, "--plan", file, "--json", "--set", "tiers.min_days=35").json
    assert not hasty["feasible"]
    assert "on day 28 the plan leaves 'open' after 28 days" in json.dumps(hasty["warnings"])
    problem = je.load_scenario(TIERS).problem
    between = je.evaluate(problem, je.Plan(strength={"distancing": 0.69, "schools": 0.9}))
    assert not between["feasible"]
    assert any("those of no tier" in text for text in between["warnings"])


def test_a_calendar_serves_as_a_history(write):
    file = calendar_file(write, [0, 2, 1])
    problem = je.load_scenario(TIERS, {"time.history": str(file)}).problem
    assert np.sum(~problem.planned) == 42
    np.testing.assert_allclose(
        problem.history.strength[:42], tiered.LEVELS[[0, 2, 1]].repeat(14, 0)
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,open\n14,lockdown", "lockdown"),
        ("14,open", "no tier is given for day 0"),
        ("0,open\n0,close", "day 0 comes up twice"),
        ("0,open\n140,close", "no step of the scenario starts on day 140"),
        ("0,open\n3.5,close", "no step of the scenario starts on day 3.5"),
        ("", "no row"),
    ],
)
def test_a_bad_calendar_is_refused(write, rows, message):
    with pytest.raises(je.InputError, match=message):
        je.read_plan(write(f"day,tier\n{rows}\n"), je.load_scenario(TIERS).problem)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tiers.levels.2.name": "open"}, "two tiers have one name"),
        ({"tiers.levels.2.strengths": {"masks": 0.1}}, "masks"),
        ({"tiers.levels.3.strengths": {"distancing": 0.1}}, "in nothing stricter than 'caution'"),
        ({"measures.schools.max_strength": 0.5}, "above its max_strength"),
        ({"solver.name": "interior-point"}, "cannot allow for tiers"),
        ({"solver.name": "neural"}, "cannot allow for tiers"),
        ({"solver.name": "triggers"}, "needs tiers, and triggers"),
        ({"solver.name": "threshold", "solver.strength": 0.5}, "does not go with tiers"),
    ],
)
def test_what_does_not_fit_tiers_is_refused(change, message):
    with pytest.raises(je.InputError, match=message):
        je.load_scenario(TIERS, change)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.parametrize("risk", ["all", "chance", "worst_share"])
def test_draws_a_history_and_a_run_out_against_enumeration(risk):
    levels = np.array([0, 0.3, 0.6])
    betas = np.random.default_rng(0).lognormal(np.log(0.45), 0.08, 100)
    past = {"plan_from": 7, "history": je.Plan(strength=0.3), "run_out_days": 14}

    def build(beta):
        problem = small(levels, beta, 110.0, 0.02, min_days=14.0, **past)
        limit = je.Limit(
            people_in="infectious", at_most=110, chance=0.9 if risk == "chance" else None
        )
        return je.Problem(
            problem.model,
            constraints=[limit],
            **{key: getattr(problem, key) for key in ("measures", "tiers", "objective")},
            **{"initial_infected": 10, "days": 56, "step": 1, "decision_days": 7} | past,
        )

    share = 0.2 if risk == "worst_share" else None
    solution = je.solve(je.with_draws(build, {"beta": betas}, worst_share=share))
    every = tiered.all_calendars(3, 8, 2)
    strengths = np.pad(levels[every[every[:, 0] == 1]], ((0, 0), (0, 2)))
    infected, peaks = np.array([tiered.sir(strengths, beta, 7) for beta in betas]).swapaxes(0, 1)
    losses = np.sort(infected / 1000 + 0.02 * 7 * (strengths**2).sum(axis=1), axis=0)
    losses = losses[-20 if share else 0 :].mean(axis=0)
    kept = (peaks > 110).sum(axis=0) <= (10 if risk == "chance" else 0)
    assert 0 < kept.mean() < 0.9
    assert solution.status == "converged"
    assert solution.loss == approx(losses[kept].min(), rel=5e-3)
    assert solution.strength[7, 0] == approx(0.3)  # The history's tier has a week to run.


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_26_periods_and_5_tiers_with_doses_to_choose():
    levels = [{"name": f"tier {n}", "strengths": {"distancing": n / 8}} for n in range(5)]
    changes = {"time.days": 182, "time.decision_days": 7, "vaccination.max_rate": 1}
    problem = je.load_scenario(TIERS, changes | {"tiers.levels": levels}).problem
    solution = je.solve(problem)
    assert solution.status == "converged"
    assert solution.trajectory["H"].sum(axis=1).max() <= 400.1
    assert set(np.asarray(8 * solution.strength).ravel()) <= {0, 1, 2, 3, 4}
    # With so many choices, little is lost. The continuous plan may use schools too.
    alone = je.load_scenario(TIERS, changes | {"tiers.levels": levels, "measures.schools.total": 0})
    assert solution.loss < 1.04 * je.solve(alone.problem).continuous_loss


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_a_sweep_gives_each_limit_its_best_calendar():
    found = je.sweep(TIERS, {"constraints.1.at_most": [400, 2000]})
    assert found["loss"][0] == approx(tiered.BEST_OF_CALENDARS, rel=1e-4)
    assert found["loss"][1] < found["loss"][0]
    assert (found["continuous_loss"] <= found["loss"] * 1.001).all()
