"""A problem as a Gymnasium environment."""

from typing import Any

import equinox as eqx
import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import ratio
from ..control.definition import check_plannable, coupling_keys
from ..control.limits.allocator import project
from ..control.limits.supplies import supply_by_step
from ..control.lowered.future import Future
from ..control.lowered.heun import StepInfo
from ..control.plan import only_history
from ..control.problem import Problem, problem_of
from ..errors import InputError, listing
from ..models.base import Allocation, Scalar
from .value import MarkovState, outcome

Vector = Float[np.ndarray, " _"]


@eqx.filter_jit
def _advance(
    future: Future, info: StepInfo, position: MarkovState, action: Float[Array, " entry"]
) -> tuple[Scalar, MarkovState, Allocation]:
    problem = problem_of(future)
    observation = future.observe(info, *position)
    feasible = observation.feasible
    share = (action.reshape(feasible.eligible.shape) + 1) / 2  # Actions run from -1 to 1.
    wanted = feasible.min_rate + share * (feasible.max_rate - feasible.min_rate)
    rates, _ = jax.vmap(project)(wanted, feasible, jnp.zeros_like(position.used))
    allocation = feasible.eligible * rates
    # In the past no action gives anything, and the history's units do not count as used.
    done = future.takeable(observation, only_history(problem)[info.number])
    cost, after = outcome(problem, observation, allocation + done)
    position = after._replace(used=position.used + problem.step * allocation.sum(axis=-1))
    return -cost / problem.model.population.total, position, allocation


class EpidemicEnv(gymnasium.Env):
    """See `make_env`."""

    def __init__(self, problem: Problem):
        keys = coupling_keys(problem)
        if problem.uncertainty is not None:
            keys.append("uncertainty")
        if keys:
            raise InputError(f"The environment cannot allow for {listing(keys)}. Remove them.")
        check_plannable(problem)
        self.problem = problem
        self._future = Future.from_day_zero(problem)
        self._infos = jax.device_get(self._future.infos)
        self._start = MarkovState(problem.initial_state, jnp.zeros(len(problem.supplies)))
        self._position = self._start
        self._number = 0
        received = supply_by_step(problem).received[-1]
        # A resource with no stock has an infinite one, of which the share used stays at 0.
        stock = np.where(np.isfinite(received), received, 0.0)
        self._per_unit = np.asarray(ratio(1.0, stock))
        self._per_member = np.asarray(ratio(1.0, problem.model.population.sizes))
        actions = len(problem.supplies) * self._per_member.size
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (actions,))
        self.observation_space = gymnasium.spaces.Box(0.0, 1.0, self._observation().shape)

    def _observation(self) -> Vector:
        state, used = map(np.asarray, self._position)
        of_groups = (state * self._per_member).ravel()
        of_horizon = self._number / self.problem.steps
        of_stocks = used * self._per_unit
        shares = np.concatenate([of_groups, [of_horizon], of_stocks])
        return shares.clip(0, 1).astype(np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Vector, dict]:
        super().reset(seed=seed)
        self._position = self._start
        self._number = 0
        return self._observation(), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict]:
        if self._number == self.problem.steps:
            raise gymnasium.error.ResetNeeded("The last day has passed. Call reset.")
        if np.shape(action) != self.action_space.shape or not np.isfinite(action).all():
            raise InputError(f"An action is finite numbers of shape {self.action_space.shape}.")
        info = jax.tree.map(lambda column: np.asarray(column[self._number]), self._infos)
        wanted = jnp.asarray(np.clip(action, -1, 1), self.problem.step.dtype)
        reward, self._position, allocation = _advance(self._future, info, self._position, wanted)
        self._number += 1
        ended = self._number == self.problem.steps
        truncated = False  # The horizon is part of the problem, and the time is observed.
        given = {"allocation": np.array(allocation)}
        return self._observation(), float(reward), ended, truncated, given
