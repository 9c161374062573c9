"""How far a plan is from stationary, and what one more unit would be worth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import group_sum, ratio
from ...models.base import Scalar
from ..limits.allocator import FeasibleSet, sort_and_fill
from ..limits.strengths import strength_ceilings, strength_days_left
from ..limits.supplies import PerStepResource
from ..lowered.base import AbstractStages
from ..lowered.rollout import Rollout, feasible_sets
from ..measures import Strengths
from ..plan import Allocations, ahead
from .adjoint import ActiveSet, Adjoint, backward
from .prices import budget_prices, demand_at, stock_prices

_MOST_PRICE_PASSES = 8


class KKTResidual(NamedTuple):
    """How far a plan is from the Karush-Kuhn-Tucker conditions, with its multipliers.

    Values and prices are in the objective's own units.

    Attributes:
        gap: The Frank-Wolfe gap, ⟨value, fill(value) - plan⟩ / loss: the share of the loss that
            the best feasible change would save if the loss were linear. Zero certifies a
            stationary point only.
        value: The cost that one more unit would avert, for each group.
        marginal_value: The same for one more unit at each step, put to its best use.
        active_set: The limits that the plan rests on, and the price of its stock.
    """

    gap: Scalar
    value: Allocations
    marginal_value: PerStepResource
    active_set: ActiveSet


def price_of_stock(
    stages: AbstractStages, feasible: FeasibleSet, value: Allocations
) -> PerStepResource:
    """The value below which a unit is better kept for later."""
    if stages.stock is None:
        return jnp.zeros_like(feasible.budget)
    return stock_prices(
        lambda price: jnp.minimum(demand_at(feasible, value, price), feasible.budget),
        stages.stock.received,
        stages.step,
        jnp.max(value, axis=(0, 2), initial=0.0),
    )


def kkt_residual(
    stages: AbstractStages,
    run: Rollout,
    adjoint: Adjoint,
    stock_price: PerStepResource | None = None,
) -> KKTResidual:
    """Run the adjoint and price the limits. `stock_price` is a first guess at that price.

    It leaves out shared capacities, decision periods and constraints. With any of them, the gap is
    an upper bound, and the prices are those of the supplies alone.
    """
    feasible = feasible_sets(stages, run)
    near = 1000 * jnp.finfo(run.loss.dtype).eps
    rate = ratio(run.allocation, feasible.eligible)
    at_min = rate <= feasible.min_rate * (1 + near)
    at_max = rate >= feasible.max_rate * (1 - near)
    spent = run.allocation.sum(axis=-1) >= feasible.budget * (1 - near**0.5)

    def active_set(price: PerStepResource) -> ActiveSet:
        return ActiveSet(rate, at_min, at_max, spent, price)

    def update_prices(carry: tuple) -> tuple:
        passes, price, *_ = carry
        values = backward(stages, run, adjoint, active_set(price))[:2]
        return passes + 1, price_of_stock(stages, feasible, values[0]), price, values

    def unsettled(carry: tuple) -> Array:
        passes, price, previous, _ = carry
        moved = jnp.any(jnp.abs(price - previous) > 1e-5 * price)
        return (passes == 0) | (moved & (passes < _MOST_PRICE_PASSES))

    guess = jnp.zeros_like(feasible.budget) if stock_price is None else stock_price
    start = jnp.array(0), guess, guess, (rate, run.strength)
    # Where a cap follows the state, the costates depend on the price of stock, and it on them.
    circular = stages.stock is not None and stages.problem.model.limits_follow_state
    if circular:
        settled = jax.lax.while_loop(unsettled, update_prices, start)
    else:
        settled = update_prices(start)
    _, price, _, (value, strength_value) = settled
    marginal = jnp.maximum(price, budget_prices(feasible, value))
    saving = _duality_gap(stages, run, feasible, value, marginal, price)
    if run.strength is not None and strength_value is not None:
        saving += _strength_gap(stages, run.strength, strength_value)
    gap = ratio(jnp.maximum(saving, 0.0) / stages.people, jnp.abs(run.loss))
    return KKTResidual(gap, value, marginal, active_set(price))


def _strength_gap(stages: AbstractStages, strength: Strengths, value: Strengths) -> Scalar:
    """What moving each measure's strength-days to the steps where they do most would save."""
    problem = stages.problem
    ceilings = ahead(problem, strength_ceilings(problem)).T
    totals = strength_days_left(problem) / stages.step
    best = sort_and_fill(value.T, jnp.zeros_like(ceilings), ceilings, totals).T
    return stages.step * jnp.sum(value * (best - strength))


def _duality_gap(
    stages: AbstractStages,
    run: Rollout,
    feasible: FeasibleSet,
    value: Allocations,
    marginal: PerStepResource,
    price: PerStepResource,
) -> Scalar:
    """⟨value, fill(value) - plan⟩, written through the duals of that linear programme."""
    surplus = value - marginal[..., None]
    best = jnp.where(surplus > 0, feasible.upper, feasible.lower)
    spent = run.allocation.sum(axis=-1)
    unspent = jnp.where(marginal > price, feasible.budget - spent, 0.0)
    saving = jnp.sum(group_sum(surplus * (best - run.allocation)) + (marginal - price) * unspent)
    if stages.stock is None:
        return stages.step * saving
    fall = -jnp.diff(price, axis=0, append=0.0)
    in_hand = stages.stock.received - stages.step * jnp.cumsum(spent, axis=0)
    return stages.step * saving + jnp.sum(fall * jnp.where(fall > 0, in_hand, 0.0))
