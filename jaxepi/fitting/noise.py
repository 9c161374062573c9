"""The Poisson and negative-binomial distributions, in a form that keeps its digits in float32.

As textbooks write it, the log probability of a count of a million is a difference of terms near
ten million, which float32 holds only to about 1. A sampler cannot move on so rough a surface. In
the saddle-point form of Loader (2000), which R uses too, the large terms cancel on paper.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..models.base import Scalar

PerCount = Float[Array, " count"]

# NumPy refuses a Poisson mean near the largest 64-bit integer.
_MOST_EXPECTED = 1e15
# Within these bounds the two series below are exact in float64.
_STIRLING_FROM = 15.0
_STIRLING_TERMS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_NEAR = 0.1
_ARTANH_TERMS = tuple(1 / odd for odd in range(3, 17, 2))


def log_probabilities(
    counts: PerCount, means: PerCount, sizes: PerCount, is_poisson: Bool[np.ndarray, " count"]
) -> PerCount:
    """Of counts of which some may have the one kind of noise, and some the other."""
    if is_poisson.all() or not is_poisson.any():
        return log_probability(counts, means, None if is_poisson.all() else sizes)
    sized = log_probability(counts, means, jnp.where(is_poisson, 1.0, sizes))
    return jnp.where(is_poisson, log_probability(counts, means, None), sized)


def log_probability(count: PerCount, mean: PerCount, size: Scalar | PerCount | None) -> PerCount:
    """Of each count. `size` is None for Poisson noise."""
    if size is None:
        return -_stirling_remainder(count) - _half_deviance(count, mean, count - mean)
    # This is size / trials times the binomial chance of `size` successes and `count` failures.
    trials = size + count
    success = size / (size + mean)
    failure = mean / (size + mean)
    excess = success * (count - mean)
    ways = _stirling_remainder(trials) - _stirling_remainder(size) - _stirling_remainder(count)
    of_successes = _half_deviance(size, trials * success, -excess)
    of_failures = _half_deviance(count, trials * failure, excess)
    return ways - jnp.log1p(count / size) - of_successes - of_failures


def _power_series(terms: tuple[float, ...], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for term in reversed(terms):
        total = term + x * total
    return total


def _stirling_remainder(x: Array) -> Array:
    """log x! - (x log x - x)."""
    # Each branch is given only numbers that suit it, or its NaN would reach the gradient.
    is_large = x >= _STIRLING_FROM
    large = jnp.where(is_large, x, _STIRLING_FROM)
    small = jnp.where(is_large, 1.0, x)
    correction = _power_series(_STIRLING_TERMS, (1 / large) ** 2) / large
    by_series = jnp.log(2 * math.pi * large) / 2 + correction
    direct = gammaln(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1.0)) + small
    return jnp.where(is_large, by_series, direct)


def _half_deviance(seen: Array, expected: Array, excess: Array) -> Array:
    """seen log(seen / expected) - excess, where `excess` is seen - expected with all its digits."""
    # With v as below, the log is 2 artanh v. The first term of its series takes up the excess.
    v = excess / (seen + expected)
    by_series = v * (excess + 2 * seen * v**2 * _power_series(_ARTANH_TERMS, v**2))
    direct = -seen * jnp.log(expected / jnp.where(seen > 0, seen, 1.0)) - excess
    return jnp.where(jnp.abs(v) < _NEAR, by_series, direct)


def noisy(random: np.random.Generator, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Counts as they might be seen, by draw. A series with Poisson noise has infinite sizes."""
    if np.isfinite(size).all():
        # A negative-binomial count is a Poisson count whose mean is drawn from a gamma.
        mean = random.gamma(size, mean / size)
    return random.poisson(np.minimum(mean, _MOST_EXPECTED)).astype(float)
