"""The improved-Euler (Heun) step, which advances the state and the cost together."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import full_precision
from ...models.base import Allocation, Flows, Force, PerGroup, Scalar, State
from ..definition import AbstractProblem
from ..limits.base import find
from ..limits.kinds import Limits, limits_of
from ..limits.outcomes import Taken
from ..limits.strengths import Ceiling
from ..measures import Strength, Strengths
from ..objective import final_cost, running_costs
from .forcing import by_measure, force_of_infection, vector_field

_MOST_ROWS_SPLIT = 4


class StepInfo(NamedTuple):
    """What is known of a step apart from the state. Many steps may be stacked.

    Attributes:
        weight: The discount factor at the step's start; `next_weight` is that at its end.
        limits: Each kind of limit, at this step.
        strength: Each measure's strength during the step; None if there are no measures.
        strength_days: Its strength-days before the step.
        length: In days. A step that is only padding has none, and so changes nothing.
    """

    number: Int[Array, "*step"]
    time: Float[Array, "*step"]
    weight: Float[Array, "*step"]
    next_weight: Float[Array, "*step"]
    limits: Limits
    strength: Float[Array, "*step measure"] | None
    strength_days: Float[Array, "*step measure"] | None
    length: Float[Array, "*step"]

    @property
    def max_strength(self) -> Float[Array, "*step measure"] | None:
        """Each measure's ceiling, for a strength that is held to the end of the period."""
        ceiling = find(self.limits, Ceiling)
        return None if ceiling is None else ceiling.held


def step_infos(problem: AbstractProblem, taken: Taken | None = None) -> StepInfo:
    """Every step's info from day 0, stacked. No measure is in force but those of the history."""
    weights = problem.discount**problem.times
    strength = strength_days = None
    if problem.measures:
        strength = jnp.zeros((problem.steps, len(problem.measures)), weights.dtype)
        if problem.history is not None:
            strength = problem.history.strength
        strength_days = problem.step * (jnp.cumsum(strength, axis=0) - strength)
    return StepInfo(
        number=jnp.arange(problem.steps),
        time=problem.times[:-1],
        weight=weights[:-1],
        next_weight=weights[1:],
        limits=limits_of(problem, taken),
        strength=strength,
        strength_days=strength_days,
        length=jnp.full(problem.steps, problem.step),
    )


def infos_between(infos: StepInfo, counted: Bool[Array, " step"], steps: slice) -> StepInfo:
    """Some steps, of which those that are not `counted` are padding."""
    infos = infos._replace(length=jnp.where(counted, infos.length, 0.0))
    return jax.tree.map(lambda part: part[steps], infos)


def infos_by_period(problem: AbstractProblem, infos: StepInfo) -> StepInfo:
    """The steps ahead, by period and step within it. A short period is padded."""
    grid = problem.grid.ahead
    within = jax.tree.map(grid.by_period, infos)
    return within._replace(length=jnp.where(grid.real_steps, within.length, 0.0))


def idle_infos(
    problem: AbstractProblem, numbers: Int[Array, " step"], strength: Strengths | None
) -> StepInfo:
    """Steps with no limits and no discount, which may lie beyond the horizon."""
    times = problem.step * numbers.astype(problem.step.dtype)
    ones = jnp.ones_like(times)
    return StepInfo(numbers, times, ones, ones, (), strength, strength, problem.step * ones)


class StepResult(NamedTuple):
    """The outcome of one step. With several futures, the state and the force are each one's.

    Attributes:
        cost: Discounted.
        stage_force: The force of infection at the end of the first Euler step.
        flows: Means over the step, in people a day.
        change: The rate of change at the step's start.
        terms: The cost by term of the objective, undiscounted.
    """

    state: Float[Array, "*future row group"]
    cost: PerGroup
    infections: PerGroup
    stage_force: Force
    flows: Flows | None = None
    change: State | None = None
    terms: dict[str, Scalar] | None = None


def split_rows(state: Float[Array, "*future row group"]) -> list[Array]:
    """A small state as separate rows, and a large one whole.

    Models stack their rows. Taken apart again, the stacks cancel, which spares a batch a fifth of
    its time. But each row then costs a kernel of its own, so many rows are better left together.
    """
    small = state.ndim == 2 and len(state) <= _MOST_ROWS_SPLIT
    return jnp.split(state, len(state)) if small else [state]


def _map_rows(function: Callable[..., Array], *states: State) -> State:
    rows = zip(*map(split_rows, states), strict=True)
    return jnp.concatenate([function(*parts) for parts in rows])


@jax.custom_jvp
def known(
    value: Float[Array, "*shape"], computed: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`value`, with the derivative of `computed`, which the compiler then need not compute."""
    return value


known.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def cost_rates(
    problem: AbstractProblem,
    time: Scalar,
    state: State,
    allocation: Allocation,
    flows: Flows,
    strength: Strength | None,
) -> dict[str, PerGroup]:
    levels = by_measure(problem, strength)
    return running_costs(problem.objective, problem.model, time, state, allocation, flows, levels)


def summed(costs: dict[str, PerGroup], state: State) -> PerGroup:
    return sum(costs.values(), jnp.zeros_like(state[0]))


@full_precision
def heun_step(
    problem: AbstractProblem,
    info: StepInfo,
    state: State,
    allocation: Allocation,
    force: Force,
    known_stage_force: Force | None = None,
) -> StepResult:
    """Hold the allocation constant. The new state is the mean of the old and two Euler steps on."""
    step = info.length
    strength = info.strength
    start = info.time
    end = start + step

    change, flows = vector_field(problem, start, state, allocation, force, strength)
    stage = _map_rows(lambda now, rate: now + step * rate, state, change)
    stage_force = force_of_infection(problem, end, stage, strength)
    if known_stage_force is not None:
        stage_force = known(known_stage_force, stage_force)
    stage_change, stage_flows = vector_field(problem, end, stage, allocation, stage_force, strength)
    after = _map_rows(
        lambda now, on, rate: (now + on + step * rate) / 2, state, stage, stage_change
    )

    early = cost_rates(problem, start, state, allocation, flows, strength)
    late = cost_rates(problem, end, stage, allocation, stage_flows, strength)
    cost = info.weight * summed(early, state) + info.next_weight * summed(late, state)
    return StepResult(
        state=after,
        cost=step / 2 * cost,
        infections=step / 2 * (flows["infection"] + stage_flows["infection"]),
        stage_force=stage_force,
        flows={name: (flows[name] + stage_flows[name]) / 2 for name in flows},
        change=change,
        terms={key: step / 2 * jnp.sum(early[key] + late[key]) for key in early},
    )


def terminal_cost(problem: AbstractProblem, state: State) -> Scalar:
    """The objective's discounted cost on the last day."""
    weight = problem.discount**problem.grid.horizon
    return weight * final_cost(problem.objective, problem.model, state)
