"""How complete the newest counts are, by how earlier versions of their file were revised."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ....errors import InputError
from .entry import Entry
from .series import Series, spacing

# Counts are taken to be complete after this many days, or after two weeks of daily counts.
_DAYS_REVISED = 28
_MOST_LAGS = 14
_MOST_VERSIONS = 26
# What a revision counts for, against one that is a week newer.
_WEEKLY_DECAY = 0.9
# A series' own revisions are shrunk towards those of all, which count as this many.
_POOLED_WEIGHT = 8.0
# Of the log of a newest count's first revision, until some have been seen. It halves with each lag.
_FIRST_SD = 0.1


class Completeness(NamedTuple):
    """For each count of a series, the share that has come in, and the sd of that share's log."""

    shares: Float[np.ndarray, " count"]
    sds: Float[np.ndarray, " count"]


def _revisions(
    entry: Entry, names: list[str], day: float, every: float, lags: int
) -> Float[np.ndarray, "series age lag"]:
    """How the log of the newest counts grew from one version to the next, the latest first."""
    found = np.full((len(names), _MOST_VERSIONS, lags), np.nan)
    versions = entry.versions[entry.versions <= day]
    for age in range(_MOST_VERSIONS):
        # A holiday moves a version by a day or two.
        earlier = versions[versions < versions[-1] - every * 2 / 3]
        if not earlier.size:
            break
        try:
            before, after = (entry.looking_back(each[-1]) for each in (earlier, versions))
        except InputError:  # The first versions may be too short to show how they are to be read.
            break
        for at, name in enumerate(names):
            if name in before and name in after:
                old = before[name]
                new = after[name]
                places = np.searchsorted(new.days, old.days).clip(max=len(new.days) - 1)
                lag = _lags(old, every)
                is_same = (new.days[places] == old.days) & (new.period[places] == old.period)
                is_used = is_same & (lag < lags)
                growth = np.log1p(new.values[places]) - np.log1p(old.values)
                found[at, age, lag[is_used]] = growth[is_used]
        versions = earlier
    return found


def _lags(series: Series, every: float) -> Int[np.ndarray, " count"]:
    return np.round((series.days.max(initial=0.0) - series.days) / every).astype(int)


def learn_completeness(entry: Entry, by_name: dict[str, Series], day: float) -> list[Completeness]:
    """By the chain ladder, on the log scale: a count will grow as those of its age have grown.

    Only the versions until `day` are used. `by_name` has each series as of that day.
    """
    latest = list(by_name.values())
    every = float(np.median(list(map(spacing, latest))))
    lags = int(np.clip(_DAYS_REVISED // every, 1, _MOST_LAGS))
    growth = _revisions(entry, list(by_name), day, every, lags)
    decay = _WEEKLY_DECAY ** (np.arange(_MOST_VERSIONS) * every / 7)
    weights = np.isfinite(growth) * decay[:, None]
    growth = np.nan_to_num(growth)

    def shrunk(values: np.ndarray, prior: np.ndarray) -> Float[np.ndarray, "series lag"]:
        sums = np.sum(weights * values, axis=1)
        counts = weights.sum(axis=1)
        pooled = (sums.sum(axis=0) + prior) / (counts.sum(axis=0) + 1)
        return (sums + _POOLED_WEIGHT * pooled) / (counts + _POOLED_WEIGHT)

    means = shrunk(growth, np.zeros(lags))
    variances = shrunk((growth - means[:, None]) ** 2, (_FIRST_SD / 2.0 ** np.arange(lags)) ** 2)

    def still_to_come(by_lag: np.ndarray, series: Series) -> np.ndarray:
        from_lag_on = np.append(np.cumsum(by_lag[::-1])[::-1], 0.0)
        return from_lag_on[np.minimum(_lags(series, every), lags)]

    return [
        Completeness(np.exp(-still_to_come(mean, series)), np.sqrt(still_to_come(variance, series)))
        for series, mean, variance in zip(latest, means, variances, strict=True)
    ]
