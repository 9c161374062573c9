"""How the futures become one loss, and where a limit must hold in each."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import ratio
from ..._programs import program
from ...models.base import Scalar
from ..definition import AbstractProblem


class Risk(NamedTuple):
    """The mean loss, or the conditional value at risk: the mean of the `worst_share`.

    `required` says at which steps from day 0 each future must keep a `Limit`.
    """

    worst_share: Scalar | None
    required: Bool[Array, "future step"]

    @classmethod
    def of(cls, problem: AbstractProblem) -> "Risk":
        uncertainty = problem.uncertainty
        if uncertainty is None:
            return cls(None, problem.planned[None])
        # Outside `robust_days`, only the most central draw answers for a limit.
        values = uncertainty.draws.values
        offsets = ratio(values - jnp.median(values, axis=0)[None], values.std(axis=0)[None])
        is_central = jnp.arange(len(values)) == jnp.argmin(jnp.sum(offsets**2, axis=1))
        robust = within_robust_days(problem)
        required = jnp.where(is_central[:, None], problem.planned[None], robust[None])
        return cls(uncertainty.worst_share, required)

    def loss(self, losses: Float[Array, " future"]) -> Scalar:
        return loss_at_risk(self.worst_share, losses)


@program
def loss_at_risk(worst_share: Scalar | None, losses: Float[Array, " future"]) -> Scalar:
    """A future on the edge of the worst share counts in part."""
    if worst_share is None:
        return losses.mean()
    worst = jnp.maximum(worst_share * len(losses), 1.0)
    weights = jnp.clip(worst - jnp.arange(len(losses), dtype=losses.dtype), 0.0, 1.0)
    return jnp.sum(weights * -jnp.sort(-losses)) / worst


def within_robust_days(problem: AbstractProblem) -> Bool[Array, " step"]:
    days = None if problem.uncertainty is None else problem.uncertainty.robust_days
    if days is None:
        return problem.planned
    middles = problem.step * (jnp.cumsum(problem.planned.astype(days.dtype)) - 0.5)
    return problem.planned & (days[0] < middles) & (middles < days[1])
