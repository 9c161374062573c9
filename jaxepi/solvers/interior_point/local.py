"""The interior-point iteration, as the search drives it."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import select
from ...models.base import Scalar
from ..search import Beginning, Count, Flag
from ..shooting.assessment import Assessment, Scale
from ..shooting.local import AbstractProgramSolver
from ..shooting.program import Decisions, Program
from ..shooting.starts import Starts, choose_starts, inside
from .iteration import Expand, Iterate, iterate

# The barrier's first weight, as a share of the loss. The larger it is, the longer are the first
# steps, and the less the start matters.
_FIRST_GAP = 1.0
_FIRST_GAP_NEARBY = 0.1
# The barrier draws every start to the middle of what the constraints allow, and so to one optimum.
# So every third descent first lowers the loss under this penalty, and only then meets them.
_LENIENT_PENALTY = 0.1
# The shares of the way to their ceilings by which a start's measures may be raised.
_RAISES = (0.0, 0.03, 0.15, 0.5, 0.9)


class Descent(NamedTuple):
    """While it is `lenient`, breaking a constraint costs little."""

    iterate: Iterate
    scale: Scale
    lenient: Flag


def _strong_enough(program: Program, starts: Starts) -> tuple[Starts, Scale]:
    """The starts, with their measures raised if that keeps the limits, and the loss's scale.

    From a start that breaks them, the solver has first to find its way in, which is slow.
    """
    problem = program.stages.problem
    _, resources, groups = program.stages.plan_shape
    unlimited = [measure.total is None for measure in problem.measures.values()]
    free = np.zeros(starts.shape[-1], bool)
    free[resources * groups :][: len(unlimited)] = unlimited

    def raised(shares: Array, by: Scalar) -> Array:
        return jnp.where(jnp.broadcast_to(free, shares.shape), shares + by * (1 - shares), shares)

    def outcome(shares: Decisions) -> tuple[Scalar, Scalar]:
        (_, rows), loss = program.run(shares * program.periods.ranges)
        return loss, jnp.where(program.on_outcomes, jnp.maximum(rows, 0.0), 0.0).sum()

    tried = jnp.array(_RAISES if problem.constraints and free.any() else [0.0], starts.dtype)
    trials = jax.vmap(raised, (None, 0))(starts[0], tried)
    losses, broken = jax.lax.map(outcome, jnp.concatenate([trials, 0 * starts[:1]]))
    best = broken[:-1].argmin()
    return raised(starts, tried[best]), Scale.of(losses[best], nothing_done=losses[-1])


class NewtonDescent(AbstractProgramSolver):
    """`expand` makes the Newton system."""

    expand: Expand = eqx.field(static=True)

    patience: ClassVar[int] = 200
    residual_allowed: ClassVar[float] = 0.01

    def begin(self) -> Beginning:
        starts = choose_starts(self.program, self.given, self.restarts, self.seed)
        starts, scale = _strong_enough(self.program, starts)
        descent = Descent(Iterate.at(self.program, starts[0], scale.unit), scale, jnp.array(False))
        return Beginning(starts, len(starts), descent, Assessment.blank(self.program))

    def iterate(
        self, descent: Descent, fresh: Flag, number: Count, start: Callable[[], Array]
    ) -> tuple[Descent, Assessment]:
        lenient = jnp.where(fresh, number % 3 == 1, descent.lenient)
        penalty = jnp.where(lenient, _LENIENT_PENALTY, self.program.penalty)
        program = self.program.in_units_of(descent.scale.unit, penalty)
        cold = (number == 0) & (self.given is None)
        first_gap = jnp.where(cold, _FIRST_GAP, _FIRST_GAP_NEARBY).astype(penalty.dtype)
        state = select(fresh, Iterate.at(program, start(), first_gap), descent.iterate)
        state, found = iterate(program, state, self.expand, self.tolerance)
        descent = Descent(state, descent.scale, lenient)

        again = Iterate.at(program, inside(found.shares), jnp.full_like(penalty, _FIRST_GAP_NEARBY))
        scale = select(lenient, descent.scale, descent.scale.raised())
        stricter = Descent(again, scale, jnp.array(False))
        return select(self.needs_higher_penalty(descent, found), stricter, descent), found

    def has_stalled(self, descent: Descent) -> Flag:
        return descent.iterate.failures > 2

    def polished(self, best: Assessment) -> Decisions:
        """What the barrier kept just off a bound is put on it."""
        shares = best.shares
        slope = best.slope * self.program.periods.ranges
        size = jnp.abs(best.loss)
        at_zero = (shares < self.slack) & (slope > shares * size)
        at_one = (1 - shares < self.slack) & (-slope > (1 - shares) * size)
        return jnp.where(at_zero, 0.0, jnp.where(at_one, 1.0, shares))
