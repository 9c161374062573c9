"""The limits that a problem has, and the feasible set that they leave at a step."""

import jax.numpy as jnp

from ..._arrays import group_sum, ratio
from ...models.base import Allocation, Scalar
from ..definition import AbstractProblem
from .allocator import FeasibleSet
from .base import AbstractLimit, PerResource
from .outcomes import Taken, outcome_limits
from .rates import MaxRate, MinRate, open_shares, rate_limits
from .schedules import Interval, SharedStock
from .strengths import (
    Ceiling,
    StrengthTotal,
    strength_ceilings,
    strength_days_left,
    strength_totals,
)
from .supplies import (
    Budget,
    PerStepResource,
    SharedCapacity,
    Stock,
    capacities_by_step,
    has_stock,
    supply_schedule,
)

Limits = tuple[AbstractLimit, ...]


def day_zero_needs(problem: AbstractProblem) -> PerStepResource:
    """Units a day that the minimum rates ask for, if those eligible on day 0 stayed so."""
    needed = rate_limits(problem)[0] * problem.model.eligible(problem.initial_state)
    return jnp.sum(open_shares(problem) * needed[None], axis=-1)


def day_zero_minimums(problem: AbstractProblem) -> PerStepResource:
    """`day_zero_needs`, as far as the budget allows."""
    return jnp.minimum(day_zero_needs(problem), supply_schedule(problem).budget)


def limits_of(problem: AbstractProblem, taken: Taken | None = None) -> Limits:
    """Over every step from day 0, in the order in which they tighten a feasible set.

    Minimum rates follow the daily limits, since they lapse on a day with no supply. The stock
    comes after them, since they may draw on its reserve.
    """
    least = problem.grid.least_in_period
    schedule = supply_schedule(problem)
    opened = least(open_shares(problem))
    budget = jnp.asarray(schedule.budget)
    found: list[AbstractLimit] = [MaxRate(opened), Budget(budget, least(budget))]
    found += [Interval.of(problem, at, budget) for at, lag in enumerate(problem.grid.lags) if lag]
    if problem.capacities:
        capacities = capacities_by_step(problem)
        found.append(SharedCapacity(capacities, least(capacities)))
    found.append(MinRate(opened))
    if has_stock(problem):
        received = jnp.asarray(schedule.received)
        found.append(Stock.reserving(received, day_zero_minimums(problem), problem.step))
    found += [SharedStock.of(problem, name) for name in problem.stockpiles]
    if problem.measures:
        ceilings = strength_ceilings(problem)
        totals = jnp.broadcast_to(strength_totals(problem), ceilings.shape)
        left = jnp.broadcast_to(strength_days_left(problem), ceilings.shape)
        found += [Ceiling(ceilings, least(ceilings)), StrengthTotal(totals, left)]
    return *found, *outcome_limits(problem, taken)


def feasible_within(
    problem: AbstractProblem,
    limits: Limits,
    eligible: Allocation,
    safe_rate: Allocation,
    used: PerResource | None,
    days: Scalar,
) -> FeasibleSet:
    """What one step's limits leave of all the amounts that people can take."""
    unlimited = jnp.full(len(eligible), jnp.inf, eligible.dtype)
    feasible = FeasibleSet(eligible, jnp.zeros_like(eligible), safe_rate, unlimited)
    for limit in limits:
        feasible = limit.tighten(problem, feasible, used, days)
    # Minimum rates give way if more people become eligible than the supply can serve.
    needed = group_sum(feasible.lower)
    short = ratio(jnp.maximum(needed - feasible.budget, 0.0), needed)
    return feasible._replace(min_rate=feasible.min_rate * (1 - short[:, None]))
