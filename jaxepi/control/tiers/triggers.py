"""The counts that a trigger rule watches, as they would be reported."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Int

from ..._arrays import Numbers, floats, traced
from ...errors import InputError, check_count, position
from ...models.base import Scalar
from ...models.delays import Delay, as_delay, as_mixture
from ...models.schedule import Schedule, first_value, value_at, varying
from ..observable import Names, Observable
from ..time_grid import TimeGrid

Noise = Literal["poisson", "negative-binomial", "none"]
PerDay = Float[Array, " day"]

_LONGEST_AVERAGE = 365
# Below this mean, a Poisson quantile is found by adding up so many probabilities.
_SMALL_MEAN = 10.0
_TERMS = 32


class Watched(NamedTuple):
    """The flow a day, or the people, that have been watched so far in one future.

    Attributes:
        totals: The integral until the start of each step, by the trapezoid rule.
        first: The level on day 0, which is taken for that of earlier days too.
    """

    totals: Float[Array, " step"]
    first: Scalar
    last: Scalar

    @classmethod
    def nothing(cls, grid: TimeGrid) -> "Watched":
        zero = jnp.zeros_like(grid.step)
        return cls(jnp.zeros(grid.steps, zero.dtype), zero, zero)

    def noting(self, grid: TimeGrid, number: Int[Array, ""], level: Scalar) -> "Watched":
        total = self.totals[number - 1] + grid.step * (self.last + level) / 2
        totals = self.totals.at[number].set(jnp.where(number == 0, 0.0, total))
        return Watched(totals, jnp.where(number == 0, level, self.first), level)

    def by(self, grid: TimeGrid, times: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The integral from day 0 to some times, which may be before it."""
        places = jnp.maximum(times, 0.0) / grid.step
        # The step that has just begun may be asked for, but not the one after it.
        before = jnp.maximum(jnp.ceil(places - 1e-3) - 1, 0.0)
        early, late = (self.totals[before.astype(int) + ahead] for ahead in (0, 1))
        return early + (places - before) * (late - early) + self.first * jnp.minimum(times, 0.0)


class Triggers(eqx.Module):
    """The tier follows an indicator: the mean of a daily count over the last few days.

    A problem with `Tiers` and these is solved for a `TriggerRule`, and not for a calendar.

    Args:
        people_in: A compartment, or several that are added up. Give this or `flow`.
        flow: A flow such as `"infection"` or `"I->H"`, or several.
        groups: The labels of the groups that are counted. The default is all.
        reported: The share that is counted: one number, or a `Schedule`.
        delay: The days from an event to its report, in the forms that `Counts` takes. Before day 0,
            a flow is taken to be as on it.
        noise: `"poisson"`, `"negative-binomial"` or `"none"`. The default is Poisson, unless there
            is a `size`. With noise, the problem has many futures.
        size: Of negative-binomial noise, whose variance is mean + mean² / size.
        average_days: The whole days that the indicator is the mean of.
        recent: The counts that were really seen on the last days before `plan_from`, the oldest
            first. They take the place of the model's.
        name: What the outputs call the counts, such as `"admissions"`.

    Examples:
        >>> je.Triggers(flow="I->H", delay=3, average_days=7).title
        'the people entering H'
    """

    counted: Observable
    reported: Scalar | Schedule
    delay: Scalar | Delay
    recent: PerDay | None
    # By day, from `average_days` before day 0: a normal number that picks the count's quantile,
    # and a factor on its mean. A gamma factor makes it negative-binomial.
    luck: Float[Array, "day 2"] | None = eqx.field(repr=False)
    size: float | None = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)
    average_days: int = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        people_in: Names = (),
        flow: Names = (),
        groups: Sequence[object] | None = None,
        reported: ArrayLike | Schedule = 1.0,
        delay: Numbers | Mapping[str, Any] = 0.0,
        noise: Noise | None = None,
        size: ArrayLike | None = None,
        average_days: int = 7,
        recent: Numbers | None = None,
        name: str | None = None,
    ):
        if bool(people_in) == bool(flow):
            raise InputError("What is watched needs exactly one of people_in and flow.")
        self.noise = noise or ("poisson" if size is None else "negative-binomial")
        position("noise", self.noise, ("poisson", "negative-binomial", "none"))
        if (size is None) == (self.noise == "negative-binomial"):
            raise InputError("Negative-binomial noise needs a size, and no other noise takes one.")
        self.counted = Observable(people_in=people_in, flow=flow, groups=groups)
        self.reported = varying("reported", reported)
        if first_value(self.reported).ndim:
            raise InputError("reported must be one number at a time.")
        self.delay = as_delay(delay)
        if traced(size):
            raise InputError("The size of the watched counts' noise cannot be fitted or drawn.")
        self.size = None if size is None else float(floats("size", size, positive=True))
        self.average_days = check_count("average_days", average_days, most=_LONGEST_AVERAGE)
        self.recent = None if recent is None else floats("recent", recent)
        if self.recent is not None and (
            self.recent.ndim != 1 or len(self.recent) < self.average_days
        ):
            raise InputError(
                f"recent must list a count for each of the last {self.average_days} days or more."
            )
        self.name = name
        self.luck = None

    @property
    def title(self) -> str:
        """What is watched, as the outputs name it."""
        counted = self.counted
        if self.name or not counted.flow:
            return self.name or f"the {counted.title}"
        _, arrow, target = counted.flow[0].partition("->")
        if counted.flow == ("infection",):
            what = "new infections"
        elif arrow and len(counted.flow) == 1:
            what = f"the people entering {target}"
        else:
            what = f"the counts of {' + '.join(counted.flow)}"
        return f"{what} among {', '.join(counted.groups)}" if counted.groups else what

    def over(self, days: float) -> "Triggers":
        """With room for the luck of each day's count, which is none as yet."""
        if self.noise == "none":
            return self
        luck = floats("luck", np.tile([0.0, 1.0], (math.ceil(days) + self.average_days, 1)))
        return eqx.tree_at(lambda each: each.luck, self, luck, is_leaf=lambda part: part is None)

    def drawn_luck(self, seed: int, draws: int) -> Float[np.ndarray, "draw day 2"]:
        assert self.luck is not None
        shape = len(self.luck), draws
        normal = np.random.default_rng([seed, 3]).standard_normal(shape)
        factor = np.ones(shape)
        if self.size is not None:
            factor = np.random.default_rng([seed, 4]).gamma(self.size, 1 / self.size, shape)
        return np.stack([normal.T, factor.T], axis=-1).astype(self.luck.dtype)

    def indicator(self, grid: TimeGrid, watched: Watched, time: Scalar, today: Scalar) -> Scalar:
        """The mean count of the days that end at this time. The plan starts `today`."""
        edges = time + jnp.arange(-self.average_days, 1, dtype=time.dtype)
        delay = as_mixture(self.delay)
        happened = watched.by(grid, edges[:, None] - delay.days[None])
        reported = jnp.sum(jnp.diff(happened, axis=0) * delay.shares[None], axis=1)
        counts = value_at(self.reported, edges[:-1]) * reported
        if self.luck is not None:
            normal, factor = self.luck[jnp.round(edges[:-1]).astype(int) + self.average_days].T
            counts = poisson_quantile(counts * factor, normal)
        if self.recent is not None:
            ago = jnp.round(today - edges[:-1]).astype(int)
            counts = jnp.where(ago > 0, self.recent[-ago], counts)
        return counts.mean()


def poisson_quantile(mean: PerDay, normal: PerDay) -> PerDay:
    """A Poisson count from a standard normal number.

    Unlike sampling by rejection, this gives every rule the same luck on the same day. Large means
    take the asymptotic expansion of Giles (2016), "Algorithm 955".
    """
    mean = jnp.maximum(mean, 0.0)
    root = jnp.sqrt(jnp.maximum(mean, _SMALL_MEAN))
    large = mean + root * normal + (normal**2 + 2) / 6 - (normal**3 + 2 * normal) / (72 * root)
    # The terms are written out, so that they make one kernel.
    probability = jnp.exp(-mean)
    left = ndtr(normal)
    small = jnp.zeros_like(mean)
    for count in range(1, _TERMS):
        left -= probability
        small += (left > 0).astype(mean.dtype)
        probability *= mean / count
    return jnp.where(mean < _SMALL_MEAN, small, jnp.maximum(jnp.floor(large), 0.0))
