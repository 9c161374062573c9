"""A supply's order, and the baseline that is made of one."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxepi as je
from jaxepi.results.record import record_of

from . import winter
from .cases import approx

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
ORDER = ["old", "young"]


def town(order=None, r0=2.0, **more):
    """The old are all served within the horizon, at a time that depends on the measure."""
    people = je.Population([[8, 2], [2, 3]], [3000, 600], ["young", "old"])
    return je.Problem(
        je.VaccinationModel(people, r0=r0, infectious_days=5),
        je.Supply(20, max_rate=0.2, order=order),
        measures={"distancing": je.Measure(max_strength=0.7)},
        objective=je.Objective(
            flows={"infection": [0.01, 0.05]}, squared_costs={"distancing": 3e-4}
        ),
        constraints=[je.Limit(people_in="infectious", at_most=150)],
        initial_infected=20,
        days=70,
        step=1,
        decision_days=7,
        **more,
    )


class OldFirst(je.AbstractPolicy):
    weekly: jnp.ndarray

    def choose_strength(self, problem, observation):
        return self.weekly[observation.info.number // 7][None]

    def allocate(self, problem, observation, memory):
        return je.Priority(ORDER).allocate(problem, observation, memory)


@pytest.fixture(scope="module")
def best_in_order():
    """SciPy's SLSQP over the strengths, with the rule itself giving the doses."""
    problem = town()

    def run(weekly):
        return je.simulate(problem, OldFirst(jnp.array(weekly)))

    room = {"type": "ineq", "fun": lambda x: 1 - run(x)["infectious"].sum(axis=1) / 150}
    found = minimize(
        lambda x: 100 * float(run(x).loss),
        np.full(10, 0.4),
        bounds=[(0, 0.7)] * 10,
        constraints=room,
    )
    assert found.success
    return found.fun / 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [je.AugmentedLagrangian(), pytest.param(None, marks=pytest.mark.thorough)]
)
def test_the_measures_are_the_best_for_the_order(best_in_order, solver):
    solution = je.solve(town(ORDER), solver)
    assert solution.status == "converged"
    assert solution.loss == approx(best_in_order, rel=3e-3)
    followed = je.simulate(town(), OldFirst(solution.strength[::7, 0]))
    np.testing.assert_allclose(solution.allocation, followed.allocation, atol=1e-6)
    assert solution.allocation[-1, 0, 0] > 15
    assert followed["infectious"].sum(axis=1).max() <= 150.15


@pytest.mark.slow
@pytest.mark.thorough
def test_the_baseline_is_that_order_and_the_gains_add_up(best_in_order):
    summary = record_of(je.solve(town())).summary
    rules = summary["baselines"]
    assert rules["priority_with_best_measures"]["loss"] == approx(best_in_order, rel=5e-3)
    assert summary["loss"] < best_in_order < rules["threshold"]["loss"]
    whole = rules["threshold"]["objective_total"] - summary["objective_total"]
    assert sum(summary["gains"].values()) == approx(whole)
    assert summary["gains"]["from_allocation"] == approx(
        3600 * (best_in_order - summary["loss"]), rel=0.1
    )


@pytest.mark.slow
@pytest.mark.thorough
def test_an_order_goes_with_draws_a_history_and_tiers():
    past = {"plan_from": 7, "history": je.Plan(np.array([20.0, 0.0]))}
    tiers = je.Tiers({"open": {}, "some": {"distancing": 0.3}, "all": {"distancing": 0.6}})
    for more in (past, past | {"tiers": tiers}):
        problem = je.with_draws(
            lambda r0, more=more: town(ORDER, r0, **more), {"r0": [1.8, 2, 2.2]}
        )
        solution = je.solve(problem)
        assert solution.status == "converged"
        assert solution.allocation[[0, 7, 14], 0].tolist() == [
            [approx(20), 0],
            *[[0, approx(20)]] * 2,
        ]
        assert je.evaluate(problem, solution.plan)["feasible"]


@pytest.mark.slow
@pytest.mark.thorough
def test_one_vaccine_follows_its_order_while_the_other_is_optimised():
    free = je.load_scenario(winter.PATH).problem
    name = free.model.resources[0]
    problem = je.load_scenario(winter.PATH, {f"resources.{name}.order": ["20-44"]}).problem
    solution = je.solve(problem)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.allocation[:, 0], [[0, 700, 0, 0]] * 280, atol=1e-3)
    assert solution.allocation[:, 1].sum() / 2 == approx(50_000, rel=1e-3)
    assert solution.allocation.sum(axis=(1, 2)).max() <= 1500 + 1e-6
    assert solution.loss > winter.BEST_KNOWN


@pytest.mark.slow
def test_a_plan_that_strays_from_the_order_is_told_so():
    problem = town(ORDER)
    strength = {"distancing": 0.6}
    strays = je.evaluate(problem, je.Plan(np.array([15.0, 0.0]), strength))
    assert not strays["feasible"]
    assert any("does not follow the supply's order" in text for text in strays["warnings"])
    assert je.evaluate(problem, OldFirst(jnp.full(10, 0.6)))["feasible"]


def test_what_cannot_keep_an_order_is_refused():
    for solver in (je.Uniform(), je.ProjectedGradient(), je.NeuralControl()):
        with pytest.raises(je.InputError, match="cannot allow for a supply's order"):
            je.solve(town(ORDER), solver)
    with pytest.raises(je.InputError, match="infants"):
        town(["infants"])
