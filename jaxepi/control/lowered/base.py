"""The form in which every loop, adjoint and price sees a problem."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import full_precision, lesser, ratio
from ...models.base import Allocation, PerGroup, Scalar
from ..definition import AbstractProblem, keeps_reserve
from ..limits.allocator import FeasibleSet
from ..limits.base import Outlook, PerResource, find
from ..limits.kinds import feasible_within
from ..limits.supplies import PerStepResource, Stock
from .heun import StepInfo, StepResult

States = Float[Array, "*future row group"]
Forces = Float[Array, "... group"]


class Observation(NamedTuple):
    """What a policy sees at the start of a step.

    Attributes:
        info: The step's `number`, counted from 0, and its `time` in days. With measures, it has
            each one's `strength` now in force, its `max_strength`, and its `strength_days` so far.
        state: People by compartment and group.
        force: The force of infection on each group, in a row for each infection if any has a `by`.
        used: Units used so far, by resource.
        feasible: The limits in units a day: `lower` and `upper` by resource and group, and the
            `budget` of each resource, which allows for the stock left. `eligible` counts people.
    """

    info: StepInfo
    state: States
    force: Forces
    used: PerResource
    feasible: FeasibleSet


class AbstractStages(eqx.Module):
    """A start, a step, costs and limits, over stages of equal length that are all to be planned.

    The first few may be padding, in which no time passes and the limits allow nothing.

    Attributes:
        problem: What was lowered.
        start: The state at the first stage. The history has been run.
        past_cost: The discounted cost of the history, which no plan can change.
        infos: What is known of each stage beforehand, stacked.
    """

    problem: eqx.AbstractVar[AbstractProblem]
    start: eqx.AbstractVar[States]
    past_cost: eqx.AbstractVar[Scalar]
    infos: eqx.AbstractVar[StepInfo]

    @abc.abstractmethod
    def force(self, info: StepInfo, state: States) -> Forces:
        """The force of infection. It is the costly part of a step, so it is worked out once."""

    @abc.abstractmethod
    def eligible(self, state: States) -> Allocation:
        """Who can receive each resource. A trial plan that overdraws them makes this negative."""

    @abc.abstractmethod
    def safe_rate(self, info: StepInfo, state: States, force: Forces) -> Allocation:
        """The highest rate of each resource that leaves nobody negative."""

    @abc.abstractmethod
    def rates_of_change(
        self, info: StepInfo, state: States, allocation: Allocation, force: Forces
    ) -> tuple[States, PerGroup]:
        """Of the state, and of the undiscounted cost, at the start of a stage."""

    @abc.abstractmethod
    def advance(
        self,
        info: StepInfo,
        state: States,
        allocation: Allocation,
        force: Forces,
        known_stage_force: Forces | None = None,
    ) -> StepResult:
        """One stage. A backward pass may hand back the `stage_force` of the forward one."""

    @abc.abstractmethod
    def terminal_cost(self, state: States) -> Scalar: ...

    @property
    def step(self) -> Scalar:
        """The length of a stage in days."""
        return self.problem.step

    @property
    def plan_shape(self) -> tuple[int, int, int]:
        """Stages, resources and groups."""
        groups = len(self.problem.model.population.labels)
        return len(self.infos.number), len(self.problem.supplies), groups

    @property
    def people(self) -> Scalar:
        return self.problem.model.population.total

    @property
    def stock(self) -> Stock | None:
        return find(self.infos.limits, Stock)

    @property
    def keeps_reserve(self) -> bool:
        return keeps_reserve(self.problem)

    def reserving(self, minimums: PerStepResource) -> Any:
        """The same stages, with enough stock kept back for minimum rates that take this much."""
        assert self.stock is not None
        stock = Stock.reserving(self.stock.received, minimums, self.step)
        return eqx.tree_at(lambda stages: stages.stock, self, stock)

    def feasible_set(
        self, info: StepInfo, state: States, force: Forces, used: PerResource | None = None
    ) -> FeasibleSet:
        """The limits on one stage, taken at its start. The stock counts only if `used` is given."""
        eligible = jnp.maximum(self.eligible(state), 0.0)
        safe_rate = self.safe_rate(info, state, force)
        return feasible_within(self.problem, info.limits, eligible, safe_rate, used, self.step)

    @full_precision
    def observe(self, info: StepInfo, state: States, used: PerResource) -> Observation:
        force = self.force(info, state)
        return Observation(info, state, force, used, self.feasible_set(info, state, force, used))

    def takeable(self, observation: Observation, wanted: Allocation) -> Allocation:
        """As much of some amounts as there are people to take, whatever the limits say."""
        info, state, force, _, feasible = observation
        return lesser(wanted, self.safe_rate(info, state, force) * feasible.eligible)

    def held_feasible_set(self, observation: Observation) -> FeasibleSet:
        """Limits on amounts that are to be held from this step to the end of its period."""
        feasible = observation.feasible
        if self.problem.grid.period is None or not self.problem.supplies:
            return feasible
        outlook = self._outlook(observation)
        for limit in observation.info.limits:
            feasible = limit.hold(self.problem, feasible, outlook)
        return feasible

    def _outlook(self, observation: Observation) -> Outlook:
        """The eligible are taken to dwindle as they do now, and as if every other resource that
        draws on them were given in the same amount."""
        info, state, force, used, feasible = observation
        days = self.problem.grid.days_to_hold(info.number)
        later = days - self.step

        def eligible_a_day_on(allocation: Allocation) -> Allocation:
            return self.eligible(state + self.rates_of_change(info, state, allocation, force)[0])

        # No unit at all, and then one unit of each resource in every group.
        resources, groups = feasible.eligible.shape
        units = jnp.eye(resources + 1, resources, -1, state.dtype)
        alone, *dosed = jax.vmap(eligible_a_day_on)(jnp.repeat(units[..., None], groups, axis=-1))
        taken = sum(jnp.maximum(alone - each, 0.0) for each in dosed)
        loss_rate = jnp.minimum(ratio(alone - feasible.eligible, feasible.eligible), 0)
        # Twice today's rate of loss, since an epidemic that grows will take more tomorrow.
        survival = jnp.exp(2 * later * loss_rate)
        return Outlook(days, used, self.safe_rate(info, state, force), survival, taken * later)
