"""Improved-Euler (Heun) steps, and the one loop that every plan and policy runs through."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import lesser, ratio
from ..models.base import Allocation, PerGroup, Scalar, State
from .allocator import Room
from .objective import final_cost, running_cost
from .problem import Problem, has_stock, rate_limits, timetables
from .supply import Timetable

Plan = Float[Array, "step resource group"]
PerResource = Float[Array, " resource"]

_MOST_ROWS_APART = 4


class Tick(NamedTuple):
    """What is known of a step before the epidemic is run."""

    number: Int[Array, ""]
    time: Scalar
    weight: Scalar
    next_weight: Scalar
    supply: Timetable


class Moment(NamedTuple):
    """What a controller sees at the start of a step."""

    tick: Tick
    state: State
    force: PerGroup
    used: PerResource
    room: Room


class Advance(NamedTuple):
    """The outcome of one step. The cost is discounted, in the objective's own units."""

    state: State
    cost: PerGroup
    infections: PerGroup
    stage_force: PerGroup


class Run(NamedTuple):
    """A whole forward pass, with what the backward pass needs. Each row starts a step."""

    loss: Scalar
    allocation: Plan
    states: Float[Array, "step row group"]
    final_state: State
    infections: Float[Array, "step group"]
    forces: Float[Array, "step group"]
    stage_forces: Float[Array, "step group"]
    costs: PerGroup


Decide = Callable[[Moment, Any, Any], tuple[Allocation, Any, Any]]
"""From a moment, this step's input and a memory, to an allocation, a record and the next memory."""


def ticks(problem: Problem) -> Tick:
    """Every step's tick, stacked."""
    times = problem.times
    weights = problem.discount**times
    index = jnp.arange(problem.steps)
    return Tick(index, times[:-1], weights[:-1], weights[1:], timetables(problem))


def room_at(
    problem: Problem, tick: Tick, state: State, force: PerGroup, used: PerResource | None = None
) -> Room:
    """The limits on one step, taken at its start. The stock counts only if `used` is given."""
    model, supply = problem.model, tick.supply
    eligible = jnp.maximum(model.eligible(state), 0.0)
    low, high = rate_limits(problem)
    safe = model.safe_rate(tick.time, state, force, problem.step)
    high = lesser(high, safe) * supply.active[:, None]
    low = lesser(low * jnp.where(supply.budget > 0, supply.active, 0.0)[:, None], high)
    budget = supply.budget
    if used is not None and has_stock(problem):
        left = jnp.maximum(supply.spendable - used, 0.0)
        finite = jnp.isfinite(left)
        budget = lesser(budget, jnp.where(finite, jnp.where(finite, left, 0) / problem.step, left))
    # Minimum rates are checked against day 0. They give way if more people become eligible later.
    needed = (low * eligible).sum(axis=-1)
    low *= 1 - ratio(jnp.maximum(needed - budget, 0.0), needed)[:, None]
    return Room(eligible, low, high, budget)


def observe(problem: Problem, tick: Tick, state: State, used: PerResource) -> Moment:
    force = problem.model.force_of_infection(tick.time, state)
    return Moment(tick, state, force, used, room_at(problem, tick, state, force, used))


def _apart(state: State) -> list[Float[Array, "row group"]]:
    """A small state as separate rows, and a large one whole.

    Models stack their rows. Taken apart again, the stacks cancel, which spares a batch a fifth of
    its time. But each row then costs a kernel of its own, so many rows are better left together.
    """
    return jnp.split(state, len(state)) if len(state) <= _MOST_ROWS_APART else [state]


def _by_part(function: Callable[..., Array], *states: State) -> State:
    return jnp.concatenate([function(*parts) for parts in zip(*map(_apart, states), strict=True)])


def heun_step(
    problem: Problem,
    tick: Tick,
    state: State,
    allocation: Allocation,
    force: PerGroup,
    force_at_stage: Callable[[Scalar, State], PerGroup] | None = None,
) -> Advance:
    """Advance the state and the cost together, holding the allocation constant.

    The new state is the mean of the old one and of two Euler steps on from it.
    """
    model, objective, step = problem.model, problem.objective, problem.step
    start, end = tick.time, tick.time + step
    change, flows = model.vector_field(start, state, allocation, force)
    stage = _by_part(lambda now, rate: now + step * rate, state, change)
    stage_force = (force_at_stage or model.force_of_infection)(end, stage)
    stage_change, stage_flows = model.vector_field(end, stage, allocation, stage_force)
    cost = tick.weight * running_cost(objective, model, start, state, allocation, flows)
    cost += tick.next_weight * running_cost(objective, model, end, stage, allocation, stage_flows)
    return Advance(
        _by_part(lambda now, on, rate: (now + on + step * rate) / 2, state, stage, stage_change),
        step / 2 * cost,
        step / 2 * (flows["infection"] + stage_flows["infection"]),
        stage_force,
    )


def closing_cost(problem: Problem, state: State) -> Scalar:
    """The objective's discounted cost on the last day."""
    weight = problem.discount ** (problem.step * problem.steps)
    return weight * final_cost(problem.objective, problem.model, state)


def rollout(
    problem: Problem, decide: Decide, inputs: Any = None, memory: Any = None
) -> tuple[Run, Any]:
    """Run the epidemic under a controller. Also returns the controller's records, stacked."""

    def advance(carry: tuple, given: tuple[Tick, Any]) -> tuple[tuple, tuple]:
        (parts, used, cost, memory), (tick, step_input) = carry, given
        state = jnp.concatenate(parts)
        moment = observe(problem, tick, state, used)
        allocation, record, memory = decide(moment, step_input, memory)
        after = heun_step(problem, tick, state, allocation, moment.force)
        used += problem.step * allocation.sum(axis=-1)
        kept = allocation, state, after.infections, moment.force, after.stage_force, record
        return (_apart(after.state), used, cost + after.cost, memory), kept

    state = problem.initial_state
    used = jnp.zeros(len(problem.supplies), state.dtype)
    start = _apart(state), used, jnp.zeros_like(state[0]), memory
    (parts, _, cost, _), kept = jax.lax.scan(advance, start, (ticks(problem), inputs))
    final = jnp.concatenate(parts)
    allocation, states, infections, forces, stage_forces, records = kept
    loss = (cost.sum() + closing_cost(problem, final)) / problem.model.population.total
    return Run(loss, allocation, states, final, infections, forces, stage_forces, cost), records


def rooms_along(problem: Problem, run: Run) -> Room:
    """The room at every step of a run, leaving aside how much stock was left."""
    return jax.vmap(partial(room_at, problem))(ticks(problem), run.states, run.forces)


def replay(problem: Problem, allocation: Plan) -> Run:
    """Run a plan as it stands, giving no more than the people there are can take."""

    def follow(moment: Moment, wanted: Allocation, _: None) -> tuple[Allocation, None, None]:
        safe = problem.model.safe_rate(moment.tick.time, moment.state, moment.force, problem.step)
        return lesser(wanted, safe * moment.room.eligible), None, None

    return rollout(problem, follow, allocation)[0]
