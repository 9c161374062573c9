import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import fixed_point

import jaxepi as je
from jaxepi.compiling.xla import xla_flags, xla_options

from . import cases, independent
from .cases import approx

RESOURCES = ["testing", "vaccination"]


@pytest.mark.parametrize("resource", RESOURCES)
@settings(max_examples=25)
@given(r0=st.floats(0, 5), scale=st.floats(0, 1e4), seed=st.integers(0, 1000))
def test_people_are_conserved_and_never_negative(resource, r0, scale, seed):
    plan = scale * np.random.default_rng(seed).random((cases.STEPS, 1, 3))
    states = je.simulate(cases.problem(cases.model(resource, r0=r0)), plan).states
    np.testing.assert_allclose(states.sum(axis=1) / cases.SIZES[None], 1, rtol=1e-12)
    assert states.min() > -1e-9


@pytest.mark.parametrize("resource", RESOURCES)
def test_heun_converges_on_scipy_at_second_order(resource):
    amounts, errors = np.array([4.0, 10.0, 6.0]), []
    problem = cases.problem(resource, discount=0.97)

    def field(time, y):
        x = y[:-1].reshape(4, 3)
        change, force = independent.field(problem, x, amounts)
        return [*change.ravel(), 0.97**time * force @ x[0]]

    start = [*independent.start(problem).ravel(), 0]
    exact = solve_ivp(field, (0, 20), start, rtol=1e-12, atol=1e-15).y[:, -1]
    for step in (0.1, 0.05):
        run = je.simulate(cases.problem(resource, discount=0.97, days=20, step=step), amounts)
        susceptible = run["susceptible"][-1] / cases.SIZES.sum()
        errors.append(np.abs(np.append(susceptible - exact[:3], run.loss - exact[-1])))
    assert errors[1].max() < 1e-4
    np.testing.assert_allclose(errors[0] / errors[1], 4, rtol=0.05)


def test_an_uncontrolled_run_obeys_the_final_size_equation():
    problem = cases.problem("testing", days=300, step=0.1)
    exposure = float(problem.model.beta) * 4 * cases.CONTACTS
    spared = fixed_point(
        lambda s: 0.998 * np.exp(-exposure @ (1 - s)), np.zeros(3), method="iteration"
    )
    run = je.simulate(problem, je.NoIntervention())
    np.testing.assert_allclose(run["susceptible"][-1] / cases.SIZES, spared, rtol=1e-3)
    assert run.infected_fraction == approx((0.998 - spared) @ cases.SIZES / 1e4, rel=1e-4)


def test_a_budget_can_vary_and_start_late():
    limits = cases.supply("testing", per_day=[100] * 10 + [300] * 10 + [50], start_day=4.25)
    totals = je.simulate(cases.problem("testing", limits), je.Uniform()).allocation.sum(axis=(1, 2))
    np.testing.assert_allclose(totals, [0] * 8 + [50] + [100] * 11 + [300] * 20 + [50] * 80)


def test_a_step_that_spans_days_gets_their_mean_budget():
    problem = cases.problem(
        "testing", cases.supply("testing", per_day=[30, 60, 90, 0]), days=6, step=1.5
    )
    totals = je.simulate(problem, je.Uniform()).allocation.sum(axis=(1, 2))
    np.testing.assert_allclose(totals, [40, 80, 0, 0], atol=1e-9)


def test_the_seed_is_spread_by_size_or_placed():
    np.testing.assert_allclose(cases.problem("testing").initial_state[1], [4, 10, 6])
    placed = cases.problem("testing", initial_infected={"old": 3}).initial_state
    np.testing.assert_allclose(placed[:2], [[2000, 5000, 2997], [0, 0, 3]])


def test_rules_fill_in_order_after_the_minimums():
    problem = cases.problem("testing", cases.supply("testing", per_day=1000, min_rate=0.01))
    for rule, expected in [
        (je.NoIntervention(), [0, 0, 0]),
        (je.Uniform(), [200, 500, 300]),
        (je.MostContactsFirst(), [800, 170, 30]),
        (je.Priority(["old"]), [20, 50, 930]),
        (je.Priority([["old", "young"]]), [380, 50, 570]),
    ]:
        np.testing.assert_allclose(je.simulate(problem, rule).allocation[7, 0], expected)


def _loss(r0, per_day):
    problem = cases.problem(
        cases.model("vaccination", r0=r0), cases.supply("vaccination", per_day=per_day)
    )
    return je.simulate(problem, je.MostContactsFirst()).loss


def test_simulate_works_under_jit_vmap_and_grad():
    r0 = jnp.array([1.5, 2.5])
    batch = jax.jit(jax.vmap(jax.value_and_grad(_loss, (0, 1)), (0, None)))(r0, 80.0)
    losses, (by_r0, by_budget) = batch
    np.testing.assert_allclose(losses, [_loss(1.5, 80), _loss(2.5, 80)], rtol=1e-10)
    assert by_r0[1] == approx((_loss(2.50001, 80) - _loss(2.49999, 80)) / 2e-5, rel=1e-5)
    assert by_budget[1] == approx((_loss(2.5, 80.001) - _loss(2.5, 79.999)) / 2e-3, rel=1e-4)


def test_a_large_batch_equals_a_loop():
    """jax 0.10.2 miscomputes a batched product with a small matrix, under its usual flags."""
    script = """
import jax, numpy as np, jaxepi as je
from tests import cases
jax.config.update("jax_enable_x64", True)
problem = cases.problem("testing", days=2)
plans = 500 * np.random.default_rng(0).random((20_000, 3))
batch = jax.jit(jax.vmap(lambda plan: je.simulate(problem, plan).loss))(plans)
loop = [je.simulate(problem, plan).loss for plan in plans[::499]]
np.testing.assert_allclose(batch[::499], loop, rtol=1e-12)
"""
    usual, root = os.environ | {"XLA_FLAGS": ""}, Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], env=usual, cwd=root, check=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": 0.7}, "not a whole number of steps"),
        ({"discount": 1.5}, "at most 1"),
        ({"initial_infected": 1e6}, "has 10000 people"),
        ({"initial_infected": [1, 2]}, "each of the 3 groups"),
        ({"step": 1e-9}, "past the limit"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(je.InputError, match=message):
        cases.problem("testing", **changes)


def test_a_controller_of_your_own_is_kept_within_the_limits():
    problem = cases.problem("testing")
    modest = je.simulate(
        problem, je.Controller(lambda time, people: jax.numpy.where(time >= 10, 0.01, 0))
    )
    np.testing.assert_allclose(
        modest.allocation[[19, 20], 0], [0 * cases.SIZES, 0.01 * cases.SIZES]
    )
    greedy = je.simulate(problem, je.Controller(lambda time, people: 1 + people["infectious"]))
    assert independent.replay(problem, greedy.allocation) == approx(greedy.loss)
    np.testing.assert_allclose(greedy.allocation.sum(axis=2), 600)


@pytest.mark.parametrize(
    "solver", [je.ProjectedGradient(), cases.slow(je.NeuralControl(r0_range=(1, 2)))]
)
def test_on_a_gpu_every_matrix_product_asks_for_full_precision(solver, as_on_a_gpu):
    def loss(mobility):
        regions = je.Population.from_mobility(mobility, cases.SIZES).regroup({"a": "01", "b": "2"})
        model = je.VaccinationModel(regions, r0=2, infectious_days=4)
        return je.solve(cases.problem(model), solver).loss

    program = jax.jit(jax.grad(loss)).lower(np.eye(3)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot" in line]
    assert len(products) > 10
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []


@pytest.mark.parametrize("flags", [None, xla_flags(), "", "--xla_cpu_enable_fast_math=false"])
def test_the_users_own_flags_for_xla_are_not_overruled(monkeypatch, flags):
    monkeypatch.setattr(os, "environ", {} if flags is None else {"XLA_FLAGS": flags})
    assert bool(xla_options()) == (flags in (None, xla_flags()))


def test_options_for_the_compiler_change_no_result_and_stay_out_of_transforms(monkeypatch):
    """JAX refuses them for a program inside another."""
    problem = cases.problem("vaccination")
    expected = independent.replay(problem, np.full((problem.steps, 1, 3), 2.0))
    monkeypatch.delenv("XLA_FLAGS")

    def loss(amount):
        return je.simulate(problem, amount).loss

    value, backwards = jax.vjp(loss, 2.0)
    found = [loss(2.0), jax.jit(lambda: loss(2.0))(), jax.vmap(loss)(np.array([2.0]))[0], value]
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert jax.jit(backwards)(1.0)[0] == approx((loss(2.001) - loss(1.999)) / 0.002, rel=1e-5)
