"""Finding a list by mirror descent on each person's chance of a dose in each round.

The cost is linear in any one person's chances, so the relaxation has its optima at true lists,
and the growing logits act as a falling temperature in deterministic annealing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...control.problem import Problem
from ..delivery import WholeSupply
from .priority import first_days

ByRound = Float[np.ndarray, "round person"]

_MOST_ROUNDS = 24
_BALANCING_PASSES = 12
# A logit that moves by this much has settled the matter: exp(-30) is about 1e-13.
_LONGEST_STEP = 30.0
# Below 1, so that early rounds are smaller. That is where the order matters most.
_ROUND_EXPONENT = 0.7


class Slopes(NamedTuple):
    """For a person who has had no dose by a round, given everyone else's chances.

    Attributes:
        harm: The cost, to them and others, of their infection between this round and the next.
        eligible: The chance that they could still take a dose in this round.
        samples: How many outbreaks these are the means of, if they come from sampling.
    """

    harm: ByRound
    eligible: ByRound
    samples: int | None = None


class Rounds(NamedTuple):
    """The doses in batches, each taken to be given at one time. The first are the smallest."""

    times: Float[np.ndarray, " round"]
    doses: Float[np.ndarray, " round"]
    allowed: Bool[np.ndarray, "round person"]

    @classmethod
    def of(cls, problem: Problem, whole: WholeSupply) -> "Rounds":
        (supply,) = problem.supplies
        people = len(problem.model.population.labels)
        lengths = np.diff(whole.times)
        middles = whole.times[:-1] + lengths / 2
        planned = np.repeat(whole.planned, np.diff(whole.first_interval))
        gone = (
            0.0
            if problem.history is None
            else float(problem.step * problem.history.allocation.sum())
        )

        # Doses go out as fast as the budget and the stock allow. Budget that goes unused for want
        # of stock is lost for good, so the total lags by the worst shortfall so far.
        possible = np.cumsum((planned * whole.whole_rate[:, 0] * lengths).clip(max=people))
        in_hand = np.where(planned, np.maximum(whole.received[:, 0] - gone, 0), np.inf)
        lost = np.maximum.accumulate(np.maximum(possible - in_hand, 0))
        so_far = np.minimum(possible - lost, people)
        doses = np.diff(so_far, prepend=0.0)

        share_given = (so_far - doses / 2) / max(so_far[-1], 1)
        batch = (_MOST_ROUNDS * share_given**_ROUND_EXPONENT).astype(int)
        totals = np.bincount(batch, doses)
        filled = totals > 1e-6
        times = np.bincount(batch, doses * middles)[filled] / totals[filled]
        allowed = times[:, None] >= np.broadcast_to(first_days(supply), people)
        return cls(times, totals[filled], allowed)


def _chances(logits: ByRound) -> ByRound:
    """A softmax over the rounds, in which never having a dose has a logit of 0."""
    top = np.maximum(logits.max(axis=0), 0.0)
    odds = np.exp(logits - top)
    return odds / (odds.sum(axis=0) + np.exp(-top))


def _balanced(logits: ByRound, eligible: ByRound, rounds: Rounds) -> ByRound:
    """Lower each round's logits by a price until its doses are used, as Sinkhorn's method does."""
    for _ in range(_BALANCING_PASSES):
        wanted = np.einsum("rp,rp->r", _chances(logits), eligible) / rounds.doses
        # A round may have too few takers at any price. The clip lets its odds at most double.
        logits = logits - np.log(wanted.clip(0.5))[:, None] * eligible
    return logits


def descend(
    slopes_at: Callable[[ByRound, int], Slopes],
    rounds: Rounds,
    iterations: int,
    step_size: float,
    report: Callable[[], None],
) -> ByRound:
    """The last logits. `slopes_at` takes `undosed_after` them, and the iteration's number.

    Steps are measured in what a dose saves on average, so they need no tuning to the network.
    """
    eligible = np.ones(rounds.allowed.shape)
    logits = _balanced(np.where(rounds.allowed, 0.0, -np.inf), eligible, rounds)
    for iteration in range(iterations):
        chances = _chances(logits)
        harm, eligible, _ = slopes_at(undosed_after(logits), iteration)
        # A dose in one round saves the harm of that round and of every later one.
        saved = harm[::-1].cumsum(axis=0)[::-1]
        typical = np.abs(np.sum(chances * saved)) / max(np.sum(chances * eligible), 1e-300)
        logits += np.clip(step_size * saved / max(typical, 1e-300), -_LONGEST_STEP, _LONGEST_STEP)
        logits = _balanced(logits, eligible, rounds)
        report()
    return logits


def undosed_after(logits: ByRound) -> ByRound:
    """Each person's chance of having had no dose yet, after each round."""
    return 1 - _chances(logits).cumsum(axis=0).clip(max=1)


def order_of(logits: ByRound) -> Int[np.ndarray, " person"]:
    """People by their mean round. Never comes after the last."""
    earliness = np.arange(len(logits), 0, -1) @ _chances(logits)
    return np.lexsort((-logits.max(axis=0), -earliness))
