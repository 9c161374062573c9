"""The one place that relates integration steps, days and dates."""

import dataclasses
import datetime
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import limits
from .._arrays import floats, traced
from ..errors import InputError, warn
from ..models.base import Scalar

PerStep = Float[Array, " step"]


class Intervals(NamedTuple):
    """The horizon cut at every step and every midnight, so that each part lies in one of both."""

    length: Float[np.ndarray, " interval"]
    step: Int[np.ndarray, " interval"]
    day: Int[np.ndarray, " interval"]


class TimeGrid(eqx.Module):
    """Equal integration steps from day 0, in decision periods of `period` steps, or else of one.

    A step need not divide a day, or the horizon end at midnight. The plan starts at some step from
    `earliest` to `latest`. Only the history says which, so next week's has the same shapes. From
    step `run_out_from` on, nothing is done. A period starts at `earliest` and there, and the one
    before is cut short if need be. If any dose follows another, `lags` has each resource's least
    interval in steps.
    """

    step: Scalar
    steps: int = eqx.field(static=True)
    start_date: datetime.date | None = eqx.field(static=True, default=None)
    period: int | None = eqx.field(static=True, default=None)
    earliest: int = eqx.field(static=True, default=0)
    latest: int = eqx.field(static=True, default=0)
    run_out_from: int | None = eqx.field(static=True, default=None)
    lags: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def over(
        cls,
        days: float,
        step: float,
        start_date: datetime.date | None,
        decision_days: float | None = None,
        run_out_days: float = 0.0,
    ) -> "TimeGrid":
        if traced(days, step, decision_days, run_out_days):
            raise InputError(
                "days and step set the shapes of arrays, as decision_days and run_out_days do, so "
                "they cannot be traced."
            )
        floats("days and step", [days, step], positive=True)
        floats("run_out_days", run_out_days)
        remedy = "Lengthen the step, or shorten the horizon."
        limits.check("steps", (days + run_out_days) / step, limits.STEPS, remedy)
        steps = round(days / step)
        if steps == 0 or not math.isclose(steps * step, days, rel_tol=1e-6):
            raise InputError(
                f"{days:g} days is not a whole number of steps of {step:g}. Use step = "
                f"{days / math.ceil(days / step):.8g}, or another that divides the horizon."
            )
        run_out = whole_steps("run_out_days", run_out_days, step)
        period = 1 if decision_days is None else min(_steps_in(decision_days, step), steps)
        return cls(
            floats("step", step),
            steps + run_out,
            start_date,
            period=period if period > 1 else None,
            run_out_from=steps if run_out else None,
        )

    def planning_from(self, first: int, padded: bool) -> "TimeGrid":
        """If `padded`, it is the same for every first step of a period within one quarter."""
        if not padded or first == 0:
            return dataclasses.replace(self, earliest=first, latest=first)
        quarter = max(round(limits.QUARTER / float(self.step)), 1)
        before = (first - 1) // quarter * quarter
        earliest = before + (first - before) % (self.period or 1)
        return dataclasses.replace(self, earliest=earliest, latest=min(before + quarter, self.last))

    def with_steps(self, steps: int) -> "TimeGrid":
        """The same horizon, cut into another number of steps."""

        def rounded_up(count: int) -> int:
            return -(-count * steps // self.steps)

        earliest = rounded_up(self.earliest)  # A step that is partly past counts as past.
        run_out_from = self.run_out_from and self.run_out_from * steps // self.steps
        return dataclasses.replace(
            self,
            step=self.step * (self.steps / steps),
            steps=steps,
            period=self.period and self.period * steps // self.steps,
            earliest=earliest,
            latest=rounded_up(self.latest),
            run_out_from=run_out_from and max(run_out_from, earliest),
            lags=tuple(map(rounded_up, self.lags)),
        )

    def first_steps(self, steps: int) -> "TimeGrid":
        """The horizon cut short."""
        return dataclasses.replace(
            self,
            steps=steps,
            earliest=min(self.earliest, steps),
            latest=min(self.latest, steps),
            run_out_from=self.run_out_from if self.last < steps else None,
        )

    @property
    def last(self) -> int:
        """The step at which the plan ends: the first of the run-out, if there is one."""
        return self.steps if self.run_out_from is None else self.run_out_from

    @property
    def ahead(self) -> "TimeGrid":
        """The steps from `earliest` on, counted from there."""
        run_out_from = self.run_out_from and self.run_out_from - self.earliest
        steps = self.steps - self.earliest
        return TimeGrid(self.step, steps, None, self.period, 0, 0, run_out_from, self.lags)

    @property
    def horizon(self) -> Scalar:
        return self.step * self.steps

    @property
    def times(self) -> Float[Array, " time"]:
        """The start of every step, and the end of the last."""
        return self.step * jnp.arange(self.steps + 1, dtype=self.step.dtype)

    @property
    def period_bounds(self) -> Int[np.ndarray, " bound"]:
        """The step at which each period starts, and the end of the last."""
        period = self.period or 1
        planned = np.arange(self.earliest % period, self.last, period)
        run_out = np.arange(self.last, self.steps, period)
        return np.unique(np.concatenate([[0], planned, run_out, [self.steps]]))

    def starts_period(self, number: Int[Array, ""]) -> Bool[Array, ""]:
        if self.period is None:
            return jnp.ones_like(number, bool)
        return jnp.asarray(self.held(self.period_bounds))[number] == number

    def days_to_hold(self, number: Int[Array, ""]) -> Scalar:
        """The time from the start of a step to the end of its period."""
        if self.period is None:
            return self.step
        end = jnp.asarray(self.held(self.period_bounds[1:]))[number]
        return self.step * (end - number).astype(self.step.dtype)

    @property
    def _places(self) -> Int[np.ndarray, "period within"]:
        return self.period_bounds[:-1, None] + np.arange(self.period or 1)

    @property
    def real_steps(self) -> Bool[np.ndarray, "period within"]:
        """Which places in `by_period` hold a step. The others only fill a short period up."""
        return self._places < self.period_bounds[1:, None]

    def by_period(self, values: Any) -> Any:
        """Values by period and step within it. The last of a short period fills it up."""
        return values[np.minimum(self._places, self.period_bounds[1:, None] - 1)]

    def held(self, values: Any) -> Any:
        """Each period's value at each of its steps."""
        lengths = np.diff(self.period_bounds)
        return values[np.repeat(np.arange(len(lengths)), lengths)]

    def least_in_period(self, values: Any) -> Any:
        """The limit that an amount must keep to if it is held for a period."""
        return self.held(self.by_period(values).min(axis=1)) if self.period else values

    def lowest_in_period(self, values: Float[Array, "step _"]) -> Bool[Array, "step _"]:
        """The first step of each period at which a limit is lowest. The others cannot bind."""
        lowest = self.by_period(values).argmin(axis=1)
        place = np.arange(self.steps) - self.held(self.period_bounds)
        return self.held(lowest) == place[:, None]

    def share_open(self, start_day: Scalar) -> PerStep:
        """The share of each step in which something that starts on a day can be done."""
        share = self.share_after(start_day)
        return share if self.run_out_from is None else share.at[self.last :].set(0.0)

    def share_after(self, day: Scalar) -> PerStep:
        """The share of each step that lies after a time.

        The step in which that time falls always carries the derivative of a later one.
        """
        start = day / self.step
        index = jnp.arange(self.steps, dtype=self.step.dtype)
        first = _floor(start)
        return jnp.where(index == first, first + 1 - start, (index > first).astype(start.dtype))

    def at_step_starts(self, daily: Float[Array, " day"]) -> PerStep:
        """The value on the day on which each step starts. The last holds from then on."""
        return daily[_day(self.times[:-1], daily.size).astype(int)]

    def mean_over_steps(self, daily: Float[Array, "*day"]) -> PerStep:
        """Each step's mean of a constant, or of values by day whose last holds from then on."""
        if daily.ndim == 0:
            return jnp.broadcast_to(daily, (self.steps,))
        start = self.times[:-1]
        end = start + self.step
        first = _day(start, daily.size)
        last = _day(end, daily.size)
        i = first.astype(int)
        j = last.astype(int)
        before = jnp.cumsum(daily) - daily
        # Counted from the first day, so that the usual step inside one day loses no digits.
        total = before[j] - before[i] + daily[j] * (end - last) - daily[i] * (start - first)
        return jnp.where(i == j, daily[i], jnp.maximum(total / self.step, 0.0))

    # The rest is NumPy, for files, reports and the stochastic simulator.

    @property
    def intervals(self) -> Intervals:
        step = float(self.step)
        times = np.arange(self.steps + 1) * step
        at_midnight = np.abs(times - times.round()) < np.minimum(2e-6 * times, step / 4)
        times = np.where(at_midnight, times.round(), times)
        cuts = np.union1d(times, np.arange(times[-1]))
        steps = np.searchsorted(times, cuts[:-1], side="right") - 1
        return Intervals(np.diff(cuts), steps, cuts[:-1].astype(int))

    @property
    def day_count(self) -> int:
        """The days that the horizon touches."""
        return int(self.intervals.day[-1]) + 1

    def by_day(self, rates: Float[np.ndarray, "step ..."]) -> Float[np.ndarray, "day ..."]:
        """Units on each day, from units a day at each step."""
        length, step, day = self.intervals
        return _rebin(rates * float(self.step), step, day, length)

    def by_step(self, daily: Float[np.ndarray, "day ..."]) -> Float[np.ndarray, "step ..."]:
        """Units a day at each step, with each day's units spread evenly over it."""
        length, step, day = self.intervals
        return _rebin(daily, day, step, length) / float(self.step)

    def mean_by_day(self, values: Float[np.ndarray, "step _"]) -> Float[np.ndarray, "day _"]:
        """Each day's mean, over the part of it that is within the horizon."""
        return self.by_day(values) / self.by_day(np.ones((self.steps, 1)))

    def mean_by_step(self, daily: Float[np.ndarray, "day _"]) -> Float[np.ndarray, "step _"]:
        """Each step's mean of values that hold for a day each."""
        return self.by_step(daily * self.by_day(np.ones((self.steps, 1))))

    def at_day_ends(self, values: Float[np.ndarray, "step ..."]) -> Float[np.ndarray, "day ..."]:
        """The value in the last step of each day."""
        _, step, day = self.intervals
        return values[step[np.flatnonzero(np.diff(day, append=-1))]]


def whole_steps(name: str, days: float, step: float) -> int:
    steps = round(days / step)
    if not math.isclose(steps * step, days, rel_tol=1e-6):
        raise InputError(f"{name} = {days:g} is not a whole number of steps of {step:g}.")
    return steps


def _steps_in(decision_days: float, step: float) -> int:
    floats("decision_days", decision_days, positive=True)
    steps = max(round(min(decision_days / step, limits.STEPS)), 1)
    if steps < limits.STEPS and not math.isclose(steps * step, decision_days, rel_tol=1e-6):
        warn(
            f"decision_days = {decision_days:g} is not a whole number of steps of {step:g}, so "
            f"decisions are held for {steps * step:g} days. Use a step that divides it."
        )
    return steps


def _floor(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Round down, except from a whole number that round-off has left just short."""
    return jnp.floor(value * (1 + 8 * float(jnp.finfo(value.dtype).eps)))


def _day(times: PerStep, days: int) -> PerStep:
    return jnp.minimum(_floor(times), days - 1)


def _rebin(amounts: np.ndarray, old: np.ndarray, new: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Share amounts out from the intervals' old bins, and add them up in their new ones."""
    parts = (amounts[old].T * (length / np.bincount(old, length)[old])).T
    return np.add.reduceat(parts, np.flatnonzero(np.diff(new, prepend=-1)), axis=0)
