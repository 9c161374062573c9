"""The posterior density, on the scale where every prior is standard normal, or nearly so."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import full_precision
from ..control.definition import first_steps, run_size
from ..control.problem import Problem
from ..models.base import Scalar
from .likelihood import Counts, expected_counts, fitted, needs_size
from .noise import log_probabilities
from .priors import AbstractPrior, split_elements, split_unknowns, values_at

Point = Float[Array, " unknown"]
Build = Callable[..., tuple[Problem, Sequence[Counts] | Counts]]

# The lognormal prior of a negative-binomial size. Its middle 95% runs from 1 to 2,500: from noise
# as large as the count itself, to noise that is hardly more than Poisson's.
_MEDIAN_SIZE = 50.0
_SPREAD_OF_LOG_SIZE = 2.0
# These bound the memory of the runs that are made together.
_NUMBERS_AT_ONCE = 2_000_000
_MOST_RUNS_AT_ONCE = 128


class Prediction(NamedTuple):
    """At one point: the log density, the keys' elements, and what they make of each series."""

    log_density: Float[Array, "*draw"]
    values: Float[Array, "*draw element"]
    means: list[Float[Array, "..."]]
    sizes: list[Float[Array, "*draw"] | None]
    log_likelihoods: list[Float[Array, "..."]]


class Posterior(eqx.Module):
    """Its unknowns are the priors' parts, then the size of each series that leaves that open.

    Attributes:
        steps: Run only this many, which is enough for the counts that are fitted.
    """

    build: Build
    priors: tuple[AbstractPrior, ...]
    keys: tuple[str, ...] = eqx.field(static=True)
    unknowns: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True, default=None)

    def by_key(self, values: Any) -> dict[str, Any]:
        """The elements on the last axis, as an array of its own shape under each key."""
        found = {}
        elements = split_elements(self.priors, values)
        for key, prior, own in zip(self.keys, self.priors, elements, strict=True):
            # The empty index turns NumPy's array of no dimensions into a plain number.
            found[key] = own.reshape(values.shape[:-1] + prior.shape)[()]
        return found

    def built(self, values: Any) -> tuple[Problem, list[Counts]]:
        problem, series = self.build(**self.by_key(values))
        return problem, [series] if isinstance(series, Counts) else list(series)

    @property
    def prior_unknowns(self) -> int:
        return sum(prior.unknowns for prior in self.priors)

    def log_prior(self, point: Point) -> Scalar:
        log_density = -jnp.sum(point**2) / 2
        for prior, part in zip(self.priors, split_unknowns(self.priors, point), strict=True):
            log_density += prior.log_density_ratio(part)
        return log_density

    @full_precision
    def predict(self, point: Point) -> Prediction:
        values = values_at(self.priors, point[: self.prior_unknowns])
        problem, series = self.built(values)
        means = expected_counts(first_steps(problem, self.steps or problem.steps), series)
        raw_sizes = iter(point[self.prior_unknowns :])
        sizes = [_size(next(raw_sizes)) if needs_size(each) else each.size for each in series]
        log_likelihoods = log_probabilities([each.values for each in series], means, sizes)
        is_fitted = jnp.concatenate([fitted(each) for each in series])
        log_likelihood = jnp.where(is_fitted, jnp.concatenate(log_likelihoods), 0.0).sum()
        log_density = self.log_prior(point) + log_likelihood
        # A run that blows up is a point to turn back from, and NaN would not compare as worse.
        log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
        return Prediction(log_density, values, means, sizes, log_likelihoods)

    def potential(self, point: Point) -> Scalar:
        return -self.predict(point).log_density


def _size(standard: Scalar) -> Scalar:
    return _MEDIAN_SIZE * jnp.exp(_SPREAD_OF_LOG_SIZE * standard)


@eqx.filter_jit
def _predict_all(posterior: Posterior, points: Float[Array, "draw unknown"]) -> Prediction:
    return jax.vmap(posterior.predict)(points)


def predictions(posterior: Posterior, points: np.ndarray, problem: Problem) -> Any:
    """A `Prediction` at many points, in NumPy. One program serves all calls, by equal batches."""
    batch = int(np.clip(_NUMBERS_AT_ONCE // run_size(problem), 1, _MOST_RUNS_AT_ONCE))
    batches = math.ceil(len(points) / batch)
    padded = np.resize(points, (batches, batch, points.shape[1]))
    parts = [_predict_all(posterior, jnp.asarray(part, problem.step.dtype)) for part in padded]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(points)], *parts)
