"""The likelihood in float32 and the chains' diagnostics, against SciPy and ArviZ."""

import json
import os
import subprocess
import sys

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi.fitting.diagnostics import mixing
from jaxepi.fitting.likelihood import _flow_between
from jaxepi.fitting.noise import log_probabilities, log_probability

from .cases import approx


@jax.jit
def with_slopes(counts, means, size):
    by_mean = jax.grad(lambda means: log_probability(counts, means, size).sum())(means)
    return log_probability(counts, means, size), by_mean


@pytest.mark.parametrize(("dtype", "within"), [("float32", 2e-5), ("float64", 5e-7)])
@pytest.mark.parametrize("size", [None, 0.3, 7, 2500, 1e7])
def test_likelihoods_are_scipys_for_counts_of_any_size(size, dtype, within):
    counts, deviations = np.meshgrid([0, 1, 3, 14, 15, 250, 657_000, 1e7], [-3, -0.1, 0, 1, 30])
    counts = counts.ravel()
    spread = np.sqrt(1 / (counts + 1) + (1 / size if size else 0))
    means = ((counts + 1e-6) * np.exp(deviations.ravel() * np.minimum(spread, 0.3))).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        given = [None if x is None else jnp.asarray(x, dtype) for x in (counts, means, size)]
        found, slopes = with_slopes(*given)
    assert found.dtype == dtype
    means = means.astype(float)
    variance = means + (means**2 / size if size else 0)
    exact = stats.poisson.logpmf(counts, means)
    if size:
        # SciPy's own p loses a mean that is tiny beside the size, so a count of 0 is done by hand.
        exact = stats.nbinom.logpmf(counts, size, size / (size + means))
        exact = np.where(counts == 0, -size * np.log1p(means / size), exact)
    np.testing.assert_allclose(found, exact, rtol=within, atol=within)
    np.testing.assert_allclose(slopes, (counts - means) / variance, rtol=1e-3, atol=1e-9)


def test_series_of_either_noise_keep_their_own_counts_and_sizes():
    counts = [np.array(each, float) for each in ([3, 9], [4], [0, 20, 7], [5, 6])]
    means = [each + 1.5 for each in counts]
    sizes = [2.0, None, 30.0, None]
    by_count = np.repeat([size or np.inf for size in sizes], list(map(len, counts)))
    given = map(jax.numpy.hstack, (counts, means, [by_count]))
    joined = log_probabilities(*given, np.isinf(by_count))
    found = np.split(joined, [2, 3, 6])
    for own, count, mean, size in zip(found, counts, means, sizes, strict=True):
        exact = stats.nbinom(size, size / (size + mean)) if size else stats.poisson(mean)
        assert own == approx(exact.logpmf(count))


def test_a_small_flow_after_a_large_wave_keeps_its_digits_in_float32():
    rates = (1e7 * np.exp(-(((np.arange(400) - 100) / 70) ** 2)) + 3).astype("float32")
    starts = np.array([-2.25, 10, 150.25, 193], "float32")
    with jax.enable_x64(False):
        between = jax.jit(lambda *given: _flow_between(*given, np.zeros((4, 1), int))[:, 0])
        found = between(rates[:, None], np.float32(0.5), starts[:, None], starts[:, None] + 7)
    # In quarters of a day, from 3 days before day 0.
    quarters = np.r_[np.full(12, rates[0], float), np.repeat(rates, 2)] / 4
    exact = [quarters[at : at + 28].sum() for at in (4 * starts + 12).astype(int)]
    assert found == approx(exact, rel=1e-6)


def chains(kind, shape):
    noise = np.random.default_rng(1).standard_normal(shape)
    if kind in ("slow", "alternating"):
        for at in range(1, shape[1]):
            noise[:, at] += (0.9 if kind == "slow" else -0.6) * noise[:, at - 1]
    first = np.arange(shape[0])[:, None] == 0
    altered = {"apart": noise + first, "wider": noise * (1 + 2 * first), "tied": noise.round(1)}
    return altered.get(kind, noise)


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (4, 10), (4, 4)])
@pytest.mark.parametrize("kind", ["plain", "slow", "alternating", "apart", "wider", "tied"])
def test_r_hat_and_effective_draws_are_arvizs(kind, shape):
    draws = chains(kind, shape)
    assert mixing(draws) == {
        "r_hat": approx(arviz.rhat(draws)),
        "effective_draws": approx(arviz.ess(draws, method="bulk")),
        "tail_effective_draws": approx(arviz.ess(draws, method="tail", prob=(0.05, 0.95))),
    }


@pytest.mark.parametrize("places", [[1.5], [1.5, 1.5], [1, 2, 3]])
def test_chains_that_never_move_have_finite_and_bad_figures(places):
    figures = mixing(np.repeat(np.array(places, float)[:, None], 500, axis=1))
    assert figures["r_hat"] == 99
    assert 0 <= figures["effective_draws"] < 10


LARGE_COUNTS = """
import json, sys
import numpy as np
import jaxepi as je

days = np.arange(2, 60, 4)

def outbreak(r0, first):
    model = je.standard_model(je.Population([[10]], [1e7]), r0=r0, infectious_days=5)
    return je.Problem(model, initial_infected=first, days=60, step=1)

def observed(both):
    counts = json.loads(sys.argv[1])
    return outbreak(*both), je.Counts(days, counts, people_in="infectious", noise="poisson")

priors = {"both": {"uniform": [[1, 10_000], [3, 100_000]]}}
quick = je.fit(observed, priors, method="laplace", draws=16)
assert quick.draws["both"].shape == (16, 2) and quick.summary["flat_keys"] == []
assert "numpyro" not in sys.modules
print(json.dumps(je.fit(observed, priors, draws=1600, chains=2, warmup=150).summary))
"""


def infectious(r0, first):
    """On every fourth day from day 2, by Heun steps in NumPy."""

    def field(s, i):
        new = r0 / 5 * s * i / 1e7
        return np.array([-new, new - i / 5])

    path = [np.array([1e7 - first, first])]
    for _ in range(60):
        slope = field(*path[-1])
        path.append(path[-1] + (slope + field(*path[-1] + slope)) / 2)
    return np.stack(path, axis=-1)[1, ..., 2:60:4]


@pytest.mark.slow
@pytest.mark.thorough
def test_large_counts_are_sampled_in_float32_and_only_nuts_loads_numpyro():
    counts = np.random.default_rng(0).poisson(infectious(1.5, 50_000))
    command = [sys.executable, "-c", LARGE_COUNTS, json.dumps(counts.tolist())]
    settings = os.environ | {"JAX_ENABLE_X64": "0"}
    ran = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    summary = json.loads(ran.stdout)
    assert (summary["precision"], summary["tree_depth"]["draws_at_limit"]) == ("float32", 0)
    grid = np.meshgrid(np.linspace(1.498, 1.502, 101), np.linspace(49_500, 50_500, 101))
    logs = stats.poisson.logpmf(counts, infectious(*grid)).sum(axis=-1)
    weights = np.exp(logs - logs.max())
    for values, figures in zip(grid, summary["parameters"].values(), strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert (figures["mean"], figures["sd"]) == approx([mean, sd], abs=0.15 * sd)
        assert figures["effective_draws"] > 400
