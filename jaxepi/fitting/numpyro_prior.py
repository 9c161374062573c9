"""A distribution of NumPyro's as a prior.

NumPyro's `biject_to` takes away its bounds, but leaves it at any scale and with any correlation,
and the search for the mode needs unknowns that are roughly standard normal. So they are whitened
by the centre and covariance of draws from the prior. That is only a change of coordinates: the
density is the distribution's own, whatever the error of those draws.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, biject_to
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from .._arrays import dot
from ..errors import InputError
from ..models.base import Scalar
from .priors import FURTHEST_START, AbstractPrior

# About 20 of these draws lie beyond each end of the grid of scores, so the ends are still known.
_DRAWS = 16_384
_SCORES = np.linspace(-3, 3, 25)
# Draws are clipped at this many standard deviations, as judged by their middle 68%. A normal
# distribution is left alone, and one as heavy in the tails as Cauchy's gets a useful covariance.
_CLIPPED_AT = 5.0


@contextmanager
def lenient_promotion() -> Iterator[None]:
    """NumPyro mixes types and ranks, which a caller's strict promotion would refuse."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


class NumPyroPrior(AbstractPrior):
    """Its unconstrained values are `centre + factor @ part`.

    A checkpoint's checksum does not look inside the distribution. It knows of a change to the
    distribution's numbers by the other fields, which come from draws with a fixed seed.
    """

    distribution: Distribution
    centre: Float[Array, " unknown"]
    factor: Float[Array, "unknown unknown"]
    quantiles: Float[Array, "score element"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.distribution.shape())

    @property
    def unknowns(self) -> int:
        return len(self.centre)

    @lenient_promotion()
    def _constrained(self, part: Float[Array, " unknown"]) -> tuple[Array, Scalar]:
        """The values in their own shape, and the log of the Jacobian, up to a constant."""
        transform = biject_to(self.distribution.support)
        free = self.centre + dot(self.factor, part)
        free = free.reshape(transform.inverse_shape(self.shape))
        values = transform(free)
        return values, jnp.sum(transform.log_abs_det_jacobian(free, values))

    def values(self, part: Float[Array, " unknown"]) -> Float[Array, " element"]:
        values, _ = self._constrained(part)
        return values.ravel()

    @lenient_promotion()
    def log_density_ratio(self, part: Float[Array, " unknown"]) -> Scalar:
        values, log_jacobian = self._constrained(part)
        log_density = jnp.sum(self.distribution.log_prob(values)) + log_jacobian
        return log_density + jnp.sum(part**2) / 2

    @lenient_promotion()
    def part_near(self, values: Float[np.ndarray, " element"]) -> Float[np.ndarray, " unknown"]:
        shaped = jnp.asarray(values.reshape(self.shape), self.centre.dtype)
        free = biject_to(self.distribution.support).inv(shaped)
        offset = np.ravel(free) - np.asarray(self.centre)
        # From the first value that is missing or out of bounds, the solve gives NaN, and so 0.
        # A path that has gained knots then goes on as the prior expects, given the earlier ones.
        part = solve_triangular(np.asarray(self.factor), offset, lower=True, check_finite=False)
        return np.nan_to_num(part).clip(-FURTHEST_START, FURTHEST_START)

    def marginals(self) -> tuple[Float[np.ndarray, " score"], Float[np.ndarray, "score element"]]:
        return _SCORES, np.asarray(self.quantiles, float)

    def normal_scores(
        self, parts: Float[np.ndarray, "draw unknown"], values: Float[np.ndarray, "draw element"]
    ) -> Float[np.ndarray, "draw element"]:
        scores, quantiles = self.marginals()
        pairs = zip(values.T, quantiles.T, strict=True)
        within = np.column_stack([np.interp(draws, own, scores) for draws, own in pairs])
        # Go on in a line beyond the grid. Draws there would else look like a chain that is stuck.
        beyond = values - values.clip(quantiles[0], quantiles[-1])
        return within + beyond * np.ptp(scores) / np.ptp(quantiles, axis=0)


@eqx.filter_jit
@lenient_promotion()
def _draws(distribution: Distribution) -> tuple[Array, Array, Array]:
    """By draw: the elements, the same without their bounds, and the log density."""
    transform = biject_to(distribution.support)
    # A covariance needs several times as many draws as it has rows.
    count = max(_DRAWS, 4 * math.prod(distribution.shape()))
    values = jnp.asarray(distribution.sample(jax.random.key(0), (count,)))
    free = jnp.asarray(transform.inv(values))
    log_densities = jnp.reshape(distribution.log_prob(values), (count, -1))
    return values.reshape(count, -1), free.reshape(count, -1), log_densities.sum(axis=1)


def from_distribution(distribution: Distribution) -> NumPyroPrior:
    name = type(distribution).__name__
    try:
        if distribution.support is not None and distribution.is_discrete:
            raise InputError(f"{name} is discrete, and a fit needs a continuous distribution.")
        if not math.prod(distribution.shape()):
            raise InputError(f"{name} has no elements.")
        values, free, log_densities = (np.asarray(each, float) for each in _draws(distribution))
    except NotImplementedError:
        raise InputError(
            f"{name} cannot be a prior, which needs sample, log_prob, and a support that "
            "biject_to knows."
        ) from None
    except AttributeError as error:
        # JAX rebuilds a distribution from the fields that it declares, and loses any others.
        raise InputError(
            f"{name} cannot be compiled: {error}. List its arrays in pytree_data_fields."
        ) from error
    if np.isnan(values).any() or not np.isfinite(log_densities).any():
        raise InputError(f"{name} has no finite density at its own draws. Check its arguments.")
    quantiles = np.quantile(values, ndtr(_SCORES), axis=0)
    if not np.all(quantiles[-1] > quantiles[0]):
        raise InputError(f"{name} holds an element fixed. Give a prior only to what may vary.")
    try:
        centre, factor = _whitening(free)
    except np.linalg.LinAlgError:
        raise InputError(
            f"the draws of {name} are too extreme, or too closely tied together, to be fitted."
        ) from None
    dtype = jnp.result_type(float)
    arrays = (jnp.asarray(each, dtype) for each in (centre, factor, quantiles))
    return NumPyroPrior(distribution, *arrays)


@np.errstate(invalid="ignore")
def _whitening(
    free: Float[np.ndarray, "draw unknown"],
) -> tuple[Float[np.ndarray, " unknown"], Float[np.ndarray, "unknown unknown"]]:
    low, middle, high = np.quantile(free, ndtr([-1, 0, 1]), axis=0)
    reach = _CLIPPED_AT * (high - low) / 2
    clipped = free.clip(middle - reach, middle + reach)
    covariance = np.atleast_2d(np.cov(clipped, rowvar=False))
    if not np.isfinite(covariance).all():
        raise np.linalg.LinAlgError
    # The mean, unlike the medians, keeps the small differences between neighbours on a path.
    return clipped.mean(axis=0), np.linalg.cholesky(covariance)
