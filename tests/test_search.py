"""The default solver looks beyond the first stationary point."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.control.lowered.stages import lower
from jaxepi.solvers import loop
from jaxepi.solvers.projected_gradient import local

from . import cases, independent
from .cases import approx

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")


def like_regions(r0=2.0, stock=45_000):
    population = je.Population.from_mobility([[0.999, 0.001], [0.001, 0.999]], [1e5, 1e5])
    model = je.VaccinationModel(population, r0=r0, infectious_days=6)
    supply = je.Supply(stock=stock, max_rate=0.05)
    return je.Problem(model, supply, initial_infected=20, days=300, step=1)


@pytest.mark.slow
@pytest.mark.thorough
def test_of_two_like_regions_one_is_served_and_the_summary_counts_the_optima():
    solution = je.solve(like_regions())
    assert solution.status == "converged"
    assert solution.loss == approx(0.4511, abs=5e-5)
    assert solution.allocation.sum(axis=(0, 1)).max() == approx(45_000)
    optima = json.loads(solution.to_xarray().attrs["summary"])["optima"]
    assert optima["losses"] == approx([0.4511, 0.4757], abs=2e-4)
    assert (optima["descents"], optima["distinct"]) == (13, 2)
    assert optima["spread"] == approx(0.4757 / 0.4511 - 1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_descent_leaves_a_saddle_from_a_nudge_and_a_start_is_always_descended_from():
    problem = like_regions()
    even = np.asarray(je.simulate(problem, je.Uniform()).allocation)
    for start, end in ((even, 0.4757), (even * [1, 0.8], 0.4511), (even * [0.1, 0], 0.4511)):
        solution = je.solve(problem, je.ProjectedGradient(start=start, restarts=0))
        assert solution.history[0] == approx(je.simulate(problem, start).loss)
        assert solution.optima[0] == approx(end, abs=2e-4)


# The best plans known have 0.99943, 0.99445 and 0.99810 of the uniform plan's loss. With 400 doses
# a day none is known to beat it, and the search must then lose nothing.
@pytest.mark.parametrize(
    ("per_day", "most"), [(20, 0.9997), (80, 0.995), (150, 0.9985), (400, 1 + 1e-12)]
)
def test_the_solver_leaves_a_uniform_plan_that_is_stationary_only_by_symmetry(per_day, most):
    contacts = 0.97 * np.eye(3) + 0.01 + np.diag([0, 1e-7, 2e-7])
    twins = je.Population(contacts, [3000] * 3, cases.LABELS)
    model = je.VaccinationModel(twins, r0=2.5, infectious_days=4)
    problem = cases.problem(model, cases.supply("vaccination", per_day=per_day))
    uniform = je.solve(problem, je.Uniform())
    plan = je.solve(problem)
    assert uniform.gap < 1e-5
    assert plan.status == "converged"
    assert independent.replay(problem, plan.allocation) == approx(plan.loss)
    assert plan.loss <= most * uniform.loss


@pytest.mark.slow
@pytest.mark.thorough
def test_a_search_that_is_cut_short_loses_nothing_and_says_so():
    problem = cases.problem("vaccination")
    stages = lower(problem)
    solver = je.ProjectedGradient()
    state = loop.begin(stages, solver)
    while not state.state.ended:
        state = loop.advance((stages, solver, state.iteration + 1), state)
    with pytest.warns(je.InputWarning, match="search for better optima ran out"):
        short = je.solve(problem, je.ProjectedGradient(max_iterations=int(state.iteration) + 3))
    assert short.status == "converged"
    assert short.loss == short.history[-1] <= state.state.best.loss


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_large_problem_is_searched_on_longer_steps():
    mobility = 0.999 * np.eye(24) + 0.001 / 24
    model = je.VaccinationModel(
        je.Population.from_mobility(mobility, [1e5] * 24), r0=2, infectious_days=6
    )
    supply = je.Supply(stock=24 * 22_500, max_rate=0.05)
    problem = je.Problem(model, supply, initial_infected=240, days=300, step=0.125)
    solution = je.solve(problem)
    assert solution.optima.size == 2
    assert solution.loss < 0.96 * je.simulate(problem, je.Uniform()).loss


def random_case(kind, groups, seed):
    random = np.random.default_rng([groups, seed])
    sizes = np.round(10 ** random.uniform(4.5, 5.3, groups)) if seed % 2 else np.full(groups, 1e5)
    mixing = random.lognormal(0, 0.5, (groups, groups))
    if kind == "regions":
        away = 10 ** random.uniform(-3.5, -1.5) * mixing / mixing.sum(axis=1, keepdims=True)
        population = je.Population.from_mobility(away + np.diag(1 - away.sum(axis=1)), sizes)
    else:
        ends = random.lognormal(0, 0.5, groups) * sizes
        totals = (mixing + mixing.T + 5 * np.eye(groups)) * np.outer(ends, ends)
        population = je.Population(totals / totals.mean() * 1e5 / sizes[:, None], sizes)
    model = je.VaccinationModel(population, r0=random.uniform(1.4, 3), infectious_days=6)
    shares = random.uniform(0.1, 0.5), 10 ** random.uniform(-2.5, -1)
    supply = je.Supply(shares[1] * sizes.sum(), stock=shares[0] * sizes.sum(), max_rate=0.05)
    harm = 10 ** random.uniform(-3, -1, groups) if seed % 3 else np.ones(groups)
    objective = je.Objective(flows={"infection": harm})
    return je.Problem(model, supply, initial_infected=20, days=240, step=1, objective=objective)


@jax.jit
def losses_of(problem, tiers):
    """A `Controller` serves the highest rates first, and gives none for a rate below 0."""
    return jax.vmap(lambda rates: je.simulate(problem, je.Controller(lambda *_: rates)).loss)(tiers)


def every_subset_and_order(groups):
    for count in range(1, groups + 1):
        for order in itertools.permutations(range(groups), count):
            for tiers in ([1] * count, range(count, 0, -1))[order != tuple(sorted(order)) :]:
                rates = np.full(groups, -1.0)
                rates[list(order)] = tiers
                yield rates


@pytest.mark.parametrize("kind", ["regions", "ages"])
@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("groups", [3, 6])
@pytest.mark.thorough
def test_it_matches_the_enumeration_of_every_subset_and_priority_order(kind, groups):
    tiers = jnp.array(list(every_subset_and_order(groups)))
    for seed in range(6):
        problem = random_case(kind, groups, seed)
        solution = je.solve(problem)
        assert solution.loss <= 1.001 * losses_of(problem, tiers).min(), seed
        independent.replay(problem, solution.allocation)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_descent_along_singular_arcs_takes_few_iterations():
    """With the identity as its first inverse Hessian, L-BFGS takes over 30."""
    problem = je.load_scenario(cases.ROOT / "examples/paper_testing.toml", {"time.step": 1}).problem
    solution = je.solve(problem, je.ProjectedGradient(restarts=0))
    assert solution.status == "converged"
    assert solution.iterations <= 24


@pytest.mark.slow
@pytest.mark.thorough
def test_restarts_that_come_back_to_the_best_end_early_and_lose_nothing(monkeypatch):
    problem = cases.problem("testing")
    usual = je.solve(problem)
    with monkeypatch.context() as patched:
        patched.setattr(local, "_SAME_PLAN", 0.0)
        jax.clear_caches()
        finished = je.solve(problem)
    jax.clear_caches()
    assert usual.iterations < finished.iterations
    assert usual.loss == approx(finished.loss, rel=2e-4)
    np.testing.assert_allclose(usual.optima, finished.optima, rtol=1e-3)
