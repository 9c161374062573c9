"""The best calendar of tiers, with the amounts optimised beside it.

The continuous problem is solved first. Each later turn anneals a calendar for the last amounts, and
then solves for the amounts under that calendar, in all the futures.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ..._arrays import select
from ...control.definition import has_order
from ...control.lowered.stages import Settled, Stages, lower
from ...control.plan import Plan
from ...control.problem import Problem
from ...errors import InputError, check_seed
from ...models.base import Scalar
from .. import status
from ..augmented_lagrangian.solver import AugmentedLagrangian
from ..augmented_lagrangian.working_set import WorkingSet, renewed
from ..base import AnyForm, Ending, Iteration, Outcome
from ..in_order import (
    AbstractTurns,
    Solved,
    in_own_order,
    ordered_supplies,
    solved,
    standing_of,
    with_amounts,
)
from ..search import Count
from ..shooting.program import Program
from .annealing import Calendar, Calendars, anneal

_MOST_CALENDARS = 12
# The search ends when this many calendars in a row have been no better than the best.
_PATIENCE = 3
# Every other calendar may break a limit by this share, which new amounts may mend.
_ALLOWANCE = 0.05
# The amounts of an order depend on the strengths, so the continuous plan then takes more turns.
_TURNS_FOR_AN_ORDER = 3


class Turns(NamedTuple):
    """The calendars so far.

    Attributes:
        last: The plan of the last turn.
        idle: The turns since the best was found.
        working: The few futures that the annealing saw.
    """

    best: Solved
    last: Plan
    continuous_loss: Scalar
    tried: Int[Array, "turn planned"]
    idle: Count
    working: WorkingSet | None


class TierSearch(AbstractTurns):
    """Search for the best calendar of tiers. It is the default for a problem with `Tiers`.

    An iteration tries one calendar, and optimises the amounts under it by `AugmentedLagrangian`.
    The solution's `gap` is that of the amounts: nothing proves that no calendar is better. Its
    `continuous_loss` is that of the best plan found with any strengths allowed.

    Args:
        tolerance: The gap at which each solve stops. The default is 1e-3, or 1e-2 in float32.
        restarts: Further descents in each solve.
        seed: The random seed of the search.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> problem = je.Problem(
        ...     je.standard_model(town, r0=2, infectious_days=5),
        ...     measures={"distancing": je.Measure(max_strength=0.5, total=10)},
        ...     tiers=je.Tiers({"open": {}, "closed": {"distancing": 0.5}}),
        ...     initial_infected=5,
        ...     days=70,
        ...     step=1,
        ...     decision_days=14,
        ... )
        >>> solution = je.solve(problem, je.TierSearch())
        >>> bool(solution.continuous_loss < solution.loss)
        True
    """

    name: ClassVar[str] = "tiers"
    seed: int = eqx.field(static=True)

    def __init__(self, *, tolerance: ArrayLike | None = None, restarts: int = 0, seed: int = 0):
        if tolerance is None:
            tolerance = 1e-3 if jax.config.jax_enable_x64 else 1e-2  # pyright: ignore[reportAttributeAccessIssue]
        self.solver = AugmentedLagrangian(tolerance=tolerance, restarts=restarts, seed=seed)
        self.seed = check_seed(seed)

    @property
    def max_iterations(self) -> int:
        return _TURNS_FOR_AN_ORDER + _MOST_CALENDARS

    def check_options(self, problem: Problem) -> None:
        if problem.tiers is None:
            raise InputError('The solver "tiers" chooses among tiers, and the problem has none.')
        super().check_options(problem)

    def init(self, problem: AnyForm) -> Turns:
        stages = lower(problem)
        unsolved = self._unsolved(stages)
        periods = len(Calendars.of(Program.of(stages)).days)
        # A worst share cannot be told from a few futures.
        is_sampled = stages.problem.uncertainty is not None and stages.risk.worst_share is None
        return Turns(
            best=unsolved,
            last=unsolved.plan,
            continuous_loss=jnp.zeros_like(stages.step),
            tried=jnp.full((self.max_iterations, periods), -1),
            idle=jnp.array(0),
            working=WorkingSet.first(Program.of(stages)) if is_sampled else None,
        )

    def step(
        self, problem: AnyForm, state: Turns, iteration: Iteration
    ) -> tuple[Turns, Scalar, Ending]:
        stages = lower(problem)
        turn = iteration - (_TURNS_FOR_AN_ORDER if has_order(stages.problem) else 1)
        is_continuous = turn < 0
        calendar, working = jax.lax.cond(
            is_continuous,
            lambda: (state.tried[0], state.working),
            lambda: self._next_calendar(stages, state, turn),
        )
        found = solved(stages, self.solver, _settled(stages, state.last, calendar, is_continuous))

        standing = standing_of(stages, self.solver, found)
        leads = (turn <= 0) | standing.beats(standing_of(stages, self.solver, state.best), 0.0)
        state = Turns(
            best=select(leads, found, state.best),
            last=found.plan,
            continuous_loss=jnp.where(is_continuous, standing.loss, state.continuous_loss),
            tried=state.tried.at[iteration].set(calendar),
            idle=jnp.where(leads, 0, state.idle + 1),
            working=working,
        )
        best = standing_of(stages, self.solver, state.best)
        done = (state.idle >= _PATIENCE) | (turn + 1 >= _MOST_CALENDARS)
        ending = jnp.where(best.feasible, state.best.code, status.INFEASIBLE)
        return state, best.loss, jnp.where(done, ending, status.RUNNING)

    def _next_calendar(
        self, stages: Stages, state: Turns, turn: Iteration
    ) -> tuple[Calendar, WorkingSet | None]:
        # The amounts of any order are part of the plan, so nothing is settled here.
        program = Program.of(stages.settling(Settled.nothing(stages.problem)))
        best = standing_of(stages, self.solver, state.best)
        working = state.working
        few = program
        if working is not None:
            # The futures in which the last calendar failed are the ones to heed.
            working = renewed(program, program.shares(state.last), working)
            few = working.narrowed(program)
        can_mend = best.feasible & (turn % 2 == 1) & bool(stages.problem.supplies)
        allowance = jnp.where(can_mend, _ALLOWANCE, jnp.zeros_like(best.loss))
        decisions = program.shares(state.best.plan) * program.periods.ranges
        unit = jnp.where(best.loss == 0, 1.0, jnp.abs(best.loss))
        key = jax.random.fold_in(jax.random.key(self.seed), turn)
        calendar = anneal(few, decisions, unit, allowance, state.tried, key)
        return calendar.astype(state.tried.dtype), working

    def outcome_of(self, stages: Stages, state: Turns) -> Outcome:
        """A limit has no price, since the loss falls in steps as it is eased."""
        outcome = self._outcome(stages, state.best)
        value = None if has_order(stages.problem) else outcome.marginal_value
        return Outcome(outcome.plan, outcome.gap, value, continuous_loss=state.continuous_loss)

    def lagrangian_of(
        self, problem: Problem, state: Turns, plan: Plan
    ) -> Callable[[Problem], Scalar]:
        raise InputError("The loss of a calendar of tiers has no derivative: it moves in steps.")


def _settled(stages: Stages, last: Plan, calendar: Calendar, is_continuous: Array) -> Settled:
    """The calendar's strengths, and the amounts that any order gives under them."""
    settled = stages.settled
    assert settled is not None
    strength = Calendars.of(Program.of(stages)).strengths(calendar, len(settled.plan.strength))
    strength = jnp.where(is_continuous, 0.0, strength)
    settled = Settled(Plan(settled.plan.allocation, strength), settled.resources, ~is_continuous)
    if not has_order(stages.problem):
        return settled
    by_step = jnp.where(is_continuous, last.strength, stages.problem.grid.ahead.held(strength))
    plan = in_own_order(stages, Plan(last.allocation, by_step))
    return with_amounts(stages.settling(settled), plan, ordered_supplies(stages.problem))
