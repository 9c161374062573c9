"""The stock to keep back for minimum rates, where their need depends on how the epidemic goes.

Doses and infections both shrink the eligible, so the reserve and the run depend on each other.
The reserve is the fixed point at which a run needs exactly what was kept back for it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import linear_solve, ratio
from .base import AbstractStages, Observation
from .rollout import Rollout, feasible_sets, rollout

Minimums = Float[Array, "step resource"]
"""Units a day that the minimum rates take."""
AnyStages = TypeVar("AnyStages", bound=AbstractStages)
_MOST_PASSES = 30


def _minimums_along(stages: AbstractStages, run: Rollout) -> Minimums:
    return feasible_sets(stages, run).lower.sum(axis=-1)


def least_minimums(stages: AbstractStages) -> Minimums:
    """What the minimum rates take if nothing more is given, and the stock never runs out."""

    def decide(observation: Observation, *_: None) -> tuple:
        return stages.feasible_set(*observation[:3]).lower, None, None

    return _minimums_along(stages, rollout(stages, decide)[0])


def reserving_for(stages: AnyStages, run: Rollout) -> AnyStages:
    """The stages, with the reserve that a run needs."""
    return stages.reserving(_minimums_along(stages, run)) if stages.keeps_reserve else stages


def _fixed_point(residual: Callable[[Minimums], Minimums], guess: Minimums) -> Minimums:
    """Anderson acceleration of depth one (Anderson, 1965). NaN if it does not settle."""
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.7

    def accelerate(carry: tuple) -> tuple:
        passes, point, last_image, last_error, _ = carry
        change = residual(point)
        image = point + change
        # The reserve at a step is for all later ones, so that is where an error counts.
        error = jax.lax.cumsum(change, reverse=True)
        turn = error - last_error
        weight = jnp.where(passes == 0, 0.0, ratio(jnp.sum(error * turn), jnp.sum(turn**2)))
        done = jnp.all(jnp.abs(error).max(axis=0) <= tolerance * (image.sum(axis=0) + 1))
        onward = jnp.maximum(image - weight * (image - last_image), 0.0)
        return passes + 1, jnp.where(done, point, onward), image, error, done

    start = jnp.array(0), guess, guess, guess, jnp.array(False)
    _, point, *_, done = jax.lax.while_loop(
        lambda carry: ~carry[-1] & (carry[0] < _MOST_PASSES), accelerate, start
    )
    return jnp.where(done, point, jnp.nan)


def with_reserve(
    stages: AnyStages, run: Callable[[AnyStages], Rollout], guess: Minimums | None = None
) -> Rollout:
    """Call `run` with the reserve that it turns out to need, whose minimums may be near `guess`.

    If none is found, as a policy that jumps may prevent, it is reckoned on day 0's eligible.
    """
    if not stages.keeps_reserve:
        return run(stages)
    assert stages.stock is not None
    cautious = stages.stock.minimums

    def residual(minimums: Minimums) -> Minimums:
        return _minimums_along(stages, run(stages.reserving(minimums))) - minimums

    def solve(residual: Callable[[Minimums], Minimums], start: Minimums) -> Minimums:
        found = _fixed_point(residual, start)
        return jnp.where(jnp.isnan(found), cautious, found)

    start = cautious if guess is None else guess
    # The Jacobian is minus the identity, but for one rank for each time that the stock runs out.
    found = jax.lax.custom_root(residual, start, solve, partial(linear_solve, restarts=3))
    return run(stages.reserving(found))


def with_rough_reserve(stages: AnyStages, run: Callable[[AnyStages], Rollout]) -> Rollout:
    """As `with_reserve`, from one pass and with no derivative through it. That serves training."""
    if not stages.keeps_reserve:
        return run(stages)
    return run(reserving_for(stages, jax.lax.stop_gradient(run(stages))))


def with_first_reserve(stages: AnyStages, run: Callable[[AnyStages], Rollout]) -> Rollout:
    """With the reserve as reckoned on day 0's eligible. A pooled run can tell of no other."""
    return run(stages)
