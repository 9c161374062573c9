"""How the futures become one loss, and where a limit must hold in each."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...compiling.programs import program
from ...models.base import Scalar
from ..constraints import Constraint, chance_of
from ..definition import AbstractProblem, draw_count
from ..uncertainty import most_central


class Risk(NamedTuple):
    """The mean loss, or the conditional value at risk: the mean of the `worst_share`.

    Attributes:
        required: At which steps from day 0 each future must keep a `Limit`, but for its chance.
        robust: The steps at which they all must, and so those that a chance is about.
        weights: Each future's part in the mean, where a few stand for many.
        discarded: Among such a few, those that a chance lets break each constraint.
    """

    worst_share: Scalar | None
    required: Bool[Array, "future step"]
    robust: Bool[Array, " step"]
    weights: Float[Array, " future"] | None = None
    discarded: Bool[Array, "future constraint"] | None = None

    @classmethod
    def of(cls, problem: AbstractProblem) -> "Risk":
        uncertainty = problem.uncertainty
        if uncertainty is None:
            return cls(None, problem.planned[None], problem.planned)
        # Outside `robust_days`, only the most central draw answers for a limit.
        is_central = jnp.arange(draw_count(problem)) == most_central(uncertainty, problem.drift)
        robust = within_robust_days(problem)
        required = jnp.where(is_central[:, None], problem.planned[None], robust[None])
        return cls(uncertainty.worst_share, required, robust)

    def loss(self, losses: Float[Array, " future"]) -> Scalar:
        if self.weights is not None:
            return jnp.sum(self.weights * losses)
        return loss_at_risk(self.worst_share, losses)

    def at(self, steps: slice) -> "Risk":
        return self._replace(required=self.required[:, steps], robust=self.robust[steps])

    def peaks(self, excess: Float[Array, "future step"]) -> Float[Array, " future"]:
        """What futures are ranked by, under a chance: one breach counts as much as many."""
        return jnp.where(self.robust[None], excess, -1.0).max(axis=1, initial=-1.0)

    def without(self, discarded: Bool[Array, " future"]) -> Bool[Array, "future step"]:
        return self.required & ~(discarded[:, None] & self.robust[None])

    def answering(
        self, limit: Constraint, excess: Float[Array, "future step"]
    ) -> Bool[Array, "future step"]:
        """Where each future answers for a limit. A chance leaves out those that fare worst."""
        allowed = breaches_allowed(limit, len(excess))
        return self.without(highest(self.peaks(excess), allowed)) if allowed else self.required


def breaches_allowed(constraint: Constraint, futures: int) -> int:
    chance = chance_of(constraint)
    return 0 if chance is None else math.floor(round((1 - chance) * futures, 6))


def highest(values: Float[Array, " future"], count: Int[Array, ""] | int) -> Bool[Array, " future"]:
    """Exactly so many, even among ties."""
    order = jnp.argsort(-values)
    return jnp.zeros(len(values), bool).at[order].set(jnp.arange(len(values)) < count)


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
