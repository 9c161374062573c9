"""Counts, and what a model expects of them."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import Numbers, floats, number
from ..control.checks import flow_names
from ..control.lowered.future import Future
from ..control.lowered.rollout import Recording, replay
from ..control.observable import Names, Observable
from ..control.plan import only_history
from ..control.problem import Problem
from ..errors import InputError, about, position
from ..models.base import Scalar
from .noise import PerCount

Noise = Literal["poisson", "negative-binomial"]

# Added to every mean, so that a count where the model expects nobody has a finite likelihood.
_LEAST_EXPECTED = 1e-6


class Counts(eqx.Module):
    """One series of counts to fit: of the people in a compartment, or of a flow.

    Args:
        days: When each count was taken, or where the time that it covers begins. Leave gaps out.
        values: The counts.
        people_in: A compartment, or several that are added up. Give this or `flow`.
        flow: A flow such as `"infection"` or `"I->H"`, or several.
        groups: The labels of the groups that are counted. The default is all.
        period: The days that each count of a flow covers: one number, or one for each.
        reported: The share that is counted.
        delay: The days from an event to its report. Before day 0 a flow is taken to be as on it.
        noise: `"poisson"`, or `"negative-binomial"`, whose variance is mean + mean² / size.
        size: That size. By default it is fitted, under a lognormal prior of median 50 and σ 2.
        until: Counts that reach beyond this time, or begin at it, are not fitted, but are set
            beside the forecast.
        name: What the outputs call the series.

    Examples:
        Weekly cases: three infections in ten are reported, five days late.

        >>> cases = je.Counts(
        ...     [0, 7, 14], [12, 41, 160], flow="infection", period=7, reported=0.3, delay=5
        ... )
        >>> cases.values.tolist()
        [12.0, 41.0, 160.0]
    """

    days: PerCount
    values: PerCount
    period: PerCount
    reported: Scalar
    delay: Scalar
    size: Scalar | None
    until: Scalar | None
    counted: Observable
    noise: Noise = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        days: Numbers,
        values: Numbers,
        *,
        people_in: Names = (),
        flow: Names = (),
        groups: Sequence[object] | None = None,
        period: Numbers = 1.0,
        reported: ArrayLike = 1.0,
        delay: ArrayLike = 0.0,
        noise: Noise = "negative-binomial",
        size: ArrayLike | None = None,
        until: ArrayLike | None = None,
        name: str | None = None,
    ):
        if bool(people_in) == bool(flow):
            raise InputError("A series needs exactly one of people_in and flow.")
        position("noise", noise, ("poisson", "negative-binomial"))
        if size is not None and noise == "poisson":
            raise InputError("size is for negative-binomial noise. Remove it.")
        self.counted = Observable(people_in=people_in, flow=flow, groups=groups)
        self.days = floats("days", days)
        self.values = floats("The counts", values)
        lengths = floats("period", period, positive=True)
        if self.days.ndim != 1 or self.values.shape != self.days.shape or not self.days.size:
            raise InputError("A series needs a list of days, and one count for each of them.")
        if lengths.shape not in ((), self.days.shape):
            raise InputError("period must be one number, or one for each count.")
        # The people in a compartment are counted at an instant.
        self.period = jnp.broadcast_to(lengths if flow else 0 * lengths, self.days.shape)
        self.reported = number("reported", reported)
        self.delay = number("delay", delay)
        self.size = None if size is None else floats("size", size, positive=True)
        self.until = None if until is None else number("until", until)
        self.noise = noise
        self.name = name or self.counted.title

    def replace(self, **changes: Any) -> "Counts":
        """The same series with some arguments changed, such as a `reported` that is fitted."""
        kept = ("days", "values", "reported", "delay", "noise", "size", "until", "name")
        arguments = {key: getattr(self, key) for key in kept}
        arguments |= {key: getattr(self.counted, key) for key in ("people_in", "flow", "groups")}
        if self.counted.flow:
            arguments["period"] = self.period
        return Counts(**(arguments | changes))


def fitted(series: Counts) -> Bool[Array, " count"]:
    """Which counts are fitted. The others are set beside the forecast."""
    ends = series.days + series.period
    if series.until is None:
        return jnp.ones(ends.shape, bool)
    # The margin keeps a period that ends at `until` but for rounding.
    return (ends <= series.until + 1e-9) & (series.days < series.until)


def needs_size(series: Counts) -> bool:
    return series.noise == "negative-binomial" and series.size is None


def check_series(problem: Problem, series: Sequence[Counts]) -> None:
    if not series or not all(isinstance(each, Counts) for each in series):
        raise InputError("A fit needs at least one series of Counts.")
    horizon = problem.steps * float(problem.step)
    if len({each.name for each in series}) < len(series):
        raise InputError("Two series have one name. Give each its own.")
    for each in series:
        with about(each.name):
            each.counted.check(problem.model, flow_names(problem))
            last = float(np.max(each.days + each.period))
            if last > horizon * (1 + 1e-6):
                raise InputError(
                    f"its counts reach day {last:g}, beyond the horizon of {horizon:g}."
                )
    if not any(np.any(fitted(each)) for each in series):
        raise InputError("No count is left to fit. Move until later.")


def expected_counts(problem: Problem, series: Sequence[Counts]) -> list[PerCount]:
    """The mean of each count, if nothing is done but the problem's history."""
    recording = Recording(tuple(each.counted for each in series))
    run = replay(Future.from_day_zero(problem), only_history(problem), recording=recording)
    assert run.levels is not None
    times = problem.times
    found = []
    for each, levels in zip(series, run.levels.T, strict=True):
        start = each.days - each.delay
        if each.counted.people_in:
            first = each.counted.total(problem.model, problem.initial_state, {})
            mean = jnp.interp(start, times, jnp.append(first, levels))
        else:
            mean = _flow_between(levels, problem.step, start, start + each.period)
        found.append(jnp.maximum(each.reported * mean, 0.0) + _LEAST_EXPECTED)
    return found


def _flow_between(
    rates: Float[Array, " step"], step: Scalar, starts: PerCount, ends: PerCount
) -> PerCount:
    """The integral of a rate that is constant in each step, and before day 0 is as on it."""
    place = jnp.minimum(jnp.stack([starts, ends]) / step, len(rates))
    index = jnp.clip(jnp.floor(place), 0, len(rates) - 1)
    at = index.astype(int)
    # Late in a large wave, a count is a small difference of two large totals. So keep what
    # rounding takes from the totals, and take the difference of that too.
    totals = jnp.cumsum(jnp.append(0.0, rates))
    lost = jnp.cumsum(jnp.append(0.0, rates - jnp.diff(totals)))
    parts = totals[at], lost[at], (place - index) * rates[at]
    return step * sum(after - before for before, after in parts)
