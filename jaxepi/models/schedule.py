"""Numbers that change with time."""

import functools
from collections.abc import Sequence
from operator import itemgetter

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, floats, on_host, ratio, traced
from ..errors import InputError
from ..population.indexed import by_group

Value = Float[Array, "..."]
Time = Float[Array, "*time"] | float


class Schedule(eqx.Module):
    """A value that changes with time: linear between the days given, and constant outside them.

    Args:
        days: Rising days.
        values: One number for each day, or a row of one for each group.

    Examples:
        Transmission halves between days 20 and 30.

        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> season = je.Schedule([20, 30], [1, 0.5])
        >>> problem = je.Problem(model, initial_infected=1, days=100, transmission=season)
        >>> round(float(je.simulate(problem).infected_fraction), 2)
        0.4
    """

    days: Float[Array, " point"]
    values: Float[Array, "point ..."]

    def __init__(self, days: Numbers, values: Numbers):
        # Only a table has groups. The index of a series would be its days.
        read = by_group if getattr(values, "ndim", 0) == 2 else floats
        self.days = floats("days", days)
        self.values = read("values", values)
        if self.days.ndim != 1 or not self.days.size or self.values.shape[:1] != self.days.shape:
            raise InputError("a schedule needs a list of days, and one value for each of them.")
        if not traced(self.days) and np.any(np.diff(np.asarray(self.days)) <= 0):
            raise InputError("the days of a schedule must rise.")

    def __call__(self, time: Time) -> Value:
        # `jnp.interp` would search by a loop, which is slow to compile inside every step.
        time = jnp.asarray(time, self.days.dtype)
        passed = jnp.searchsorted(self.days, time, side="right", method="compare_all")
        before = jnp.maximum(passed - 1, 0)
        after = jnp.minimum(passed, self.days.size - 1)
        share = ratio(time - self.days[before], self.days[after] - self.days[before])
        share = share.reshape(share.shape + (1,) * (self.values.ndim - 1))
        return self.values[before] + share * (self.values[after] - self.values[before])


class Reciprocal(Schedule):
    """One over a schedule, as a rate is of a mean wait."""

    def __call__(self, time: Time) -> Value:
        return 1 / super().__call__(time)


class Scaled(Schedule):
    """A schedule times a number."""

    whole: Schedule
    factor: Value

    def __init__(self, whole: Schedule, factor: Value):
        super().__init__(whole.days, whole.values)
        self.whole = whole
        self.factor = factor

    def __call__(self, time: Time) -> Value:
        return self.factor * self.whole(time)


class Remainder(Schedule):
    """What some shares leave of 1. It has the days and the shape of the first that changes."""

    shares: tuple[Value | Schedule, ...]

    def __init__(self, shares: Sequence[Value | Schedule]):
        first = next(share for share in shares if isinstance(share, Schedule))
        super().__init__(first.days, first.values)
        self.shares = tuple(shares)

    def __call__(self, time: Time) -> Value:
        taken = functools.reduce(jnp.add, (value_at(share, time) for share in self.shares))
        return jnp.maximum(1 - taken, 0.0)


def value_at(value: Value | Schedule, time: Time) -> Value:
    return value(time) if isinstance(value, Schedule) else value


def varying(name: str, value: Numbers | Schedule) -> Value | Schedule:
    return value if isinstance(value, Schedule) else by_group(name, value)


def first_value(value: Value | Schedule) -> Value:
    """A value in the shape that it has at any time."""
    return on_host(itemgetter(0), value.values) if isinstance(value, Schedule) else value


def knots(values: Sequence[Value | Schedule]) -> Float[np.ndarray, " knot"]:
    """Day 0, and those on which any of these turns. Between them, all are straight lines."""
    days = [np.asarray(value.days) for value in values if isinstance(value, Schedule)]
    return np.unique(np.concatenate([[0.0], *days]))
