"""One future: an epidemic whose numbers are all known, with each Heun step as a stage."""

import dataclasses

import jax.numpy as jnp

from ...models.base import Allocation, Force, PerGroup, Scalar, State
from ..definition import AbstractProblem
from .base import AbstractStages
from .forcing import force_of_infection, vector_field
from .heun import (
    StepInfo,
    StepResult,
    cost_rates,
    heun_step,
    infos_between,
    step_infos,
    summed,
    terminal_cost,
)


class Future(AbstractStages):
    """Its `problem` has the numbers of this future, and is what a policy is shown."""

    problem: AbstractProblem
    start: State
    past_cost: Scalar
    infos: StepInfo

    @classmethod
    def from_day_zero(cls, problem: AbstractProblem) -> "Future":
        """Every step, for whoever carries out the history for themselves."""
        return cls(
            problem, problem.initial_state, jnp.zeros_like(problem.step), step_infos(problem)
        )

    @classmethod
    def of_history(cls, problem: AbstractProblem) -> "Future":
        """The steps before the plan starts."""
        whole = cls.from_day_zero(problem)
        infos = infos_between(whole.infos, ~problem.planned, slice(problem.grid.latest))
        return dataclasses.replace(whole, infos=infos)

    def force(self, info: StepInfo, state: State) -> Force:
        return force_of_infection(self.problem, info.time, state, info.strength)

    def eligible(self, state: State) -> Allocation:
        return self.problem.model.eligible(state)

    def safe_rate(self, info: StepInfo, state: State, force: Force) -> Allocation:
        return self.problem.model.safe_rate(info.time, state, force, self.step)

    def rates_of_change(
        self, info: StepInfo, state: State, allocation: Allocation, force: Force
    ) -> tuple[State, PerGroup]:
        problem = self.problem
        change, flows = vector_field(problem, info.time, state, allocation, force, info.strength)
        costs = cost_rates(problem, info.time, state, allocation, flows, info.strength)
        return change, summed(costs, state)

    def advance(
        self,
        info: StepInfo,
        state: State,
        allocation: Allocation,
        force: Force,
        known_stage_force: Force | None = None,
    ) -> StepResult:
        return heun_step(self.problem, info, state, allocation, force, known_stage_force)

    def terminal_cost(self, state: State) -> Scalar:
        return terminal_cost(self.problem, state)
