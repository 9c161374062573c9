"""Where the default solver starts, and where it looks for a second optimum."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...control.integrate import Plan
from ...control.objective import counts_infections
from ...control.problem import Problem, rate_limits
from ...control.simulate import as_plan
from ...models.base import PerGroup, Scalar
from ..rules import contact_ranks, ranks

Start = Int[Array, ""]

MOST_CONTACTS, UNIFORM, MINIMUM, MOST_AT_RISK, KEPT, NO_START = range(6)


def first_starts(problem: Problem, guessed: bool) -> list[int]:
    """The plans to try before descending. The run at the minimum rates shows who is at risk."""
    by_risk = [] if counts_infections(problem.objective) else [MOST_AT_RISK]
    return [KEPT] * guessed + [MOST_CONTACTS, UNIFORM, MINIMUM, *by_risk]


def second_start(
    problem: Problem, origin: Start, at_once: Bool[Array, ""], searched: bool
) -> Start:
    """Where to descend from next, once the descent from `origin` has ended.

    Args:
        problem: What is being solved.
        origin: The start of the first descent.
        at_once: Whether that start was already stationary, as uniform can be by symmetry.
        searched: Whether a coarser solve has already compared slowing the spread with protecting
            those at risk, which are often two separate optima.
    """
    other = jnp.where(origin == MOST_AT_RISK, MOST_CONTACTS, MOST_AT_RISK)
    other = NO_START if searched or counts_infections(problem.objective) else other
    return jnp.where(at_once & (origin == UNIFORM), MOST_CONTACTS, other)


def highest_rate(problem: Problem) -> Scalar:
    return jnp.clip(rate_limits(problem)[1].max(), 1e-6, 1 / problem.step)


def starting_rates(problem: Problem, start: Start, kept: Plan, costs: PerGroup) -> Plan:
    """Rates whose projection is the named plan. `costs` are each group's at the minimum rates."""
    population = problem.model.population
    order = contact_ranks(population)
    if not counts_infections(problem.objective):
        order = jnp.where(start == MOST_AT_RISK, ranks(population.per_member(costs)), order)
    tiers = jnp.where(start == MINIMUM, -1.0, jnp.where(start == UNIFORM, 1.0, order + 1))
    return jnp.where(start == KEPT, kept, as_plan(problem, 2 * highest_rate(problem) * tiers))
