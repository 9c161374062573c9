"""Asking a policy what to do in many runs at once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import full_precision
from ..control.feasible.reserve import reserving_for
from ..control.feasible.step import PerResource, StepInfo, step_infos
from ..control.integrate import heun_step, observe, with_strength
from ..control.policy import AbstractPolicy, act, first_memory, run_policy, strength_law
from ..control.problem import Problem


@eqx.filter_jit
@full_precision
def _decide(problem: Problem, policy: AbstractPolicy, info: StepInfo, *by_run: Any) -> tuple:
    history = problem.history
    spent = 0.0 if history is None else problem.step * history.allocation.sum(axis=(0, 2))

    def one(people: Float[Array, "group compartment"], used: PerResource, memory: tuple) -> tuple:
        expected, own, measures = memory
        now = info
        state = problem.model.with_people(expected, people.T)
        # A run counts the units of the history too, and a policy only those of the plan.
        used = jnp.maximum(used - spent, 0.0)
        if problem.measures:
            law = strength_law(problem, policy)
            now, measures = with_strength(problem, law, info, state, used, measures)
        observation = observe(problem, now, state, used)
        allocation, own = act(problem, policy, observation, own)
        if info.history is not None:
            allocation = jnp.where(info.history.past, info.history.allocation, allocation)
        expected = heun_step(problem, now, state, allocation, observation.force).state
        return allocation, measures[0], (expected, own, measures)

    return jax.vmap(one)(*by_run)


class Feedback:
    """A prepared policy. It sees each run's own people, and the rest of the state as expected."""

    def __init__(self, problem: Problem, policy: AbstractPolicy):
        if problem._reserves:
            problem = reserving_for(problem, eqx.filter_jit(run_policy)(problem, policy))
        self._problem = problem
        self._policy = policy
        self._infos = jax.device_get(jax.jit(step_infos)(problem))

    def first_memory(self, runs: int) -> tuple:
        problem = self._problem
        measures = (np.zeros(len(problem.measures), problem.step.dtype),) * 2
        memory = problem.initial_state, first_memory(problem, self._policy), measures
        return jax.tree.map(lambda part: np.stack([part] * runs), memory)

    def decide(
        self,
        step: int,
        counts: Int[np.ndarray, "run group compartment"],
        used: Int[np.ndarray, "run resource"],
        memory: tuple,
    ) -> tuple[Float[np.ndarray, "run resource group"], Float[np.ndarray, "run measure"], tuple]:
        info = jax.tree.map(lambda column: np.asarray(column[step]), self._infos)
        seen = (part.astype(self._problem.step.dtype) for part in (counts, used))
        allocation, strength, memory = _decide(self._problem, self._policy, info, *seen, memory)
        return np.asarray(allocation, float), np.asarray(strength, float), memory
