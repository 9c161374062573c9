"""A series of counts, and the joining of its periods."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

PerCount = Float[np.ndarray, " count"]


class Series(NamedTuple):
    """Counts in order, the day on which each begins, and the days that it covers.

    A censored count lies from its value up to its `most`. For any other the two are the same.
    """

    days: PerCount
    period: PerCount
    values: PerCount
    most: PerCount

    @property
    def is_censored(self) -> Bool[np.ndarray, " count"]:
        return self.most > self.values

    def taking(self, rows: np.ndarray) -> "Series":
        return Series(*(part[rows] for part in self))

    @property
    def follows_on(self) -> Bool[np.ndarray, " count"]:
        """Whether each count starts where the one before it ends."""
        return np.append(False, self.days[1:] == self.days[:-1] + self.period[:-1])[
            : len(self.days)
        ]

    def joined(self, to_next: Bool[np.ndarray, " count"]) -> "Series":
        """Add these counts to the one after each, as one longer period."""
        firsts = np.flatnonzero(np.append(True, ~to_next[:-1])[: len(to_next)])
        sums = (np.add.reduceat(part, firsts) for part in (self.period, self.values, self.most))
        return Series(self.days[firsts], *sums) if firsts.size else self


def spacing(series: Series) -> float:
    """The usual days between counts."""
    gaps = np.diff(series.days) if len(series.days) > 1 else series.period
    return max(float(np.median(gaps)), 1.0)
