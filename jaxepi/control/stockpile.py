"""A stock that several resources draw on, whose units may expire or be wasted."""

import copy
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Numbers, floats, names, number, traced
from ..errors import InputError
from ..models.base import Scalar
from .supply import by_day
from .time_grid import TimeGrid

_MOST_BATCHES = 400


class Stockpile(eqx.Module):
    """One stock and one set of deliveries for several uses, such as first and second doses.

    Args:
        resources: Their names. A fixed rule serves them in this order.
        stock: Units in hand on day 0.
        deliveries: Units that come at the start of days 0, 1, 2 and so on.
        shelf_days: A unit expires so long after it came, and the oldest are used first.
        wastage: The share of the units that is lost, as in vials that are opened.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> vials = {"vials": je.Stockpile("vaccination", stock=100, shelf_days=3, wastage=0.1)}
        >>> problem = je.Problem(
        ...     model, je.Supply(20), stockpiles=vials, initial_infected=1, days=9, step=1
        ... )
        >>> je.simulate(problem, je.Uniform()).allocation[:5, 0, 0].round().tolist()
        [20.0, 20.0, 20.0, 0.0, 0.0]
    """

    resources: tuple[str, ...] = eqx.field(static=True)
    arrivals: Float[Array, " day"]
    wastage: Scalar
    shelf_days: float | None = eqx.field(static=True)
    # The days of the arrivals that expire while there is still a plan.
    batches: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        resources: str | Sequence[str],
        *,
        stock: ArrayLike | None = None,
        deliveries: Numbers | None = None,
        shelf_days: float | None = None,
        wastage: ArrayLike = 0.0,
    ):
        self.resources = names(resources)
        if not self.resources:
            raise InputError("A stockpile needs at least one resource.")
        if stock is None and deliveries is None:
            raise InputError("A stockpile needs stock or deliveries.")
        delivered = (
            floats("deliveries", [0.0]) if deliveries is None else by_day("deliveries", deliveries)
        )
        if delivered.ndim != 1 or not delivered.size:
            raise InputError("deliveries must be a list with one number for each day.")
        self.arrivals = delivered if stock is None else delivered.at[0].add(number("stock", stock))
        self.wastage = number("wastage", wastage, high=1.0)
        self.shelf_days = None
        self.batches = ()
        if shelf_days is not None:
            if traced(shelf_days):
                raise InputError("shelf_days sets the shapes of arrays, so it cannot be traced.")
            self.shelf_days = float(floats("shelf_days", shelf_days, positive=True))
            comes = np.ones(delivered.size) if traced(delivered) else np.asarray(delivered)
            self.batches = tuple(sorted({0, *np.flatnonzero(comes).tolist()}))

    def over(self, days: float) -> "Stockpile":
        """Without the batches that outlast a horizon."""
        batches = tuple(day for day in self.batches if self.expiry(day) < days)
        if len(batches) > _MOST_BATCHES:
            raise InputError(
                f"{len(batches):,} deliveries expire, which is past the limit of {_MOST_BATCHES}. "
                "Add them up by the week."
            )
        cut = copy.copy(self)
        vars(cut).update(batches=batches)
        return cut

    def expiry(self, day: int) -> float:
        assert self.shelf_days is not None
        return day + self.shelf_days

    @property
    def usable_by_day(self) -> Float[Array, " day"]:
        """All that has come by each day, less its wastage."""
        return (1 - self.wastage) * jnp.cumsum(self.arrivals)

    def received(self, grid: TimeGrid) -> Float[Array, " step"]:
        return grid.at_step_starts(self.usable_by_day)
