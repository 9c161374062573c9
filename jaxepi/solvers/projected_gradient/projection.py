"""Projection onto the limits. It is done inside the forward pass, since they follow the state."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ...compiling.scan import is_worth_packing
from ...control.limits.allocator import FeasibleSet, project
from ...control.limits.base import PerResource
from ...control.limits.rates import rate_limits
from ...control.limits.supplies import PerStepResource
from ...control.lowered.base import AbstractStages, Observation
from ...control.lowered.future import Future
from ...control.lowered.reserve import Minimums, with_reserve
from ...control.lowered.rollout import Recording, Rollout, rollout
from ...control.plan import Allocations
from ...control.sensitivity.prices import stock_prices
from ...models.base import Scalar


class Trial(NamedTuple):
    """Rates to aim for, and the most units to have used by the end of each step."""

    target: Allocations
    planned: PerStepResource

    @classmethod
    def of(cls, target: Allocations) -> "Trial":
        """A trial that spends any stock as fast as its rates ask."""
        return cls(target, jnp.full(target.shape[:2], jnp.inf, target.dtype))


def highest_rate(stages: AbstractStages) -> Scalar:
    return jnp.clip(rate_limits(stages.problem)[1].max(), 1e-6, 1 / stages.problem.step)


@eqx.filter_jit  # It is compiled in place. This lets its callers share one trace.
def projected_rollout(
    stages: AbstractStages, trial: Trial, minimums: Minimums | None, in_batch: bool
) -> Rollout:
    """Run the epidemic, projecting each step's rates onto the feasible set that it meets.

    `minimums` are those of the run for which the trial was planned. No argument has a default,
    since a call that left one out would be traced again.
    """
    if minimums is not None:
        stages = stages.reserving(minimums)
    steps, _, groups = stages.plan_shape
    is_single = isinstance(stages, Future) and not in_batch
    recording = Recording(packed=is_single and is_worth_packing(steps, groups))

    def decide(observation: Observation, aim: tuple, shift: PerResource) -> tuple:
        target, planned = aim
        feasible = observation.feasible
        if stages.stock is not None:
            least = feasible.lower.sum(axis=-1)
            due = jnp.maximum((planned - observation.used) / stages.step, least)
            feasible = feasible._replace(budget=jnp.minimum(feasible.budget, due))
        rate, shift = jax.vmap(partial(project, differentiable=False))(target, feasible, shift)
        return rate * feasible.eligible, None, shift

    def run(reserving: AbstractStages) -> Rollout:
        planned = trial.planned
        if stages.keeps_reserve:  # What the minimum rates no longer need is there to be spent.
            assert reserving.stock is not None and stages.stock is not None
            new = reserving.stock.spendable
            old = stages.stock.spendable
            planned += jnp.where(jnp.isfinite(old), new - old, 0.0)
        no_shift = jnp.zeros_like(planned[0])
        return rollout(reserving, decide, (trial.target, planned), no_shift, recording=recording)[0]

    return with_reserve(stages, run, minimums)


def project_onto_stock(
    stages: AbstractStages, feasible: FeasibleSet, target: Allocations, scaling: PerStepResource
) -> Trial:
    """Project onto the stock, which couples the steps, by charging each the stock's multiplier.

    The limits here are those of the last iterate. A step with a group between its bounds is told to
    use whatever brings the running total back to plan, so that the drift costs only marginal units.
    """
    if stages.stock is None:
        return Trial.of(target)

    def charged(price: PerStepResource) -> Allocations:
        return target - (price / scaling)[..., None]

    def demand(price: PerStepResource) -> PerStepResource:
        rate = jnp.clip(charged(price), feasible.min_rate, feasible.max_rate)
        return jnp.minimum(jnp.sum(rate * feasible.eligible, axis=-1), feasible.budget)

    top = jnp.max(target * scaling[..., None], axis=(0, 2), initial=0.0)
    price = stock_prices(demand, stages.stock.received, stages.step, top)
    aim = charged(price)
    between = (aim > feasible.min_rate) & (aim < feasible.max_rate) & (feasible.eligible > 0)
    steers = (price > 0) & between.any(axis=-1)
    planned = stages.step * jnp.cumsum(demand(price), axis=0)
    slack = jnp.where(steers, highest_rate(stages), 0.0)
    return Trial(aim + slack[..., None], jnp.where(steers, planned, jnp.inf))
