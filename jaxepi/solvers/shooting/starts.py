"""Where the descents start: the user's plan, the fixed rules, and mixtures of them at random."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import ratio
from ...control.limits.allocator import scaled_to_budget, sort_and_fill
from ...control.limits.base import find
from ...control.limits.strengths import strength_ceilings, strength_days_left
from ...control.limits.supplies import Stock
from ...control.lowered.closed_loop import run_policy
from ...control.lowered.future import Future
from ...control.lowered.heun import StepInfo
from ...control.lowered.reserve import with_rough_reserve
from ...control.measures import Strengths
from ...control.plan import Allocations, Plan, ahead
from ...control.problem import Problem, problem_of
from ...models.base import Allocation, Scalar
from ..rules import serving_rules
from .periods import threshold_range
from .program import Program

Starts = Float[Array, "_ period decision"]

_STRETCHES = 8


def inside(shares: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Off the bounds, where a barrier is infinite."""
    return jnp.clip(shares, 1e-4, 0.999)


def _even_pace(future: Future) -> Allocations:
    """About what the uniform rule would give if the epidemic stood still. It needs no run."""

    no_force = 0 * future.problem.model.outside_force(future.start)

    def at_step(info: StepInfo, days_so_far: Scalar) -> Allocation:
        feasible = future.feasible_set(info, future.start, no_force)
        stock = find(info.limits, Stock)
        if stock is not None:
            paced = jnp.minimum(feasible.budget, stock.received / days_so_far)
            feasible = feasible._replace(budget=paced)
        # Slow enough that no group runs out of eligible people.
        lasting = feasible.eligible / future.problem.grid.horizon
        return scaled_to_budget(feasible, feasible.lower, lasting)

    days_so_far = jnp.maximum(jnp.cumsum(future.infos.length), future.step)
    return jax.vmap(at_step)(future.infos, days_so_far)


def _timings(problem: Problem) -> Float[Array, "timing step measure"]:
    """Every measure at half its ceiling, or as much of that as its total allows.

    When a total is spent decides which optimum a descent reaches. So it is also spent in one
    burst, at once or half way through.
    """
    ceilings = ahead(problem, strength_ceilings(problem))
    left = strength_days_left(problem) / problem.step
    even = ceilings * jnp.minimum(ratio(left, ceilings.sum(axis=0)), 0.5)[None]
    limited = np.array([measure.total is not None for measure in problem.measures.values()])
    if not limited.any():
        return even[None]

    passed = jnp.cumsum(ahead(problem, problem.planned).astype(even.dtype)) - 1

    def burst(centre: float) -> Strengths:
        nearness = 2 - jnp.abs(ratio(passed, passed[-1]) - centre)
        nothing = jnp.zeros_like(even.T)
        filled = sort_and_fill(nearness[None] + nothing, nothing, ceilings.T, left).T
        return jnp.where(limited[None], filled, even)

    return jnp.stack([even, burst(0.0), burst(0.5)])


def _rules(program: Program, run_rules: bool) -> Starts:
    """Each rule's amounts and each timing of the measures, in pairs."""
    future = program.stages.first_future
    problem = problem_of(future)
    if not (run_rules and problem.supplies):
        amounts = _even_pace(future)[None]
    else:
        rules = dataclasses.replace(serving_rules(problem), trigger=None)
        amounts = jax.lax.map(lambda r: run_policy(future, r, with_rough_reserve).allocation, rules)
    if not problem.measures:
        return jax.vmap(program.shares)(Plan(amounts))
    strengths = _timings(problem)
    pairs = np.arange(max(len(amounts), len(strengths)))
    plans = Plan(amounts[pairs % len(amounts)], strengths[pairs % len(strengths)])
    return jax.vmap(program.shares)(plans)


def _mixtures(starts: Starts, count: int, seed: int) -> Starts:
    """Their mean, with one random weight for each decision, and one for each stretch of time."""
    _, periods, decisions = starts.shape
    shape = (count, 1 + _STRETCHES, decisions)
    draws = jax.random.uniform(jax.random.key(seed), shape, starts.dtype)
    weights = draws[:, :1] * draws[:, 1 + np.arange(periods) * _STRETCHES // periods]
    return weights * starts.mean(axis=0, keepdims=True)


def choose_starts(
    program: Program, given: Plan | None, restarts: int | None, seed: int, run_rules: bool = True
) -> Starts:
    """Starts a little inside the limits on supplies, by default one for each rule or timing."""
    rules = _rules(program, run_rules)
    starts = 0.85 * rules + 0.1 * rules[:1]
    if given is not None:
        own = 0.95 * program.shares(given)[None] + 0.04 * rules[:1]
        starts = jnp.concatenate([own, starts])
    count = len(starts) if restarts is None else 1 + restarts
    if count > len(starts):
        starts = jnp.concatenate([starts, _mixtures(starts, count - len(starts), seed)])
    starts = inside(starts[:count])
    if program.tails:  # The threshold for the worst share starts at one unit of the loss.
        starts = starts.at[..., -1].set(0.5 + 1 / threshold_range(program.stages))
    return jnp.where(program.periods.ranges[None] > 0, starts, 0.5)
