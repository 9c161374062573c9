"""How much of a plan's loss is owed to the length of the step."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import ratio
from ...compiling.programs import program
from ...models.base import Allocation, Scalar
from ..definition import AbstractProblem, with_steps
from ..limits.base import find
from ..limits.supplies import Budget
from ..lowered.base import Observation
from ..lowered.future import Future
from ..lowered.over_draws import map_draws
from ..lowered.risk import Risk
from ..lowered.rollout import rollout
from ..plan import Plan, with_history


def step_matters(loss: Any, finer: Any) -> Any:
    """Whether a loss and that at half the step differ by more than 1%."""
    return abs(finer - loss) > 0.01 * abs(loss)


@partial(program, often=True)
def half_step_loss(problem: AbstractProblem, plan: Plan) -> Scalar:
    """The loss of a plan at half the step. Units that a tighter cap holds up are given later."""
    plan = with_history(problem, plan)
    losses = map_draws(lambda draw: _half_step_loss(draw, plan), problem)
    return Risk.of(problem).loss(losses)


def _half_step_loss(problem: AbstractProblem, plan: Plan) -> Scalar:
    # The history's steps are halved too, so the run starts on day 0.
    finer = Future.from_day_zero(with_steps(problem, 2 * problem.steps))

    def decide(observation: Observation, planned: Array, owed: Allocation) -> tuple:
        amounts = plan.allocation[observation.info.number // 2]
        wanted = owed + amounts
        allowed = jnp.minimum(wanted, observation.feasible.upper)
        total = allowed.sum(axis=-1)
        budget = find(observation.info.limits, Budget)
        assert budget is not None
        given = allowed * ratio(jnp.minimum(total, budget.held), total)[:, None]
        if problem.history is None:
            return given, None, wanted - given
        done = finer.takeable(observation, amounts)
        return jnp.where(planned, given, done), None, jnp.where(planned, wanted - given, 0.0)

    strength = None if plan.strength is None else jnp.repeat(plan.strength, 2, axis=0)
    nothing = jnp.zeros_like(plan.allocation[0])
    return rollout(finer, decide, finer.problem.planned, nothing, strength)[0].loss
