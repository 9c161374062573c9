"""The periods that a forecast is for. Each goes by its last day, as the forecast hubs' weeks do."""

import datetime
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError, check_count
from ..fitting.counts import Counts, fitted

USUAL_DAYS = 28
_MOST_DAYS = 3650


class Seen(NamedTuple):
    """Counts, the day on which each begins, and the days that it covers: 0 for people in beds."""

    days: Float[np.ndarray, " count"]
    period: Float[np.ndarray, " count"]
    values: Float[np.ndarray, " count"]

    @classmethod
    def of(cls, series: Counts, only_fitted: bool) -> "Seen":
        """A censored count is NaN."""
        kept = fitted(series) if only_fitted else slice(None)
        values = np.asarray(series.values)
        if series.at_most is not None:
            values = np.where(np.asarray(series.at_most) > values, np.nan, values)
        return cls(*(np.asarray(x, float)[kept] for x in (series.days, series.period, values)))

    @property
    def last_day(self) -> float:
        return float(np.max(self.days + np.maximum(self.period - 1, 0), initial=0.0))

    @property
    def usual_period(self) -> int:
        """The days that a count covers, or else those between counts."""
        lengths = self.period if self.period.any() else np.diff(np.unique(self.days))
        return max(round(float(np.median(lengths))), 1) if lengths.size else 1

    def over(self, ends: np.ndarray, period: int) -> Float[np.ndarray, " period"]:
        """A flow's sum over each period, or the people on its last day. NaN if any is missing."""
        if not self.period.any():
            inside = np.isclose(self.days, ends[:, None])
            is_whole = inside.any(axis=1)
        else:
            stops = ends[:, None] + 1
            inside = (self.days >= stops - period) & (self.days + self.period <= stops)
            is_whole = np.isclose(inside @ self.period, period)
        is_whole &= ~np.any(inside & np.isnan(self.values), axis=1)
        return np.where(is_whole, inside @ np.nan_to_num(self.values), np.nan)


class Calendar(NamedTuple):
    """Periods of equal length, counted from the one that ends on the `reference` day.

    Attributes:
        last_counted: The last day of the counts that were fitted.
        ahead: The periods that are forecast are those from 0 to one less than this.
    """

    start_date: datetime.date | None
    last_counted: int
    reference: int
    period: int
    ahead: int
    horizons: Int[np.ndarray, " period"]

    @classmethod
    def after(
        cls,
        series: Sequence[Counts],
        start_date: datetime.date | None,
        days: int | None = None,
        period: int | None = None,
        reference_date: datetime.date | None = None,
    ) -> "Calendar":
        """By default, the four weeks that follow the counts, by the longest of their periods."""
        seen = [Seen.of(each, only_fitted=True) for each in series]
        last = math.floor(max(each.last_day for each in seen))
        if period is None:
            period = max(each.usual_period for each in seen)
        check_count("period", period, most=_MOST_DAYS)
        days = check_count("days", USUAL_DAYS if days is None else days, most=_MOST_DAYS)
        reference = last + period
        if reference_date is not None:
            assert start_date is not None
            reference = (reference_date - start_date).days
            if not max(last, period - 1) <= reference <= last + _MOST_DAYS:
                raise InputError(
                    f"reference_date is the last day of the first period to forecast, but the "
                    f"counts end on {start_date + datetime.timedelta(last)}, and it is "
                    f"{reference_date}. Move it, or set as_of."
                )
        ahead = math.ceil(days / period)
        return cls(start_date, last, reference, period, ahead, np.arange(ahead))

    def covering(self, days: float) -> "Calendar":
        """With every other period that lies between day 0 and this time."""
        first = -((self.reference + 1 - self.period) // self.period)
        last = math.floor((days - 1 - self.reference) / self.period)
        return self._replace(horizons=np.arange(first, max(last + 1, self.ahead)))

    @property
    def ends(self) -> Int[np.ndarray, " period"]:
        """The last day of each period."""
        return self.reference + self.period * self.horizons

    @property
    def published(self) -> np.ndarray:
        return (self.horizons >= 0) & (self.horizons < self.ahead)

    def date(self, day: float | np.number) -> str | float:
        """Its number stands for a day that has no date."""
        if self.start_date is None:
            return float(day)
        return (self.start_date + datetime.timedelta(int(day))).isoformat()

    def counts_like(self, series: Counts) -> tuple[np.ndarray, np.ndarray]:
        """The days and the periods of counts that make up the periods, as many for each."""
        if series.counted.people_in:
            return self.ends.astype(float), np.ones(len(self.horizons))
        own = Seen.of(series, only_fitted=True).usual_period
        # A week of daily counts has the noise of seven.
        length = self.period if self.period % own else own
        days = self.ends[:, None] + 1.0 + np.arange(-self.period, 0, length)
        return days.ravel(), np.full(days.size, float(length))
