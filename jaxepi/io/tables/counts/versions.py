"""One series as each version of its file gave it, and how complete its newest counts then were."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ....errors import InputError, quietly
from ...text.reading import Reading
from ...text.table import Table
from .series import Series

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


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """The rows of one series. Their last column is the day, and the one before it the version's.

    Attributes:
        read: Makes a series of some of the rows, and adds to the notes that it is given.
        has_versions: If not, each count is taken to be known from the day on which it ends.
    """

    name: str
    groups: list[str] | None
    rows: Table
    read: Callable[[Table, list[str]], Series]
    has_versions: bool
    _earlier: dict[int, Series] = dataclasses.field(default_factory=dict)

    @cached_property
    def versions(self) -> Int[np.ndarray, " version"]:
        return np.unique(self.rows.columns[-2])

    def _rows_known(self, day: float) -> Table:
        """For each date, the rows of the latest version until then."""
        known = self.rows.rows(self.rows.columns[-2] <= day)
        published, days = known.columns[-2:]
        _, dates = np.unique(days, return_inverse=True)
        latest = np.full(len(known), np.iinfo(int).min)
        np.maximum.at(latest, dates, published)
        return known.rows(published == latest[dates])

    def as_of(self, day: float, notes: list[str]) -> Series | None:
        """What was known at the end of a day, if anything."""
        if day < self.versions[0]:
            return None
        series = self.read(self._rows_known(day), notes)
        is_over = series.days + series.period <= day + 1
        return Series(*(part[is_over] for part in series)) if is_over.any() else None

    def silently_as_of(self, day: float) -> Series | None:
        """The same, for versions that are only looked back at. They leave no record."""
        published = self.versions[self.versions <= day]
        if not published.size:
            return None
        version = int(published[-1])
        if version not in self._earlier:
            rows = dataclasses.replace(self._rows_known(version), reading=Reading())
            with quietly():
                self._earlier[version] = self.read(rows, [])
        return self._earlier[version]


class Completeness(NamedTuple):
    """For each count of a series, the share that has come in, and the sd of that share's log."""

    shares: Float[np.ndarray, " count"]
    sds: Float[np.ndarray, " count"]


def spacing(series: Series) -> float:
    """The usual days between counts."""
    gaps = np.diff(series.days) if len(series.days) > 1 else series.period
    return max(float(np.median(gaps)), 1.0)


def _revisions(source: Source, day: float, every: float, lags: int) -> Float[np.ndarray, "age lag"]:
    """How the log of the newest counts grew from one version to the next, the latest first."""
    found = np.full((_MOST_VERSIONS, lags), np.nan)
    versions = source.versions[source.versions <= day]
    for age in range(_MOST_VERSIONS):
        # A holiday moves a version by a day or two.
        earlier = versions[versions < versions[-1] - every * 2 / 3] if versions.size else versions
        if not earlier.size:
            break
        try:
            old, new = (source.silently_as_of(each[-1]) for each in (earlier, versions))
        except InputError:  # The first versions of a series may hold only blanks.
            break
        assert old is not None and new is not None
        _, in_old, in_new = np.intersect1d(old.days, new.days, return_indices=True)
        lag = _lags(old, every)[in_old]
        growth = np.log1p(new.values[in_new]) - np.log1p(old.values[in_old])
        found[age, lag[lag < lags]] = growth[lag < lags]
        versions = earlier
    return found


def _lags(series: Series, every: float) -> Int[np.ndarray, " count"]:
    return np.round((series.days.max(initial=0.0) - series.days) / every).astype(int)


def learn_completeness(
    sources: Sequence[Source], latest: Sequence[Series], day: float
) -> list[Completeness]:
    """By the chain ladder, on the log scale: a count will grow as those of its age have grown.

    Only the versions until `day` are used. `latest` is each source as of that day.
    """
    every = float(np.median(list(map(spacing, latest))))
    lags = int(np.clip(_DAYS_REVISED // every, 1, _MOST_LAGS))
    growth = np.stack([_revisions(each, day, every, lags) for each in sources])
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
