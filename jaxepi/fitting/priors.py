"""Priors of numbers and of arrays.

The posterior is explored over one vector of unknowns, which has no bounds. Each prior owns a part
of that vector, scaled so that under the prior it is standard normal, or nearly so. The prior turns
its part into values, and says how far the part's density is from the standard normal one.
"""

import abc
import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .._arrays import floats, numpy_for
from ..errors import InputError, about, position, warn
from ..models.base import Scalar
from ..models.delays import median_and_sd

_KINDS = ("uniform", "normal", "lognormal")
# Here the middle 95% spans five powers of ten. More is likely meant in the key's own units.
_WIDEST_LOG = 3
FURTHEST_START = 5.0
"""In standard deviations of the prior: an earlier fit's value beyond this is brought back to it."""


class AbstractPrior(eqx.Module):
    """The prior of one key. Its elements are the numbers of the key's array, row after row."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def elements(self) -> int:
        return math.prod(self.shape)

    @property
    @abc.abstractmethod
    def unknowns(self) -> int:
        """The length of its part. Shares that add up to 1 have one fewer than their elements."""

    @abc.abstractmethod
    def values(self, part: Float[Array, " unknown"]) -> Float[Array, " element"]: ...

    @abc.abstractmethod
    def log_density_ratio(self, part: Float[Array, " unknown"]) -> Scalar | float:
        """The log of the part's density over the standard normal density, up to a constant."""

    @abc.abstractmethod
    def part_near(self, values: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]:
        """The inverse of `values`, good enough to start a search from. NaN is a missing value."""

    @abc.abstractmethod
    def marginals(self) -> tuple[Float[np.ndarray, " score"], Float[np.ndarray, "score element"]]:
        """A grid of standard normal quantiles, and each element's own quantiles there."""

    @abc.abstractmethod
    def normal_scores(
        self, parts: Float[np.ndarray, "draw unknown"], values: Float[np.ndarray, "draw element"]
    ) -> Float[np.ndarray, "draw element"]:
        """Draws on the scale where each element's own prior is standard normal."""


class Prior(AbstractPrior):
    """Independent elements, each a rising function of one standard normal unknown.

    `first` and `second` are the ends, or the mean and standard deviation of it or of its log.
    A normal or lognormal distribution is cut off at `low` and `high`.
    """

    kind: str = eqx.field(static=True)
    first: Float[Array, "*shape"]
    second: Float[Array, "*shape"]
    low: float = eqx.field(static=True, default=-np.inf)
    high: float = eqx.field(static=True, default=np.inf)

    def __call__(self, standard: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.kind == "uniform":
            return self.first + (self.second - self.first) * ndtr(standard)
        logged = self.kind == "lognormal"
        ends = (self.low, self.high)
        if logged:
            ends = tuple(float(np.log(end)) if end > 0 else -np.inf for end in ends)
        if np.isfinite(ends).any():
            low, high = ((end - self.first) / self.second for end in ends)
            standard = _truncated(standard, low, high)
        value = self.first + self.second * standard
        return jnp.exp(value) if logged else value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.first.shape

    @property
    def unknowns(self) -> int:
        return self.elements

    def values(self, part: Float[Array, " unknown"]) -> Float[Array, " element"]:
        return self(part.reshape(self.shape)).ravel()

    def log_density_ratio(self, part: Float[Array, " unknown"]) -> float:
        return 0.0

    def part_near(self, values: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]:
        scores, quantiles = self.marginals()
        pairs = zip(values, quantiles.T, strict=True)
        return np.nan_to_num([np.interp(value, own, scores) for value, own in pairs])

    def marginals(self) -> tuple[Float[np.ndarray, " score"], Float[np.ndarray, "score element"]]:
        scores = np.linspace(-FURTHEST_START, FURTHEST_START, 401)
        quantiles = _at_each(self, jnp.asarray(scores, self.first.dtype))
        return scores, np.asarray(quantiles, float).reshape(len(scores), -1)

    def normal_scores(
        self, parts: Float[np.ndarray, "draw unknown"], values: Float[np.ndarray, "draw element"]
    ) -> Float[np.ndarray, "draw element"]:
        return parts


def _truncated(standard: Array, low: Array, high: Array) -> Array:
    """The same quantile of a standard normal distribution that is cut off at `low` and `high`."""
    # Work from the nearer end, where the tail's small probabilities keep their digits.
    upper = standard > 0
    side = jnp.where(upper, -1.0, 1.0).astype(standard.dtype)
    near = ndtr(side * jnp.where(upper, high, low))
    far = ndtr(side * jnp.where(upper, low, high))
    return side * ndtri(near + (far - near) * ndtr(side * standard))


@jax.jit
def _at_each(prior: Prior, scores: Float[Array, " score"]) -> Float[Array, "score ..."]:
    return jax.vmap(prior)(scores)


def as_prior(name: str, given: Any) -> AbstractPrior:
    """From `{"uniform": [a, b]}` and the like, or from a distribution of NumPyro's."""
    if isinstance(given, AbstractPrior):
        return given
    with about(name):
        # Whoever made such a distribution has loaded NumPyro, so nobody else waits for it to load.
        distributions = sys.modules.get("numpyro.distributions")
        if distributions is not None and isinstance(given, distributions.Distribution):
            from .numpyro_prior import from_distribution

            return from_distribution(given)
        if not isinstance(given, Mapping) or len(given) != 1:
            raise InputError('expected one distribution, as in {"uniform": [0.02, 0.05]}.')
        ((kind, numbers),) = given.items()
        position("distribution", kind, _KINDS)
        first, second = _pair(kind, _listed(name, kind, numbers))
        if kind == "uniform" and not np.all(second > first):
            raise InputError("the second number of uniform must be above the first.")
        if kind != "uniform" and not np.all(second > 0):
            raise InputError(f"the second number of {kind} must be a standard deviation above 0.")
    return Prior(kind, jnp.asarray(first), jnp.asarray(second))


def _listed(name: str, kind: str, numbers: Any) -> Any:
    """A lognormal's table as the mean and the standard deviation of the log."""
    if not isinstance(numbers, Mapping):
        return numbers
    median, sd = median_and_sd(kind, numbers)
    floats("median", median, positive=True)
    if np.any(np.asarray(floats("sd", sd, positive=True)) > _WIDEST_LOG):
        warn(
            f"{name}: a lognormal's sd is that of the log, so one above {_WIDEST_LOG} spans many "
            "powers of ten. For about 20% either way, write 0.2."
        )
    # The log comes before any rounding to float32, so that both forms give the same prior.
    return [np.log(np.asarray(median, float)), sd]


def _pair(kind: str, numbers: Any) -> Sequence[np.ndarray]:
    """A distribution's two numbers or arrays, broadcast to one shape."""
    if not isinstance(numbers, list | tuple):
        numbers = np.atleast_1d(floats(kind, numbers, low=-np.inf))
    if len(numbers) != 2:
        raise InputError(f"{kind} takes two numbers.")
    first, second = (np.asarray(floats(kind, each, low=-np.inf)) for each in numbers)
    if not first.size or not second.size:
        raise InputError(f"an array of {kind} is empty.")
    try:
        return np.broadcast_arrays(first, second)
    except ValueError:
        raise InputError(
            f"the arrays of {kind} have shapes {first.shape} and {second.shape}, which do not "
            "broadcast together."
        ) from None


def split_unknowns(priors: Sequence[AbstractPrior], point: Any) -> list[Any]:
    """Each prior's part of the last axis. Any unknowns that follow theirs are left out."""
    bounds = itertools.accumulate((prior.unknowns for prior in priors), initial=0)
    return [point[..., start:end] for start, end in itertools.pairwise(bounds)]


def split_elements(priors: Sequence[AbstractPrior], values: Any) -> list[Any]:
    """Each prior's elements of the last axis."""
    # Slices would round the derivatives otherwise, which is enough to change a seed's chains.
    ends = list(itertools.accumulate(prior.elements for prior in priors))
    return list(numpy_for(values).split(values, ends[:-1], axis=-1))


@eqx.filter_jit
def values_at(
    priors: Sequence[AbstractPrior], point: Float[Array, " unknown"]
) -> Float[Array, " element"]:
    """The elements of all the priors, one after another."""
    pairs = zip(priors, split_unknowns(priors, point), strict=True)
    return jnp.concatenate([prior.values(part) for prior, part in pairs])


def latin_hypercube(
    random: np.random.Generator, count: int, unknowns: int
) -> Float[np.ndarray, "draw unknown"]:
    """Standard normal draws, one in each of `count` equally likely ranges of every unknown."""
    from scipy.special import ndtri

    strata = random.permuted(np.tile(np.arange(count), (unknowns, 1)), axis=1).T
    # Probabilities of 0 and 1 would give infinite draws.
    within = random.uniform(1e-6, 1 - 1e-6, strata.shape)
    return ndtri((strata + within) / count)
