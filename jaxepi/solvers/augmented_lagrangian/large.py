"""The method of multipliers for many unknowns, which stops on the loss and not on the gap.

With thousands of rows nearly binding, the gap stays wide long after the loss has stopped moving.
Some group is always just over the cap on its rate, too, which is easier mended than solved for.
"""

from typing import ClassVar

import jax.numpy as jnp

from ...control.limits.rates import MaxRate
from ...models.base import Scalar
from ..search import Flag
from ..shooting.assessment import Assessment
from ..shooting.program import Decisions
from .local import Descent, MultiplierDescent

# The merit has levelled off if it moves by less than this share of itself in a stretch.
_LEVEL = 3e-4


class LargeDescent(MultiplierDescent):
    # No inner problem is ever solved closely, so waiting for that would only hold up the rows.
    worth_updating: ClassVar[float] = 3.0
    leniency: ClassVar[float] = 10.0

    @property
    def slack(self) -> float:
        return 1e-3

    def is_near_optimum(self, descent: Descent, answer: Assessment, gap: Scalar) -> Flag:
        later, earlier = descent.milestones
        is_level = jnp.isfinite(earlier) & (jnp.abs(later - earlier) <= _LEVEL * jnp.abs(later))
        return is_level | (answer.gap <= gap)

    def polished(self, best: Assessment) -> Decisions:
        """Each amount less its excess over its cap, so that it can be held for its whole period."""
        program = self.program
        (_, rows), _ = program.run(best.shares * program.periods.ranges)
        by_limit = zip(program.limits, program.by_limit(rows.max(axis=0)), strict=True)
        caps = next(part for limit, part in by_limit if isinstance(limit, MaxRate))
        # Such a row is measured against the amount's range, as its share is.
        excess = jnp.maximum(caps.max(axis=1), 0.0).reshape(len(caps), -1)
        return jnp.maximum(best.shares.at[:, : excess.shape[1]].add(-excess), 0.0)
