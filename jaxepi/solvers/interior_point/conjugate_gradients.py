"""The Newton system by Hessian-vector products, for problems too large to form their Hessians."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from ..._arrays import dot, ratio
from ...control.limits.base import Course
from ...models.base import Scalar
from ..shooting.periods import Period, Vector
from ..shooting.program import Decisions, Program, RowValues, first_total
from .newton import NewtonSystem, Point
from .riccati import Riccati

_MOST_PRODUCTS = 300
_MOST_KEPT = 20_000_000


def by_conjugate_gradients(program: Program, point: Point, stiffness: RowValues) -> NewtonSystem:
    """Use Hessian-vector products alone, so that memory grows only as a run's does."""

    def slope_and_rows(shares: Decisions) -> tuple[Decisions, RowValues]:
        (_, rows), back = jax.vjp(lambda z: program.run(z * program.periods.ranges)[0], shares)
        # This adds Jᵀ Σ J to the derivative of the slope, and nothing to the slope itself.
        weights = point.multipliers + stiffness * (rows - jax.lax.stop_gradient(rows))
        return back((jnp.ones_like(point.accuracy), weights))[0], rows

    _, derivative = jax.linearize(slope_and_rows, point.shares)

    def forward(step: Decisions) -> RowValues:
        return derivative(step)[1]

    def solve(diagonal: Decisions, right: Decisions) -> tuple[Decisions, Bool[Array, ""]]:
        def product(step: Decisions) -> Decisions:
            return derivative(step)[0] + diagonal * step

        precondition = _preconditioner(program, stiffness, diagonal)
        return _conjugate_gradients(product, precondition, right, point.accuracy)

    def transpose(weights: RowValues) -> Decisions:
        _, back = jax.vjp(lambda z: program.run(z * program.periods.ranges)[0][1], point.shares)
        return back(weights)[0]

    return NewtonSystem(forward, transpose, solve)


def _expand_totals(
    program: Program, size: int, period: Period, stiffness: Vector
) -> tuple[Array, Array]:
    """How a period's totals move the running ones, and Jᵀ Σ J of the rows that bound them."""
    resources = program.stages.plan_shape[1]
    pairs = zip(period.infos.limits, period.scales, strict=True)
    before, unravel = ravel_pytree(tuple(first_total(limit, scale) for limit, scale in pairs))

    def advance(both: Vector) -> tuple[Vector, Vector]:
        by_step = jnp.broadcast_to(both[before.size :], (len(period.days), size))
        course = Course(by_step[:, :resources, None], by_step[:, resources:])
        running = unravel(both[: before.size])
        rows, after = program.limit_rows(
            program.stages.first_future, period, course, running, lambda limit: limit.on_totals
        )
        return ravel_pytree(after)[0], rows

    moves, rows = jax.jacfwd(advance)(jnp.zeros(before.size + size, before.dtype))
    return moves, dot(rows.T, stiffness[:, None] * rows)


def _preconditioner(
    program: Program, stiffness: RowValues, diagonal: Decisions
) -> Callable[[Decisions], Decisions]:
    """The inverse of the part that grows without bound: D, the rate limits and the supplies.

    The supplies act on each period's totals alone. So by Woodbury's identity they leave a Riccati
    recursion whose size is the number of resources and measures, however many groups there are.
    """
    ranges = program.periods.ranges
    own = jnp.zeros_like(program.split(ranges).allocation)
    on_totals = []
    for limit, weights in zip(program.limits, program.by_limit(stiffness.sum(axis=0)), strict=True):
        if limit.on_totals:
            on_totals.append(weights.reshape(len(ranges), -1))
        elif limit.follows_state and not limit.elastic:  # Each such row bounds one amount.
            own += weights.sum(axis=1)
    own = own.reshape(len(ranges), -1)
    inverse = 1 / diagonal.at[:, : own.shape[1]].add(own)

    def totals(shares: Decisions) -> Array:
        """Units a day of each resource, and then the strengths."""
        amounts, strength = program.split(shares * ranges)
        return jnp.hstack([amounts.sum(axis=-1), *([] if strength is None else [strength])])

    give = totals(inverse * ranges)
    firmness = jnp.where(give > 0, ratio(1.0, give), 1.0)
    expand = partial(_expand_totals, program, give.shape[1])
    factors = Riccati.of(*jax.vmap(expand)(program.periods, jnp.hstack(on_totals)), firmness)

    def adding(wanted: Array) -> Decisions:
        """The cheapest step that adds this much to the totals."""
        return inverse * jax.linear_transpose(totals, inverse)(firmness * wanted)[0]

    def apply(residual: Decisions) -> Decisions:
        step = inverse * residual
        free = totals(step)
        # The first correction takes away nearly all, so the second mends its round-off.
        step -= adding(free)
        return step + adding(factors.solve(firmness * free) - totals(step))

    return apply


def residuals_kept(unknowns: int) -> int:
    return int(np.clip(_MOST_KEPT // unknowns, 1, _MOST_PRODUCTS))


def _conjugate_gradients(
    product: Callable[[Decisions], Decisions],
    precondition: Callable[[Decisions], Decisions],
    right: Decisions,
    accuracy: Scalar,
) -> tuple[Decisions, Bool[Array, ""]]:
    """Stop when the residuals sum to `accuracy`, or at curvature that is not positive.

    Each binding constraint leaves one huge eigenvalue. Round-off would make the iteration find it
    again and again, so each residual is made orthogonal to the earlier ones.
    """

    def iterate(carry: tuple) -> tuple:
        count, step, residual, direction, size, basis, _ = carry
        basis = basis.at[count].set(residual.ravel() / jnp.sqrt(size), mode="drop")
        image = product(direction)
        curvature = jnp.sum(direction * image)
        step += size / curvature * direction
        residual -= size / curvature * image
        overlap = dot(basis, precondition(residual).ravel())
        residual -= dot(overlap, basis).reshape(right.shape)
        onward = precondition(residual)
        smaller = jnp.sum(residual * onward)
        direction = onward + smaller / size * direction
        smaller = jnp.where(smaller > dot(overlap, overlap), smaller, 0.0)  # Only noise is left.
        return count + 1, step, residual, direction, smaller, basis, curvature > 0

    def unfinished(carry: tuple) -> Array:
        count, _, residual, _, size, _, definite = carry
        large = (count == 0) | (jnp.abs(residual).sum() > accuracy)
        return definite & large & (size > 0) & (count < _MOST_PRODUCTS)

    first = precondition(right)
    basis = jnp.zeros((residuals_kept(right.size), right.size), right.dtype)
    start = jnp.array(0), 0 * right, right, first, jnp.sum(right * first), basis, jnp.array(True)
    _, step, *_, definite = jax.lax.while_loop(unfinished, iterate, start)
    return step, definite & jnp.isfinite(step).all()
