"""The general solver against published optima, SciPy's SLSQP and the fast solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxepi as je
from jaxepi.solvers.interior_point.riccati import Riccati, propagate

from . import cases
from .cases import SIZES, approx

SOLVER = je.InteriorPoint(tolerance=1e-8)


def sir(**rest):
    model = je.standard_model(je.Population([[1.0]], [1.0]), beta=0.5, infectious_days=4)
    return je.Problem(model, initial_infected=0.01, days=100, step=0.1, **rest)


def flattening(prevalence=0.1, total=100.0):
    return sir(
        measures={"lockdown": je.Measure(max_strength=0.5, total=total)},
        objective=je.Objective(flows={}, unit_costs={"lockdown": 1}),
        constraints=[je.Limit(people_in="infectious", at_most=prevalence)],
    )


@given(st.integers(0, 10_000))
def test_the_riccati_recursion_solves_the_dense_system_and_knows_if_it_is_definite(seed):
    random = np.random.default_rng(seed)
    dynamics, halves = 0.5 * random.normal(size=(4, 3, 5)), random.normal(size=(4, 5, 5))
    hessians, right = halves + halves.swapaxes(1, 2), random.normal(size=(4, 2))

    def riccati(diagonal):
        arrays = dynamics, hessians, np.full((4, 2), diagonal), right
        return _riccati(*map(jnp.asarray, arrays))

    moves = np.reshape(riccati(0.0)[1], (4, 5, 8))
    dense = np.einsum("pai,pab,pbj->ij", moves, hessians, moves)
    # The diagonal at which the system turns definite. Every case is tried on both sides of it.
    edge = -np.linalg.eigvalsh(dense).min()
    margin = random.uniform(0.1, 10)
    expected = np.linalg.solve(dense + (edge + margin) * np.eye(8), right.ravel())
    np.testing.assert_allclose(riccati(edge + margin)[0].ravel(), expected, rtol=1e-7)
    assert np.isnan(riccati(edge - margin)[0]).any()


@jax.jit
def _riccati(dynamics, hessians, diagonal, right):
    return Riccati.of(dynamics, hessians, diagonal).solve(right), jax.jacfwd(propagate, 1)(
        dynamics, right
    )


@pytest.mark.slow
@pytest.mark.thorough
def test_a_lockdown_of_ten_strength_days_reaches_the_published_final_size():
    solution = je.solve(sir(measures={"lockdown": je.Measure(max_strength=0.5, total=10)}))
    assert solution.status == "converged"
    assert solution.infected_fraction == approx(0.59491, abs=1e-5)
    strength = np.asarray(solution.strength[:, 0])
    assert 0.1 * strength.sum() == approx(10, rel=1e-5)
    on = np.flatnonzero(strength > 0.25)
    assert (len(on), on[-1] - on[0]) == (200, 199)  # One burst of 20 days at the ceiling.


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.thorough
def test_the_fewest_strength_days_that_flatten_the_curve_are_the_published_ones():
    solution = je.solve(flattening())
    assert (solution.status, solution.loss) == ("converged", approx(2.338, abs=1e-4))
    assert solution.trajectory["infectious"].max() < 0.1 * (1 + 1e-5)
    tighter, looser = (je.solve(flattening(0.1 + change)).loss for change in (-1e-5, 1e-5))
    assert solution.prices.constraints == approx([(tighter - looser) / 2e-5], rel=1e-3)
    needed = je.needs(lambda total: flattening(total=total), 1.0)
    assert needed.value == approx(2.338, rel=1.5e-3)
    assert needed.solution.status == "converged"


@pytest.mark.slow
@pytest.mark.thorough
def test_it_works_under_jit_vmap_and_grad_in_single_precision():
    def loss(prevalence):
        solution = je.solve(flattening(prevalence))
        return solution.loss, (solution.status, solution.prices.constraints[0])

    with jax.enable_x64(False):
        limits = jnp.array([0.1, 0.05, 0.005])
        (losses, (status, prices)), slopes = jax.jit(
            jax.vmap(jax.value_and_grad(loss, has_aux=True))
        )(limits)
        assert str(status) == "['converged' 'converged' 'infeasible']"
        assert losses[:2] == approx([2.338, 8.676], rel=2e-3)
        assert slopes[:2] == approx(-prices[:2], rel=1e-2)


def running(time, people, flows, allocation):
    return 100 * allocation["masks"] ** 3


def everything(stock=900.0, clinics=60.0, total=5.0, admissions=86.0, share=0.15):
    """Two doses and a treatment, with every kind of limit, and a last period that is short."""
    model = je.CompartmentModel(
        cases.population(),
        ["S", "V", "W", "I", "R"],
        [
            je.Infection("S", "I"),
            je.Infection("V", "I", susceptibility=0.6),
            je.Progression("I", "R", days=4),
            je.Intervention("first", eligible=["S"], moves={"S": "V"}),
            je.Intervention("second", eligible=["V"], moves={"V": "W"}),
            je.Intervention("treatment", eligible=["I"], moves={"I": {"R": 0.5}}),
        ],
        infectious="I",
        r0=2.0,
    )
    supplies = {
        "first": je.Supply(stock=stock, deliveries=[0] * 24 + [500], max_rate=0.1),
        "second": je.Supply(25, start_day=[12, 0, 0], max_rate=0.1),
        "treatment": je.Supply(3, max_rate=0.2),
    }

    return je.Problem(
        model,
        supplies,
        initial={"I": 40, "V": [50, 50, 50]},
        days=42,
        step=1,
        decision_days=12,
        measures={"masks": je.Measure(max_strength=0.6, total=total)},
        capacities={"clinics": je.Capacity(["first", "second"], clinics)},
        constraints=[
            je.Limit(flow="infection", at_most=admissions),
            je.Coverage("first", at_least=[0, 0, share], by_day=30),
        ],
        objective=je.Objective(flows={"infection": [1, 1, 2]}, running=running),
    )


@pytest.fixture(scope="module")
def solved():
    return je.solve(everything(), SOLVER)


@pytest.mark.slow
@pytest.mark.thorough
def test_slsqp_finds_the_same_optimum_with_every_kind_of_limit(solved):
    problem, period = solved.problem, np.arange(42) // 12

    @jax.jit
    def figures(x):
        doses, strength = 10 * x[:36].reshape(4, 3, 3)[period], x[36:, None][period]
        run = je.simulate(problem, je.Plan(doses, strength))
        totals, pools = doses.sum(axis=2), jnp.stack([run[c][:-1] for c in "SVI"], axis=1)
        room = [
            (np.where(np.arange(42) < 24, 900.0, 1400.0) - totals[:, 0].cumsum()) / 1000,
            (jnp.array([[25.0, 3.0]]) - totals[:, 1:]) / 10,
            (60 - totals[:, :2].sum(axis=1)) / 60,
            (np.array([0.1, 0.1, 0.2])[None, :, None] * pools - doses) / 10,
            1 - run.infections.sum(axis=1) / 86,
            (5 - strength.sum()) / 5,
            doses[:30, 0, 2].sum() / SIZES[2] / 0.15 - 1,
        ]
        return 10 * run.loss, jnp.concatenate([part.ravel() for part in room])

    slopes = jax.jit(jax.jacfwd(figures))
    found = minimize(
        lambda x: figures(x)[0],
        np.full(40, 0.1),
        jac=lambda x: slopes(x)[0],
        bounds=[(0, 0 if at == 3 else 10) for at in range(36)] + [(0, 0.6)] * 4,
        constraints={"type": "ineq", "fun": lambda x: figures(x)[1], "jac": lambda x: slopes(x)[1]},
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-11},
    )
    assert found.success
    assert (solved.status, solved.optima[0]) == ("converged", approx(found.fun / 10, rel=1e-5))
    # A later descent finds a far better one, with the masks worn at once.
    own = np.concatenate([solved.allocation[::12].ravel() / 10, solved.strength[::12, 0]])
    assert figures(own)[0] < 0.71 * found.fun
    assert figures(own)[1].min() > -1e-5


@pytest.mark.slow
@pytest.mark.thorough
def test_every_price_is_the_slope_of_the_optimal_loss(solved):
    def averted(key, value, change):
        eased = je.solve(everything(**{key: value + change}), SOLVER)
        return float(solved.loss - eased.loss) * SIZES.sum() / change

    prices = solved.prices
    slopes = [
        averted("admissions", 86, 0.01),
        -averted("share", 0.15, 1e-4),
        averted("clinics", 60, 0.01),
        averted("total", 5, 1e-3),
    ]
    assert min(slopes) > 0
    assert np.concatenate(prices) == approx(slopes, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("hessian", ["blocks", "products"])
@pytest.mark.thorough
def test_on_a_plain_problem_it_agrees_with_the_fast_solver(hessian):
    problem = cases.problem(
        "vaccination", je.Supply([80] * 9 + [0, 80], stock=2500, min_rate=1e-3, max_rate=0.1)
    )
    fast = je.solve(problem, je.ProjectedGradient(tolerance=1e-6, restarts=0))
    general = je.solve(problem, je.InteriorPoint(hessian=hessian))
    assert general.history[0] > 1.1 * fast.loss  # It has the whole way to go by itself.
    assert (general.status, general.loss) == ("converged", approx(fast.loss, rel=2e-4))
    np.testing.assert_allclose(general.marginal_value, fast.marginal_value, rtol=0.03)
