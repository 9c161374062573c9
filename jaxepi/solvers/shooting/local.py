"""What the two constrained solvers share: their starts, their endings and their outcome."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...control.lowered.closed_loop import run_within_limits
from ...control.lowered.stages import Stages
from ...control.plan import Plan
from ...models.base import Scalar
from .. import status
from ..base import MOST_GAP_PRICED, Outcome
from ..search import AbstractLocalSolver, Code, Flag, Standing
from .assessment import Assessment, slack
from .prices import prices
from .program import Decisions, Program
from .starts import Starts, inside


class AbstractProgramSolver(AbstractLocalSolver):
    """Its answers are assessments.

    Attributes:
        given: The user's start, for the steps ahead.
        restarts: Descents after the first. None stands for one from each further start.
    """

    program: Program
    tolerance: Scalar
    given: Plan | None
    restarts: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    residual_allowed: eqx.AbstractClassVar[float]
    """As a share of the slack."""

    @abc.abstractmethod
    def has_stalled(self, descent: Any) -> Flag: ...

    def gap_allowed(self, descent: Any, ahead: Flag) -> Scalar:
        return self.tolerance

    def polished(self, best: Assessment) -> Decisions:
        """The unknowns that make the plan."""
        return best.shares

    @property
    def margin(self) -> float:
        return 1e-3

    @property
    def slack(self) -> float:
        return slack(self.program.stages.problem)

    def start(self, starts: Starts, number: Int[Array, ""], best: Assessment) -> Decisions:
        return starts[number]

    def starting_at(self, starts: Starts, point: Decisions) -> Starts:
        return starts.at[0].set(inside(point))

    def standing(self, answer: Assessment) -> Standing:
        return Standing(answer.loss, answer.violation <= self.slack, answer.penalty)

    def is_near_optimum(self, descent: Any, answer: Assessment, gap: Scalar) -> Flag:
        return answer.gap <= gap

    def _is_stationary(self, descent: Any, answer: Assessment, gap: Scalar) -> Flag:
        rows_hold = answer.residual <= self.residual_allowed * self.slack
        return rows_hold & self.is_near_optimum(descent, answer, gap)

    def _may_be_mended(self, descent: Any, answer: Assessment) -> Flag:
        """Whether the constraints are broken only because that costs too little."""
        broken = ~self.standing(answer).feasible & (answer.penalty > self.slack)
        # Under a penalty that is lenient on purpose, even a breach within the slack is profit.
        lenient = (answer.rate < self.program.penalty) & (answer.penalty > 0)
        return lenient | (broken & descent.scale.is_too_mild(answer))

    def needs_higher_penalty(self, descent: Any, answer: Assessment) -> Flag:
        """Whether a descent is to begin again from here, under a higher penalty."""
        at_rest = self._is_stationary(descent, answer, self.tolerance) | self.has_stalled(descent)
        return at_rest & self._may_be_mended(descent, answer)

    def ending(self, descent: Any, answer: Assessment, ahead: Flag) -> Code:
        stationary = self._is_stationary(descent, answer, self.gap_allowed(descent, ahead))
        stationary &= ~self._may_be_mended(descent, answer)
        stalled = self.has_stalled(descent) | ~jnp.isfinite(answer.loss)
        return jnp.select(
            [stationary & self.standing(answer).feasible, stationary, stalled],
            [status.CONVERGED, status.INFEASIBLE, status.STALLED],
            status.RUNNING,
        )

    def outcome(self, starts: Starts, best: Assessment) -> Outcome:
        program = self.program
        run = run_within_limits(program.stages.first_future, *program.plan(self.polished(best)))
        # The multipliers of a plan that breaks its constraints price the penalty, not the loss.
        feasible = self.standing(best).feasible
        marginal, found = prices(program, best, run)
        marginal = jnp.where(feasible, marginal, jnp.nan)
        known = feasible & (best.gap <= MOST_GAP_PRICED)
        found = jax.tree.map(lambda price: jnp.where(known, price, jnp.nan), found)
        return Outcome(Plan(run.allocation, run.strength), best.gap, marginal, prices=found)

    def lagrangian(self, best: Assessment, plan: Plan) -> Callable[[Stages], Scalar]:
        def lagrangian(moved: Stages) -> Scalar:
            program = Program.of(moved).in_units_of(best.unit)
            (objective, rows), _ = program.run(best.shares * program.periods.ranges)
            return objective * best.unit + jnp.sum(best.multipliers * rows)

        return lagrangian
