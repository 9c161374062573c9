import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog

import jaxepi as je
from jaxepi.control.limits.allocator import FeasibleSet, project
from jaxepi.control.sensitivity.prices import budget_prices

from .cases import approx

SEEDS = st.integers(0, 10**6)
FULLNESS = st.sampled_from([0.0, 0.1, 0.6, 1.0, 2.0])


def _feasible_set(random, fullness):
    eligible = random.exponential(100, 8) * (random.random(8) < 0.9)
    low = random.random(8) * 0.1 * (random.random(8) < 0.5)
    high = low + random.random(8) * (random.random(8) < 0.9)
    return FeasibleSet(
        *map(jnp.array, (eligible, low, high, eligible @ (low + fullness * (high - low))))
    )


@given(SEEDS, FULLNESS, st.booleans())
def test_sort_and_fill_solves_the_linear_programme(seed, fullness, ties):
    random = np.random.default_rng(seed)
    feasible = _feasible_set(random, fullness)
    value = random.integers(-1, 3, 8).astype(float) if ties else random.normal(size=8)
    filled = np.asarray(je.sort_and_fill(value, feasible.lower, feasible.upper, feasible.budget))
    best = linprog(
        -value, np.ones((1, 8)), [feasible.budget], bounds=np.c_[feasible.lower, feasible.upper]
    )
    assert value @ filled == approx(-best.fun, abs=1e-7)
    assert filled.sum() <= feasible.budget + 1e-9
    assert np.all((filled >= feasible.lower) & (filled <= feasible.upper + 1e-12))
    if not ties and fullness in (0.1, 0.6, 2.0) and np.any(feasible.upper > feasible.lower):
        price = jax.jit(budget_prices)(feasible, jnp.array(value))
        assert price == approx(-best.ineqlin.marginals[0], abs=1e-6)


def test_ties_go_to_the_earlier_group():
    filled = je.sort_and_fill(np.ones(3), np.zeros(3), np.full(3, 2.0), 3.0)
    np.testing.assert_array_equal(filled, [2, 1, 0])


@given(SEEDS, FULLNESS, st.sampled_from([0.1, 1.0, 1e4]), st.sampled_from([0.0, 1.0, 1e6]))
def test_projection_finds_the_root_from_any_guess(seed, fullness, spread, guess):
    random = np.random.default_rng(seed)
    feasible, target = _feasible_set(random, fullness), spread * random.normal(0.5, 1, 8)

    def excess(shift):
        return (
            feasible.eligible @ np.clip(target - shift, feasible.min_rate, feasible.max_rate)
            - feasible.budget
            - 1e-10
        )

    shift = brentq(excess, 0, 1e6, xtol=1e-14) if excess(0) > 0 else 0.0
    expected = feasible.eligible * np.clip(target - shift, feasible.min_rate, feasible.max_rate)
    amounts = feasible.eligible * jax.jit(project)(target, feasible, np.array(guess))[0]
    np.testing.assert_allclose(amounts, expected, atol=1e-6)
    assert amounts.sum() <= feasible.budget * (1 + 1e-14)
