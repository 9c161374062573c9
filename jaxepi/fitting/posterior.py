"""The posterior density, on the scale where every prior is standard normal, or nearly so."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._arrays import full_precision
from ..control.definition import central, first_steps, run_size
from ..control.problem import Problem
from ..models.base import Scalar
from ..models.drift import Drift, Knots
from .counts import Counts, fitted, joined, last_fitted, needs_size
from .likelihood import expected_counts, log_likelihoods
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
LEAST_SD = 1e-5
"""A drift of 0 is taken as this, so that its path has a density."""


class Prediction(NamedTuple):
    """At one point: the log density, the keys' elements, and what they make of the counts.

    Attributes:
        log_ratio: What the keys' priors add to the standard normal log density.
        sizes: Of each series' noise. `count_sizes` allow for counts that are incomplete.
        drift: With its whole path known.
    """

    log_density: Float[Array, "*draw"]
    log_ratio: Float[Array, "*draw"]
    values: Float[Array, "*draw element"]
    means: Float[Array, "*draw count"]
    sizes: Float[Array, "*draw series"]
    count_sizes: Float[Array, "*draw count"]
    log_likelihoods: Float[Array, "*draw count"]
    drift: Drift | None


class Drawn(NamedTuple):
    """What a point stands for. `log_prior` leaves out the priors' `log_ratio`."""

    problem: Problem
    series: list[Counts]
    values: Float[Array, " element"]
    sizes: Float[Array, " series"]
    log_prior: Scalar


class Posterior(eqx.Module):
    """Its unknowns are the priors' parts, the sizes that series leave open, and a drift's knots.

    A knot that the counts reach is its own unknown, since they pin it down whatever the drift's
    `sd`. The unknown of a later knot is its standard normal move (Papaspiliopoulos et al., 2007).

    Attributes:
        steps: Run only this many, which is enough for the counts that are fitted.
        knots: How many the drift has after day 0, and its columns.
    """

    build: Build
    priors: tuple[AbstractPrior, ...]
    keys: tuple[str, ...] = eqx.field(static=True)
    unknowns: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True, default=None)
    knots: tuple[int, int] = eqx.field(static=True, default=(0, 0))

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
        return central(problem), [series] if isinstance(series, Counts) else list(series)

    @property
    def prior_unknowns(self) -> int:
        return sum(prior.unknowns for prior in self.priors)

    @property
    def first_knot(self) -> int:
        """Where the drift's unknowns begin."""
        return self.unknowns - math.prod(self.knots)

    def log_ratio(self, point: Point) -> Scalar:
        pairs = zip(self.priors, split_unknowns(self.priors, point), strict=True)
        ratios = (prior.log_density_ratio(part) for prior, part in pairs)
        return jnp.zeros_like(point[0]) + sum(ratios)

    def at(self, point: Point) -> Drawn:
        values = values_at(self.priors, point[: self.prior_unknowns])
        problem, series = self.built(values)
        log_prior = -jnp.sum(point[: self.first_knot] ** 2) / 2
        if problem.drift is not None:
            unknowns = point[self.first_knot :].reshape(self.knots)
            path, log_density = _path(problem.drift, unknowns, jnp.asarray(last_fitted(series)))
            problem = eqx.tree_at(lambda p: p.drift, problem, problem.drift.following(path))
            log_prior += log_density
        open_sizes = iter(_size(point[self.prior_unknowns : self.first_knot]))
        sizes = [next(open_sizes) if needs_size(each) else each.size for each in series]
        sizes = jnp.array([jnp.inf if size is None else size for size in sizes], point.dtype)
        return Drawn(problem, series, values, sizes, log_prior)

    @full_precision
    def predict(self, point: Point) -> Prediction:
        problem, series, values, sizes, log_prior = self.at(point)
        means = expected_counts(first_steps(problem, self.steps or problem.steps), series)
        each, count_sizes = log_likelihoods(series, means, sizes)
        log_likelihood = jnp.where(joined(list(map(fitted, series))), each, 0.0).sum()
        log_ratio = self.log_ratio(point)
        log_density = log_prior + log_ratio + log_likelihood
        # A run that blows up is a point to turn back from, and NaN would not compare as worse.
        log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
        return Prediction(
            log_density, log_ratio, values, means, sizes, count_sizes, each, problem.drift
        )

    def potential(self, point: Point) -> Scalar:
        return -self.predict(point).log_density


def _path(drift: Drift, unknowns: Knots, counted_until: Scalar) -> tuple[Knots, Scalar]:
    """The knots after day 0, and the log density of their unknowns."""
    scales = jnp.maximum(drift.scales, LEAST_SD)
    days_before = drift.every * jnp.arange(len(unknowns), dtype=unknowns.dtype)
    is_reached = days_before < counted_until - 1e-6 * drift.every

    def move(level: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        unknown, reached = given
        expected = drift.keep * level
        shock = jnp.where(reached, (unknown - expected) / scales, unknown)
        level = jnp.where(reached, unknown, expected + scales * unknown)
        log_density = -(shock**2) / 2 - jnp.where(reached, jnp.log(scales), 0.0)
        return level, (level, log_density.sum())

    _, (path, log_densities) = jax.lax.scan(move, jnp.zeros_like(scales), (unknowns, is_reached))
    return path, log_densities.sum()


def _size(standard: Array) -> Array:
    return _MEDIAN_SIZE * jnp.exp(_SPREAD_OF_LOG_SIZE * standard)


@eqx.filter_jit
def _predict_all(posterior: Posterior, points: Float[Array, "draw unknown"]) -> Prediction:
    return jax.vmap(posterior.predict)(points)


def in_batches(function: Callable[..., Any], problem: Problem, *by_draw: np.ndarray) -> Any:
    """A compiled function of many draws, in NumPy. Equal batches let one program serve all.

    Each is split among the devices.
    """
    count = len(by_draw[0])
    batch = int(np.clip(_NUMBERS_AT_ONCE // run_size(problem), 1, _MOST_RUNS_AT_ONCE))
    split = None
    # A date of a backtest has been given a device of its own.
    if jax.local_device_count() > 1 and jax.config.values["jax_default_device"] is None:
        split = NamedSharding(Mesh(np.array(jax.local_devices()), "draw"), PartitionSpec("draw"))
        batch *= jax.local_device_count()
    rows = np.resize(np.arange(count), (math.ceil(count / batch), batch))

    def placed(values: np.ndarray) -> Array:
        return jax.device_put(np.asarray(values, problem.step.dtype), split)

    parts = [function(*(placed(each[some]) for each in by_draw)) for some in rows]
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)


def predictions(posterior: Posterior, points: np.ndarray, problem: Problem) -> Any:
    """A `Prediction` at many points."""
    return in_batches(functools.partial(_predict_all, posterior), problem, points)
