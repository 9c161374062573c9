"""Turning amounts into whole units, within each day's budget and the stock."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..control.problem import Problem, supply_by_step
from .engine import Random

_ROUND_OFF = 1e-9
_NO_LIMIT = 1e15


class Calendar(NamedTuple):
    """The horizon cut at every step and every midnight, and the whole units allowed.

    Attributes:
        first_piece: Where each step starts among the pieces, and where the last ends.
        whole_rate: The most units a day, lowered so that each day's total is whole.
    """

    lengths: Float[np.ndarray, " piece"]
    day: Int[np.ndarray, " piece"]
    first_piece: Int[np.ndarray, " step+1"]
    budget: Float[np.ndarray, "day resource"]
    received: Float[np.ndarray, "piece resource"]
    whole_rate: Float[np.ndarray, "piece resource"]

    @classmethod
    def of(cls, problem: Problem) -> "Calendar":
        times = np.arange(problem.steps + 1) * float(problem.step)
        times = np.where(np.abs(times - times.round()) < 1e-4, times.round(), times)
        cuts = np.union1d(times, np.arange(times[-1]))
        lengths, day = np.diff(cuts), cuts[:-1].astype(int)
        step = np.searchsorted(times, cuts[:-1], side="right") - 1
        supply = supply_by_step(problem)
        rates = np.minimum(supply.budget, _NO_LIMIT)[step]
        budget = np.add.reduceat(rates * lengths[:, None], np.searchsorted(day, np.unique(day)))
        daily, received = (
            np.floor(x * (1 + _ROUND_OFF)) for x in (budget, np.asarray(supply.received)[step])
        )
        whole_rate = rates * (daily / budget.clip(1e-300))[day]
        return cls(lengths, day, np.searchsorted(cuts, times), daily, received, whole_rate)


class Rations:
    """One run's account of what each group is owed, and of the units handed out.

    A group gets a unit whenever it is owed a whole one, so its running total stays within one of
    the plan's. That matters: the groups that count most may have a single member. Each account
    opens at a random fraction, which makes the rounding right on average.
    """

    def __init__(self, calendar: Calendar, groups: int, random: Random):
        self._calendar, self._random = calendar, random
        self._today = np.zeros_like(calendar.budget)
        self._so_far = np.zeros(calendar.budget.shape[1])
        self._owed = random.random((len(self._so_far), groups))

    def issue(
        self, piece: int, rates: Float[np.ndarray, "resource group"]
    ) -> Int[np.ndarray, "resource group"]:
        calendar, day = self._calendar, self._calendar.day[piece]
        in_hand = calendar.received[piece] - self._so_far
        allowed = np.minimum(calendar.budget[day] - self._today[day], in_hand)
        # Amounts beyond the whole units that there are would pile up as debts, so they are cut.
        most = np.minimum(calendar.whole_rate[piece] * calendar.lengths[piece], in_hand)
        amounts = rates * calendar.lengths[piece]
        self._owed += (
            amounts * (np.minimum(most, total := amounts.sum(axis=1)) / total.clip(1e-300))[:, None]
        )
        units = self._owed.astype(np.int64)
        for at in np.flatnonzero(units.sum(axis=1) > allowed):
            units[at] = self._random.multivariate_hypergeometric(units[at], int(allowed[at]))
        self._owed -= units
        self._today[day] += units.sum(axis=1)
        self._so_far += units.sum(axis=1)
        return units
