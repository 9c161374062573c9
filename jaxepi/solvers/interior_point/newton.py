"""The Newton system (H + Jᵀ Σ J + D) Δ = r, solved from the Hessians of the periods.

H is the exact Hessian of the Lagrangian, J the Jacobian of the rows, and Σ and D are diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool

from ..._arrays import dot
from ...control.lowered.future import Future
from ...models.base import Scalar
from ..shooting.periods import Vector
from ..shooting.program import Carries, Decisions, Program, RowValues
from .riccati import Riccati, propagate, pull_back

_NUMBERS_AT_ONCE = 2_000_000


class Point(NamedTuple):
    """Where the programme is expanded. The residuals of the system may sum to `accuracy`."""

    shares: Decisions
    starts: Carries
    costates: Carries
    multipliers: RowValues
    accuracy: Scalar


class NewtonSystem(NamedTuple):
    """Products with J and Jᵀ, and `solve(D, r)`, which also says if the matrix is definite."""

    forward: Callable[[Decisions], RowValues]
    transpose: Callable[[RowValues], Decisions]
    solve: Callable[[Decisions, Decisions], tuple[Decisions, Bool[Array, ""]]]


def periods_at_once(steps_each: int, size: int) -> int:
    """How many periods are differentiated together, given the size of a stage's argument."""
    return max(_NUMBERS_AT_ONCE // (steps_each * size**2), 1)


def _blocks(
    program: Program, future: Future, shares: Decisions, at: tuple, most: int
) -> tuple[Array, Array, Array]:
    """For each period of a draw: its Hessian with Jᵀ Σ J, and the Jacobians of its end and rows.

    They come by forward mode over reverse, for `most` periods at once.
    """
    size = at[0].shape[1]

    def expand(given: tuple) -> tuple[Array, Array, Array]:
        period, shares, start, costate, multipliers, stiffness, in_use = given

        def lagrangian(both: Vector) -> tuple[Scalar, tuple[Vector, Vector]]:
            decision = both[size:] * period.ranges
            end, objective, rows, _ = program.stage(future, both[:size], decision, period)
            rows = jnp.where(in_use, rows, 0.0)
            return objective + dot(multipliers, rows) + dot(costate, end), (end, rows)

        both = jnp.concatenate([start, shares])
        hessian, (moves, rows) = jax.jacfwd(jax.grad(lagrangian, has_aux=True))(both)
        return hessian + dot(rows.T, stiffness[:, None] * rows), moves, rows

    given = (program.periods, shares, *at)
    count = len(shares)
    if count <= most:
        return jax.vmap(expand)(given)
    # The batches are equal, since a remainder would be compiled a second time.
    batches = -(-count // most)
    numbers = np.arange(batches * -(-count // batches)).reshape(batches, -1) % count
    found = jax.lax.map(jax.vmap(expand), jax.tree.map(lambda leaf: leaf[numbers], given))
    return jax.tree.map(lambda leaf: leaf.reshape(numbers.size, *leaf.shape[2:])[:count], found)


def _from_blocks(dynamics: Array, jacobians: Array, solve: Callable) -> NewtonSystem:
    def forward(step: Decisions) -> RowValues:
        moved = jax.vmap(propagate, (0, None))(dynamics, step)
        return jax.vmap(jax.vmap(dot))(jacobians, moved)

    def transpose(weights: RowValues) -> Decisions:
        by_period = jax.vmap(jax.vmap(dot))(weights, jacobians)
        return jax.vmap(pull_back)(dynamics, by_period).sum(axis=0)

    def checked(diagonal: Decisions, right: Decisions) -> tuple[Decisions, Bool[Array, ""]]:
        step = solve(diagonal, right)
        return step, jnp.isfinite(step).all()

    return NewtonSystem(forward, transpose, checked)


def _by_draw(program: Program, point: Point, stiffness: RowValues) -> tuple:
    return point.starts, point.costates, point.multipliers, stiffness, program.in_use


def by_riccati(program: Program, point: Point, stiffness: RowValues) -> NewtonSystem:
    """For a problem with no draws."""
    at = jax.tree.map(lambda leaf: leaf[0], _by_draw(program, point, stiffness))
    size = point.starts.shape[-1] + point.shares.shape[1]
    most = periods_at_once(program.periods.days.shape[1], size)
    future = program.stages.first_future
    hessians, dynamics, jacobians = _blocks(program, future, point.shares, at, most)
    return _from_blocks(
        dynamics[None],
        jacobians[None],
        lambda diagonal, right: Riccati.of(dynamics, hessians, diagonal).solve(right),
    )


def condensed_size(periods: int, steps_each: int, carry: int, decisions: int) -> int:
    """The numbers that `by_condensing` holds for a draw while it works on it."""
    size = carry + decisions
    return 30 * steps_each * size**2 + 3 * periods**2 * size * decisions


def by_condensing(program: Program, point: Point, stiffness: RowValues) -> NewtonSystem:
    """Eliminate each draw's states (Bock and Plitt, 1984), add the Hessians up, and factorise."""
    periods, steps_each = program.periods.days.shape
    count, _, carry = point.starts.shape
    shares = point.shares
    most = periods_at_once(count * steps_each, carry + shares.shape[1])
    basis = jnp.eye(shares.size, dtype=shares.dtype).reshape(-1, *shares.shape)

    def condense(future: Future, at: tuple) -> tuple[Array, tuple[Array, Array]]:
        hessians, dynamics, jacobians = _blocks(program, future, shares, at, most)

        def column(step: Decisions) -> Array:
            return pull_back(dynamics, jax.vmap(dot)(hessians, propagate(dynamics, step))).ravel()

        return jax.vmap(column)(basis), (dynamics, jacobians)

    size = condensed_size(periods, steps_each * most, carry, shares.shape[1])
    at = _by_draw(program, point, stiffness)
    mean, (dynamics, jacobians) = program.stages.mean_and_each(condense, at, size=size)

    def solve(diagonal: Decisions, right: Decisions) -> Decisions:
        factor = jnp.linalg.cholesky(count * mean + jnp.diag(diagonal.ravel()))
        return cho_solve((factor, True), right.ravel()).reshape(right.shape)

    return _from_blocks(dynamics, jacobians, solve)
