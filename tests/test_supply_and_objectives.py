import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxepi as je

from . import cases, independent
from .cases import approx

EXACT = je.ProjectedGradient(tolerance=1e-7)
pytestmark = pytest.mark.filterwarnings("ignore:Status")


def _deliveries(seed, scale):
    random = np.random.default_rng(seed)
    return scale * random.random(cases.DAYS) * (random.random(cases.DAYS) < 0.15)


def _stocked(deliveries, stock=0.0, **changes):
    return cases.problem(
        "testing", cases.supply("testing", deliveries=deliveries, stock=stock, **changes)
    )


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([700.0, 5000.0]))
@pytest.mark.thorough
def test_the_gap_with_deliveries_is_that_of_the_linear_programme(seed, per_day):
    deliveries = _deliveries(seed, 6000)
    problem = _stocked(deliveries, per_day=per_day)
    rule = je.solve(problem, je.Uniform())
    loss, gradient = je.loss_and_gradient(problem, rule.allocation)
    gradient = np.asarray(gradient / loss).ravel()
    totals = np.kron(np.eye(cases.STEPS), np.ones(3))
    received = np.repeat(deliveries.cumsum(), 2)
    best = linprog(
        1e6 * gradient,
        np.vstack([totals, cases.STEP * totals.cumsum(axis=0)]),
        np.append(np.full(cases.STEPS, per_day), received),
        bounds=[(0, 0.4 * size) for size in cases.SIZES] * cases.STEPS,
    )
    assert rule.gap == approx(
        gradient @ np.ravel(rule.allocation) - best.fun / 1e6, rel=1e-4, abs=1e-9
    )
    plan = je.solve(problem)
    assert plan.status == "converged"
    assert np.all(cases.STEP * plan.allocation.sum(axis=(1, 2)).cumsum() <= received + 1e-6)


@pytest.mark.slow
def test_units_are_kept_for_when_they_count():
    problem = _stocked(np.zeros(cases.DAYS), stock=4000.0, per_day=5000.0)
    plan = je.solve(problem)
    assert plan.allocation[:10].sum() == 0
    assert cases.STEP * plan.allocation.sum() == approx(4000)
    assert plan.loss < 0.97 * je.simulate(problem, je.MostContactsFirst()).loss


@pytest.mark.parametrize("resource", ["testing", "vaccination"])
@pytest.mark.slow
@pytest.mark.thorough
def test_the_marginal_value_of_a_days_budget_matches_finite_differences(resource):
    budget = np.full(cases.DAYS, {"testing": 600.0, "vaccination": 80.0}[resource])

    def solved(extra):
        return je.solve(
            cases.problem(resource, cases.supply(resource, per_day=budget + extra)), EXACT
        )

    values = solved(0).marginal_value[:, 0].reshape(cases.DAYS, 2).mean(axis=1)
    for day in (2, 15, 25):
        nudge = 2.0 * (np.arange(cases.DAYS) == day)
        assert values[day] == approx(1e4 * (solved(-nudge).loss - solved(nudge).loss) / 4, rel=0.01)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_marginal_value_of_a_delivery_matches_finite_differences():
    deliveries = np.zeros(cases.DAYS)
    deliveries[[0, 10, 20]] = 900, 500, 700

    def solved(extra):
        limits = je.Supply(deliveries=deliveries + extra, max_rate=0.1)
        return je.solve(cases.problem("vaccination", limits), EXACT)

    values = solved(0).marginal_value[::2, 0]
    for day in (0, 10, 20):
        nudge = 2.0 * (np.arange(cases.DAYS) == day)
        assert values[day] == approx(1e4 * (solved(-nudge).loss - solved(nudge).loss) / 4, rel=0.01)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_guaranteed_minimum_outlasts_the_stock_and_the_ineligible_get_nothing():
    limits = {"min_rate": [0, 0, 0.01], "max_rate": [0.4, 0, 0.4], "per_day": 5000.0}
    problem = _stocked(np.zeros(cases.DAYS), stock=5000.0, **limits)
    for plan in (je.solve(problem).allocation, je.simulate(problem, je.Uniform()).allocation):
        assert plan[:, 0, 2].min() > 30 - 1e-6
        assert not plan[:, 0, 1].any()
        assert cases.STEP * plan.sum() <= 5000 + 1e-6
    with pytest.raises(je.InputError, match="need 1800 units by day 60, but only 1000"):
        _stocked(np.zeros(cases.DAYS), stock=1000.0, **limits)


def test_each_term_of_an_objective_is_what_it_says():
    def loss(**terms):
        return (
            1e4 * je.simulate(cases.problem("testing", objective=je.Objective(**terms)), 100.0).loss
        )

    run = je.simulate(cases.problem("testing"), 100.0)
    assert loss(flows={"infection": [0, 1, 3]}) == approx(
        run.infections.sum(axis=0) @ np.array([0.0, 1, 3])
    )
    assert loss(days_in={"isolated": 1, "infectious": 1}) == approx(4 * run["recovered"][-1].sum())
    assert loss(flows={}, unit_costs={"testing": 2}) == approx(2 * 300 * 60)
    assert loss(running=lambda time, *_: time) == approx(60**2 / 2)
    assert loss(final=lambda people: people["recovered"]) == approx(run["recovered"][-1].sum())
    with pytest.raises(je.InputError, match="Did you mean 'isolated'"):
        loss(days_in={"isolatd": 1})


def test_the_objective_changes_who_comes_first_and_a_cost_stops_giving():
    def plan(fatality, cost):
        objective = je.Objective(flows={"infection": fatality}, unit_costs={"vaccination": cost})
        return np.asarray(je.solve(cases.problem("vaccination", objective=objective)).allocation)[
            :, 0
        ]

    assert plan([1, 1, 1], 0)[0].argmax() == 0
    assert plan([0, 0, 1], 0)[0].argmax() == 2
    assert plan([1, 1, 1], 0.2)[[0, -1]].sum(axis=1) == approx([80, 0])
    assert not plan([1, 1, 1], 50).any()


def test_the_gradient_by_the_stock_is_true():
    def loss(stock):
        return je.simulate(_stocked(np.zeros(cases.DAYS), stock=stock), je.Uniform()).loss

    slope = (loss(10_101.0) - loss(10_099.0)) / 2
    assert slope < -1e-7
    assert jax.grad(loss)(10_100.0) == approx(slope, rel=1e-4)


def _least_need(problem):
    return cases.STEP * je.simulate(problem, je.Controller(lambda *_: 0.0)).allocation.sum()


@pytest.mark.slow
@pytest.mark.thorough
def test_only_what_the_minimum_rates_will_need_is_kept_back():
    def problem(stock):
        return cases.problem("vaccination", je.Supply(stock=stock, min_rate=0.003, max_rate=0.1))

    # Reckoned on day 0's susceptibles, the minimum rates would need 1,796 doses.
    least = _least_need(cases.problem("vaccination", je.Supply(1e4, min_rate=0.003)))
    assert least < 1000
    with pytest.raises(je.InputError, match=f"need {least:g} units by day 60, but only 500"):
        problem(500)
    for stock in (1000, 1900):
        best, rule = je.solve(problem(stock)), je.simulate(problem(stock), je.MostContactsFirst())
        assert best.status == "converged"
        for run in (best.trajectory, rule):
            assert independent.replay(problem(stock), run.allocation) == approx(run.loss)
            assert cases.STEP * run.allocation.sum() == approx(stock)
            extra = run.allocation[:, 0] - 0.003 * run["susceptible"][:-1]
            assert extra[40:].max() < 1e-6, "units were held back and released late"
