"""Running a policy: what it asks for is cut to the limits, and held for each decision period."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays import select
from ...compiling.programs import is_built_in
from ...models.base import Allocation, Scalar
from ..limits.allocator import scaled_to_budget
from ..measures import Strength, Strengths
from ..plan import Allocations, only_history
from ..policy import AbstractPolicy
from ..problem import problem_of
from .base import AbstractStages, Observation
from .future import Future
from .heun import StepInfo
from .reserve import with_reserve
from .rollout import PLAIN, Recording, Rollout, StrengthLaw, rollout


class Memory(NamedTuple):
    """The policy's own memory, and the amounts that are being held if there are periods."""

    own: Any
    held: Allocation | None


def _nothing_held(stages: AbstractStages) -> Allocation | None:
    if stages.problem.grid.period is None:
        return None
    return jnp.zeros(stages.plan_shape[1:], stages.step.dtype)


def first_memory(stages: AbstractStages, policy: AbstractPolicy) -> Memory:
    return Memory(policy.initial_memory(problem_of(stages)), _nothing_held(stages))


def _cut(
    stages: AbstractStages, observation: Observation, wanted: Allocation, days: Scalar
) -> Allocation:
    for limit in observation.info.limits:
        wanted = limit.cut_allocation(stages.problem, observation.feasible, wanted, days)
    return wanted


def _kept(stages: AbstractStages, observation: Observation, held: Allocation) -> Allocation:
    """Within a period the amounts stay the same, unless a limit cuts them."""
    kept = scaled_to_budget(observation.feasible, jnp.zeros_like(held), held)
    # Of what several resources share, only a stockpile can shrink within a period.
    return _cut(stages, observation, kept, stages.step) if stages.problem.stockpiles else kept


def _held_strength(stages: AbstractStages, info: StepInfo, wanted: Strength) -> Strength:
    """What is wanted at the start of a period, within the limits. After that the same."""
    assert info.strength is not None and info.strength_days is not None
    grid = stages.problem.grid
    days = grid.days_to_hold(info.number)
    for limit in info.limits:
        wanted = limit.cut_strength(wanted, info.strength_days, days)
    return jnp.where(grid.starts_period(info.number), wanted, info.strength)


def act(
    stages: AbstractStages, policy: AbstractPolicy, observation: Observation, memory: Memory
) -> tuple[Allocation, Memory]:
    """One step's amounts under a policy, and the next memory."""
    problem = problem_of(stages)
    if not problem.supplies:
        return observation.feasible.eligible, memory  # This has no rows.

    def ask() -> tuple[Allocation, Any]:
        shown = observation._replace(feasible=stages.held_feasible_set(observation))
        wanted, own = policy.allocate(problem, shown, memory.own)
        days = problem.grid.days_to_hold(observation.info.number)
        return _cut(stages, observation, wanted, days), own

    held = memory.held
    if held is None:
        allocation, own = ask()
        return allocation, Memory(own, None)

    def ask_in_kind() -> Any:
        """Both branches must give the same types, whatever a policy returns."""
        return select(jnp.array(True), ask(), (held, memory.own))

    asked = problem.grid.starts_period(observation.info.number)
    allocation, own = jax.lax.cond(
        asked, ask_in_kind, lambda: (_kept(stages, observation, held), memory.own)
    )
    return allocation, Memory(own, allocation)


def strength_law(stages: AbstractStages, policy: AbstractPolicy) -> StrengthLaw:
    def choose(observation: Observation, memory: Memory) -> tuple[Strength, Memory]:
        wanted, own = policy.set_measures(problem_of(stages), observation, memory.own)
        return _held_strength(stages, observation.info, wanted), memory._replace(own=own)

    return choose


def _memory_after_history(stages: AbstractStages, policy: AbstractPolicy) -> Memory:
    """Let a policy watch the history, which takes its course whatever the policy asks for."""
    problem = stages.problem
    memory = first_memory(stages, policy)
    # But for counts, the package's own policies remember nothing that needs the past to be run.
    if problem.grid.latest == 0 or (is_built_in(policy) and problem.triggers is None):
        return memory
    past = Future.of_history(problem)

    def watch(observation: Observation, done: Allocation, before: Memory) -> tuple:
        memory = before
        # `used` counts the units of the plan alone.
        seen = observation._replace(used=jnp.zeros_like(observation.used))
        if problem.measures:
            _, memory = strength_law(past, policy)(seen, memory)
        _, memory = act(past, policy, seen, memory)
        memory = select(observation.info.length > 0, memory, before)
        return past.takeable(observation, done), memory, memory

    _, memories = rollout(past, watch, only_history(problem)[: problem.grid.latest], memory)
    return jax.tree.map(lambda by_step: by_step[-1], memories)


def run_policy(
    stages: AbstractStages,
    policy: AbstractPolicy,
    reserve: Callable = with_reserve,
    recording: Recording = PLAIN,
) -> Rollout:
    """Run a policy that has been prepared for the problem."""

    def decide(observation: Observation, _: None, memory: Memory) -> tuple:
        allocation, memory = act(stages, policy, observation, memory)
        return allocation, None, memory

    memory = _memory_after_history(stages, policy)
    law = strength_law(stages, policy) if stages.problem.measures else None
    return reserve(stages, lambda kept: rollout(kept, decide, None, memory, law, recording)[0])


def run_within_limits(
    stages: AbstractStages, allocation: Allocations, strength: Strengths | None = None
) -> Rollout:
    """Run a plan for the steps ahead, cut to every limit on it and held for each period."""

    def decide(observation: Observation, wanted: Allocation, held: Allocation | None) -> tuple:
        wanted = scaled_to_budget(observation.feasible, observation.feasible.lower, wanted)
        given = _cut(stages, observation, wanted, stages.step)
        if held is None:
            return given, None, None
        starts = stages.problem.grid.starts_period(observation.info.number)
        given = jnp.where(starts, given, _kept(stages, observation, held))
        return given, None, given

    def choose(observation: Observation, held: Allocation | None) -> tuple:
        assert strength is not None
        wanted = strength[observation.info.number - stages.problem.grid.earliest]
        return _held_strength(stages, observation.info, wanted), held

    held = _nothing_held(stages)
    law = None if strength is None else choose
    return with_reserve(stages, lambda kept: rollout(kept, decide, allocation, held, law)[0])
