import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxepi as je
from jaxepi.control.lowered.periods import Periods
from jaxepi.control.lowered.rollout import replay
from jaxepi.control.lowered.stages import lower

from . import cases, independent
from .cases import approx

RULES = [je.NoIntervention(), je.Uniform(), je.MostContactsFirst()]


@pytest.mark.parametrize("resource", ["testing", "vaccination"])
@settings(max_examples=12)
@given(
    r0=st.floats(1.2, 4),
    per_day=st.floats(20, 900),
    start_day=st.sampled_from([0, 7]),
    discount=st.sampled_from([0.95, 1]),
)
@pytest.mark.filterwarnings("ignore:Status")
def test_the_default_plan_is_feasible_and_beats_every_rule(
    resource, r0, per_day, start_day, discount
):
    limits = cases.supply(resource, per_day=per_day, start_day=start_day, min_rate=0.001)
    problem = cases.problem(cases.model(resource, r0=r0), limits, discount=discount)
    solution = je.solve(problem)
    assert solution.gap < 1e-3
    assert independent.replay(problem, solution.allocation) == approx(solution.loss, rel=1e-9)
    assert all(solution.loss <= je.simulate(problem, rule).loss * (1 + 1e-12) for rule in RULES)
    assert len(solution.history) == solution.iterations
    assert np.all(np.diff(solution.history) <= 0)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_default_solver_matches_a_general_optimiser():
    problem = cases.problem("testing", days=30, step=1.5)
    gradient = jax.jit(
        jax.value_and_grad(lambda x: je.simulate(problem, 600 * x.reshape(20, 1, 3)).loss)
    )
    found = minimize(
        lambda x: tuple(map(np.asarray, gradient(x))),
        np.full(60, 1 / 3),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * 60,
        constraints={"type": "ineq", "fun": lambda x: 1 - x.reshape(20, 3).sum(axis=1)},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert je.solve(problem, je.ProjectedGradient(tolerance=1e-6)).loss == approx(
        found.fun, rel=1e-5
    )


def test_the_gap_is_that_of_sort_and_fill_on_the_gradient():
    problem = cases.problem("testing")
    solution = je.solve(problem, je.Uniform())
    loss, gradient = je.loss_and_gradient(problem, solution.allocation)
    filled = je.sort_and_fill(-gradient, 0.0, 0.4 * cases.SIZES, 600.0)
    assert solution.status == "fixed-rule"
    assert solution.gap == approx(
        jnp.sum(gradient * (solution.allocation - filled)) / loss, rel=1e-6
    )


@pytest.mark.parametrize("kind", [je.ProjectedGradient, je.PontryaginSweep])
@pytest.mark.filterwarnings("ignore:Status")
@pytest.mark.slow
@pytest.mark.thorough
def test_either_adjoint_gives_the_same_iterates(kind):
    by_hand, by_autodiff = (
        je.solve(cases.problem("vaccination"), kind(adjoint=adjoint, max_iterations=6))
        for adjoint in ("costates", "autodiff")
    )
    # The first loss is that of a start, which owes nothing to the adjoint.
    assert by_hand.history.min() < (1 - 1e-6) * by_hand.history[0]
    np.testing.assert_allclose(by_hand.history, by_autodiff.history, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.thorough
def test_the_sweep_has_converged_only_where_the_default_solver_finds_no_better():
    statuses = set()
    for r0, per_day, stock in itertools.product((1.5, 2.5), (80, 250), (1500, 3000, 9000)):
        supply = cases.supply("vaccination", per_day=per_day, stock=stock)
        problem = cases.problem(cases.model("vaccination", r0=r0), supply)
        swept = je.solve(problem, je.PontryaginSweep())
        statuses.add(str(swept.status))
        if swept.status == "converged":
            assert swept.loss == approx(je.solve(problem).loss, rel=1e-3)
    assert {"converged", "settled"} <= statuses


def test_a_solver_that_stops_short_warns_and_returns_its_best():
    with pytest.warns(je.InputWarning, match="Raise max_iterations"):
        solution = je.solve(cases.problem("testing"), je.ProjectedGradient(max_iterations=4))
    assert solution.status == "max-iterations"
    assert not solution.status.ok
    assert solution.loss == solution.history.min()


def test_solve_works_under_jit_and_vmap():
    def solved(r0):
        return je.solve(cases.problem(cases.model("vaccination", r0=r0)))

    batch = jax.jit(jax.vmap(solved))(jnp.array([1.8, 3.0, 900.0]))
    np.testing.assert_array_equal(batch.status == "converged", [True, True, False])
    np.testing.assert_array_equal(batch.status == "step-too-long", [False, False, True])
    np.testing.assert_allclose(batch.loss[:2], [solved(1.8).loss, solved(3.0).loss], rtol=1e-4)


def test_rates_budgets_and_tolerances_compile_nothing(caplog):
    def solved(r0, days, per_day, max_rate, discount, tolerance):
        limits = cases.supply("testing", per_day=per_day, max_rate=max_rate)
        model = cases.model("testing", r0=r0, infectious_days=days)
        problem = cases.problem(model, limits, discount=discount, days=21)
        je.simulate(problem, je.Uniform())
        return je.solve(problem, je.ProjectedGradient(tolerance=tolerance))

    def compilations(*values):
        caplog.clear()
        with jax.log_compiles():
            solved(*values)
        return sum("Compiling" in record.message for record in caplog.records)

    assert 0 < compilations(2, 4, 500, 0.4, 1, 1e-3) <= 8
    assert compilations(3.1, 5.5, 123.4, 1, 0.9, 1e-4) == 0


def test_importing_changes_no_setting_and_loads_no_file_library():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxepi as je
from jaxepi.control.lowered.periods import Periods
from jaxepi.control.lowered.rollout import replay
from jaxepi.control.lowered.stages import lower
je.solve, je.simulate, je.Population, je.TestingModel, je.check_gradients
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas", "xarray", "networkx", "pydantic"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_coarse_start_begins_next_to_the_same_optimum():
    plain, started = (
        je.solve(cases.problem("testing"), je.ProjectedGradient(coarsen=n, restarts=0))
        for n in (1, 2)
    )
    assert started.loss == approx(plain.loss, rel=2e-4)
    assert started.history[0] < 1.001 * plain.loss < plain.history[2]


def test_the_steps_of_a_period_merge_into_those_of_a_coarser_problem():
    def loss(step, coarsen):
        slow = cases.model("vaccination", r0=1.5)  # No cap binds, which would follow the step.
        problem = cases.problem(slow, step=step, decision_days=8, discount=0.99)
        periods = Periods(lower(problem).open_loop, coarsen)
        return replay(periods, jnp.full(periods.plan_shape, 5.0)).loss

    assert loss(0.5, coarsen=4) == approx(loss(2, coarsen=1), rel=1e-12)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(("decision_days", "coarsen"), [(7, 4), (30, 60), (None, 30)])
def test_a_coarse_solve_leads_to_the_optimum_even_if_its_steps_are_far_too_long(
    decision_days, coarsen
):
    problem = cases.problem("testing", decision_days=decision_days, plan_from=3, history=20.0)
    plain, started = (
        je.solve(problem, je.ProjectedGradient(coarsen=n, restarts=0)) for n in (1, coarsen)
    )
    assert started.loss == approx(plain.loss, rel=2e-4)
    assert started.history[0] <= plain.history[0] * (1 + 1e-12)
