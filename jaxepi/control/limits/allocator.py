"""Two ways to spend one step's budget: sort-and-fill, and projection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import dot, lesser, ratio
from ...models.base import PerGroup, Scalar

_MOST_ROOT_STEPS = 100


class FeasibleSet(NamedTuple):
    """The amounts u allowed at one step: lower ≤ u ≤ upper, and Σ u ≤ budget.

    Leading axes, such as the resource, may be added.

    Attributes:
        eligible: The people who can receive a unit.
        min_rate: The least units a day for each of them. `lower` is the same in units a day.
        max_rate: The most, and `upper` likewise.
        budget: The most units a day, over all groups.

    Examples:
        >>> import jax.numpy as jnp
        >>> box = je.FeasibleSet(jnp.array([100.0, 50.0]), jnp.zeros(2), jnp.full(2, 0.1), 12.0)
        >>> box.upper.tolist()
        [10.0, 5.0]
    """

    eligible: Float[Array, "*batch group"]
    min_rate: Float[Array, "*batch group"]
    max_rate: Float[Array, "*batch group"]
    budget: Float[Array, "*batch"]

    @property
    def lower(self) -> Float[Array, "*batch group"]:
        return self.eligible * self.min_rate

    @property
    def upper(self) -> Float[Array, "*batch group"]:
        return self.eligible * self.max_rate

    def vertex(self, value: Float[Array, "*batch group"]) -> Float[Array, "*batch group"]:
        """The extreme point that maximises Σ value · u."""
        return sort_and_fill(jax.lax.stop_gradient(value), self.lower, self.upper, self.budget)


@jax.jit
def sort_and_fill(
    value: Float[ArrayLike, "*batch group"],
    lower: Float[ArrayLike, "..."],
    upper: Float[ArrayLike, "..."],
    budget: Float[ArrayLike, "*#batch"],
) -> Float[Array, "*batch group"]:
    """Maximise Σ value · u, subject to lower ≤ u ≤ upper and Σ u ≤ budget.

    Every group gets its lower bound. The rest of the budget fills groups in order of falling
    value, the earlier first in a tie, and skips those whose value is not above 0.

    Examples:
        >>> value, upper = np.array([1.0, 3.0, 2.0]), np.full(3, 4.0)
        >>> je.sort_and_fill(value, np.zeros(3), upper, 6.0).tolist()
        [0.0, 4.0, 2.0]
    """
    value, lower, upper = jnp.broadcast_arrays(value, lower, upper)
    order = jnp.argsort(-value, axis=-1)
    width = jnp.take_along_axis(jnp.where(value > 0, upper - lower, 0.0), order, axis=-1)
    ahead = jnp.cumsum(width, axis=-1) - width
    extra = jnp.clip((budget - lower.sum(axis=-1))[..., None] - ahead, 0.0, width)
    return lower + jnp.put_along_axis(jnp.zeros_like(extra), order, extra, -1, inplace=False)


def _shift_to_budget(target: PerGroup, feasible: FeasibleSet, guess: Scalar) -> Scalar:
    """The least shift ≥ 0 at which clip(target - shift) fits the budget.

    Spending falls piecewise linearly with the shift, so Newton's method ends on the root exactly.
    Bisection takes over where it would leave the bracket.
    """
    eps = jnp.finfo(target.dtype).eps

    # The scalars go round the loop in one array, since a CPU spends a kernel and a copy on each.
    def refine(carry: Float[Array, "4"]) -> Float[Array, "4"]:
        steps_left, shift, low, high = carry
        wanted = target - shift
        free = (wanted > feasible.min_rate) & (wanted <= feasible.max_rate)
        rate = jnp.clip(wanted, feasible.min_rate, feasible.max_rate)
        spent, slope = dot(jnp.stack([rate, free.astype(rate.dtype)]), feasible.eligible)
        excess = spent - feasible.budget
        low = jnp.where(excess > 0, shift, low)
        high = jnp.where(excess > 0, high, shift)
        newton = jnp.maximum(shift + excess / slope, 0.0)
        # The bracket's low end stays negative until the root is known to lie above 0.
        halfway = jnp.where(low < 0, 0.0, (low + high) / 2)
        onward = jnp.where((newton > low) & (newton < high), newton, halfway)
        done = (jnp.abs(excess) <= 8 * eps * (spent + slope * shift)) | (high <= 0)
        done |= high - low <= 4 * eps * high
        steps_left = jnp.where(done, 0.0, steps_left - 1)
        return jnp.stack([steps_left, jnp.where(done, shift, onward), low, high])

    top = jnp.maximum(jnp.max(target - feasible.min_rate), 0.0)
    start = jnp.array([_MOST_ROOT_STEPS, jnp.clip(guess, 0.0, top), -1.0, top], top.dtype)
    return jax.lax.while_loop(lambda carry: carry[0] > 0, refine, start)[1]


def _shift(target: PerGroup, feasible: FeasibleSet, guess: Scalar) -> Scalar:
    """The root, which moves so that the groups between their bounds keep the budget spent.

    Spending is linear in the shift, so one Newton step from the root has its derivatives of every
    order. A `custom_jvp` would not do: older JAX drops it from a scan that it has differentiated.
    """
    root = _shift_to_budget(*jax.lax.stop_gradient((target, feasible, guess)))
    wanted = target - root
    above = wanted > feasible.max_rate
    below = wanted <= feasible.min_rate
    rate = jnp.where(above, feasible.max_rate, jnp.where(below, feasible.min_rate, wanted))
    excess = dot(rate, feasible.eligible) - feasible.budget
    slope = jnp.where(above | below | (root <= 0), 0.0, feasible.eligible).sum()
    # Where the budget does not bind it may be infinite, and the root stays at 0.
    excess = jnp.where(slope > 0, excess, 0.0)
    return root + ratio(excess - jax.lax.stop_gradient(excess), slope)


def project(
    target: PerGroup, feasible: FeasibleSet, guess: Scalar, differentiable: bool = True
) -> tuple[PerGroup, Scalar]:
    """The allowed rates nearest to `target`, with each group weighted by its eligible people.

    This is the continuous quadratic knapsack problem, solved by Newton's method on its multiplier
    (Cominetti, Mascarenhas and Silva, 2014).

    They are clip(target - shift). The shift is returned too, as the next call's `guess`. Its
    derivative takes two more sums, even where it goes unused.
    """
    shift = (_shift if differentiable else _shift_to_budget)(target, feasible, guess)
    wanted = target - shift
    rate = jnp.where(
        wanted <= feasible.min_rate, feasible.min_rate, lesser(wanted, feasible.max_rate)
    )
    # A large shift costs digits. Take back what round-off overspent.
    extra = dot(rate - feasible.min_rate, feasible.eligible)
    spare = feasible.budget - feasible.lower.sum()
    over = jax.lax.stop_gradient(ratio(jnp.maximum(extra - jnp.maximum(spare, 0), 0.0), extra))
    return rate - over * (rate - feasible.min_rate), shift


def scaled_to_budget(
    feasible: FeasibleSet,
    lower: Float[Array, "resource group"],
    wanted: Float[Array, "resource group"],
) -> Float[Array, "resource group"]:
    """Amounts clipped to their bounds, with what is above `lower` scaled down to the budget."""
    extra = jnp.clip(wanted, lower, feasible.upper) - lower
    spare = jnp.clip(feasible.budget - lower.sum(axis=-1), 0.0, extra.sum(axis=-1))
    return lower + extra * ratio(spare, extra.sum(axis=-1))[:, None]
