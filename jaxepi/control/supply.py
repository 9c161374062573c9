"""The limits on a resource, and what they come to at each step."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Numbers, floats
from ..errors import InputError
from ..models.base import PerGroup, Scalar

PerStep = Float[Array, " step"]


class Supply(eqx.Module):
    """How much of a resource there is, and how fast a group can take it.

    Give at least one of `per_day`, `stock` and `deliveries`.

    Args:
        per_day: The most units that can be used a day; what is not used is lost. A list gives
            days 0, 1, 2 and so on, and its last value holds from then on.
        stock: Units in hand on day 0, to be used at any time.
        deliveries: Units that join the stock at the start of days 0, 1, 2 and so on.
        start_day: Nothing is given before this time.
        min_rate: The least that each group gets, in units per eligible person and day, whenever
            there is a supply. One number, or one for each group.
        max_rate: The most, likewise. A group with 0 is not eligible.
    """

    per_day: Float[Array, "*day"] | None
    stock: Scalar | None
    deliveries: Float[Array, " delivery_day"] | None
    start_day: Scalar
    min_rate: Scalar | PerGroup
    max_rate: Scalar | PerGroup

    def __init__(
        self,
        per_day: Numbers | None = None,
        *,
        stock: ArrayLike | None = None,
        deliveries: Numbers | None = None,
        start_day: ArrayLike = 0.0,
        min_rate: Numbers = 0.0,
        max_rate: Numbers = 1.0,
    ):
        if per_day is None and stock is None and deliveries is None:
            raise InputError("A supply needs per_day, stock or deliveries.")
        self.per_day = None if per_day is None else floats("per_day", per_day)
        self.stock = None if stock is None else floats("stock", stock)
        self.deliveries = None if deliveries is None else floats("deliveries", deliveries)
        self.start_day = floats("start_day", start_day)
        self.min_rate = floats("min_rate", min_rate)
        self.max_rate = floats("max_rate", max_rate)
        if self.per_day is not None and (self.per_day.ndim > 1 or self.per_day.size == 0):
            raise InputError("per_day must be one number, or a list with one for each day.")
        if self.deliveries is not None and (self.deliveries.ndim != 1 or not self.deliveries.size):
            raise InputError("deliveries must be a list with one number for each day.")
        if self.start_day.ndim or (self.stock is not None and self.stock.ndim):
            raise InputError("stock and start_day must each be one number.")


def carries_over(supply: Supply) -> bool:
    return supply.stock is not None or supply.deliveries is not None


class Timetable(NamedTuple):
    """One supply at each step.

    Attributes:
        active: The share of the step in which units can be given.
        budget: The most units a day; infinite if there is no such limit.
        received: Units received so far; infinite if there is no stock.
        spendable: `received`, less what later minimum rates will need.
    """

    active: PerStep
    budget: PerStep
    received: PerStep
    spendable: PerStep


def timetable(supply: Supply, times: PerStep, step: Scalar, eligible: PerGroup) -> Timetable:
    """Lay a supply out over the steps that start at `times`, given who is eligible on day 0."""
    active = _share_after(supply.start_day / step, times.size)
    budget = received = spendable = jnp.full_like(times, jnp.inf)
    if supply.per_day is not None:
        budget = active * _mean_over_steps(supply.per_day, times, step)
    if carries_over(supply):
        received = jnp.zeros_like(times) + (0.0 if supply.stock is None else supply.stock)
        if supply.deliveries is not None:
            received += jnp.cumsum(supply.deliveries)[_day(times, supply.deliveries.size)]
        budget = jnp.where(received > 0, budget, 0.0)
        minimum = jnp.minimum(active * (supply.min_rate * eligible).sum(), budget)
        promised = jnp.cumsum(step * minimum)
        spendable = promised + jax.lax.cummin(received - promised, reverse=True)
    return Timetable(active, budget, received, spendable)


def _floor(value: Array) -> Array:
    """Round down, except from a whole number that round-off has left just short."""
    return jnp.floor(value * (1 + 8 * jnp.finfo(value.dtype).eps))


def _day(times: PerStep, days: int) -> Array:
    return jnp.minimum(_floor(times), days - 1).astype(int)


def _share_after(start: Scalar, steps: int) -> PerStep:
    """The share of each step that lies after `start`, which counts in steps.

    The step in which supply starts always carries the derivative of a later start.
    """
    first, index = _floor(start), jnp.arange(steps, dtype=start.dtype)
    return jnp.where(index == first, first + 1 - start, (index > first).astype(start.dtype))


def _mean_over_steps(daily: Float[Array, "*day"], times: PerStep, step: Scalar) -> PerStep:
    if daily.ndim == 0:
        return jnp.broadcast_to(daily, times.shape)
    before = jnp.cumsum(daily) - daily
    first, last = _day(times, daily.size), _day(times + step, daily.size)
    # Counted from the first day, so that the usual step inside one day loses no digits.
    whole_days = before[last] - before[first]
    total = whole_days + daily[last] * (times + step - last) - daily[first] * (times - first)
    return jnp.where(first == last, daily[first], jnp.maximum(total / step, 0.0))
