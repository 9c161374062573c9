"""The default solver: projected gradient with quasi-Newton steps."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._arrays import Numbers, floats, ratio
from ...control.adjoint import Adjoint, check_adjoint
from ...control.allocator import Room, project
from ...control.integrate import Moment, PerResource, Plan, Run, replay, rollout, rooms_along
from ...control.optimality import Appraisal, appraise
from ...control.prices import PerStepResource, stock_prices
from ...control.problem import Problem, has_stock, timetables, with_steps
from ...control.simulate import as_plan
from ...errors import InputError
from ...models.base import Allocation, PerGroup, Scalar
from .. import status
from .direction import PAIRS, Memory, direction, typical_value
from .starts import (
    KEPT,
    MINIMUM,
    NO_START,
    Start,
    first_starts,
    highest_rate,
    second_start,
    starting_rates,
)
from ..base import AbstractSolver, Outcome, Report, blank, counted
from ..loop import run_to_end

_COARSE_STEPS = 150
_COARSE_ITERATIONS = 200
_QUASI_NEWTON_TRIES = 3
_MOST_REJECTIONS = 16
_FIRST_DESCENT, _SECOND_DESCENT, _BACK = range(3)


class _Trial(NamedTuple):
    """Rates to aim for, which the forward pass projects onto each step's limits as it meets them.

    With a stock, `planned` is the total to have used by the end of each step; infinite if none.
    """

    target: Plan
    planned: PerStepResource


class _Search(NamedTuple):
    """Where the descents begin.

    Attributes:
        origin: The start of the descent under way.
        restart: A start to move to next, whatever its loss.
        phase: The first descent, the second, or the return to the end of the first.
        kept: Rates: a guess to begin with, and later those at which the first descent ended.
        to_beat: The loss at which it ended.
        costs: Each group's cost at the minimum rates.
    """

    origin: Start
    restart: Start
    phase: Int[Array, ""]
    kept: Plan
    to_beat: Scalar
    costs: PerGroup


class _State(NamedTuple):
    run: Run
    appraisal: Appraisal
    memory: Memory
    length: Scalar
    rejections: Int[Array, ""]
    search: _Search


class ProjectedGradient(AbstractSolver):
    """Descend from the best fixed rule until the optimality gap closes. This is the default.

    The unknowns are rates per eligible person. They are projected onto the limits inside the
    forward pass, so every iterate is feasible even where a cap follows the state, and the cap's
    multiplier enters the costates. Only a lower loss is accepted.

    Two situations hide a better optimum, and get a second descent. Where groups are alike,
    uniform allocation is stationary by symmetry, even if concentrating units would be better. And
    where the objective is more than a count of infections, slowing the spread and protecting those
    most at risk can each be a local optimum.

    Args:
        tolerance: Stop at this optimality gap.
        max_iterations: The most forward passes, those of the starting rules included.
        adjoint: `"costates"`, `"autodiff"`, or `"auto"` for the first where the model has them.
        start: One more plan to try at the start, in units a day.
        coarsen: Without a `start`, get one by solving with steps this many times longer. That is
            several times faster, but compiles a second program. 1 turns it off. The default
            leaves 150 steps or more, and is off below 600 steps.
    """

    name: ClassVar[str] = "projected-gradient"
    tolerance: Scalar
    start: Plan | None
    max_iterations: int = eqx.field(static=True)
    adjoint: Adjoint = eqx.field(static=True)
    coarsen: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        tolerance: ArrayLike = 2e-4,
        max_iterations: int = 400,
        adjoint: Adjoint = "auto",
        start: Numbers | None = None,
        coarsen: int | None = None,
    ):
        check_adjoint(adjoint)
        self.tolerance = floats("tolerance", tolerance)
        self.start = None if start is None else floats("start", start)
        self.max_iterations = counted("max_iterations", max_iterations, least=4)
        self.coarsen = None if coarsen is None else counted("coarsen", coarsen)
        self.adjoint = adjoint

    def _coarsening(self, problem: Problem) -> int:
        """How many times longer the steps of a first solve are. 1 means that there is none."""
        if self.start is not None:
            return 1
        factors = range(problem.steps // _COARSE_STEPS, 3, -1)
        factor = self.coarsen or next((n for n in factors if problem.steps % n == 0), 1)
        if problem.steps % factor:
            raise InputError(f"coarsen = {factor} does not divide the {problem.steps} steps.")
        return factor

    def _starts(self, problem: Problem) -> list[int]:
        return first_starts(problem, self.start is not None or self._coarsening(problem) > 1)

    def _guess(self, problem: Problem) -> Plan:
        """Rates to try before the fixed rules: the user's plan, or that of a coarser problem."""
        if self.start is not None:
            run = replay(problem, as_plan(problem, self.start))
            return ratio(run.allocation, rooms_along(problem, run).eligible)
        if (factor := self._coarsening(problem)) == 1:
            return as_plan(problem, 0.0)
        solver = ProjectedGradient(
            tolerance=self.tolerance,
            max_iterations=_COARSE_ITERATIONS,
            adjoint=self.adjoint,
            coarsen=1,
        )
        binding = run_to_end(
            with_steps(problem, problem.steps // factor), solver
        ).state.appraisal.binding
        # Where the budget was spent, aim high, so that it is spent on the finer steps too.
        push = jnp.where(
            binding.budget_spent[..., None] & ~binding.at_min, highest_rate(problem), 0.0
        )
        return jnp.repeat(jnp.nan_to_num(binding.rate + push), factor, axis=0)

    def init(self, problem: Problem) -> _State:
        nothing = as_plan(problem, 0.0)
        run = blank(_follow, problem, _Trial(nothing, nothing[..., 0]))
        appraisal = blank(_appraise, problem, run, self.adjoint, nothing[..., 0])
        pairs = jax.lax.empty((PAIRS, *nothing.shape), nothing.dtype)
        zero, first = jnp.array(0), jnp.array(self._starts(problem)[0])
        search = _Search(first, first, zero, self._guess(problem), run.loss + jnp.inf, run.costs)
        memory = Memory(pairs, pairs, zero)
        return _State(run, appraisal, memory, highest_rate(problem), zero, search)

    def step(
        self, problem: Problem, state: _State, iteration: Int[Array, ""]
    ) -> tuple[_State, Report]:
        search, starts = state.search, jnp.array(self._starts(problem))
        start = jnp.where(iteration < starts.size, starts[iteration], search.restart)
        starting = start != NO_START
        trial, length = jax.lax.cond(
            starting,
            lambda: (_starting_trial(problem, start, search), highest_rate(problem)),
            lambda: _descent_trial(problem, state),
        )
        run = _follow(problem, trial)
        taken = (run.loss < state.run.loss) | (search.restart != NO_START)
        taken |= jnp.isnan(state.run.loss)
        state = jax.lax.cond(
            taken,
            lambda: self._accept(problem, state._replace(length=length), run, starting),
            lambda: _reject(state, starting),
        )
        search = search._replace(
            origin=jnp.where(taken & starting, start, search.origin),
            costs=jnp.where(start == MINIMUM, run.costs, search.costs),
        )
        return self._what_next(problem, state._replace(search=search), iteration)

    def _what_next(
        self, problem: Problem, state: _State, iteration: Int[Array, ""]
    ) -> tuple[_State, Report]:
        search, loss, left = state.search, state.run.loss, self.max_iterations - iteration - 1
        descended = iteration + 1 - len(self._starts(problem))
        converged = (descended >= 0) & (state.appraisal.gap <= self.tolerance)
        stalled = (state.rejections >= _MOST_REJECTIONS) | ((descended >= 0) & ~jnp.isfinite(loss))
        ended = converged | stalled
        second = second_start(problem, search.origin, descended == 0, self._coarsening(problem) > 1)
        leaves = (search.phase == _FIRST_DESCENT) & ended & jnp.isfinite(loss)
        leaves &= (second != NO_START) & (left > 2)
        returns = (search.phase == _SECOND_DESCENT) & (ended | (left == 1))
        returns &= ~(loss <= search.to_beat)
        search = search._replace(
            restart=jnp.where(leaves, second, jnp.where(returns, KEPT, NO_START)),
            phase=jnp.where(leaves, _SECOND_DESCENT, jnp.where(returns, _BACK, search.phase)),
            kept=jnp.where(leaves, state.appraisal.binding.rate, search.kept),
            to_beat=jnp.where(leaves, loss, search.to_beat),
        )
        ending = jnp.where(converged, status.CONVERGED, status.STALLED)
        code = jnp.where(ended & ~leaves & ~returns, ending, status.RUNNING)
        return state._replace(search=search), Report(jnp.fmin(loss, search.to_beat), code)

    def finish(self, problem: Problem, state: _State) -> Outcome:
        return Outcome(state.run, state.appraisal)

    def _accept(
        self, problem: Problem, state: _State, run: Run, starting: Bool[Array, ""]
    ) -> _State:
        old = state.appraisal
        new = _appraise(problem, run, self.adjoint, old.binding.stock_price)
        turn = ratio(old.value, jnp.abs(state.run.loss)) - ratio(new.value, jnp.abs(run.loss))
        memory = state.memory.add(new.binding.rate - old.binding.rate, turn)
        memory = memory._replace(added=jnp.where(starting, 0, memory.added))
        # This length serves where the loss shows no curvature, which a longer step can exploit.
        length = state.length * jnp.where(starting, 1.0, 4.0 * _shortening(state))
        return state._replace(
            run=run, appraisal=new, memory=memory, length=length, rejections=0 * state.rejections
        )


def _starting_trial(problem: Problem, start: Start, search: _Search) -> _Trial:
    target = starting_rates(problem, start, search.kept, search.costs)
    return _Trial(target, jnp.full(target.shape[:2], jnp.inf, target.dtype))


def _reject(state: _State, starting: Bool[Array, ""]) -> _State:
    rejections = jnp.where(starting, 0, state.rejections + 1)
    added = jnp.where(rejections >= _QUASI_NEWTON_TRIES, 0, state.memory.added)
    return state._replace(rejections=rejections, memory=state.memory._replace(added=added))


def _shortening(state: _State) -> Scalar:
    """A third for each rejection. The count starts again when the memory is dropped."""
    plain = state.rejections >= _QUASI_NEWTON_TRIES
    return 3.0 ** -(state.rejections - _QUASI_NEWTON_TRIES * plain).astype(state.length.dtype)


# These two are compiled in place. Wrapping them lets `init` and `step` share one trace.
_appraise = eqx.filter_jit(appraise)


@eqx.filter_jit
def _follow(problem: Problem, trial: _Trial) -> Run:
    def decide(moment: Moment, aim: _Trial, shift: PerResource) -> tuple[Allocation, None, Array]:
        room = moment.room
        if has_stock(problem):
            due = jnp.maximum((aim.planned - moment.used) / problem.step, room.lower.sum(axis=-1))
            room = room._replace(budget=jnp.minimum(room.budget, due))
        rate, shift = jax.vmap(project)(aim.target, room, shift)
        return rate * room.eligible, None, shift

    return rollout(problem, decide, trial, jnp.zeros_like(trial.planned[0]))[0]


def _descent_trial(problem: Problem, state: _State) -> tuple[_Trial, Scalar]:
    room = rooms_along(problem, state.run)
    typical = typical_value(state.appraisal, room.eligible)
    loss, runs_out = jnp.abs(state.run.loss), None
    if has_stock(problem):
        used = problem.step * jnp.cumsum(state.run.allocation.sum(axis=-1), axis=0)
        runs_out = used >= timetables(problem).spendable * (1 - jnp.finfo(used.dtype).eps ** 0.6)
    way, length = direction(
        state.appraisal, room.eligible, typical, runs_out, loss, state.memory, state.length
    )
    target = state.appraisal.binding.rate + way * _shortening(state)
    if has_stock(problem):
        return _rationed(problem, room, target, typical), length
    return _Trial(target, jnp.full_like(typical, jnp.inf)), length


def _rationed(problem: Problem, room: Room, target: Plan, typical: PerStepResource) -> _Trial:
    """Project a target onto the stock too, by charging each step the stock's price.

    The limits here are those of the last plan. A step with a group between its bounds is told to
    use whatever brings the running total back to plan, so that the drift costs only marginal units.
    """

    def charged(price: PerStepResource) -> Plan:
        return target - (price / typical)[..., None]

    def demand(price: PerStepResource) -> PerStepResource:
        rate = jnp.clip(charged(price), room.min_rate, room.max_rate)
        return jnp.minimum(jnp.sum(rate * room.eligible, axis=-1), room.budget)

    top = jnp.max(target * typical[..., None], axis=(0, 2), initial=0.0)
    price = stock_prices(demand, timetables(problem).spendable, problem.step, top)
    aim = charged(price)
    between = (aim > room.min_rate) & (aim < room.max_rate) & (room.eligible > 0)
    steers = (price > 0) & between.any(axis=-1)
    planned = problem.step * jnp.cumsum(demand(price), axis=0)
    slack = jnp.where(steers, highest_rate(problem), 0.0)
    return _Trial(aim + slack[..., None], jnp.where(steers, planned, jnp.inf))
