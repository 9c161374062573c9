"""The search direction of the default solver: limited-memory BFGS among the free rates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import ratio
from ...control.integrate import Plan
from ...control.optimality import Appraisal
from ...control.prices import PerStepResource
from ...models.base import Scalar

PAIRS = 5


class Memory(NamedTuple):
    """The latest changes in the rates and in the gradient of the log loss, in a ring."""

    moves: Float[Array, "pair step resource group"]
    turns: Float[Array, "pair step resource group"]
    added: Int[Array, ""]

    def add(self, move: Plan, turn: Plan) -> "Memory":
        at = self.added % PAIRS
        return Memory(self.moves.at[at].set(move), self.turns.at[at].set(turn), self.added + 1)


def typical_value(appraisal: Appraisal, eligible: Plan) -> PerStepResource:
    """The size of a unit's value at each step.

    Values span many orders of magnitude over an epidemic. Dividing by this lets early and late
    steps move at one pace.
    """
    given = appraisal.binding.rate * eligible
    weights = given + 1e-9 * eligible
    typical = ratio(jnp.sum(weights * jnp.abs(appraisal.value), axis=-1), weights.sum(axis=-1))
    typical = jnp.maximum(typical, appraisal.binding.stock_price)
    floor = jnp.finfo(typical.dtype).eps * typical.max(axis=0)
    return jnp.where(floor > 0, jnp.maximum(typical, floor), 1.0)


def _pooling(
    budget_spent: Bool[Array, "step resource"],
    runs_out: Bool[Array, "step resource"] | None,
    free_people: PerStepResource,
    typical: PerStepResource,
) -> tuple[PerStepResource, Callable[[PerStepResource], PerStepResource]]:
    """How far each step's rates give way for one unit too many in its pool, and the sum over pools.

    A step that spends its budget is a pool of its own. Others share a stock until it runs out.
    """
    if runs_out is None:
        return ratio(budget_spent.astype(typical.dtype), free_people), lambda values: values
    steps = len(typical)
    own = jnp.arange(steps)[:, None]
    until = jax.lax.cummin(jnp.where(runs_out, own, steps), reverse=True)
    pools = jnp.where(budget_spent, own, steps + until)

    def pooled(values: PerStepResource) -> PerStepResource:
        total = jax.vmap(lambda v, p: jax.ops.segment_sum(v, p, 2 * steps + 1)[p], 1, 1)
        return total(values, pools)

    pace = jnp.where(budget_spent | (until < steps), 1 / typical, 0.0)
    return ratio(pace, pooled(free_people / typical)), pooled


def direction(
    appraisal: Appraisal,
    eligible: Plan,
    typical: PerStepResource,
    runs_out: Bool[Array, "step resource"] | None,
    loss: Scalar,
    memory: Memory,
    length: Scalar,
) -> tuple[Plan, Scalar]:
    """A change in the rates to project, and the step length that the curvature suggests.

    Rates on a bound take a plain gradient step of that length. The others take a quasi-Newton
    step that keeps every binding total, in the metric Σ eligible × typical × rate². `runs_out`
    marks the steps that end with no stock in hand.
    """
    binding = appraisal.binding
    free = ~(binding.at_min | binding.at_max)
    people = jnp.where(free, eligible, 0.0)
    pace = (1 / typical)[..., None]
    give, pooled = _pooling(binding.budget_spent, runs_out, people.sum(axis=-1), typical)

    def tangent(change: Plan) -> Plan:
        excess = pooled(jnp.sum(people * change, axis=-1))
        return jnp.where(free, change - (give * excess)[..., None], 0.0)

    def dot(a: Plan, b: Plan) -> Scalar:
        return jnp.sum(typical * jnp.sum(people * a * b, axis=-1))

    kept = jnp.minimum(memory.added, PAIRS)

    def pair(age: Array) -> tuple[Plan, Plan]:
        at = (memory.added - 1 - age) % PAIRS
        return memory.moves[at], tangent(memory.turns[at] * (loss * pace))

    def newest_first(age: Array, carry: tuple) -> tuple:
        way, weights, curvatures, length = carry
        move, turn = pair(age)
        curvature = dot(move, turn)
        weight = ratio(dot(move, way), curvature)
        suggested = ratio(curvature, dot(turn, turn))
        length = jnp.where((age == 0) & (suggested > 0), suggested, length)
        return (
            way - weight * turn,
            weights.at[age].set(weight),
            curvatures.at[age].set(curvature),
            length,
        )

    def oldest_first(index: Array, way: Plan) -> Plan:
        age = kept - 1 - index
        move, turn = pair(age)
        return way + (weights[age] - ratio(dot(turn, way), curvatures[age])) * move

    plain = appraisal.value * pace
    along = tangent(plain)
    unset = jnp.zeros(PAIRS, loss.dtype)
    way, weights, curvatures, length = jax.lax.fori_loop(
        0, kept, newest_first, (along, unset, unset, length)
    )
    length = jnp.clip(length, 1e-6, 1e4)
    way = tangent(jax.lax.fori_loop(0, kept, oldest_first, length * way))
    return way + length * (plain - along), length
