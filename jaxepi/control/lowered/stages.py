"""Lowering a problem, and running something in each of its futures."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...compiling.programs import program
from ...models.base import Allocation, PerGroup, Scalar
from ...population.individuals import Pools
from ..definition import AbstractProblem, central, has_order, in_draw, plan_shape, with_uncertainty
from ..limits.kinds import day_zero_minimums
from ..limits.outcomes import limited
from ..plan import Plan, ahead, only_history
from .base import AbstractStages, Forces, States
from .future import Future
from .heun import StepInfo, StepResult, infos_between, step_infos
from .over_draws import map_draws, over_draws, step_tape
from .risk import Risk
from .rollout import Recording, Rollout, replay


class Settled(NamedTuple):
    """Decisions that a solver is to take as given, by period. It has the others to choose.

    Settling some changes no shape, so one compiled solver serves for any choice of them.
    """

    plan: Plan
    resources: Bool[Array, " resource"]
    measures: Bool[Array, ""]

    @classmethod
    def nothing(cls, problem: AbstractProblem) -> "Settled | None":
        """None where there would be no use for it."""
        if not problem.measures and not has_order(problem):
            return None
        periods = len(problem.grid.ahead.real_steps)
        _, resources, groups = plan_shape(problem)
        amounts = jnp.zeros((periods, resources, groups), problem.step.dtype)
        strength = jnp.zeros((periods, len(problem.measures)), amounts.dtype)
        return cls(Plan(amounts, strength), jnp.zeros(resources, bool), jnp.zeros((), bool))


class Stages(AbstractStages):
    """A lowered problem. Its futures are one array axis, and a problem with no draws has one.

    `map` runs something in each future alone, as a policy needs. As stages of its own, it carries
    out one plan in them all: the cost is their mean, and it can give only what each can take.

    Attributes:
        past_costs: Each future's. `past_cost` is their mean.
        past: The history's run in each future, for the outputs.
        pools: If given, runs are kept by pool.
    """

    problem: AbstractProblem
    start: Float[Array, "future row group"]
    past_cost: Scalar
    infos: StepInfo
    past_costs: Float[Array, " future"]
    past: Rollout | None
    risk: Risk
    settled: Settled | None
    pools: Pools | None

    @property
    def count(self) -> int:
        return len(self.start)

    def mean_and_each(
        self, function: Callable[..., tuple[Any, Any]], *by_future: Any, size: int = 0
    ) -> tuple[Any, Any]:
        """Call `function(future, *its_own)`. Average its first result, and stack its second.

        `size` is the numbers that one call holds. The default is that of a differentiated run.
        """

        def in_future(problem: AbstractProblem, start: Array, cost: Scalar, *own: Any) -> Any:
            return function(self._future(problem, start, cost), *own)

        given = self.start, self.past_costs, *by_future
        return over_draws(in_future, self.problem, given, size)

    def map(self, function: Callable[..., Any], *by_future: Any, size: int = 0) -> Any:
        """Stack `function(future, *its_own)`."""
        return self.mean_and_each(lambda *own: (None, function(*own)), *by_future, size=size)[1]

    def _map_step(self, function: Callable[..., Any], *by_future: Any) -> Any:
        """For the work of one step, of which far more futures fit in memory than of a run."""
        return self.map(function, *by_future, size=step_tape(self.problem))

    def among(self, futures: Int[Array, " some"]) -> "Stages":
        """Some of the futures, to plan with. They keep nothing of the history's run."""
        uncertainty = self.problem.uncertainty
        assert uncertainty is not None
        by_future = uncertainty.draws, self.start, self.past_costs, self.risk.required
        draws, start, past_costs, required = jax.tree.map(lambda leaf: leaf[futures], by_future)
        uncertainty = dataclasses.replace(uncertainty, draws=draws, unseen=None)
        return dataclasses.replace(
            self,
            problem=with_uncertainty(self.problem, uncertainty),
            start=start,
            past_costs=past_costs,
            past=None,
            risk=self.risk._replace(required=required),
        )

    def settling(self, settled: Settled | None) -> "Stages":
        return dataclasses.replace(self, settled=settled)

    @property
    def first_future(self) -> Future:
        uncertainty = self.problem.uncertainty
        parts = {} if uncertainty is None else uncertainty.draws.parts
        problem = in_draw(self.problem, jax.tree.map(lambda leaf: leaf[0], parts))
        return self._future(problem, self.start[0], self.past_costs[0])

    @property
    def central_future(self) -> Future:
        """That of the central guess, which need not be among the draws."""
        if self.problem.uncertainty is None:
            return self.first_future
        return lower(central(self.problem)).first_future

    @property
    def open_loop(self) -> "Future | Stages":
        """For one plan in all futures. A lone future may have hand-derived costates."""
        return self.first_future if self.problem.uncertainty is None else self

    def _future(self, problem: AbstractProblem, start: Array, past_cost: Scalar) -> Future:
        future = Future(problem, start, past_cost, self.infos)
        if self.keeps_reserve and self.problem.uncertainty is not None:
            # Those eligible on day 0, on whom the first guess at the reserve rests, may be drawn.
            return future.reserving(ahead(problem, day_zero_minimums(problem)))
        return future

    def force(self, info: StepInfo, state: States) -> Forces:
        return self._map_step(lambda future, state: future.force(info, state), state)

    def eligible(self, state: States) -> Allocation:
        return _least(self._map_step(Future.eligible, state))

    def safe_rate(self, info: StepInfo, state: States, force: Forces) -> Allocation:
        rates = self._map_step(lambda future, *own: future.safe_rate(info, *own), state, force)
        return _least(rates)

    def rates_of_change(
        self, info: StepInfo, state: States, allocation: Allocation, force: Forces
    ) -> tuple[States, PerGroup]:
        def rates(future: Future, state: Array, force: Array) -> tuple[Array, Array]:
            return future.rates_of_change(info, state, allocation, force)

        change, cost = self._map_step(rates, state, force)
        return change, cost.mean(axis=0)

    def advance(
        self,
        info: StepInfo,
        state: States,
        allocation: Allocation,
        force: Forces,
        known_stage_force: Forces | None = None,
    ) -> StepResult:
        def advance(future: Future, state: Array, *forces: Any) -> tuple:
            return future.advance(info, state, allocation, *forces)[:4]

        after = self._map_step(advance, state, force, known_stage_force)
        state, cost, infections, stage_force = after
        return StepResult(state, cost.mean(axis=0), infections.mean(axis=0), stage_force)

    def terminal_cost(self, state: States) -> Scalar:
        return self._map_step(Future.terminal_cost, state).mean()


def _least(by_future: Float[Array, "future resource group"]) -> Allocation:
    """The derivative of `min` looks for equal values, and is NaN if they are rounded apart."""
    return jnp.take_along_axis(by_future, by_future.argmin(axis=0)[None], axis=0)[0]


@program
def _lowered_parts(problem: AbstractProblem, pools: Pools | None) -> tuple:
    latest = problem.grid.latest

    def run_history(draw: AbstractProblem) -> tuple:
        if latest == 0:
            return draw.initial_state, jnp.zeros_like(draw.step), None
        recording = Recording(limited(draw), audit=True, pools=pools)
        run = replay(Future.of_history(draw), only_history(draw)[:latest], recording=recording)
        return run.final_state, run.costs.sum(), run

    start, cost, past = map_draws(run_history, problem)
    infos = step_infos(problem, None if past is None else past.allocation)
    infos = infos_between(infos, problem.planned, slice(problem.grid.earliest, None))
    return start, cost.mean(), infos, cost, past, Risk.of(problem), Settled.nothing(problem)


def lower(problem: AbstractProblem | Stages, pools: Pools | None = None) -> Stages:
    """Lay the limits out over the steps, and run the history in each future, if not yet done."""
    if isinstance(problem, Stages):
        return problem
    # The problem stays outside the program, whose results would be copies of its arrays.
    return Stages(problem, *_lowered_parts(problem, pools), pools=pools)
