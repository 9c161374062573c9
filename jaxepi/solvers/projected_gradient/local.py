"""Projected gradient descent, as the search drives it."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._arrays import group_sum, ratio
from ...control.limits.base import finite
from ...control.lowered.base import AbstractStages
from ...control.lowered.closed_loop import run_within_limits
from ...control.lowered.periods import Periods
from ...control.lowered.rollout import Rollout, feasible_sets, replay
from ...control.lowered.stages import Stages
from ...control.plan import Allocations, Plan, ahead
from ...control.sensitivity.adjoint import Adjoint
from ...control.sensitivity.envelope import lagrangian_at
from ...control.sensitivity.optimality import KKTResidual
from ...models.base import Scalar
from .. import status
from ..base import MOST_GAP_CONVERGED, Outcome
from ..search import AbstractLocalSolver, Beginning, Code, Count, Flag, Standing
from .descent import Descent, Iterate, descend
from .projection import highest_rate
from .starts import Coarse, Rivals, Starts, choose_starts, perturbations, perturbed

# A descent that is behind the best need only show which optimum it leads to.
_TRAILING_GAP = 5e-4
# Plans of one loss are at one optimum if they differ in less than this share of their units' value.
_SAME_PLAN = 0.05
# A coarse solve ends near the optimum, which a first step of the usual length would overshoot.
_STEP_AFTER_COARSE = 1 / 3


def free_stages(stages: Stages) -> AbstractStages:
    """Stages in each of which the amounts can be chosen anew, for all futures at once."""
    return Periods(stages.open_loop) if stages.problem.grid.period else stages.open_loop


def _cost_of_caution(periods: Periods, kkt: KKTResidual, run: Rollout) -> Scalar:
    """What a period's limits leave out of reach, as a share of the loss. `run` is by step.

    They are set beforehand, inside the true ones, so the descent's own gap does not count this.
    """
    steps = periods.steps
    grid = steps.problem.grid.ahead
    feasible = feasible_sets(steps, run)
    days = jnp.where(grid.real_steps, steps.step, 0.0)
    elapsed = (jnp.cumsum(days, axis=1) - days)[..., None, None]
    # Each further unit a day also leaves fewer people eligible later in the period.
    unused = grid.by_period(feasible.upper - run.allocation)
    room = jnp.min(unused / (1 + elapsed * grid.by_period(feasible.max_rate)), axis=1)
    surplus = jnp.maximum(kkt.value - kkt.marginal_value[..., None], 0.0)
    saving = jnp.sum(days.sum(axis=1)[:, None, None] * surplus * jnp.maximum(room, 0.0))

    if steps.stock is not None and periods.stock is not None:
        # Deliveries within a period are only partly counted as usable in it.
        falls = -jnp.diff(kkt.active_set.stock_price, axis=0, append=0.0)
        held_back = grid.by_period(finite(steps.stock.received))[:, -1]
        held_back -= finite(periods.stock.received)
        saving += jnp.sum(falls * held_back)
    return ratio(saving / steps.people, jnp.abs(run.loss))


class GradientDescent(AbstractLocalSolver):
    """The unknowns are rates per eligible person.

    Attributes:
        given: The user's start, in units a day at each step ahead.
        coarse: Makes a solve on longer steps.
        restarts: Descents after the first, other than those of that solve.
    """

    stages: AbstractStages
    tolerance: Scalar
    given: Allocations | None
    coarse: Callable[[], Coarse] | None
    adjoint: Adjoint = eqx.field(static=True)
    restarts: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    patience: ClassVar[int] = 100

    @property
    def margin(self) -> Scalar:
        return self.tolerance

    @property
    def _descents(self) -> int:
        return self.restarts + (1 if self.given is None else 2)

    def _by_stage(self, allocation: Allocations) -> Allocations:
        return self.stages.means(allocation) if isinstance(self.stages, Periods) else allocation

    def begin(self) -> Beginning:
        stages = self.stages
        coarse = None if self.coarse is None else self.coarse()
        starts = choose_starts(stages, coarse, self.restarts, self.seed)
        rivals = None
        if coarse is not None:
            starts = starts._replace(coarse_excess=coarse.excess)
            rivals = None if self.restarts else Rivals.of(stages, coarse)
        if self.given is not None:
            run = replay(stages, self._by_stage(self.given))
            rates = ratio(run.allocation, feasible_sets(stages, run).eligible)
            starts = Starts(rates, jnp.concatenate([jnp.nan * starts.tiers[:1], starts.tiers]))
        descent = Descent.begin(stages, self.adjoint, rivals)
        return Beginning(starts, self._descents, descent, descent.best)

    def start(self, starts: Starts, number: Int[Array, ""], best: Iterate) -> Allocations:
        """Those that were chosen beforehand, and then perturbations of the best optimum."""
        draws = perturbations(self.stages, self._descents, self.seed)[number]
        nearby = perturbed(self.stages, best.kkt.active_set.rate, draws)
        return jnp.where(number < len(starts.tiers), starts.rates(self.stages, number), nearby)

    def starting_at(self, starts: Starts, point: Allocations) -> Starts:
        return starts._replace(guess=point, tiers=starts.tiers.at[0].set(jnp.nan))

    def iterate(
        self, descent: Descent, fresh: Flag, number: Count, start: Callable[[], Array]
    ) -> tuple[Descent, Iterate]:
        scale = highest_rate(self.stages) * (1.0 if self.coarse is None else _STEP_AFTER_COARSE)
        descent = descend(self.stages, descent, fresh, start, scale, self.adjoint)
        return descent, descent.best

    def standing(self, answer: Iterate) -> Standing:
        """Every iterate keeps the limits."""
        return Standing(answer.loss, jnp.array(True), jnp.zeros_like(answer.loss))

    def ending(self, descent: Descent, answer: Iterate, ahead: Flag) -> Code:
        tolerance = jnp.where(ahead, self.tolerance, jnp.maximum(self.tolerance, _TRAILING_GAP))
        converged = answer.kkt.gap <= tolerance
        stalled = descent.search.failed | ~jnp.isfinite(answer.loss)
        return jnp.select([converged, stalled], [status.CONVERGED, status.STALLED], status.RUNNING)

    def is_back_at(self, answer: Iterate, best: Iterate) -> Flag:
        """The loss alone would not tell: among like regions, many plans have much the same."""
        if self._descents == 1:
            return jnp.array(False)
        margin = jnp.minimum(self.tolerance, _TRAILING_GAP) * jnp.abs(best.loss)
        value = jnp.abs(best.kkt.value)
        moved = jnp.sum(group_sum(value * jnp.abs(answer.allocation - best.allocation)))
        is_near = moved < _SAME_PLAN * jnp.sum(group_sum(value * best.allocation))
        return is_near & (answer.loss <= best.loss + margin)

    def outcome(self, starts: Starts, best: Iterate) -> Outcome:
        stages = self.stages
        allocation = best.allocation
        value = best.kkt.marginal_value
        gap = best.kkt.gap
        short = None
        if isinstance(stages, Periods):
            run = run_within_limits(stages.steps, stages.by_step(allocation))
            allocation = run.allocation
            value = stages.problem.grid.ahead.held(value)
            gap += _cost_of_caution(stages, best.kkt, run)
            short = gap > jnp.maximum(2 * self.tolerance, MOST_GAP_CONVERGED)
        optima = None
        if starts.coarse_excess is not None:
            optima = best.loss + starts.coarse_excess * jnp.abs(best.loss)
        return Outcome(Plan(allocation), gap, value, optima=optima, short=short)

    def lagrangian(self, best: Iterate, plan: Plan) -> Callable[[Stages], Scalar]:
        amounts = self._by_stage(ahead(self.stages.problem, plan.allocation))
        lagrangian = lagrangian_at(self.stages, amounts)
        return lambda moved: lagrangian(free_stages(moved))
