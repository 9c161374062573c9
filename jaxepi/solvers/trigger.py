"""The trigger rule: tiers that are entered and left as an indicator crosses thresholds."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import floats
from ..control.definition import AbstractProblem, first_day, first_step
from ..control.limits.outcomes import limited
from ..control.lowered.base import Observation
from ..control.lowered.forcing import vector_field
from ..control.measures import Strength
from ..control.observable import Observable
from ..control.tiers.levels import SAME_STRENGTH, Levels, last_stay, tier_of
from ..control.tiers.triggers import Watched
from ..models.base import Allocation, Scalar

Tier = Int[Array, ""]
# A stay that is a whole number of steps must not fall short of `min_days` by rounding.
_ROUNDING = 1e-4


def watched(problem: AbstractProblem, counts: bool = False) -> Observable:
    """What the problem's triggers count. Or what its first limit bounds, or else new infections."""
    if counts:
        assert problem.triggers is not None
        return problem.triggers.counted
    limits = limited(problem)
    return limits[0] if limits else Observable(flow="infection")


def stay_so_far(problem: AbstractProblem, levels: Levels) -> tuple[Tier, Scalar]:
    """The tier in force where the plan starts, and for how many days it has been."""
    if problem.history is None:
        return jnp.array(0), jnp.zeros_like(problem.step)
    tier, steps = last_stay(levels, problem.history.strength, first_step(problem))
    return tier, steps * problem.step


def has_lasted(days: Scalar | float, min_days: Scalar) -> Bool[Array, ""]:
    return min_days - _ROUNDING <= days


class TriggerMemory(NamedTuple):
    """The time at which the tier began, and any record of what is counted.

    Attributes:
        given: The last amounts, on which a flow such as that of positive tests depends.
    """

    since: Scalar
    watched: Watched | None
    given: Allocation | None


class Trigger(eqx.Module):
    """At each review it moves up at once to the highest tier whose `enter_at` has been reached.

    Otherwise it moves down one, if the indicator is below this tier's `leave_below` and `min_days`
    have passed in it.

    Attributes:
        counts: Whether the indicator is that of the problem's `Triggers`, and not the truth now.
    """

    enter_at: Float[Array, "*batch above"]
    leave_below: Float[Array, "*batch above"]
    levels: Float[Array, "*batch tier measure"]
    min_days: Float[Array, "*batch"]
    counts: bool = eqx.field(static=True, default=False)

    @classmethod
    def never(cls, problem: AbstractProblem) -> "Trigger":
        threshold = floats("threshold", [0.0])
        levels = floats("levels", np.zeros((2, len(problem.measures))))
        return cls(threshold, threshold, levels, floats("min_days", 0.0))

    def first_memory(self, problem: AbstractProblem) -> TriggerMemory:
        _, days = stay_so_far(problem, self.levels)
        since = first_day(problem) - days
        if not self.counts:
            return TriggerMemory(since, None, None)
        nothing = jnp.zeros_like(problem.model.eligible(problem.initial_state))
        return TriggerMemory(since, Watched.nothing(problem.grid), nothing)

    def next_tier(self, tier: Tier, indicator: Scalar, days: Scalar) -> Tier:
        # A mean of whole counts is often exactly a threshold, and rounding must not decide then.
        indicator *= 1 + 4 * float(jnp.finfo(indicator.dtype).eps)
        reached = jnp.sum(indicator >= self.enter_at)
        leaves = (tier > 0) & (indicator < self.leave_below[tier - 1])
        lower = jnp.where(leaves & has_lasted(days, self.min_days), tier - 1, tier)
        return jnp.where(reached > tier, reached, lower)

    def decide(
        self, problem: AbstractProblem, observation: Observation, memory: TriggerMemory
    ) -> tuple[Strength, TriggerMemory]:
        info = observation.info
        in_force = info.strength
        assert in_force is not None
        if memory.watched is not None:
            level = self._level(problem, observation, memory)
            memory = memory._replace(
                watched=memory.watched.noting(problem.grid, info.number, level)
            )

        def review() -> tuple[Strength, Scalar]:
            if problem.triggers is None or memory.watched is None:
                indicator = self._level(problem, observation, memory)
            else:
                indicator = problem.triggers.indicator(
                    problem.grid, memory.watched, info.time, first_day(problem)
                )
            tier = tier_of(self.levels, in_force)
            wanted = self.next_tier(tier, indicator, info.time - memory.since)
            if problem.tiers is not None:
                wanted = self._allowed(problem, observation, wanted)
            return self.levels[wanted], jnp.where(wanted == tier, memory.since, info.time)

        is_due = problem.grid.starts_period(info.number) & (info.number >= first_step(problem))
        strength, since = jax.lax.cond(is_due, review, lambda: (in_force, memory.since))
        return strength, memory._replace(since=since)

    def _level(
        self, problem: AbstractProblem, observation: Observation, memory: TriggerMemory
    ) -> Scalar:
        info, state, force, _, feasible = observation
        given = jnp.zeros_like(feasible.eligible) if memory.given is None else memory.given
        _, flows = vector_field(problem, info.time, state, given, force, info.strength)
        return watched(problem, self.counts).total(problem.model, state, flows)

    def _allowed(self, problem: AbstractProblem, observation: Observation, wanted: Tier) -> Tier:
        """The highest tier up to that one which the limits on measures leave whole."""
        info = observation.info
        days = problem.grid.days_to_hold(info.number)

        def is_whole(strength: Strength) -> Bool[Array, ""]:
            assert info.strength_days is not None
            cut = strength
            for limit in info.limits:
                cut = limit.cut_strength(cut, info.strength_days, days)
            return jnp.all(cut >= strength - SAME_STRENGTH)

        tiers = jnp.arange(len(self.levels))
        return jnp.where(jax.vmap(is_whole)(self.levels) & (tiers <= wanted), tiers, 0).max()
