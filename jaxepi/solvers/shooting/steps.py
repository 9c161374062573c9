"""The steps of a trial plan, with nothing cut, so that every limit is left to a row."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...control.limits.base import Course
from ...control.limits.outcomes import limited
from ...control.lowered.forcing import recomputed
from ...control.lowered.future import Future
from ...control.lowered.heun import StepInfo
from ...control.lowered.rollout import observed
from ...control.plan import Plan
from ...models.base import Scalar, State


def rows_that_matter(future: Future) -> Int[np.ndarray, " row"]:
    """The rows of the state that anything depends on. The derivatives are spared the others."""
    problem = future.problem
    objective = problem.objective
    sinks = set()
    if objective.running is None and objective.final is None:
        watched = {name for each in limited(problem) for name in each.people_in}
        sinks = problem.model.sink_compartments() - {*objective.days_in, *watched}
    left_out = [problem.model.compartments.index(name) for name in sinks]
    return np.setdiff1d(np.arange(len(future.start)), left_out).astype(int)


def with_sinks(future: Future, kept: Float[Array, "_ group"]) -> State:
    rows = dict(zip(rows_that_matter(future).tolist(), jnp.unstack(kept), strict=True))
    nobody = jnp.zeros(kept.shape[-1], kept.dtype)
    return jnp.stack([rows.get(row, nobody) for row in range(len(future.start))])


def run_steps(
    future: Future, start: Float[Array, "_ group"], infos: StepInfo, plan: Plan
) -> tuple[Array, Scalar, Course]:
    """Carry out a plan as it stands: the rows that matter at the end, the cost, and the course.

    The plan is by step, or else held for them all.
    """
    watched = limited(future.problem)
    steps = len(infos.number)
    allocation = jnp.broadcast_to(plan.allocation, (steps, *plan.allocation.shape[-2:]))
    strength = plan.strength
    if strength is not None:
        strength = jnp.broadcast_to(strength, (steps, strength.shape[-1]))

    def advance(kept: Array, given: tuple) -> tuple[Array, tuple]:
        info, amounts = given
        state = with_sinks(future, kept)
        force = future.force(info, state)
        feasible = future.feasible_set(info, state, force)
        after = future.advance(info, state, amounts, force)
        rows = jnp.unstack(after.state)
        onward = jnp.stack([rows[row] for row in rows_that_matter(future).tolist()])
        # A trial may overdraw the eligible, and must then still see the way back.
        upper = feasible.max_rate * future.eligible(state)
        return onward, (after.cost, feasible.lower, upper, observed(future, watched, after))

    given = infos._replace(strength=strength), allocation
    # Working a step out again is quicker than keeping all its parts, and compiles sooner.
    end, (costs, *followed) = jax.lax.scan(recomputed(advance), start, given)
    return end, costs.sum(), Course(allocation, strength, *followed)
