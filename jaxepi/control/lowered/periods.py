"""Each decision period as one stage, so that a method for free stages plans amounts that are held.

A run then keeps only the states at which periods start, and the backward pass works the others out
again. A stage's amount is the mean over a whole period, so a short last one holds more than that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import lesser, ratio
from ...models.base import Allocation, PerGroup, Scalar
from ..definition import AbstractProblem
from ..limits.base import AbstractLimit, find
from ..limits.rates import MaxRate, MinRate
from ..limits.supplies import Budget, Stock
from ..plan import Allocations
from .base import AbstractStages, Forces, States
from .forcing import recomputed
from .heun import StepInfo, StepResult, infos_by_period


class Periods(AbstractStages):
    """For a problem whose only limits are its supplies.

    Attributes:
        steps: The same problem, step by step.
        within: Its infos, by period and step within it. With `coarsen`, so many make one step.
    """

    steps: AbstractStages
    within: StepInfo
    infos: StepInfo

    def __init__(self, steps: AbstractStages, coarsen: int = 1):
        self.steps = steps
        within = infos_by_period(steps.problem, steps.infos)
        firsts = jax.tree.map(lambda column: column[:, 0], within)
        limits = self._limits(firsts, find(within.limits, Stock))
        self.infos = firsts._replace(number=jnp.arange(len(self._real)), limits=limits)
        self.within = within if coarsen == 1 else _merged(within, coarsen)

    @property
    def problem(self) -> AbstractProblem:
        return self.steps.problem

    @property
    def start(self) -> States:
        return self.steps.start

    @property
    def past_cost(self) -> Scalar:
        return self.steps.past_cost

    @property
    def step(self) -> Scalar:
        return self.steps.step * self._real.shape[1]

    @property
    def keeps_reserve(self) -> bool:
        return False  # It stays as it was reckoned on day 0's eligible.

    @property
    def _real(self) -> Float[Array, "period within"]:
        return jnp.asarray(self.problem.grid.ahead.real_steps, self.steps.step.dtype)

    @property
    def _shares(self) -> Float[Array, " period"]:
        return self._real.mean(axis=1)

    def _limits(self, firsts: StepInfo, stock: Stock | None) -> tuple[AbstractLimit, ...]:
        rates = find(firsts.limits, MaxRate)
        daily = find(firsts.limits, Budget)
        assert rates is not None and daily is not None
        opened = self._shares[:, None, None] * rates.open
        budget = self._shares[:, None] * daily.held
        limits = MaxRate(opened), Budget(budget, budget), MinRate(opened)
        if stock is None:
            return limits
        most = jax.lax.stop_gradient(self.step * budget)
        received = _usable_stock(stock.received, most, self._real)
        spendable = _usable_stock(stock.spendable, most, self._real)
        return *limits, Stock(received, stock.minimums.mean(axis=1), spendable)

    def by_step(self, allocation: Allocations) -> Float[Array, "_ resource group"]:
        """The amounts of these stages, at each step."""
        return self.problem.grid.ahead.held(allocation / self._shares[:, None, None])

    def means(self, allocation: Allocations) -> Float[Array, "_ resource group"]:
        """The amounts of these stages that give as much in each period."""
        by_period = self.problem.grid.ahead.by_period(allocation)
        return (self._real[..., None, None] * by_period).mean(axis=1)

    def _first_step(self, info: StepInfo) -> StepInfo:
        return jax.tree.map(lambda column: column[info.number, 0], self.within)

    def force(self, info: StepInfo, state: States) -> Forces:
        # Each step works out its own, so none is kept.
        return jnp.zeros(state.shape[-1], state.dtype)

    def eligible(self, state: States) -> Allocation:
        return self.steps.eligible(state)

    def safe_rate(self, info: StepInfo, state: States, force: Forces) -> Allocation:
        """The rate that can be held to the end of the period, as the fixed rules reckon it."""
        first = self._first_step(info)
        unused = jnp.zeros(len(self.problem.supplies), state.dtype)
        feasible = self.steps.held_feasible_set(self.steps.observe(first, state, unused))
        rates = find(first.limits, MaxRate)
        assert rates is not None
        return ratio(feasible.max_rate, rates.open)

    def rates_of_change(
        self, info: StepInfo, state: States, allocation: Allocation, force: Forces
    ) -> tuple[States, PerGroup]:
        first = self._first_step(info)
        return self.steps.rates_of_change(first, state, allocation, self.steps.force(first, state))

    def advance(
        self,
        info: StepInfo,
        state: States,
        allocation: Allocation,
        force: Forces,
        known_stage_force: Forces | None = None,
    ) -> StepResult:
        amounts = allocation / self._shares[info.number]

        def advance(carry: tuple, info: StepInfo) -> tuple[tuple, None]:
            state, cost, infections = carry
            force = self.steps.force(info, state)
            most = self.steps.feasible_set(info, state, force).upper
            after = self.steps.advance(info, state, lesser(amounts, most), force)
            return (after.state, cost + after.cost, infections + after.infections), None

        nothing = jnp.zeros(state.shape[-1], state.dtype)
        given = jax.tree.map(lambda column: column[info.number], self.within)
        (state, cost, infections), _ = jax.lax.scan(
            recomputed(advance), (state, nothing, nothing), given
        )
        return StepResult(state, cost, infections, nothing)

    def terminal_cost(self, state: States) -> Scalar:
        return self.steps.terminal_cost(state)


def _merged(within: StepInfo, most: int) -> StepInfo:
    """Each period in fewer steps, of about equal length, and each of at `most` so many."""
    count = within.length.shape[1]
    parts = np.array_split(np.arange(count), -(-count // most))
    firsts = jax.tree.map(lambda column: column[:, np.array([part[0] for part in parts])], within)
    return firsts._replace(
        length=jnp.stack([within.length[:, part].sum(axis=1) for part in parts], axis=1),
        next_weight=within.next_weight[:, np.array([part[-1] for part in parts])],
    )


def _usable_stock(
    received: Float[Array, "period within resource"],
    budgets: Float[Array, "period resource"],
    real: Float[Array, "period within"],
) -> Float[Array, "period resource"]:
    """The most that may be used by the end of each period, if it is to be given at an even pace.

    It holds however much was used before, so it is cautious if a delivery falls within a period.
    """
    passed = (jnp.cumsum(real, axis=1) / real.sum(axis=1, keepdims=True))[..., None]
    stocked = jnp.isfinite(received)

    def onward(before: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        received, passed, budget = given
        more = jnp.where(passed > 0, ratio(received - before[None], passed), jnp.inf).min(axis=0)
        return before + lesser(more, budget), before + more

    given = jnp.where(stocked, received, 0.0), passed, budgets
    usable = jax.lax.scan(onward, jnp.zeros_like(received[0, 0]), given)[1]
    return jnp.where(stocked[:, 0], usable, jnp.inf)
