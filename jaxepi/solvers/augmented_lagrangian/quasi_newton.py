"""A limited-memory BFGS model of the merit function, and its minimum within the unit box.

The Hessian is kept in compact form, B = Θ − W M Wᵀ with Θ diagonal and W = [Y, ΘS] (Byrd, Nocedal
and Schnabel, 1994). Unlike the two-loop recursion, that form can be inverted on any subset of the
unknowns, which is what bounds call for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import dot, ratio, select
from ...models.base import Scalar

Point = Float[Array, " unknown"]

# Each binding row adds one large eigenvalue, which takes a pair to remember. So many are kept.
_FEWEST_PAIRS = 5
# From 100 rows on, LAPACK factorises in threads, which on a busy machine is ten times slower.
_MOST_PAIRS = 48
_MOST_PASSES = 6
# Beyond so many unknowns, a close model costs more than the gradients that it spares.
_MOST_UNKNOWNS_MODELLED_CLOSELY = 10_000
_ROUGH_PAIRS = 9
_ROUGH_PASSES = 2
# The least curvature along a step that is believed, as a share of the model's (Powell, 1978).
_DAMPING = 0.2
# With no pair yet, the steepest unknown moves by this share of its range.
_FIRST_STEP = 0.1
# Each unknown, and its slope, is taken to have moved by at least this share of the usual amount.
_LEAST_MOVE = 0.1


def pairs_kept(unknowns: int) -> int:
    if unknowns > _MOST_UNKNOWNS_MODELLED_CLOSELY:
        return _ROUGH_PAIRS
    return int(np.clip(2 * unknowns, _FEWEST_PAIRS, _MOST_PAIRS))


class Pairs(NamedTuple):
    """The latest steps `s` and changes of gradient `y`, in a ring buffer."""

    s: Float[Array, "pair unknown"]
    y: Float[Array, "pair unknown"]
    added: Int[Array, ""]

    @classmethod
    def like(cls, point: Point) -> "Pairs":
        nothing = jnp.zeros((pairs_kept(point.size), point.size), point.dtype)
        return cls(nothing, nothing, jnp.array(0))

    def add(self, s: Point, y: Point, expected: Point, condition: Bool[Array, ""]) -> "Pairs":
        """`expected` is B s. Where the function curves down, y is moved towards it."""
        modelled = dot(s, expected)
        found = dot(s, y)
        trust = ratio((1 - _DAMPING) * modelled, modelled - found)
        y = jnp.where(found < _DAMPING * modelled, trust * y + (1 - trust) * expected, y)
        # The update does not depend on a pair's length, and one length keeps M well scaled.
        length = jnp.linalg.norm(s)
        condition &= (length > 0) & (dot(s, y) > 0)
        at = self.added % len(self.s)
        s = jnp.where(condition, ratio(s, length), self.s[at])
        y = jnp.where(condition, ratio(y, length), self.y[at])
        added = jnp.where(condition, self.added + 1, self.added)
        return Pairs(self.s.at[at].set(s), self.y.at[at].set(y), added)

    def cleared(self, condition: Bool[Array, ""]) -> "Pairs":
        return self._replace(added=jnp.where(condition, 0, self.added))


class Step(NamedTuple):
    """A change in the unknowns, and the change in the gradient that the model expects of it."""

    change: Point
    expected: Point


def _moves(changes: Float[Array, "pair unknown"]) -> Point:
    """The root mean square of each unknown's changes, as a multiple of that of them all."""
    squares = jnp.sum(changes**2, axis=0)
    return jnp.sqrt(ratio(squares, squares.mean()) + _LEAST_MOVE**2)


def _compact(pairs: Pairs, gradient: Point) -> tuple[Point, Array, Array]:
    """The diagonal of Θ, Wᵀ and the inverse of M. Slots that are not in use add nothing to B."""
    count = len(pairs.s)
    age = (pairs.added - 1 - jnp.arange(count)) % count
    in_use = age < pairs.added
    s = jnp.where(in_use[:, None], pairs.s, 0.0)
    y = jnp.where(in_use[:, None], pairs.y, 0.0)
    # A strength curves the merit far more than a late dose does. The pairs show by how much.
    relative = _moves(y) / _moves(s)
    # |y| / |s| in that metric, the geometric mean of the two usual choices.
    newest = (pairs.added - 1) % count
    size = jnp.sqrt(ratio(jnp.sum(y[newest] ** 2 / relative), jnp.sum(s[newest] ** 2 * relative)))
    size = jnp.where(pairs.added > 0, size, jnp.abs(gradient).max() / _FIRST_STEP)
    theta = jnp.maximum(size, jnp.finfo(size.dtype).eps) * relative
    expected = theta[None] * s

    products = dot(s, y.T)
    later = jnp.where(age[:, None] < age[None], products, 0.0)
    middle = jnp.block([[-jnp.diag(jnp.diag(products)), later.T], [later, dot(expected, s.T)]])
    unused = jnp.tile(~in_use, 2).astype(s.dtype)
    return theta, jnp.concatenate([y, expected]), middle + jnp.diag(unused)


def box_step(pairs: Pairs, point: Point, gradient: Point) -> Step:
    """About the step that minimises the model between 0 and 1. It is always one of descent.

    Passes of the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) guess which
    unknowns end on a bound. They need not settle, so the best of their steps is kept.
    """
    theta, basis, middle = _compact(pairs, gradient)
    factors = lu_factor(middle)

    def times_hessian(change: Point) -> Point:
        return theta * change - dot(lu_solve(factors, dot(basis, change)), basis)

    def within_box(change: Point) -> tuple[Step, Scalar]:
        """A change cut to the box and shortened to the model's minimum along it, and its gain."""
        change = jnp.clip(point + change, 0.0, 1.0) - point
        expected = times_hessian(change)
        slope = dot(gradient, change)
        curvature = dot(change, expected)
        # A step that is nearly whole is left so, since it must reach its bounds exactly.
        length = jnp.where(-slope < 0.9 * curvature, jnp.maximum(ratio(-slope, curvature), 0), 1.0)
        gain = -length * (slope + length * curvature / 2)
        return Step(length * change, length * expected), gain

    def one_pass(carry: tuple) -> tuple:
        count, at_zero, at_one, best, best_gain, _ = carry
        free = ~(at_zero | at_one)
        to_bounds = jnp.where(at_zero, -point, jnp.where(at_one, 1 - point, 0.0))
        right = jnp.where(free, -gradient - times_hessian(to_bounds), 0.0)
        # Woodbury's identity, on the free unknowns.
        free_basis = jnp.where(free[None], basis, 0.0)
        scaled = free_basis / theta[None]
        inner = middle - dot(scaled, free_basis.T)
        correction = dot(jnp.linalg.solve(inner, dot(scaled, right)), free_basis)
        change = to_bounds + (right + correction) / theta

        step, gain = within_box(change)
        best, best_gain = select(gain > best_gain, (step, gain), (best, best_gain))
        pull = gradient + times_hessian(change)
        next_zero = jnp.where(free, point + change < 0, at_zero & (pull > 0))
        next_one = jnp.where(free, point + change > 1, at_one & (pull < 0))
        settled = jnp.all((next_zero == at_zero) & (next_one == at_one))
        return count + 1, next_zero, next_one, best, best_gain, settled

    at_zero = (point <= 0) & (gradient > 0)
    at_one = (point >= 1) & (gradient < 0)
    first = (jnp.array(0), at_zero, at_one, *within_box(-gradient / theta), jnp.array(False))
    passes = _ROUGH_PASSES if point.size > _MOST_UNKNOWNS_MODELLED_CLOSELY else _MOST_PASSES
    last = jax.lax.while_loop(lambda c: ~c[-1] & (c[0] < passes), one_pass, first)
    return last[3]
