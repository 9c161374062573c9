"""Trigger rules, against a NumPy model with futures of its own."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.control.tiers.triggers import poisson_quantile

from . import tiered, winter
from .cases import approx
from .commands import in_one_process

TRIGGERS = winter.FOLDER / "triggers.toml"
RULE = "tier,enter_at,leave_below\ncaution,15,12\nrestrict,24,20\nclose,33,30\n"
pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


def certain(**changes):
    """triggers.toml with nothing random."""
    watch = {"flow": "I->H", "delay": 3, "noise": "none"}
    changes = {"time.decision_days": 7, "tiers.min_days": 14, "triggers.watch": watch} | changes
    changes |= {"disease.beta": np.exp(-3.5066), "model.transitions.4.days": np.exp(2.1972)}
    return je.load_scenario(winter.FOLDER / "tiers.toml", changes)


def test_poisson_quantiles_are_scipys():
    random = np.random.default_rng(0)
    means, normal = np.exp(random.uniform(-4, 9, 20_000)), random.standard_normal(20_000)
    wrong = poisson_quantile(jnp.array(means), jnp.array(normal)) - stats.poisson.ppf(
        stats.norm.cdf(normal), means
    )
    assert not wrong[means < 10].any()
    assert np.abs(wrong).max() <= 1
    assert np.mean(wrong != 0) < 1e-3


def test_rules_go_through_the_tiers_that_numpy_does():
    problem = certain().problem
    random = np.random.default_rng(0)
    seen = set()
    for _ in range(20):
        enter_at = np.sort(random.uniform(10, 60, 3))
        leave_below = enter_at * random.uniform(0.5, 1.2, 3)
        given = (dict(zip(tiered.NAMES[1:], each, strict=True)) for each in (enter_at, leave_below))
        run = je.simulate(problem, je.TriggerRule(*given))
        loss, _, tiers = tiered.rule(enter_at, leave_below, 1)
        np.testing.assert_array_equal(run.strength, tiered.LEVELS[tiers[0]])
        assert run.loss == approx(loss[0], rel=1e-9)
        seen |= set(np.diff(tiers[0]))
    assert {-1, 1, 2} <= seen


def test_a_tier_that_a_total_cannot_pay_for_is_passed_over(write):
    problem = certain(**{"measures.schools.total": 10}).problem
    strength = je.simulate(problem, je.read_plan(write(RULE), problem)).strength
    assert all(row in tiered.LEVELS.tolist() for row in strength.tolist())
    assert 0 < strength[:, 0].sum() <= 10


@pytest.mark.parametrize(
    ("count", "past", "tier"),
    [
        (40, "0,open", "close"),
        (5, "0,open\n14,close", "restrict"),
        (5, "0,open\n21,close", "close"),
    ],
)
def test_todays_counts_and_the_history_decide_the_tier(write, count, past, tier):
    history = write(f"day,tier\n{past}\n", "done.csv")
    changes = {"time.history": str(history), "time.plan_from": 28, "triggers.recent": [count] * 7}
    problem = certain(**changes).problem
    run = je.simulate(problem, je.read_plan(write(RULE), problem))
    assert run.strength[28].tolist() == tiered.LEVELS[tiered.NAMES.index(tier)].tolist()


def test_the_latest_counts_come_from_those_of_the_fit(write):
    counts = write("day,admitted\n0,70\n7,84\n14,105\n21,147\n", "counts.csv")
    fit = {
        "fit.data": str(counts),
        "fit.observe": {"admitted": {"flow": "I->H"}},
        "fit.priors": {"disease.beta": {"uniform": [0.02, 0.04]}},
    }
    problem = certain(**fit, **{"time.plan_from": 28}).problem
    assert problem.triggers.recent.tolist() == [21] * 7
    with pytest.warns(je.InputWarning, match="lack day 28"):
        assert certain(**fit, **{"time.plan_from": 35}).problem.triggers.recent is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RULE.replace("close,33,30\n", ""), "no threshold for 'close'"),
        (RULE.replace("close,33", "close,20"), "must not fall"),
        (RULE + "close,40,30\n", "comes up twice"),
        (RULE + "open,1,1\n", "open"),
        (RULE.replace("15,12", "15,"), "line 2"),
        (RULE.replace("15,12", "-15,12"), "line 2"),
    ],
)
def test_a_bad_rule_is_refused(write, text, message):
    with pytest.raises(je.InputError, match=message):
        je.read_plan(write(text), certain().problem)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_users_rule_fares_as_in_futures_drawn_apart(write):
    problem = je.load_scenario(TRIGGERS).problem
    run = je.simulate(problem, je.read_plan(write(RULE), problem))
    losses, peaks, tiers = tiered.rule([15, 24, 33], [12, 20, 30], 5000, seed=1)
    futures = run.details.futures
    assert stats.ks_2samp(run.losses, losses).pvalue > 0.01
    assert stats.ks_2samp(futures.levels[0].max(axis=1), peaks).pvalue > 0.01
    # On day 0 only the noise of the counts decides.
    assert np.mean(futures.tier[:, 0] > 0) == approx(np.mean(tiers[:, 0] > 0), abs=0.01)
    changes = [np.count_nonzero(np.diff(each), axis=1).mean() for each in (futures.tier, tiers)]
    assert changes[0] == approx(changes[1], rel=0.05)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_the_winters_rule_is_near_the_best_and_keeps_its_chance(tmp_path):
    out = tmp_path / "plan"
    summary, again = in_one_process(
        [f"plan {TRIGGERS} --out {out}", f"evaluate {TRIGGERS} --plan {out / 'triggers.csv'}"]
    )
    table = pd.read_csv(out / "triggers.csv")
    assert table["tier"].tolist() == [*tiered.NAMES[1:]]
    losses, peaks, tiers = tiered.rule(table["enter_at"], table["leave_below"], 40_000, seed=1)
    assert losses.mean() <= 1.03 * tiered.BEST_OF_RULES
    assert np.mean(peaks <= 400) >= 0.945
    assert again["loss"] == approx(summary["loss"], rel=1e-9)
    for at, name in enumerate(tiered.NAMES):
        assert summary["tiers"]["days_in"][name]["mean"] == approx(
            140 * np.mean(tiers == at), abs=3
        )
    page = (out / "report.html").read_text("utf-8")
    assert f"when admissions average {table['enter_at'][1]:g} a day" in page


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_with_nothing_random_the_tuned_rule_is_as_good_as_any_of_many():
    solution = je.solve(certain().problem)
    random = np.random.default_rng(0)
    tried = []
    for _ in range(300):
        enter_at = np.sort(random.uniform(10, 60, 3))
        loss, peak, _ = tiered.rule(enter_at, enter_at * random.uniform(0.5, 1, 3), 1)
        tried += [loss[0]] if peak <= 400 else []
    assert solution.status == "converged"
    assert solution.loss <= 1.001 * min(tried)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_noise_alone_makes_futures_also_after_a_history_and_in_a_sweep(tmp_path):
    watch = {"flow": "I->H", "delay": {"gamma": [3, 2]}, "size": 20, "name": "admissions"}
    changes = {"triggers.watch": watch, "time.plan_from": 14, "solver.generations": 6}
    scenario = certain(**changes, **{"time.run_out_days": 14, "triggers.recent": [14] * 7})
    solution = je.solve(scenario.problem, scenario.solver)
    assert np.ptp(solution.trajectory.losses) > 0
    je.save_result(solution, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "when admissions average" in page
    assert "The latest counts average 14 a day" in page
    swept = je.sweep(scenario, {"constraints.1.at_most": [400, 800]})
    assert swept["loss"][0] == approx(solution.loss, rel=1e-6)
    assert swept["close_enter_at"][0] == solution.policy.enter_at["close"]
