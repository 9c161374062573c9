"""A series of counts, and how it is made from what happens."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import Numbers, check_per_group, floats, numpy_for, traced
from ..control.checks import flow_names
from ..control.observable import Names, Observable
from ..control.problem import Problem
from ..errors import InputError, about, position
from ..models.base import Scalar
from ..models.delays import Delay, as_delay
from ..models.schedule import Schedule, Value, first_value, varying
from .noise import PerCount

Noise = Literal["poisson", "negative-binomial"]

_CENSORED_NODES = 10


class Counts(eqx.Module):
    """One series of counts to fit: of the people in a compartment, or of a flow.

    Args:
        days: When each count was taken, or where the time that it covers begins. Leave gaps out.
        values: The counts.
        at_most: For censored counts, the most that each can be. Its value is then the least. For
            any other count the two are the same.
        people_in: A compartment, or several that are added up. Give this or `flow`.
        flow: A flow such as `"infection"` or `"I->H"`, or several.
        groups: The labels of the groups that are counted. The default is all.
        period: The days that each count of a flow covers: one number, or one for each.
        reported: The share that is counted, or ascertainment: one number, one for each of the
            population's groups, or a `Schedule` by the day of the report.
        delay: The days from an event to its report. Or their distribution: `{"gamma": [mean, sd]}`,
            `{"lognormal": {"median": 5, "sd": 0.4}}`, or a list of the shares that come 0, 1, 2 and
            more days late. Before day 0 a flow is taken to be as on it.
        weekdays: Seven factors on the counts, from the weekday of day 0 on. They are scaled to a
            mean of 1.
        complete: The shares of the last few counts that have come in so far (right truncation), in
            the order of `values`.
        complete_sd: The standard deviation of the log of each of those shares, which adds to the
            noise.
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
    at_most: PerCount | None
    period: PerCount
    reported: Value | Schedule
    delay: Scalar | Delay
    weekdays: Float[Array, "7"] | None
    complete: PerCount | None
    complete_sd: PerCount | None
    size: Scalar | None
    until: Scalar | PerCount | None
    counted: Observable
    noise: Noise = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        days: Numbers,
        values: Numbers,
        *,
        at_most: Numbers | None = None,
        people_in: Names = (),
        flow: Names = (),
        groups: Sequence[object] | None = None,
        period: Numbers = 1.0,
        reported: Numbers | Schedule = 1.0,
        delay: Numbers | Mapping[str, Any] | Delay = 0.0,
        weekdays: Numbers | None = None,
        complete: Numbers | None = None,
        complete_sd: Numbers | None = None,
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
        self.at_most = None if at_most is None else floats("at_most", at_most)
        _check_bounds(self.values, self.at_most)
        if lengths.shape not in ((), self.days.shape):
            raise InputError("period must be one number, or one for each count.")
        # The people in a compartment are counted at an instant.
        self.period = jnp.broadcast_to(lengths if flow else 0 * lengths, self.days.shape)
        self.reported = varying("reported", reported)
        if isinstance(reported, Schedule) and first_value(reported).ndim:
            raise InputError("reported can change with time or differ by group, but not both.")
        self.delay = as_delay(delay)
        self.weekdays = None if weekdays is None else _weekdays(weekdays)
        self.complete = self._of_last("complete", complete, earlier=1.0)
        self.complete_sd = self._of_last("complete_sd", complete_sd, earlier=0.0)
        self.size = None if size is None else floats("size", size, positive=True)
        self.until = None if until is None else floats("until", until)
        if self.until is not None and self.until.shape not in ((), self.days.shape):
            raise InputError("until must be one number.")
        self.noise = noise
        self.name = name or self.counted.title

    def _of_last(self, name: str, given: Numbers | None, earlier: float) -> PerCount | None:
        if given is None:
            return None
        last = floats(name, given, positive=earlier > 0)
        if last.ndim > 1:
            raise InputError(f"{name} must be a list, with a number for each of the last counts.")
        if last.shape == self.days.shape:
            return last
        xp = numpy_for(last)
        padded = xp.append(xp.full(len(self.days), earlier, last.dtype), xp.asarray(last))
        return floats(name, padded[-len(self.days) :])

    def replace(self, **changes: Any) -> "Counts":
        """The same series with some arguments changed, such as a `reported` that is fitted."""
        kept = ("days", "values", "reported", "delay", "noise", "size", "until", "name")
        kept += ("at_most", "weekdays", "complete", "complete_sd")
        arguments = {key: getattr(self, key) for key in kept}
        arguments |= {key: getattr(self.counted, key) for key in ("people_in", "flow", "groups")}
        if self.counted.flow:
            arguments["period"] = self.period
        return Counts(**(arguments | changes))


def _check_bounds(values: PerCount, at_most: PerCount | None) -> None:
    if at_most is None:
        return
    if at_most.shape != values.shape:
        raise InputError("at_most needs one number for each count.")
    if not traced(values, at_most) and np.any(np.asarray(at_most) < np.asarray(values)):
        raise InputError("at_most cannot be below its count.")


def possible_counts(series: Sequence["Counts"]) -> tuple[Any, Any]:
    """By count, the values that it may have, and the log of how many each stands for.

    A wide range is summed over by the midpoint rule. With nothing censored there is one value.
    """
    values = joined([each.values for each in series])
    xp = numpy_for(values, [each.at_most for each in series])
    if all(each.at_most is None for each in series):
        return values[:, None], xp.zeros_like(values)[:, None]
    most = joined([each.values if each.at_most is None else each.at_most for each in series])
    width = (most - values + 1)[:, None]
    apart = xp.maximum(width / _CENSORED_NODES, 1.0)
    offsets = apart * (np.arange(_CENSORED_NODES, dtype=values.dtype)[None] + 0.5)
    is_used = offsets < width
    nodes = values[:, None] + xp.where(is_used, offsets - 0.5, 0.0)
    return nodes, xp.where(is_used, xp.log(apart), -np.inf)


def _weekdays(given: Numbers) -> Float[Array, "7"]:
    factors = floats("weekdays", given)
    if factors.shape != (7,) or not (traced(factors) or np.any(factors)):
        raise InputError("weekdays needs seven factors, which are not all 0.")
    return factors


def fitted(series: Counts) -> Bool[Array | np.ndarray, " count"]:
    """Which counts are fitted. The others are set beside the forecast."""
    if series.until is None:
        return np.ones(series.days.shape, bool)
    xp = numpy_for(series.days, series.period, series.until)
    days, period, until = map(xp.asarray, (series.days, series.period, series.until))
    # The margin keeps a period that ends at `until` but for rounding.
    return (days + period <= until + 1e-9) & (days < until)


def joined(arrays: Sequence[Any]) -> Any:
    """An array for each series, as one over all their counts."""
    return numpy_for(arrays).concatenate(list(arrays))


def by_series(series: Sequence[Counts], values: Any) -> list[Any]:
    """The reverse of `joined`, along the last axis."""
    ends = np.cumsum([len(each.days) for each in series])
    return list(numpy_for(values).split(values, ends[:-1], axis=-1))


def last_fitted(series: Sequence[Counts]) -> Any:
    """The time at which the last count that is fitted ends."""
    ends = joined([each.days for each in series]) + joined([each.period for each in series])
    is_fitted = joined([fitted(each) for each in series])
    return numpy_for(ends, is_fitted).where(is_fitted, ends, 0.0).max()


def needs_size(series: Counts) -> bool:
    return series.noise == "negative-binomial" and series.size is None


def check_series(problem: Problem, series: Sequence[Counts]) -> None:
    if not series or not all(isinstance(each, Counts) for each in series):
        raise InputError("A fit needs at least one series of Counts.")
    horizon = problem.steps * float(problem.step)
    if len({each.name for each in series}) < len(series):
        raise InputError("Two series have one name. Give each its own.")
    flows = flow_names(problem)
    groups = len(problem.model.population.labels)
    for each in series:
        with about(each.name):
            each.counted.check(problem.model, flows)
            check_per_group("reported", first_value(each.reported), groups)
            last = float(np.max(np.asarray(each.days) + np.asarray(each.period)))
            if last > horizon * (1 + 1e-6):
                raise InputError(
                    f"its counts reach day {last:g}, beyond the horizon of {horizon:g}."
                )
    if not any(np.any(fitted(each)) for each in series):
        raise InputError("No count is left to fit. Move until later.")
