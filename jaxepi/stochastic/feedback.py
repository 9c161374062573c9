"""Asking a policy what to do in many runs at once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import full_precision
from ..control.definition import first_step
from ..control.limits.base import PerResource
from ..control.lowered.base import Observation
from ..control.lowered.closed_loop import Memory, act, first_memory, run_policy, strength_law
from ..control.lowered.future import Future
from ..control.lowered.heun import StepInfo
from ..control.lowered.reserve import reserving_for
from ..control.lowered.rollout import Carry, with_strength
from ..control.lowered.stages import lower
from ..control.measures import Strength
from ..control.plan import only_history, with_empty_past
from ..control.policy import AbstractPolicy
from ..control.problem import Problem


@eqx.filter_jit
@full_precision
def _decide(future: Future, policy: AbstractPolicy, info: StepInfo, *by_run: Any) -> tuple:
    problem = future.problem
    done = only_history(problem)
    is_past = info.number < first_step(problem)

    def choose(observation: Observation, memory: Memory) -> tuple[Strength, Memory]:
        chosen, memory = strength_law(future, policy)(observation, memory)
        assert info.strength is not None
        return jnp.where(is_past, info.strength, chosen), memory

    def one(people: Float[Array, "group compartment"], used: PerResource, memory: tuple) -> tuple:
        expected, carry = memory
        now = info
        state = problem.model.with_people(expected, people.T)
        # A run counts the units of the history too, and a policy only those of the plan.
        carry = carry._replace(used=jnp.maximum(used - problem.step * done.sum(axis=(0, 2)), 0.0))
        if problem.measures:
            now, carry = with_strength(future, choose, info, state, carry)
        observation = future.observe(now, state, carry.used)
        allocation, remembered = act(future, policy, observation, carry.memory)
        allocation = jnp.where(is_past, done[info.number], allocation)
        taken = jnp.where(is_past, future.takeable(observation, allocation), allocation)
        expected = future.advance(now, state, taken, observation.force).state
        return allocation, carry.strength, (expected, carry._replace(memory=remembered))

    return jax.vmap(one)(*by_run)


@eqx.filter_jit
def _from_day_zero(problem: Problem, policy: AbstractPolicy) -> Future:
    """A run lives through the history too. The reserve is that of the model's own run."""
    whole = Future.from_day_zero(problem)
    if not whole.keeps_reserve:
        return whole
    future = lower(problem).first_future
    stock = reserving_for(future, run_policy(future, policy)).stock
    assert stock is not None
    return whole.reserving(with_empty_past(problem, stock.minimums))


class Feedback:
    """A prepared policy. It sees each run's own people, and the rest of the state as expected."""

    def __init__(self, problem: Problem, policy: AbstractPolicy):
        self._future = _from_day_zero(problem, policy)
        self._policy = policy
        self._infos = jax.device_get(self._future.infos)

    def first_memory(self, runs: int) -> tuple:
        future = self._future
        used = jnp.zeros(len(future.problem.supplies), future.step.dtype)
        nothing = jnp.zeros(len(future.problem.measures), future.step.dtype)
        memory = future.start, Carry(used, nothing, nothing, first_memory(future, self._policy))
        return jax.tree.map(lambda part: np.stack([part] * runs), memory)

    def decide(
        self,
        step: int,
        counts: Int[np.ndarray, "run group compartment"],
        used: Int[np.ndarray, "run resource"],
        memory: tuple,
    ) -> tuple[Float[np.ndarray, "run resource group"], Float[np.ndarray, "run measure"], tuple]:
        info = jax.tree.map(lambda column: np.asarray(column[step]), self._infos)
        seen = (part.astype(self._future.step.dtype) for part in (counts, used))
        allocation, strength, memory = _decide(self._future, self._policy, info, *seen, memory)
        return np.asarray(allocation, float), np.asarray(strength, float), memory
