"""Where the descents start: the best of many orders of priority, and perturbed optima."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.random import Generator

from ..._arrays import ratio
from ...control.lowered.base import AbstractStages
from ...control.plan import Allocations
from ...control.problem import problem_of
from ...control.sensitivity.adjoint import ActiveSet
from ...models.base import Scalar
from ..registry import baselines
from .projection import Trial, highest_rate, projected_rollout

Tiers = Float[Array, "_ resource group"]
"""Orders of priority, the highest tier served first. NaN stands for the guess."""

_UNSERVED = -2.0
_CANDIDATES_A_RESTART = 16
_SHARE_PERTURBED = 0.1
_MOST_CANDIDATES = 1024
_NOT_WORTH_BATCHING = 5
_CELLS_AT_ONCE = 1_000_000
# The longer steps are trusted if their error is below this share of what their solve gained.
_ERROR_IN_GAIN = 0.2


class Coarse(NamedTuple):
    """What a solve on longer steps came to.

    Attributes:
        rates: On the problem's own steps.
        gain: By how much its loss is below that of its best start.
        excess: The share by which each of its restarts ended above that loss.
    """

    rates: Allocations
    loss: Scalar
    gain: Scalar
    excess: Float[Array, " restart"] | None


class Starts(NamedTuple):
    """Plans to descend from, in order. `guess` holds the user's rates, or a coarser solve's.

    `coarse_excess` is the share by which each restart of that solve ended above its best.
    """

    guess: Allocations
    tiers: Tiers
    coarse_excess: Float[Array, " restart"] | None = None

    def rates(self, stages: AbstractStages, number: Int[Array, ""]) -> Allocations:
        """Rates whose projection is a start."""
        tiers = self.tiers[number][None]
        return jnp.where(jnp.isnan(tiers), self.guess, _in_order(stages, tiers))


class Rivals(NamedTuple):
    """The rules, which are run only if longer steps erred by enough to hide that one is better.

    Attributes:
        expected: The loss of the guess on those steps.
        error: By how much that may be wrong.
    """

    tiers: Tiers
    expected: Scalar
    error: Scalar

    @classmethod
    def of(cls, stages: AbstractStages, coarse: Coarse) -> "Rivals":
        return cls(_rules(stages), coarse.loss, _ERROR_IN_GAIN * coarse.gain)

    def are_needless(self, loss_of_guess: Scalar) -> Bool[Array, ""]:
        return jnp.abs(loss_of_guess - self.expected) < self.error

    def rates(self, stages: AbstractStages, number: Int[Array, ""]) -> Allocations:
        return jnp.broadcast_to(_in_order(stages, self.tiers[number]), stages.plan_shape)


def _in_order(stages: AbstractStages, tiers: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Targets so far apart that they are served one by one."""
    return 2 * highest_rate(stages) * (tiers + 1)


def aiming_at(stages: AbstractStages, optimum: ActiveSet) -> Allocations:
    """The rates of a similar problem's optimum, raised so as to spend the budget where it did."""
    spent = optimum.budget_spent[..., None] & ~optimum.at_min
    return jnp.nan_to_num(optimum.rate + jnp.where(spent, highest_rate(stages), 0))


def _rules(stages: AbstractStages) -> Tiers:
    """The baselines, those that give most first, so that they win a tie."""
    problem = problem_of(stages)
    rules = [rule.prepare(problem) for rule in baselines(problem).values()][::-1]
    tiers = jnp.stack([jnp.where(rule.gives, rule.tiers, _UNSERVED) for rule in rules])
    return jnp.broadcast_to(tiers[:, None], (len(tiers), *stages.plan_shape[1:]))


def _subsets(stages: AbstractStages, most: int) -> Tiers:
    """Every subset of the groups served alike, if there are few enough of them."""
    _, resources, groups = stages.plan_shape
    every = itertools.product([0.0, _UNSERVED], repeat=groups)
    subsets = np.array(list(every)[1:-1] if 2**groups <= most else []).reshape(-1, 1, groups)
    return jnp.asarray(subsets.repeat(resources, axis=1), stages.step.dtype)


def _random_orders(stages: AbstractStages, rules: Tiers, count: int, random: Generator) -> Tiers:
    """A rule's order with noise on it, cut off after a random number of groups."""
    _, resources, groups = stages.plan_shape
    spread, cut, alike = random.random((3, count, resources, 1))
    noise = jnp.asarray(
        3 * groups * spread * random.random((count, resources, groups)), rules.dtype
    )
    ranks = jnp.argsort(jnp.argsort(rules[np.arange(count) % len(rules)] + noise))
    # Without a stock, what the first groups cannot take is lost, so more orders serve everyone.
    left_out = (groups * (1.5 * cut - 0.5 if stages.stock is not None else 3 * cut - 2)).astype(int)
    tiers = jnp.where(alike < 0.2, 0.0, ranks.astype(rules.dtype))
    return jnp.where(ranks >= jnp.asarray(left_out, ranks.dtype), tiers, _UNSERVED)


def batch_size(plan_shape: tuple[int, int, int]) -> int:
    """The most candidates that are run at once."""
    return min(max(_CELLS_AT_ONCE // math.prod(plan_shape), 1), 64)


def _screen(
    stages: AbstractStages, starts: Starts
) -> tuple[Float[Array, " _"], Float[Array, "_ _"]]:
    """Each candidate's loss, and the units that it gives each group while they still count."""

    count = len(starts.tiers)
    in_batch = count > _NOT_WORTH_BATCHING

    def run(number: Int[Array, ""]) -> tuple[Scalar, Array]:
        run = projected_rollout(stages, Trial.of(starts.rates(stages, number)), None, in_batch)
        to_come = jax.lax.cumsum(run.infections.sum(axis=1), reverse=True)
        units = jnp.sum(ratio(to_come, to_come[0])[:, None, None] * run.allocation, axis=0)
        return run.loss, ratio(units, units.sum(axis=1, keepdims=True)).ravel()

    if not in_batch:
        losses, shares = jax.lax.map(run, jnp.arange(count))
        return jnp.nan_to_num(losses, nan=jnp.inf), shares
    batches = -(-count // batch_size(stages.plan_shape))
    numbers = np.resize(np.arange(count), (batches, -(-count // batches)))
    losses, shares = jax.lax.map(jax.vmap(run), jnp.asarray(numbers))
    return jnp.nan_to_num(losses.ravel()[:count], nan=jnp.inf), jnp.concatenate(shares)[:count]


def _best_of_each_basin(
    losses: Float[Array, " candidate"],
    points: Float[Array, "candidate _"],
    trusted: int,
    count: int,
) -> Int[Array, " _"]:
    """The best candidate, and those that are good and far from any better one.

    This is nearest-better clustering (Preuss, 2010). Distances are discounted by rank, except for
    the first `trusted` candidates: a rule can start badly and still lead to the best optimum.
    """
    order = jnp.argsort(losses)
    rank = np.arange(len(losses))
    distances = jax.lax.map(
        lambda point: jnp.abs(points[order] - point[None]).sum(axis=1), points[order]
    )
    nearest_better = jnp.where(rank[None] < rank[:, None], distances, jnp.inf).min(axis=1)
    discount = jnp.where(order < trusted, 1.0, jnp.asarray(1 - rank / len(rank), losses.dtype))
    return order[jax.lax.top_k(nearest_better * discount, count)[1]]


def choose_starts(
    stages: AbstractStages, coarse: Coarse | None, restarts: int, seed: int
) -> Starts:
    """Run the guess, rules and other orders in batches, and keep some for half the restarts.

    A guess with no restarts is not run here. Its descent sets it against the `rivals`.
    """
    tiers = rules = _rules(stages)
    if coarse is None:
        guess = jnp.zeros(stages.plan_shape, rules.dtype)
    else:
        guess = coarse.rates
        tiers = jnp.concatenate([jnp.full_like(rules[:1], jnp.nan), rules])
        if not restarts:
            return Starts(guess, tiers[:1])
    trusted = len(tiers) - 1  # The last rule gives nothing.
    # One restart keeps only the best candidate, and without a stock that is seldom a new one.
    more = min(_CANDIDATES_A_RESTART * restarts, _MOST_CANDIDATES)
    if more and (restarts > 1 or stages.stock is not None):
        subsets = _subsets(stages, more // 2)
        orders = _random_orders(stages, rules, more - len(subsets), np.random.default_rng(seed))
        tiers = jnp.concatenate([tiers, subsets, orders])
    losses, shares = _screen(stages, Starts(guess, tiers))
    if restarts < 2:
        return Starts(guess, tiers[jnp.argmin(losses)][None])
    return Starts(guess, tiers[_best_of_each_basin(losses, shares, trusted, 1 + restarts // 2)])


def perturbations(
    stages: AbstractStages, count: int, seed: int
) -> Float[Array, "_ 2 resource group"]:
    """The random numbers for `perturbed`, one set for each descent."""
    draws = np.random.default_rng([seed, 1]).random((count, 2, *stages.plan_shape[1:]))
    return jnp.asarray(draws, stages.step.dtype)


def perturbed(
    stages: AbstractStages, rates: Allocations, draws: Float[Array, "2 resource group"]
) -> Allocations:
    """An optimum with some groups left out and others put first.

    This is basin hopping (Wales and Doye, 1997). Those left out are mostly groups that it serves.
    """
    to_drop = draws[0] * rates.sum(axis=0) ** 0.25
    to_raise = draws[1]
    dropped = (to_drop >= to_drop.max(axis=-1, keepdims=True)) | (draws[0] > 1 - _SHARE_PERTURBED)
    raised = (to_raise >= to_raise.max(axis=-1, keepdims=True)) | (to_raise > 1 - _SHARE_PERTURBED)
    giving = rates.max(axis=-1, keepdims=True) > 0
    top = highest_rate(stages)
    return jnp.where(dropped[None], -top, jnp.where(raised[None] & giving, rates + 2 * top, rates))
