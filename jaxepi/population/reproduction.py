"""The spectral radius behind R0, and the paper's two closed forms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import ratio
from .population import Outer, Population

_MOST_SQUARINGS = 48


def spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest eigenvalue of a matrix with no negative entry, with its first derivative.

    Repeated squaring converges on the projector P onto the leading eigenvector, and the
    eigenvalue is tr(P A) / tr(P). Unlike a general eigensolver this runs on any device, and
    its derivative stays finite when the other eigenvalues repeat.
    """
    fixed = jax.lax.stop_gradient(matrix)
    tolerance = 50 * jnp.finfo(matrix.dtype).eps

    def estimate(power: Float[Array, "n n"], of: Float[Array, "n n"]) -> Float[Array, ""]:
        return ratio(jnp.sum(power.T * of), jnp.trace(power))

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, _ = carry
        squared = jnp.matmul(power, power, precision="highest")
        squared = ratio(squared, squared.sum())
        return count + 1, squared, jnp.abs(squared - power).sum()

    # The shift keeps the powers from cycling when two groups only meet each other.
    shifted = ratio(fixed, fixed.max()) + 0.1 * jnp.eye(len(matrix), dtype=matrix.dtype)
    _, power, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_SQUARINGS) & (carry[2] > tolerance),
        square,
        (jnp.array(0), shifted, jnp.array(jnp.inf, matrix.dtype)),
    )
    return estimate(power, matrix)


def contact_radius(population: Population, weights: Float[Array, " group"]) -> Float[Array, ""]:
    """The spectral radius of diag(weights) C, over the groups that have members."""
    weights = jnp.where(population.sizes > 0, weights, 0.0)
    if isinstance(matrix := population._matrix, Outer):
        return jnp.sum(weights * matrix.rows * matrix.columns)
    return spectral_radius(weights[:, None] * matrix)


def uncorrelated_r0(
    population: Population, beta: ArrayLike, infectious_days: ArrayLike
) -> Float[Array, ""]:
    """R0 if degrees were uncorrelated: (β/γ) (⟨k⟩ + Var[k] / ⟨k⟩)."""
    degrees = population.mix(jnp.ones_like(population.sizes))
    ends = population.sizes * degrees
    return ratio(ends @ degrees, ends.sum()) * beta * infectious_days


def kiss_r0(
    population: Population, beta: ArrayLike, infectious_days: ArrayLike
) -> Float[Array, ""]:
    """`uncorrelated_r0` less the contact who was the source: (β/γ) (⟨k⟩ - 1 + Var[k] / ⟨k⟩)."""
    return uncorrelated_r0(population, beta, infectious_days) - beta * infectious_days
