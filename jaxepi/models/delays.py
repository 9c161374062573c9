"""The days from an event to its report, as a mixture of fixed delays."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import floats, number, numpy_for, traced
from ..errors import InputError, about, position
from .base import Scalar

# A density is integrated by the trapezoid rule over the log of the delay, where it is smooth and
# has thin tails, so that few nodes do. They are in standard deviations from its middle.
_NODES = np.linspace(-7.0, 5.0, 41)
# A lognormal with a median beyond this is surely one whose mean and sd were given in days.
_LONGEST_MEDIAN = 100.0
_BY_MEDIAN = ("median", "sd")


class Delay(eqx.Module):
    """Each share of the events is reported so many days late."""

    days: Float[Array, " node"]
    shares: Float[Array, " node"]

    @property
    def mean(self) -> Scalar:
        return jnp.sum(self.days * self.shares)


def as_delay(given: Any) -> Scalar | Delay:
    """From days, a list of daily shares, `{"gamma": [mean, sd]}` or `{"lognormal": ...}`."""
    if isinstance(given, Delay):
        return given
    with about("delay"):
        if isinstance(given, Mapping):
            return _distribution(given)
        if isinstance(given, list | tuple) or np.ndim(given):
            return _by_day(floats("a share", given))
    return number("delay", given)


def as_mixture(delay: Scalar | Delay) -> Delay:
    return delay if isinstance(delay, Delay) else Delay(delay[None], jnp.ones_like(delay)[None])


def _by_day(shares: Float[Array, "..."]) -> Delay:
    if shares.ndim != 1 or not shares.size:
        raise InputError("a list holds the shares that are reported 0, 1, 2 and more days late.")
    xp = numpy_for(shares)
    total = xp.asarray(shares).sum()
    # Published shares are rounded, and leave out a little of the tail.
    if not traced(total) and abs(total - 1) > 0.02:
        raise InputError(
            f"the daily shares sum to {total:g}, not 1. What is never counted belongs in reported. "
            "For a mean and a standard deviation, write { gamma = [mean, sd] }."
        )
    return _mixture(np.arange(len(shares)), xp.asarray(shares) / total)


def _mixture(days: Any, shares: Any) -> Delay:
    return Delay(floats("days", days), floats("shares", shares))


def _distribution(given: Mapping[str, Any]) -> Delay:
    if len(given) != 1:
        raise InputError("expected one distribution, as in { gamma = [5, 2] }.")
    ((kind, numbers),) = given.items()
    position("distribution", kind, ("gamma", "lognormal"))
    if isinstance(numbers, Mapping):
        median, sd = median_and_sd(kind, numbers)
        median = floats("median", median, positive=True)
        numbers = numpy_for(median).log(median), sd
    elif not isinstance(numbers, list | tuple) or len(numbers) != 2:
        raise InputError(f"{kind} takes a list of two numbers.")
    elif kind == "lognormal":
        _check_is_of_log(*numbers)
    first = floats("its first number", numbers[0], low=-np.inf, positive=kind == "gamma")
    sd = floats("its standard deviation", numbers[1], positive=True)
    if first.ndim or sd.ndim:
        raise InputError(f"{kind} takes two numbers, and no arrays.")
    return _gamma(first, sd) if kind == "gamma" else _lognormal(first, sd)


def median_and_sd(kind: str, table: Mapping[str, Any]) -> tuple[Any, Any]:
    """The two entries of a lognormal that is written as a table. `sd` is that of the log."""
    if kind != "lognormal":
        raise InputError(f"{kind} takes a list of two numbers. Only lognormal takes a table.")
    for key in table:
        position("key", key, _BY_MEDIAN)
    if len(table) != len(_BY_MEDIAN):
        raise InputError("a lognormal's table needs both median and sd, which is that of the log.")
    return table["median"], table["sd"]


def _check_is_of_log(first: Any, second: Any) -> None:
    if traced(first, second):
        return
    mean, sd = map(float, floats("its numbers", [first, second], low=-np.inf))
    if mean > np.log(_LONGEST_MEDIAN) or (mean > 0 and sd > 1.5):
        variance = np.log1p((sd / mean) ** 2)
        raise InputError(
            f"a lognormal's list holds the mean and the standard deviation of the log, so this "
            f"delay would last for months. If {mean:g} and {sd:g} are days, write {{ lognormal = "
            f"{{ median = {mean / np.exp(variance / 2):.3g}, sd = {np.sqrt(variance):.3g} }} }}."
        )


def _lognormal(log_median: Scalar, sd: Scalar) -> Delay:
    xp = numpy_for(log_median, sd)
    nodes = -_NODES[::-1].astype(sd.dtype)  # Its long tail is the upper one.
    density = np.exp(-(nodes**2) / 2)
    days = xp.exp(xp.asarray(log_median) + xp.asarray(sd) * nodes)
    return _mixture(days, density / density.sum())


def _gamma(mean: Any, sd: Any) -> Delay:
    xp = numpy_for(mean, sd)
    mean, sd = map(xp.asarray, (mean, sd))
    spread = sd / mean
    logs = spread * _NODES.astype(sd.dtype)
    # With shape k = 1 / spread², u = log(delay / mean) has a density of exp(k (u - exp u)).
    density = xp.exp((logs - xp.expm1(logs)) / spread**2)
    shares = density / density.sum()
    relative = xp.exp(logs)
    # A very skewed one loses a little of its lower tail, so make its mean exact.
    return _mixture(mean * relative / xp.sum(shares * relative), shares)
