"""The one forward loop, through which every plan and policy runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import full_precision, select
from ...compiling.scan import packed_scan
from ...models.base import Allocation, Flows, PerGroup, Scalar, people_rows
from ...population.individuals import Pools
from ..definition import first_step
from ..limits.allocator import FeasibleSet
from ..limits.base import AbstractLimit, Course, PerResource
from ..measures import Strength, Strengths
from ..observable import Observable
from ..outcomes import all_outcomes
from ..plan import Allocations
from .base import AbstractStages, Observation, States
from .heun import StepInfo, StepResult, split_rows


class Audit(NamedTuple):
    """What a report needs of each step, and a solver does not.

    Attributes:
        costs: By term of the objective, undiscounted.
        overshoot: How many people the first Euler step takes below 0. A Heun step can hide that.
        moved: How many it moves.
        fewest: The fewest people in any compartment and group.
        amounts: What each outcome comes to in the step.
        levels: Its people at the end of the step, and its flows a day during it.
    """

    costs: dict[str, Float[Array, "*step"]]
    overshoot: Float[Array, "*step"]
    moved: Float[Array, "*step"]
    fewest: Float[Array, "*step"]
    amounts: Float[Array, "*step outcome"]
    levels: Float[Array, "*step outcome"]


class Rollout(NamedTuple):
    """A whole forward pass, with what the backward pass needs. Each row starts a stage.

    `costs` are the discounted totals by group, and `levels` what the `Recording` watches. An
    audited run also has the total of each of the `outcomes` by group.
    """

    loss: Scalar
    allocation: Allocations
    states: Float[Array, "step ..."]
    final_state: States
    infections: Float[Array, "step group"]
    forces: Float[Array, "step ..."]
    stage_forces: Float[Array, "step ..."]
    costs: PerGroup
    strength: Strengths | None
    levels: Float[Array, "step observable ..."] | None
    audit: Audit | None = None
    outcomes: Float[Array, "outcome group"] | None = None


class Recording(NamedTuple):
    """What a run of one future keeps.

    Attributes:
        watched: Each is kept for every step: people at its end, and flows as their mean.
        audit: Whether to keep an `Audit`.
        pools: If given, whatever is by group is kept by pool, and cannot be worked on later.
        by_group: Whether what is watched is kept for each group, and not added up.
        packed: Whether what is by group is written as one row, which can be quicker.
    """

    watched: tuple[Observable, ...] = ()
    audit: bool = False
    pools: Pools | None = None
    by_group: bool = False
    packed: bool = False


PLAIN = Recording()
ControlLaw = Callable[[Observation, Any, Any], tuple[Allocation, Any, Any]]
"""Maps an observation, the stage's input and a memory to an allocation, a record and a memory."""
StrengthLaw = Callable[[Observation, Any], tuple[Strength, Any]]
"""Chooses strengths and the next memory, from an observation with those of the step before."""


class Carry(NamedTuple):
    """What passes from one stage to the next, beside the state.

    `totals` has the running total of each limit that remembers one, by its place among them all.
    """

    used: PerResource
    strength: Strength | None
    strength_days: Strength | None
    memory: Any
    totals: dict[int, Array] | None = None

    @classmethod
    def first(cls, stages: AbstractStages, memory: Any) -> "Carry":
        """The strengths in force are the history's last, and its strength-days are spent."""
        problem = stages.problem
        used = jnp.zeros(len(problem.supplies), stages.step.dtype)
        limits = enumerate(stages.infos.limits)
        totals = {at: limit.first_total() for at, limit in limits if limit.remembers} or None
        if not problem.measures:
            return cls(used, None, None, memory, totals)
        if problem.history is None or problem.grid.latest == 0:
            nothing = jnp.zeros(len(problem.measures), used.dtype)
            return cls(used, nothing, nothing, memory, totals)
        done = problem.history.strength
        spent = problem.step * done.sum(axis=0)
        return cls(used, done[first_step(problem) - 1], spent, memory, totals)


def with_strength(
    stages: AbstractStages, choose: StrengthLaw, info: StepInfo, state: States, carry: Carry
) -> tuple[StepInfo, Carry]:
    """Strengths come first, since the force of infection that the amounts see depends on them."""
    assert carry.strength_days is not None
    info = info._replace(strength=carry.strength, strength_days=carry.strength_days)
    chosen, memory = choose(stages.observe(info, state, carry.used), carry.memory)
    spent = carry.strength_days + stages.step * chosen
    carry = carry._replace(strength=chosen, strength_days=spent, memory=memory)
    return info._replace(strength=chosen), carry


def _what_is_left(info: StepInfo, totals: dict[int, Array] | None) -> StepInfo:
    if totals is None:
        return info
    limits = (
        each.after(totals[at]) if at in totals else each for at, each in enumerate(info.limits)
    )
    return info._replace(limits=tuple(limits))


def _totals_after(
    stages: AbstractStages, info: StepInfo, totals: dict[int, Array] | None, given: Allocation
) -> dict[int, Array] | None:
    def after(limit: AbstractLimit, total: Array) -> Array:
        one_step = jax.tree.map(lambda field: field[None], limit)
        return one_step.excess(stages.problem, Course(given[None]), stages.step[None], total)[1]

    return totals and {at: after(info.limits[at], total) for at, total in totals.items()}


def observed(
    stages: AbstractStages,
    watched: tuple[Observable, ...],
    after: StepResult,
    by_group: bool = False,
    time: Scalar | float = 0.0,
) -> Float[Array, "observable ..."] | None:
    if not watched:
        return None
    assert after.flows is not None
    model = stages.problem.model
    count = Observable.by_group if by_group else Observable.total
    return jnp.stack([count(each, model, after.state, after.flows, time) for each in watched])


def _outcomes(
    stages: AbstractStages, state: States, flows: Flows, time: Scalar
) -> Float[Array, "outcome group"]:
    problem = stages.problem
    rows = [
        sum(part.by_group(problem.model, state, flows, time) for part in parts)
        for parts in all_outcomes(problem.objective, problem.outcomes).values()
    ]
    return jnp.array(rows)


def _audit(
    stages: AbstractStages, info: StepInfo, state: States, after: StepResult
) -> tuple[Audit, Float[Array, "outcome group"]]:
    """Also what each outcome comes to in the step, by group."""
    assert after.change is not None and after.terms is not None and after.flows is not None
    time = info.time + info.length / 2
    people = people_rows(stages.problem.model, state)
    moved = info.length * people_rows(stages.problem.model, after.change)
    # Days in a compartment are counted as the objective counts them: halfway along an Euler step.
    halfway = state + info.length / 2 * after.change
    amounts = info.length * _outcomes(stages, halfway, after.flows, time)
    audit = Audit(
        costs=after.terms,
        overshoot=jnp.maximum(-people - moved, 0.0).sum(),
        moved=jnp.abs(moved).sum(),
        fewest=people.min(),
        amounts=amounts.sum(axis=1),
        levels=_outcomes(stages, after.state, after.flows, time).sum(axis=1),
    )
    return audit, amounts


@full_precision
def rollout(
    stages: AbstractStages,
    decide: ControlLaw,
    inputs: Any = None,
    memory: Any = None,
    strength: Strengths | StrengthLaw | None = None,
    recording: Recording = PLAIN,
) -> tuple[Rollout, Any]:
    """Run the epidemic under a controller. Also returns the controller's records, stacked."""
    infos = stages.infos
    if strength is not None and not callable(strength):
        infos = infos._replace(strength=strength)

    def advance(carried: tuple, scanned: tuple[StepInfo, Any]) -> tuple[tuple, tuple]:
        rows, cost, outcomes, before = carried
        planned, stage_input = scanned
        carry = before
        info = _what_is_left(planned, carry.totals)
        state = jnp.concatenate(rows)
        if callable(strength):
            info, carry = with_strength(stages, strength, info, state, carry)
        observation = stages.observe(info, state, carry.used)
        allocation, record, memory = decide(observation, stage_input, carry.memory)
        after = stages.advance(info, state, allocation, observation.force)

        by_group = allocation, state, after.infections, observation.force, after.stage_force
        if recording.pools is not None:
            people = people_rows(stages.problem.model, state)
            by_group = tuple(map(recording.pools.sum, (allocation, people, *by_group[2:])))
        midstep = info.time + stages.step / 2
        levels = observed(stages, recording.watched, after, recording.by_group, midstep)
        audit = None
        if outcomes is not None:
            audit, amounts = _audit(stages, info, state, after)
            outcomes += amounts

        carry = carry._replace(
            used=carry.used + stages.step * allocation.sum(axis=-1),
            memory=memory,
            totals=_totals_after(stages, planned, carry.totals, allocation),
        )
        if stages.problem.grid.earliest < stages.problem.grid.latest:
            carry = select(info.length > 0, carry, before)
        carried = split_rows(after.state), cost + after.cost, outcomes, carry
        return carried, (by_group, (info.strength, levels, audit), record)

    no_cost = jnp.zeros_like(stages.problem.model.population.sizes)
    no_outcomes = None
    if recording.audit:
        count = len(all_outcomes(stages.problem.objective, stages.problem.outcomes))
        no_outcomes = jnp.zeros((count, len(no_cost)), no_cost.dtype)
    start = split_rows(stages.start), no_cost, no_outcomes, Carry.first(stages, memory)
    scan = packed_scan if recording.packed else jax.lax.scan
    end, (by_group, others, records) = scan(advance, start, (infos, inputs))
    rows, cost, outcomes, _ = end
    final = jnp.concatenate(rows)
    loss = (stages.past_cost + cost.sum() + stages.terminal_cost(final)) / stages.people
    allocation, states, infections, forces, stage_forces = by_group
    run = Rollout(loss, allocation, states, final, infections, forces, stage_forces, cost, *others)
    return run._replace(outcomes=outcomes), records


def replay(
    stages: AbstractStages,
    allocation: Allocations,
    strength: Strengths | None = None,
    recording: Recording = PLAIN,
) -> Rollout:
    """Run a plan as it stands, giving no more than the people there are can take."""

    def follow(observation: Observation, wanted: Allocation, _: None) -> tuple:
        return stages.takeable(observation, wanted), None, None

    return rollout(stages, follow, allocation, strength=strength, recording=recording)[0]


def feasible_sets(stages: AbstractStages, run: Rollout) -> FeasibleSet:
    """The feasible set at every stage of a run, leaving aside how much stock was left."""
    return jax.vmap(stages.feasible_set)(stages.infos, run.states, run.forces)
