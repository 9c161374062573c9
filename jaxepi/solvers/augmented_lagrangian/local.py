"""The method of multipliers, with one gradient in each iteration.

The line search and the updates of the multipliers are spread over the iterations, so the programme
and its adjoint are compiled once. The quasi-Newton pairs outlive an update: it moves the minimum of
the merit function, but hardly changes its curvature.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._arrays import dot, select
from ...control.objective import may_be_negative
from ...models.base import Scalar
from ..search import Beginning, Count, Flag
from ..shooting.assessment import Assessment, Scale
from ..shooting.local import AbstractProgramSolver
from ..shooting.program import RowValues
from ..shooting.starts import choose_starts
from .merit import Duals, Evaluation, evaluate
from .quasi_newton import Pairs, Step, box_step

# Soft rows make the merit function easy to descend. Only those that stay broken are stiffened.
_FIRST_STIFFNESS = 0.1
_STIFFENING = 2.0
_MOST_STIFFNESS = 1e8
# But they let the loss lead, perhaps to where the constraints cannot be met although elsewhere they
# can. So in every third descent they begin this much stiffer.
_STRICTER = 1e3
# Few are eligible for a later dose, so soft rows let it take far more people than there are.
_STIFFER_FOR_LATER_DOSES = 100.0
# The multipliers are updated once so many steps have gained little beside what that would.
_STEPS_WATCHED = 10
_SUFFICIENT_DECREASE = 1e-4
# A line search has failed when its step is shorter than this share of the first.
_SHORTEST = 1e-6
_MOST_FAILURES = 3
_MOST_OVERDRAFT = 2.0
_ITERATIONS_TO_POLISH = 1500
_STRETCH = 50


class Descent(NamedTuple):
    """The last point that was accepted, and the trial that comes next.

    Attributes:
        length: The share of the step to try. At 0, the point is taken again with new multipliers.
        merits: At the last few points that were accepted since then.
        unmet: The rows' at the last update.
        failures: Line searches that have failed in a row.
        scale: Each of its parts is 0 until that has been measured.
        milestones: The merit at the last two multiples of `_STRETCH` iterations, the later first.
    """

    at: Evaluation
    duals: Duals
    pairs: Pairs
    step: Step
    length: Scalar
    merits: Float[Array, " watched"]
    unmet: RowValues
    failures: Int[Array, ""]
    iterations: Int[Array, ""]
    scale: Scale
    milestones: Float[Array, "2"]


class MultiplierDescent(AbstractProgramSolver):
    """A descent that is ahead aims at the gap `aim`, and after a while settles for `tolerance`.

    The last digits come slowly where many rows nearly bind, and are not worth a failure.

    Attributes:
        worth_updating: The share of an update's gain that the last few steps must beat, to go on.
        leniency: How many times the slack an amount may be above the cap on its rate.
    """

    aim: Scalar

    patience: ClassVar[int] = 1000
    worth_updating: ClassVar[float] = 0.1
    leniency: ClassVar[float] = 1.0
    residual_allowed: ClassVar[float] = 0.55  # Just over the distance that it aims inside a limit.

    def _at_start(
        self, shares: Array, scale: Scale, pairs: Pairs, strict: Flag | bool = False
    ) -> Descent:
        blank = Assessment.blank(self.program)
        zero = blank.loss
        rows = blank.multipliers
        stiffness = rows + _FIRST_STIFFNESS * jnp.sqrt(self.program.row_weights)
        if self.program.stages.problem.grid.lags:
            stiffness *= _STIFFER_FOR_LATER_DOSES
        stiffness = jnp.where(strict, _STRICTER * stiffness, stiffness)
        still = jnp.zeros(shares.size, shares.dtype)
        return Descent(
            at=Evaluation(zero, blank.slope, rows, rows, zero, zero, blank._replace(shares=shares)),
            duals=Duals(rows, stiffness),
            pairs=pairs,
            step=Step(still, still),
            length=zero,
            merits=jnp.full(_STEPS_WATCHED, jnp.inf, zero.dtype),
            unmet=rows + jnp.inf,
            failures=jnp.array(0),
            iterations=jnp.array(0),
            scale=scale,
            milestones=jnp.full(2, jnp.inf, zero.dtype),
        )

    def begin(self) -> Beginning:
        starts = choose_starts(
            self.program, self.given, self.restarts, self.seed, run_rules=self.restarts != 0
        )
        blank = Assessment.blank(self.program)
        unknown = Scale(blank.loss, blank.loss)
        descent = self._at_start(starts[0], unknown, Pairs.like(starts[0].ravel()))
        return Beginning(starts, len(starts), descent, blank)

    def iterate(
        self, descent: Descent, fresh: Flag, number: Count, start: Callable[[], Array]
    ) -> tuple[Descent, Assessment]:
        pairs = descent.pairs.cleared(fresh)
        strict = (number % 3 == 2) & bool(self.program.stages.problem.constraints)
        descent = select(fresh, self._at_start(start(), descent.scale, pairs, strict), descent)
        descent = descent._replace(pairs=pairs, iterations=descent.iterations + 1)

        shares = descent.at.assessment.shares
        trial = jnp.clip(shares + descent.length * descent.step.change.reshape(shares.shape), 0, 1)
        # The first two evaluations only find the scale. A program of its own would take longer.
        unit, worst = descent.scale
        measuring = worst == 0
        trial = jnp.where(measuring & (unit > 0), 0.0, trial)
        program = self.program.in_units_of(jnp.where(measuring, 1.0, unit))
        found = evaluate(program, descent.duals, trial, self.slack, self.leniency)
        descent = jax.lax.cond(
            measuring,
            lambda: self._measured(descent, found),
            lambda: self._after_trial(descent, found),
        )

        passed = jnp.roll(descent.milestones, 1).at[0].set(descent.at.merit)
        milestones = jnp.where(descent.iterations % _STRETCH == 0, passed, descent.milestones)
        descent = descent._replace(milestones=milestones)

        answer = descent.at.assessment
        stricter = self._at_start(answer.shares, descent.scale.raised(), descent.pairs)
        again = self.needs_higher_penalty(descent, answer)
        descent = select(again, stricter, descent)
        return descent._replace(pairs=descent.pairs.cleared(again)), answer

    def _measured(self, descent: Descent, found: Evaluation) -> Descent:
        """After the evaluation at the start, or after the next, in which nothing is done."""
        loss = found.assessment.loss
        unsettled = found.assessment._replace(gap=jnp.full_like(loss, jnp.inf))
        started = descent._replace(
            at=found._replace(assessment=unsettled),
            scale=Scale.of(loss, loss)._replace(worst=jnp.zeros_like(loss)),
        )
        unit = descent.scale.unit
        return select(unit == 0, started, descent._replace(scale=Scale.of(unit, loss)))

    def _after_trial(self, descent: Descent, found: Evaluation) -> Descent:
        """Armijo's test. A rejected trial has mostly met a row, which the model then learns."""
        old = descent.at
        step = jax.tree.map(lambda part: descent.length * part, descent.step)
        turn = (found.gradient - old.gradient).ravel()
        # With negative people infectious, the loss can fall faster than any penalty rises.
        real = found.overdraft <= jnp.maximum(old.overdraft, _MOST_OVERDRAFT)
        real &= (found.assessment.loss >= 0) | may_be_negative(
            self.program.stages.problem.objective
        )
        stepped = (descent.length > 0) & real & jnp.isfinite(turn).all()
        enough = _SUFFICIENT_DECREASE * dot(old.gradient.ravel(), step.change)
        moved = stepped & (found.merit < old.merit + enough)
        accepted = moved | (descent.length == 0)
        failed = ~accepted & (descent.length < _SHORTEST)

        at = select(accepted, found, old)
        pairs = descent.pairs.add(step.change, turn, step.expected, stepped).cleared(failed)
        merits = jnp.roll(descent.merits, 1).at[0].set(at.merit)
        descent = descent._replace(
            at=at,
            pairs=pairs,
            step=box_step(pairs, at.assessment.shares.ravel(), at.gradient.ravel()),
            length=jnp.where(accepted, 1.0, descent.length / 2),
            merits=jnp.where(accepted, merits, descent.merits),
            failures=jnp.where(moved, 0, descent.failures + failed.astype(descent.failures.dtype)),
        )
        # In a corner of the box there may be no step to make.
        due = failed | (moved & self._is_solved(descent)) | ~descent.step.change.any()
        return select(due, self._updated(descent), descent)

    def _is_solved(self, descent: Descent) -> Flag:
        """Whether there is more to be had from new multipliers than from further steps."""
        at = descent.at
        multipliers, stiffness = descent.duals
        dual_gain = jnp.sum((at.estimates - multipliers) ** 2 / (2 * stiffness))
        slow = descent.merits[-1] - at.merit <= self.worth_updating * dual_gain
        return slow | (at.stationarity <= self.aim / 2)

    def _updated(self, descent: Descent) -> Descent:
        """Take the estimates as multipliers, and stiffen the worst rows unless they have halved."""
        unmet = descent.at.unmet
        floor = jnp.maximum(0.1 * unmet.max(), self.residual_allowed * self.slack / 2)
        stuck = (unmet > descent.unmet / 2) & (unmet > floor)
        stiffness = descent.duals.stiffness
        stiffness = jnp.where(
            stuck, jnp.minimum(_STIFFENING * stiffness, _MOST_STIFFNESS), stiffness
        )
        # Where two rows pull against each other, no step helps while their multipliers grow.
        # That is no stall, so long as they can be made stiffer.
        growing = jnp.any(stiffness > descent.duals.stiffness)
        failures = jnp.minimum(descent.failures, _MOST_FAILURES)
        return descent._replace(
            duals=Duals(descent.at.estimates, stiffness),
            failures=jnp.where(growing, failures, descent.failures),
            length=jnp.zeros_like(descent.length),
            merits=jnp.full_like(descent.merits, jnp.inf),
            unmet=unmet,
        )

    def resumed(self, descent: Descent) -> Descent:
        """After a change in the programme. Multipliers and curvature carry over, but no merit."""
        return descent._replace(
            length=jnp.zeros_like(descent.length),
            merits=jnp.full_like(descent.merits, jnp.inf),
            failures=jnp.zeros_like(descent.failures),
        )

    def gap_allowed(self, descent: Descent, ahead: Flag) -> Scalar:
        polishing = (descent.iterations < _ITERATIONS_TO_POLISH) & (descent.failures == 0)
        return jnp.where(ahead & polishing, self.aim, self.tolerance)

    def has_stalled(self, descent: Descent) -> Flag:
        return descent.failures > _MOST_FAILURES
