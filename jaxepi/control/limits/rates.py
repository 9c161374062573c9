"""Limits on the units for each eligible person. They follow the state, as the eligible do."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import lesser, ratio, stack
from ...models.base import Allocation, Scalar
from ..definition import AbstractProblem
from .allocator import FeasibleSet
from .base import AbstractLimit, ByStep, Course, Outlook, PerResource, Wording

# A file spreads a day's doses evenly, so it meets a bound that moves within the day only roughly.
_WITHIN_A_DAY = 0.05


def rate_limits(problem: AbstractProblem) -> tuple[Allocation, Allocation]:
    """The lowest and the highest rate that the supplies ask for."""
    ones = jnp.ones_like(problem.model.population.sizes)
    lowest = stack([supply.min_rate * ones for supply in problem.supplies], ones)
    highest = stack([supply.max_rate * ones for supply in problem.supplies], ones)
    return lowest, highest


def amount_caps(problem: AbstractProblem) -> Allocation | None:
    """Each supply's `max_amount`, infinite where it has none. None if none has."""
    caps = [supply.max_amount for supply in problem.supplies]
    if all(cap is None for cap in caps):
        return None
    ones = jnp.ones_like(problem.model.population.sizes)
    return jnp.stack([ones * (jnp.inf if cap is None else cap) for cap in caps])


def active_shares(problem: AbstractProblem) -> Float[Array, "step resource"]:
    """The share of each step in which each resource can be given to some group."""
    columns = []
    for supply in problem.supplies:
        start = supply.start_day
        if start.ndim:  # A group that takes none does not open the supply.
            start = jnp.where(supply.max_rate > 0, start, start.max()).min()
        columns.append(problem.grid.share_open(start))
    return stack(columns, problem.times[1:]).T


def open_shares(problem: AbstractProblem) -> Float[Array, "step resource _"]:
    """The same for each group, if their start days differ. It is 0 in the past."""
    if any(supply.start_day.ndim for supply in problem.supplies):
        by_group = jax.vmap(problem.grid.share_open, out_axes=1)
        zeros = jnp.zeros_like(problem.model.population.sizes)
        shares = jnp.stack([by_group(each.start_day + zeros) for each in problem.supplies], axis=1)
    else:
        shares = active_shares(problem)[..., None]
    return jnp.where(problem.planned[:, None, None], shares, 0.0)


class MaxRate(AbstractLimit):
    """`max_rate`, `max_amount` and `start_day`. `open` is the share of a step after that day."""

    open: Float[Array, "*step resource _"]

    follows_state: ClassVar = True
    tolerance: ClassVar = _WITHIN_A_DAY

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        assert course.upper is not None
        return course.allocation, course.upper

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        return amounts

    def wording(self, problem: AbstractProblem) -> Wording:
        capped = any(supply.max_amount is not None for supply in problem.supplies)
        phrase = "max_rate and max_amount allow" if capped else "max_rate allows"
        return Wording(problem.model.resources, "gives", phrase)

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        rate = lesser(rate_limits(problem)[1], feasible.max_rate)
        caps = amount_caps(problem)
        if caps is not None:
            binds = rate * feasible.eligible > caps
            rate = jnp.where(binds, ratio(jnp.where(binds, caps, 0.0), feasible.eligible), rate)
        return feasible._replace(max_rate=rate * self.open)

    def hold(
        self, problem: AbstractProblem, feasible: FeasibleSet, outlook: Outlook
    ) -> FeasibleSet:
        # The amount u must still be allowed in the last step, when X are left of today's X₀:
        # u ≤ rate × X, where X = survival × X₀ − depletion × u. `max_amount` does not dwindle.
        rate = lesser(rate_limits(problem)[1], outlook.safe_rate) * self.open
        lasting = rate * outlook.survival / (1 + rate * outlook.depletion)
        lasting = lesser(lasting, feasible.max_rate)
        return feasible._replace(max_rate=jnp.maximum(lasting, feasible.min_rate))


class MinRate(AbstractLimit):
    """`min_rate`. A held amount answers to it where its period starts, and only with a supply."""

    open: Float[Array, "*step resource _"]

    at_least: ClassVar = True
    once_a_period: ClassVar = True
    follows_state: ClassVar = True
    tolerance: ClassVar = _WITHIN_A_DAY

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        assert course.lower is not None
        return course.allocation, course.lower

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        grid = problem.grid.ahead
        starts = jax.vmap(grid.starts_period)(jnp.arange(grid.steps))
        asked = rate_limits(problem)[0] > 0
        return jnp.where(starts[:, None, None] & asked[None], amounts, 0.0)

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording(problem.model.resources, "gives", "min_rate asks for")

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        supplied = jnp.where(feasible.budget[:, None] > 0, self.open, 0.0)
        rate = lesser(rate_limits(problem)[0] * supplied, feasible.max_rate)
        return feasible._replace(min_rate=rate)
