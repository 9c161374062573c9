"""The limits on a resource, as the user states them."""

import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Numbers, floats, names, number, traced
from ..errors import InputError, listing, warn
from ..models.base import PerGroup, Scalar
from ..population.indexed import by_group, index_of
from ..population.labels import Labels
from .time_grid import TimeGrid

Order = tuple[tuple[str, ...], ...]
"""Labels, in the sets that are served together."""
_MOST_BATCHES = 400


class Supply(eqx.Module):
    """How much of a resource there is, and how fast a group can take it.

    With u the units a day in each group and X its eligible: min_rate X ≤ u ≤ max_rate X,
    Σ u ≤ per_day, and ∫ Σ u dt is at most what has been received.

    Give at least one of `per_day`, `stock` and `deliveries`, unless a `Stockpile` serves it.

    Args:
        per_day: The most units that can be used a day; what is not used is lost. A list gives
            days 0, 1, 2 and so on, and its last value holds from then on.
        stock: Units in hand on day 0, to be used at any time.
        deliveries: Units that join the stock at the start of days 0, 1, 2 and so on.
        start_day: Nothing is given before this time. One number, or one for each group.
        min_rate: The least that each group gets, in units per eligible person and day, whenever
            there is a supply. One number, or one for each group.
        max_rate: The most, likewise. A group with 0 is not eligible.
        max_amount: The most units a day in each group, such as a region's clinics can give. One
            number, or one for each group.
        order: A priority order, as for `Priority`. All that can be given then goes down it, and a
            solver chooses only the measures and any other resources.
        follows: The resource that is the dose before this one.
        min_interval: By any day, a group has had no more of this dose than it had of that one so
            many days before, and than were eligible on day 0.

    Examples:
        At most 20 doses a day from day 10, until 50 are gone.

        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> supply = je.Supply(per_day=20, stock=50, start_day=10)
        >>> problem = je.Problem(model, supply, initial_infected=5, days=100, step=1)
        >>> je.simulate(problem, je.Uniform()).allocation[9:14].sum(axis=(1, 2)).round().tolist()
        [0.0, 20.0, 20.0, 10.0, 0.0]
    """

    per_day: Float[Array, "*day"] | None
    stock: Scalar | None
    deliveries: Float[Array, " delivery_day"] | None
    start_day: Scalar | PerGroup
    min_rate: Scalar | PerGroup
    max_rate: Scalar | PerGroup
    max_amount: Scalar | PerGroup | None
    order: Order | None = eqx.field(static=True)
    follows: str | None = eqx.field(static=True)
    min_interval: float | None = eqx.field(static=True)
    # Static, because only then is a reserve worked out, which takes several runs.
    guarantees_from_stock: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        per_day: Numbers | None = None,
        *,
        stock: ArrayLike | None = None,
        deliveries: Numbers | None = None,
        start_day: Numbers = 0.0,
        min_rate: Numbers = 0.0,
        max_rate: Numbers = 1.0,
        max_amount: Numbers | None = None,
        order: Sequence[object] | None = None,
        follows: str | None = None,
        min_interval: float | None = None,
    ):
        if (follows is None) != (min_interval is None):
            raise InputError("follows and min_interval go together. Give both.")
        if traced(min_interval):
            raise InputError("min_interval sets the shapes of arrays, so it cannot be traced.")
        self.follows = follows
        self.min_interval = None
        if min_interval is not None:
            self.min_interval = float(floats("min_interval", min_interval, positive=True))
        self.per_day = None if per_day is None else _daily(per_day)
        self.stock = None if stock is None else floats("stock", stock)
        self.deliveries = None if deliveries is None else _by_day("deliveries", deliveries)
        self.start_day = by_group("start_day", start_day)
        self.min_rate = by_group("min_rate", min_rate)
        self.max_rate = by_group("max_rate", max_rate)
        self.max_amount = None if max_amount is None else by_group("max_amount", max_amount)
        self.order = None if order is None else as_order(order)
        if self.order == ():
            raise InputError("order is empty. Name some groups, or leave it out.")
        minimums = jax.tree.leaves(self.min_rate)
        guarantees = traced(minimums) or any(np.asarray(rate).any() for rate in minimums)
        self.guarantees_from_stock = guarantees and carries_over(self)
        if self.deliveries is not None and (self.deliveries.ndim != 1 or not self.deliveries.size):
            raise InputError("deliveries must be a list with one number for each day.")
        if self.stock is not None and self.stock.ndim:
            raise InputError("stock must be one number.")


class Capacity(eqx.Module):
    """A daily limit that several resources share, such as the clinics that give two vaccines.

    Args:
        resources: Their names. A fixed rule serves them in this order.
        per_day: The most units a day of them all: one number, or a list by day as for `Supply`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> both = {"testing": je.Testing(), "vaccination": je.Vaccination()}
        >>> problem = je.Problem(
        ...     je.standard_model(town, r0=2, infectious_days=5, **both),
        ...     {"testing": je.Supply(30), "vaccination": je.Supply(30)},
        ...     capacities={"nurses": je.Capacity(["vaccination", "testing"], per_day=40)},
        ...     initial_infected=5,
        ...     days=10,
        ... )
        >>> je.simulate(problem, je.Uniform()).allocation[0, :, 0].round().tolist()
        [10.0, 30.0]
    """

    resources: tuple[str, ...] = eqx.field(static=True)
    per_day: Float[Array, "*day"]

    def __init__(self, resources: str | Sequence[str], per_day: Numbers):
        self.resources = names(resources)
        self.per_day = _daily(per_day)
        if not self.resources:
            raise InputError("A capacity needs at least one resource.")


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
            floats("deliveries", [0.0]) if deliveries is None else _by_day("deliveries", deliveries)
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


def _by_day(name: str, values: Any) -> Float[Array, "..."]:
    if index := index_of(values):
        days = np.asarray(values.index if hasattr(values, "iloc") else values[values.dims[0]])
        steps = np.diff(days) if days.dtype.kind in "iufM" else np.zeros(1)
        if np.any(steps != (np.timedelta64(1, "D") if steps.dtype.kind == "m" else 1)):
            warn(
                f"{name}: its values are taken for days 0, 1, 2 and so on, but its index "
                f"({listing(index, 3)}) does not run day by day. Reindex it."
            )
    return floats(name, values)


def _daily(per_day: Numbers) -> Float[Array, "*day"]:
    amounts = _by_day("per_day", per_day)
    if amounts.ndim > 1 or amounts.size == 0:
        raise InputError("per_day must be one number, or a list with one for each day.")
    return amounts


def as_order(order: Sequence[object]) -> Order:
    return tuple(
        tuple(map(str, tier)) if isinstance(tier, list | tuple) else (str(tier),)
        for tier in ([order] if isinstance(order, str) else order)
    )


def ranks_in(order: Order, labels: tuple[str, ...]) -> Float[np.ndarray, " group"]:
    """Those who come first rank highest, and those who are left out have 0."""
    ranks = np.zeros(len(labels))
    finder = Labels(labels)
    for place, together in enumerate(order):
        for label in together:
            left = [at for at in finder.members(label) if not ranks[at]]
            if not left:
                raise InputError(f"The priority order names {label!r} twice.")
            ranks[left] = len(order) - place
    return ranks


def carries_over(supply: Supply) -> bool:
    return supply.stock is not None or supply.deliveries is not None
