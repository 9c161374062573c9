"""The few sets of strengths that a government can announce."""

import itertools
from collections import OrderedDict
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ... import limits
from ..._arrays import number, numpy_for
from ...errors import InputError, about, position
from ...models.base import Scalar
from ..measures import Measure

Levels = Float[Array | np.ndarray, "tier measure"]

SAME_STRENGTH = 1e-5
"""Strengths that differ by less than this are the same, but for rounding in a file."""


class Tiers(eqx.Module):
    """Measures come only in these tiers. One is in force in each decision period.

    Args:
        levels: From the lowest tier to the highest, each name with the strengths of its measures.
            A measure that is left out is off.
        min_days: A calendar keeps a tier for at least this long, unless the plan ends first. A
            trigger rule does so before it moves down.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.standard_model(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(
        ...     model,
        ...     measures={"distancing": je.Measure(total=14)},
        ...     tiers=je.Tiers({"open": {}, "closed": {"distancing": 0.5}}),
        ...     initial_infected=5,
        ...     days=70,
        ...     step=1,
        ...     decision_days=14,
        ... )
        >>> sorted(je.solve(problem).strength[::14, 0].tolist())
        [0.0, 0.0, 0.0, 0.5, 0.5]
    """

    levels: OrderedDict[str, dict[str, Scalar]]
    min_days: Scalar

    def __init__(self, levels: Mapping[str, Mapping[str, ArrayLike]], min_days: ArrayLike = 0.0):
        is_table = isinstance(levels, Mapping) and all(
            isinstance(name, str) and name.strip() and isinstance(each, Mapping)
            for name, each in levels.items()
        )
        if not is_table or len(levels) < 2:
            raise InputError("There must be two tiers or more, each with a name and its strengths.")
        limits.check("tiers", len(levels), limits.TIERS, "Merge some.")
        self.levels = OrderedDict()
        for name, strengths in levels.items():
            with about(f"the tier {name!r}"):
                self.levels[name] = {
                    measure: number(measure, strength, high=1.0)
                    for measure, strength in strengths.items()
                }
        self.min_days = number("min_days", min_days)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.levels)

    def table(self, measures: Mapping[str, Measure]) -> Levels:
        """Each tier's strengths, in the order of the problem's measures."""
        rows = [[level.get(name, 0.0) for name in measures] for level in self.levels.values()]
        return numpy_for(rows).array(rows, self.min_days.dtype)

    def check_names(self, measures: Mapping[str, Measure]) -> None:
        if not measures:
            raise InputError("there are no measures for the tiers to set. Add some.")
        for name, strengths in self.levels.items():
            with about(f"the tier {name!r}"):
                for measure in strengths:
                    position("measure", measure, tuple(measures))

    def check_strengths(self, measures: Mapping[str, Measure], first_day: float) -> None:
        table = self.table(measures)
        for (name, measure), column in zip(measures.items(), table.T, strict=True):
            if column.max() > float(measure.max_strength) + SAME_STRENGTH:
                raise InputError(
                    f"the tier {self.names[column.argmax()]!r} sets {name} to {column.max():g}, "
                    f"above its max_strength of {float(measure.max_strength):g}. Change one."
                )
            if column[0] > 0 and float(measure.start_day) > first_day:
                raise InputError(
                    f"even the lowest tier uses {name}, which starts only on day "
                    f"{float(measure.start_day):g}. Add a tier below it."
                )
        for lower, higher in itertools.combinations(range(len(table)), 2):
            if np.all(table[higher] <= table[lower] + SAME_STRENGTH):
                raise InputError(
                    f"the tier {self.names[higher]!r} is in nothing stricter than "
                    f"{self.names[lower]!r}. List the tiers from the lowest, and each only once."
                )


def tier_of(
    levels: Levels, strength: Float[Array | np.ndarray, "*step measure"]
) -> Int[Array, "*step"]:
    """The lowest tier that is at least as strict, or else the highest. For a tier, itself."""
    table = jnp.expand_dims(levels, tuple(range(strength.ndim - 1)))
    covers = jnp.all(strength[..., None, :] <= table + SAME_STRENGTH, axis=-1)
    return jnp.where(covers.any(axis=-1), covers.argmax(axis=-1), len(levels) - 1)


def last_stay(
    levels: Levels, strength: Float[Array, "step measure"], steps: Int[Array, ""] | int
) -> tuple[Int[Array, ""], Scalar]:
    """The tier in which the first so many steps end, and how many of them it has lasted."""
    tiers = tier_of(levels, strength)
    numbers = jnp.arange(len(tiers))
    last = jnp.where(steps > 0, tiers[steps - 1], 0)
    began = jnp.where((tiers != last) & (numbers < steps), numbers + 1, 0).max()
    return last, (steps - began).astype(levels.dtype)
