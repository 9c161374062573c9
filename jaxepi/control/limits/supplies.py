"""Limits on the units of all groups together: the daily budget, the stock and shared capacities."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import lesser, ratio, stack
from ...compiling.programs import program
from ...models.base import Allocation, Scalar
from ..definition import AbstractProblem
from ..supply import Stockpile, carries_over
from .allocator import FeasibleSet
from .base import (
    AbstractLimit,
    ByStep,
    Course,
    Outlook,
    PerResource,
    Wording,
    before_each_rise,
    finite,
)
from .rates import active_shares

PerStepResource = Float[Array, "step resource"]


class SupplySchedule(NamedTuple):
    """What the supplies allow, by step and resource.

    Attributes:
        active: The share of the step in which units can be given to some group.
        budget: The most units a day; infinite if there is no such limit.
        received: Units received so far; infinite if there is no stock.
    """

    active: Float[Array | np.ndarray, "step resource"]
    budget: Float[Array | np.ndarray, "step resource"]
    received: Float[Array | np.ndarray, "step resource"]


def has_stock(problem: AbstractProblem) -> bool:
    return bool(problem.stockpiles) or any(carries_over(supply) for supply in problem.supplies)


def stockpile_of(problem: AbstractProblem, resource: str) -> Stockpile | None:
    return next((pile for pile in problem.stockpiles.values() if resource in pile.resources), None)


def supply_schedule(problem: AbstractProblem, after_history: bool = True) -> SupplySchedule:
    """After a history, nothing can be given in the past, and what it used is gone.

    A resource that draws on a stockpile has received all of that, as if it were the only one.
    """
    grid = problem.grid
    active = active_shares(problem)
    unlimited = jnp.full(problem.steps, jnp.inf, active.dtype)
    spent = jnp.zeros(len(problem.supplies), active.dtype)
    if after_history and problem.history is not None:
        active = jnp.where(problem.planned[:, None], active, 0.0)
        spent = problem.step * problem.history.allocation.sum(axis=(0, 2))

    budgets = []
    receipts = []
    for at, supply in enumerate(problem.supplies):
        budget = received = unlimited
        if supply.per_day is not None:
            budget = active[:, at] * grid.mean_over_steps(supply.per_day)
        if carries_over(supply):
            received = jnp.zeros_like(unlimited) + (0.0 if supply.stock is None else supply.stock)
            if supply.deliveries is not None:
                received += grid.at_step_starts(jnp.cumsum(supply.deliveries))
            if after_history and problem.history is not None:
                received = jnp.maximum(received - spent[at], 0.0)
        elif pile := stockpile_of(problem, problem.model.resources[at]):
            drawn = spent[np.isin(problem.model.resources, pile.resources)].sum()
            received = jnp.maximum(pile.received(grid) - drawn, 0.0)
        if received is not unlimited:
            budget = jnp.where(received > 0, budget, 0.0)
        if after_history and problem.history is not None:
            budget = jnp.where(problem.planned, budget, 0.0)
        budgets.append(budget)
        receipts.append(received)
    return SupplySchedule(active, stack(budgets, unlimited).T, stack(receipts, unlimited).T)


_supply_schedule = program(supply_schedule)


def supply_by_step(problem: AbstractProblem, after_history: bool = True) -> SupplySchedule:
    """`supply_schedule` in NumPy, with a budget of 0 wherever nothing can be given yet."""
    table = jax.device_get(_supply_schedule(problem, after_history or problem.history is None))
    return table._replace(budget=np.where(table.active > 0, table.budget, 0.0))


@program
def capacities_by_step(problem: AbstractProblem) -> Float[Array, "step capacity"]:
    rows = [problem.grid.mean_over_steps(each.per_day) for each in problem.capacities.values()]
    return stack(rows, problem.times[1:]).T


def sharing(problem: AbstractProblem) -> Bool[np.ndarray, "capacity resource"]:
    """Which resources each capacity serves."""
    rows = [np.isin(problem.model.resources, c.resources) for c in problem.capacities.values()]
    return np.array(rows, bool).reshape(len(rows), len(problem.supplies))


class AbstractDailyLimit(AbstractLimit):
    """A bound in units a day. A held amount must fit the lowest of its period, which is `held`."""

    most: Float[Array, "*step _"]
    held: Float[Array, "*step _"]

    on_totals: ClassVar = True
    once_a_period: ClassVar = True

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        return jnp.where(problem.grid.ahead.lowest_in_period(self.most), finite(self.most), 0.0)


class Budget(AbstractDailyLimit):
    """`per_day` of each supply."""

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        return course.allocation.sum(axis=-1), self.most

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording(problem.model.resources, "gives", "the budget is")

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        return feasible._replace(budget=lesser(self.held, feasible.budget))


class SharedCapacity(AbstractDailyLimit):
    """`per_day` of each `Capacity`."""

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        totals = course.allocation.sum(axis=-1)
        return jnp.where(sharing(problem)[None], totals[:, None], 0.0).sum(axis=-1), self.most

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording(tuple(problem.capacities), "gives", "the capacity is")

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        """Each resource as if it had every capacity to itself."""
        alone = jnp.where(sharing(problem), self.held[:, None], jnp.inf).min(axis=0)
        return feasible._replace(budget=lesser(feasible.budget, alone))

    def cut_allocation(
        self, problem: AbstractProblem, feasible: FeasibleSet, wanted: Allocation, days: Scalar
    ) -> Allocation:
        for capacity, most in zip(problem.capacities.values(), self.held, strict=True):
            wanted = served_in_turn(problem, capacity.resources, most, feasible, wanted)
        return wanted


def served_in_turn(
    problem: AbstractProblem,
    resources: tuple[str, ...],
    most: Scalar,
    feasible: FeasibleSet,
    wanted: Allocation,
) -> Allocation:
    """So many units a day go to the minimum rates, and then to these resources in their order."""
    lower = lesser(feasible.lower, wanted)
    extra = wanted - lower
    rows = jnp.array([problem.model.resources.index(name) for name in resources])
    needed = lower[rows].sum()
    asked = extra[rows].sum(axis=-1)
    room = jnp.maximum(most - needed - (jnp.cumsum(asked) - asked), 0.0)
    lower = lower.at[rows].set(lower[rows] * ratio(lesser(needed, most), needed))
    extra = extra.at[rows].set(extra[rows] * ratio(lesser(asked, room), asked)[:, None])
    return lower + extra


class Stock(AbstractLimit):
    """`stock` and `deliveries`.

    Attributes:
        received: Units received so far, less those of the history.
        minimums: The units a day that the minimum rates are expected to take.
        spendable: `received`, less what they will need later.
    """

    received: Float[Array, "*step resource"]
    minimums: Float[Array, "*step resource"]
    spendable: Float[Array, "*step resource"]

    cumulative: ClassVar = True
    on_totals: ClassVar = True

    @classmethod
    def reserving(
        cls, received: PerStepResource, minimums: PerStepResource, days: Scalar
    ) -> "Stock":
        """What is spent beyond the minimums must leave enough for them at every later step."""
        promised = jnp.cumsum(days * minimums, axis=0)
        spare = jax.lax.cummin(received - promised, reverse=True)
        return cls(received, minimums, promised + spare)

    def sides(self, problem: AbstractProblem, course: Course) -> tuple[ByStep, ByStep]:
        return course.allocation.sum(axis=-1), self.received

    def scale(self, problem: AbstractProblem, amounts: ByStep) -> ByStep:
        return before_each_rise(self.received)

    def wording(self, problem: AbstractProblem) -> Wording:
        return Wording(problem.model.resources, "gives", "the stock so far is")

    def tighten(
        self,
        problem: AbstractProblem,
        feasible: FeasibleSet,
        used: PerResource | None,
        days: Scalar,
    ) -> FeasibleSet:
        if used is None:
            return feasible
        spendable = jnp.maximum(finite(self.spendable) - used, 0.0) / days
        in_hand = jnp.maximum(finite(self.received) - used, 0.0) / days
        # The minimum rates may draw on the reserve, which is for them.
        least = lesser(feasible.lower.sum(axis=-1), in_hand)
        most = jnp.where(least > spendable, least, spendable)
        return self._at_most(feasible, most)

    def hold(
        self, problem: AbstractProblem, feasible: FeasibleSet, outlook: Outlook
    ) -> FeasibleSet:
        needed = feasible.lower.sum(axis=-1)
        spare = finite(self.spendable) - outlook.used - problem.step * needed
        return self._at_most(feasible, needed + jnp.maximum(spare, 0.0) / outlook.days)

    def _at_most(self, feasible: FeasibleSet, most: PerResource) -> FeasibleSet:
        stocked = jnp.isfinite(self.received)
        budget = jnp.where(stocked, lesser(feasible.budget, most), feasible.budget)
        return feasible._replace(budget=budget)
