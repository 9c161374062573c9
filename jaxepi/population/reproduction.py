"""R0 as a spectral radius, and the paper's two closed forms."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import limits
from .._arrays import dot, ratio
from .contacts import Outer
from .population import Population
from .spectral import iterative_radius, spectral_radius


def contact_radius(population: Population, weights: Float[Array, " group"]) -> Float[Array, ""]:
    """The spectral radius of diag(weights) C, over the groups that have members."""
    weights = jnp.where(population.sizes > 0, weights, 0.0)
    matrix = population.operator
    if isinstance(matrix, Outer):
        # A matrix of rank one has one eigenvalue that is not 0, which is therefore its trace.
        return jnp.sum(weights * matrix.rows * matrix.columns)
    if len(weights) > limits.FEW_GROUPS:
        return iterative_radius(matrix, weights)
    return spectral_radius(weights[:, None] * population.contacts)


def uncorrelated_r0(
    population: Population, beta: ArrayLike, infectious_days: ArrayLike
) -> Float[Array, ""]:
    """R0 if degrees were uncorrelated: (β/γ) (⟨k⟩ + Var[k] / ⟨k⟩).

    Examples:
        >>> town = je.Population.from_degrees({2: 500, 6: 500})
        >>> round(float(je.uncorrelated_r0(town, beta=0.1, infectious_days=5)), 3)
        2.5
    """
    degrees = population.mix(jnp.ones_like(population.sizes))
    ends = population.sizes * degrees
    return ratio(dot(ends, degrees), ends.sum()) * beta * infectious_days


def kiss_r0(
    population: Population, beta: ArrayLike, infectious_days: ArrayLike
) -> Float[Array, ""]:
    """`uncorrelated_r0` less the contact who was the source: (β/γ) (⟨k⟩ - 1 + Var[k] / ⟨k⟩).

    Examples:
        >>> town = je.Population.from_degrees({2: 500, 6: 500})
        >>> round(float(je.kiss_r0(town, beta=0.1, infectious_days=5)), 3)
        2.0
    """
    return uncorrelated_r0(population, beta, infectious_days) - beta * infectious_days
