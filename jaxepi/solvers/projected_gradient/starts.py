"""Where the descents start: candidate plans, ranked by one batch of forward passes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...control.integrate import Plan
from ...control.objective import counts_infections
from ...control.problem import Problem
from ..registry import baselines
from .projection import Trial, highest_rate, projected_rollout


class Starts(NamedTuple):
    """Plans to descend from, in order.

    Attributes:
        guess: Rates from the user or from a coarser solve.
        tiers: For each start, an order of priority; or NaN, which stands for the guess.
    """

    guess: Plan
    tiers: Float[Array, "start resource group"]

    def rates(self, problem: Problem, number: Int[Array, ""]) -> Plan:
        """Rates whose projection is a start. Targets this far apart are served one by one."""
        tiers = self.tiers[number][None]
        return jnp.where(jnp.isnan(tiers), self.guess, 2 * highest_rate(problem) * (tiers + 1))


def choose_starts(problem: Problem, guess: Plan, guessed: bool) -> Starts:
    """The best of the guess and the fixed rules, and then the rules that serve groups in turn."""
    rules = [rule.prepare(problem) for rule in baselines(problem).values()][::-1]
    levels = jnp.stack([jnp.where(rule.gives, rule.tiers, -2.0) for rule in rules])
    levels = jnp.concatenate([jnp.full_like(levels[:1], jnp.nan)] * guessed + [levels])
    tiers = jnp.broadcast_to(levels[:, None], (len(levels), *guess.shape[1:]))
    candidates = Starts(guess, tiers)
    losses = jax.vmap(
        lambda number: projected_rollout(problem, Trial.of(candidates.rates(problem, number))).loss
    )(jnp.arange(len(tiers)))
    best = tiers[jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))]
    others = tiers[guessed : guessed + 2 - counts_infections(problem.objective)]
    return Starts(guess, jnp.concatenate([best[None], others]))
