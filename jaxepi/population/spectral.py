"""The largest eigenvalue of a matrix with no negative entry, on any device and with derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import dot, linear_solve, ratio
from .contacts import Contacts, times

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]

# The power 2⁴⁸ parts eigenvalues that differ by little more than a double's rounding.
_MOST_SQUARINGS = 48
_KRYLOV_VECTORS = 24
_MOST_RESTARTS = 200


def _rayleigh(projector: Matrix, matrix: Matrix) -> Float[Array, ""]:
    """tr(P A) / tr(P), which does not depend on the scale of P."""
    return ratio(jnp.sum(projector.T * matrix), jnp.trace(projector))


@jax.custom_jvp
def _perron_projector(matrix: Matrix) -> Matrix:
    """A multiple of the projector onto the leading eigenvector, by repeated squaring."""
    tolerance = 50 * jnp.finfo(matrix.dtype).eps

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        count, _, change = carry
        return (count < _MOST_SQUARINGS) & (change > tolerance)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, _ = carry
        squared = dot(power, power)
        squared = ratio(squared, jnp.abs(squared).sum())
        return count + 1, squared, jnp.abs(squared - power).sum()

    # The shift keeps the powers from cycling when two groups only meet each other.
    shifted = ratio(matrix, jnp.abs(matrix).max()) + 0.1 * jnp.eye(len(matrix), dtype=matrix.dtype)
    first = (jnp.array(0), shifted, jnp.array(jnp.inf, matrix.dtype))
    _, power, _ = jax.lax.while_loop(unsettled, square, first)
    return power


@_perron_projector.defjvp
def _perron_projector_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """dP = S dA P + P dA S, with S the group inverse of ρI - A (Meyer and Stewart, 1988)."""
    (matrix,) = primals
    (change,) = tangents
    power = _perron_projector(matrix)
    radius = spectral_radius(matrix)
    projector = power / jnp.trace(power)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    # ρI - A is singular along P alone. Adding ρP mends that, and adds P / ρ to the inverse.
    inverse = jnp.linalg.inv(radius * (identity + projector) - matrix) - projector / radius
    return power, dot(dot(inverse, change), power) + dot(power, dot(change, inverse))


@jax.custom_jvp
def spectral_radius(matrix: Matrix) -> Float[Array, ""]:
    """The largest eigenvalue of a matrix with no negative entry: tr(P A), with P its projector.

    Unlike a general eigensolver this runs on any device, and its derivatives of every order stay
    finite when the other eigenvalues repeat.
    """
    return _rayleigh(_perron_projector(matrix), matrix)


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return spectral_radius(*primals), _rayleigh(_perron_projector(*primals), *tangents)


def _scaled(contacts: Contacts, scale: Vector, values: Vector) -> Vector:
    return scale * times(contacts, values)


def _arnoldi(product: Callable[[Vector], Vector], start: Vector) -> Vector:
    """The leading eigenvector, by Arnoldi's method with restarts from the Ritz vector."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6

    def extend(basis: Array, number: Array) -> tuple[Array, Array]:
        image = product(basis[number])
        overlaps = dot(basis, image)
        rest = image - dot(overlaps, basis)
        # A second pass of Gram-Schmidt restores the orthogonality that the first loses to rounding.
        rest -= dot(dot(basis, rest), basis)
        length = jnp.linalg.norm(rest)
        # Once the basis spans an invariant subspace, what is left is noise and must not be scaled
        # up.
        length = jnp.where(length > tolerance * jnp.linalg.norm(image), length, 0.0)
        basis = basis.at[number + 1].set(ratio(rest, length), mode="drop")
        return basis, overlaps.at[number + 1].set(length, mode="drop")

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, _, inexact = carry
        return inexact & (count < _MOST_RESTARTS)

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, vector, _ = carry
        basis = jnp.zeros((_KRYLOV_VECTORS, len(start)), start.dtype).at[0].set(vector)
        basis, columns = jax.lax.scan(extend, basis, jnp.arange(_KRYLOV_VECTORS))
        # The true vector has no negative entry, so dropping the signs can only bring this nearer.
        ritz = jnp.abs(dot(_perron_projector(columns)[0], basis))
        ritz = ratio(ritz, jnp.linalg.norm(ritz))
        image = product(ritz)
        residual = jnp.linalg.norm(image - dot(ritz, image) * ritz)
        return count + 1, ritz, residual > tolerance * jnp.linalg.norm(image)

    first = jnp.array(0), start / jnp.linalg.norm(start), jnp.array(True)
    _, vector, _ = jax.lax.while_loop(unsettled, restart, first)
    return vector


def _eigenvector(product: Callable[[Vector], Vector], like: Vector) -> Vector:
    """The same, with derivatives by the implicit function theorem."""

    def residual(vector: Vector) -> Vector:
        image = product(vector)
        return ratio(image, jnp.linalg.norm(image)) - vector

    solve = partial(linear_solve, restarts=_MOST_RESTARTS)
    return jax.lax.custom_root(
        residual, jnp.ones_like(like), lambda _, start: _arnoldi(product, start), solve
    )


@jax.custom_jvp
def iterative_radius(contacts: Contacts, scale: Vector) -> Float[Array, ""]:
    """The spectral radius of diag(scale) C, from products with vectors alone."""
    product = partial(_scaled, contacts, scale)
    right = _arnoldi(product, jnp.ones_like(scale))
    return dot(right, product(right))


@iterative_radius.defjvp
def _iterative_radius_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dρ = uᵀ dA v / uᵀ v, for the left and right eigenvectors u and v."""
    product = partial(_scaled, *primals)
    scale = primals[1]
    right = _eigenvector(product, scale)

    def transposed(vector: Vector) -> Vector:
        return jax.linear_transpose(product, scale)(vector)[0]

    left = _eigenvector(transposed, scale)
    _, change = jax.jvp(partial(_scaled, values=right), primals, tangents)
    return iterative_radius(*primals), dot(left, change) * ratio(1.0, dot(left, right))
