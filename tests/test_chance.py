"""A limit that holds with a chance, judged on futures that are drawn apart from the package's."""

import json
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as je

from . import cases, drift_paths, winter
from .cases import SIZES, approx

DAYS, BEDS, SD, KEEP = 56, 600, 0.08, 0.8
FRESH = drift_paths.fresh_knots(10_000, DAYS, SD, KEEP)
SCENARIO = f"""
[population]
contacts = "contacts.csv"
groups = "groups.csv"
[disease]
r0 = 2
infectious_days = 4
initial_infected = 20
drift = {{ sd = {SD}, keep = {KEEP} }}
[measures.distancing]
max_strength = 0.7
[objective]
squared_costs = {{ distancing = 0.2 }}
[[constraints]]
people_in = "infectious"
at_most = {BEDS}
chance = 0.95
[time]
days = {DAYS}
step = 1
decision_days = 7
"""


def town(chance=0.95, r0=2.0, more=(), **changes):
    """Measures are so dear that only the limit calls for them."""
    settings = {
        "drift": je.Drift(SD, keep=KEEP),
        "measures": {"distancing": je.Measure(max_strength=0.7)},
        "objective": je.Objective(squared_costs={"distancing": 0.2}),
        "constraints": [je.Limit(people_in="infectious", at_most=BEDS, chance=chance), *more],
        "initial_infected": 20,
        "days": DAYS,
        "step": 1,
        "decision_days": 7,
    }
    model = je.standard_model(cases.population(), r0=r0, infectious_days=4)
    return je.Problem(model, **settings | changes)


def certain(r0):
    return town(r0=r0, drift=None)


def held(strength, days=slice(None), levels=FRESH):
    sick, _ = drift_paths.run(levels, 2.0, strength)
    return np.mean(sick.sum(axis=2)[:, days].max(axis=1) <= BEDS)


def counts(problem):
    unseen = problem.uncertainty.unseen
    return len(problem.uncertainty.draws.values), 0 if unseen is None else len(unseen.values)


@pytest.fixture
def scenario(tmp_path):
    path = cases.write_town(tmp_path)
    path.write_text(SCENARIO)
    return path


def test_the_futures_are_enough_to_tell_a_chance_to_two_points(scenario):
    for chance in (0.5, 0.8, 0.95, 0.99):
        planned, unseen = counts(town(chance))
        low, high = stats.binom.interval(0.995, planned, chance)
        assert chance - 0.02 <= low / planned < high / planned <= chance + 0.02
        assert unseen >= max(planned, 1000)
    ranges = {"uncertainty.ranges": {"disease.r0": {"uniform": [1.5, 2.5]}}}
    assert counts(je.load_scenario(scenario, ranges).problem) == (1069, 2000)
    rows = np.linspace(1.5, 2.5, 4000)
    with warnings.catch_warnings(action="error"):
        assert counts(je.with_draws(certain, {"r0": rows})) == (1069, 2000)
        assert counts(je.with_draws(certain, {"r0": rows[:1000]})) == (800, 200)
        assert counts(je.with_draws(lambda r0: town(r0=r0), {"r0": rows[:40]})) == (1069, 2000)
    with pytest.warns(je.InputWarning, match="40 draws are too few.*Give about 3,069"):
        assert counts(je.with_draws(certain, {"r0": rows[:40]})) == (40, 0)
    with pytest.warns(je.InputWarning, match="Leave count out"):
        assert counts(je.with_draws(town(), count=100)) == (100, 2000)


def test_a_chance_that_cannot_be_honoured_is_refused_by_name(scenario):
    coverage = {"constraints.1": {"doses": "vaccination", "at_least": 0.1, "chance": 0.9}}
    refused = {
        "only one future": lambda: je.solve(certain(2.0)),
        "nothing is uncertain": lambda: je.evaluate(certain(2.0), 0.0),
        "Add a drift": lambda: je.needs(certain, 2.0),
        "coverage holds in every": lambda: je.load_scenario(scenario, coverage),
        "worst_share": lambda: je.with_draws(town(), worst_share=0.1),
        "interior-point": lambda: je.solve(town(), je.InteriorPoint()),
        "neural": lambda: je.solve(town(), je.NeuralControl()),
        "not 95": lambda: town(95),
        "not 1": lambda: town(1),
        "cannot be fitted or drawn": lambda: je.with_draws(town, {"chance": [0.9, 0.95]}),
    }
    for words, attempt in refused.items():
        with pytest.raises(je.InputError, match=words) as raised:
            attempt()
        assert "chance" in str(raised.value)
    scenario.write_text(SCENARIO.replace("drift =", "# drift ="))
    with pytest.raises(je.InputError, match="has a chance, but nothing is uncertain"):
        je.load_scenario(scenario)


def test_a_run_answers_for_all_but_the_worst_futures_whatever_their_day():
    problem = town(more=[je.Limit(people_in="infectious", at_most=BEDS)])
    strength = np.full((DAYS, 1), 0.2)
    details = je.simulate(problem, je.Plan(strength=strength)).details
    sick = drift_paths.run(drift_paths.planned_knots(problem, SD, KEEP), 2.0, strength)[0].sum(
        axis=2
    )
    kept = sick[np.argsort(sick.max(axis=1))[: 1069 - 53]]
    assert np.asarray(details.levels[0]) == approx(kept.max(axis=0))
    assert np.asarray(details.excess[0]) == approx(kept.max(axis=0) / BEDS - 1)
    assert np.asarray(details.levels[1]) == approx(sick.max(axis=0))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("chance", [0.95, pytest.param(0.8, marks=pytest.mark.thorough)])
def test_a_plan_keeps_its_chance_in_fresh_futures_and_is_no_more_cautious(chance):
    solution = je.solve(town(chance))
    assert solution.status == "converged"
    assert held(solution.strength) == pytest.approx(chance, abs=0.02)

    # No strength that is held throughout keeps the limit as often for less.
    def level(strength):
        return np.full(DAYS, strength)

    steady = optimize.brentq(lambda x: held(level(x)) - chance, 0.1, 0.7, xtol=1e-3)
    assert solution.loss < je.simulate(town(chance), je.Plan(strength=level(steady)[:, None])).loss


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_a_chance_costs_less_than_keeping_the_limit_in_every_draw():
    cautious = je.solve(je.with_draws(town(None), count=200))
    assert cautious.status == "converged"
    assert je.solve(town()).loss < 0.95 * cautious.loss


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.parametrize("chance", [0.8, 0.95])
def test_one_strength_for_an_unknown_r0_is_that_of_its_quantile(chance):
    """The peak of SIR is 1 - (1 + log(R s)) / R, where R is R0 × (1 - strength)."""

    def outbreak(r0, at_most=1000.0):
        model = je.standard_model(je.Population([[10]], [10_000]), r0=r0, infectious_days=4)
        return je.Problem(
            model,
            initial_infected=100,
            measures={"distancing": je.Measure(max_strength=0.7)},
            objective=je.Objective(squared_costs={"distancing": 10.0}),
            constraints=[je.Limit(people_in="infectious", at_most=at_most, chance=chance)],
            days=40,
            step=0.25,
            decision_days=40,
        )

    r0 = stats.lognorm(0.1, scale=2.5)
    draws = r0.rvs(8000, np.random.default_rng(0))
    solution = je.solve(je.with_draws(outbreak, {"r0": draws}))
    highest = optimize.brentq(lambda r: 1 - (1 + np.log(0.99 * r)) / r - 0.1, 1.1, 3)
    strength = float(solution.strength[0, 0])
    assert solution.status == "converged"
    assert r0.cdf(highest / (1 - strength)) == pytest.approx(chance, abs=0.02)

    # One more bed lets R rise by 1 / (people × the peak's slope). Infections hardly count here.
    slope = np.log(0.99 * highest) / highest**2
    saved = 2 * 10.0 * 40 * strength * (1 - strength) / highest / slope
    assert float(solution.prices.constraints[0]) == pytest.approx(saved, rel=0.02)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_it_goes_with_a_history_and_with_a_limit_for_every_future():
    old = je.Limit(people_in="infectious", groups=["old"], at_most=125)
    done = je.Plan(strength=np.full((DAYS, 1), 0.2))
    problem = town(more=[old], plan_from=7, history=done)
    solution = je.solve(problem)
    assert solution.status == "converged"
    sick, _ = drift_paths.run(drift_paths.planned_knots(problem, SD, KEEP), 2.0, solution.strength)
    assert sick[:, :, 2].max() == pytest.approx(125, rel=1e-3)
    assert held(solution.strength) == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_with_robust_days_the_chance_is_for_those_days_and_the_solve_can_be_traced():
    problem = je.with_draws(town(), robust_days=28)

    def solved(beds):
        solution = je.solve(eqx.tree_at(lambda p: p.constraints[0].at_most, problem, beds))
        return solution.loss, jax.lax.stop_gradient((solution.strength, solution.prices))

    (_, (strength, prices)), slope = jax.jit(jax.value_and_grad(solved, has_aux=True))(600.0)
    assert held(strength, slice(28)) == pytest.approx(0.95, abs=0.02)
    assert held(strength) < 0.8
    assert -float(slope) * SIZES.sum() == pytest.approx(float(prices.constraints[0]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_a_chance_out_of_reach_is_told_as_infeasible():
    weak = {"distancing": je.Measure(max_strength=0.15)}
    with pytest.warns(je.InputWarning, match="must hold in 95% of futures, and does in"):
        solution = je.solve(town(measures=weak))
    assert solution.status == "infeasible"
    assert held(np.full(DAYS, 0.15)) < 0.9


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_the_commands_speak_of_futures_and_give_the_chance_that_was_found(scenario, cli, tmp_path):
    ran = cli("plan", scenario, "--out", tmp_path / "out")
    assert ran.code == 0, ran.err
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    (planned,) = summary["constraints"]
    (unseen,) = summary["uncertainty"]["breaches"]
    assert (planned["met"], planned["chance"], unseen["chance_asked"]) == (True, 0.95, 0.95)
    assert planned["held_in"] >= 0.95
    assert unseen["held_in"] == pytest.approx(0.95, abs=0.02)
    assert summary["baselines"]["threshold"]["meets_constraints"]
    for text in (ran.out, (tmp_path / "out/report.html").read_text("utf-8")):
        assert "in 95% of futures" in text
        assert "in the worst draw" not in text

    # Another set of futures finds about the same, and a higher chance is out of this plan's reach.
    higher = ["--set", "constraints.1.chance=0.99", "--set", "uncertainty.seed=1"]
    found = cli("evaluate", scenario, "--plan", tmp_path / "out", *higher, "--json").json
    assert not found["feasible"]
    assert found["constraints"][0]["held_in"] == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_chance_that_the_unseen_draws_belie_is_warned_of():
    # Every other row is planned for, and only the rest have severe outbreaks.
    with pytest.warns(je.InputWarning, match="too few"):
        problem = je.with_draws(certain, {"r0": np.tile([1.1, 1.1, 3.0, 1.1], 25)}, count=50)
    with pytest.warns(je.InputWarning, match="holds in only 50.0% of the futures that the plan"):
        assert je.evaluate(problem, 0.0)["meets_constraints"]


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_a_sweep_finds_that_a_higher_chance_and_a_wider_drift_cost_more(scenario):
    grid = {"constraints.1.chance": [0.95, 0.98], "disease.drift.sd": [0.04, SD]}
    found = je.sweep(scenario, grid)
    assert (found["status"] == "converged").all()
    assert (found["excess"] <= 1e-3).all()
    assert all((found["loss"].diff(key) > 0).all() for key in grid)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_needs_finds_the_strength_that_keeps_the_chance(scenario):
    loaded = je.load_scenario(scenario, {"time.decision_days": DAYS})
    found = je.needs(loaded, "measures.distancing.max_strength")
    assert held(np.full(DAYS, found.value)) == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.optimised
def test_the_winter_keeps_its_chance_in_a_plain_replay():
    changes = {
        "disease.drift": {"sd": 0.05, "keep": 0.8},
        "constraints.1.chance": 0.95,
        "uncertainty.ranges": {"disease.beta": {"lognormal": {"median": 0.03, "sd": 0.05}}},
    }
    solution = je.solve(je.load_scenario(winter.PATH, changes).problem)
    assert solution.status == "converged"
    levels = drift_paths.fresh_knots(10_000, 140, 0.05, 0.8)
    beta = 0.03 * np.random.default_rng(1).lognormal(0, 0.05, len(levels))
    doses = np.broadcast_to(solution.allocation, (len(levels), *solution.allocation.shape))
    losses, beds = winter.run(
        doses, np.asarray(solution.strength), lambda day: beta * drift_paths.factor(levels, day)
    )
    assert np.mean(beds.max(axis=1) <= 300) == pytest.approx(0.95, abs=0.02)
    assert losses.mean() == pytest.approx(float(solution.loss), rel=0.02)
