"""Births, deaths and ageing, by which the sizes of the groups change."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Numbers, floats, names
from ...errors import InputError, about
from ...population.ages import age_bands, are_ages, why_not_ages
from ...population.indexed import by_group
from ...population.population import Population
from ...population.strata import region_labels
from ..base import PerGroup
from ..schedule import Schedule, Value, value_at, varying
from .transitions import OUTSIDE, AbstractTransition, Arrow, Exposure, Targets

if TYPE_CHECKING:
    from .compartments import CompartmentModel

_DAYS_A_YEAR = 365.25


def _age_labels(population: Population) -> list[str]:
    """Those of one region."""
    if not population.crossed:
        return list(population.labels)
    count = len(population.labels) // len(region_labels(population))
    return [label.rsplit("/", 1)[1] for label in population.labels[:count]]


def _youngest_first(model: "CompartmentModel") -> tuple[int, ...] | None:
    """Where each age is among a region's groups. People who age do so in the order of the list."""
    labels = _age_labels(model.population)
    ages = any(isinstance(move, Ageing) for move in model.transitions)
    if not (ages or model.population.crossed or are_ages(labels)):
        return None
    bands = age_bands(labels)
    places = range(len(labels))
    return tuple(places if bands is None else sorted(places, key=bands.__getitem__))


class Birth(AbstractTransition):
    """`rate` × the living a day join `target`, in the youngest age of their region.

    Args:
        target: A compartment, or a share for each of several. If it is a reservoir, such as young
            mosquitoes, they emerge in each group at this rate for each of its people.
        rate: A day: one number, one for each group of parents, or a `Schedule`.
        name: A name for this flow, beside the total `"birth"`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> steps = [je.Infection("S", "I"), je.Progression("I", "R", days=5), je.Birth("S", 0.001)]
        >>> model = je.CompartmentModel(town, [*"SIR"], steps, infectious=["I"], beta=0)
        >>> run = je.simulate(je.Problem(model, initial_infected=1, days=100))
        >>> round(float(run.states[-1].sum()))  # 1000 exp(0.1)
        1105
    """

    rate: Value | Schedule
    parents: tuple[str, ...] = eqx.field(static=True, repr=False)
    ages: tuple[int, ...] | None = eqx.field(static=True, repr=False)
    total_flows: ClassVar = ("birth",)

    def __init__(self, target: Targets, rate: Numbers | Schedule, *, name: str | None = None):
        self._connect(name, {OUTSIDE: target}, whole=True)
        self.parents = ()
        self.ages = None
        with about(self.title):
            self.rate = varying("rate", rate)

    def within(self, model: "CompartmentModel") -> "Birth":
        of_people = self.arrows[0].target not in model.reservoirs
        placed = copy.copy(self)
        vars(placed).update(
            parents=model.living, ages=_youngest_first(model) if of_people else None
        )
        return placed

    def hazard(self, source: str, exposure: Exposure) -> Value:
        return value_at(self.rate, exposure.time)

    def arrow_flows(self, exposure: Exposure, people: Mapping[str, PerGroup]) -> list[PerGroup]:
        living = functools.reduce(jnp.add, (people[name] for name in self.parents))
        born = self.hazard(OUTSIDE, exposure) * living
        if self.ages is not None:
            by_region = born.reshape(-1, len(self.ages)).sum(axis=1, keepdims=True)
            is_youngest = np.arange(len(self.ages)) == self.ages[0]
            born = jnp.where(is_youngest[None], by_region, 0.0).ravel()
        return [value_at(share, exposure.time) * born for share in self.shares]

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return [self.rate]


class Death(AbstractTransition):
    """People leave the model at this rate, whatever the disease does.

    Args:
        rate: A day: one number, one for each group, or a `Schedule`.
        sources: The compartments that they leave. The default is all of people, but the absent.
            Name reservoirs here for the death of vectors, or the decay of a pathogen.
        name: A name for this flow, beside the total `"death"`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> steps = [je.Infection("S", "I"), je.Progression("I", "R", rate=0.15), je.Death(0.05)]
        >>> model = je.CompartmentModel(town, [*"SIR"], steps, infectious=["I"], beta=0.1)
        >>> round(float(model.r0), 3)  # 10 × 0.1 / (0.15 + 0.05)
        5.0
    """

    rate: Value | Schedule
    named: tuple[str, ...] | None = eqx.field(static=True, repr=False)
    total_flows: ClassVar = ("death",)

    def __init__(
        self,
        rate: Numbers | Schedule,
        sources: str | Sequence[str] | None = None,
        *,
        name: str | None = None,
    ):
        self.name = name
        self.arrows = ()
        self.shares = ()
        self.named = None if sources is None else names(sources)
        with about(self.title):
            if self.named == ():
                raise InputError("it moves nobody.")
            self.rate = varying("rate", rate)

    def within(self, model: "CompartmentModel") -> "Death":
        arrows = tuple(Arrow(source, OUTSIDE) for source in self.named or model.living)
        placed = copy.copy(self)
        vars(placed).update(arrows=arrows, shares=(floats("share", 1.0),) * len(arrows))
        return placed

    def hazard(self, source: str, exposure: Exposure) -> Value:
        return value_at(self.rate, exposure.time)

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return [self.rate]


class Ageing(AbstractTransition):
    """The living move to the next age at 1 / the width of their band, and stay in the last.

    Args:
        days: The width of each group's band. The default is what its label says, in years. With
            labels that are no ages, the groups follow each other in the order given.
        name: A name for this flow, beside the total `"ageing"`.

    Examples:
        >>> town = je.Population([[5, 5], [5, 5]], [1000, 1000], ["0-1", "2+"])
        >>> steps = [je.Infection("S", "I"), je.Progression("I", "R", days=5), je.Ageing()]
        >>> model = je.CompartmentModel(town, [*"SIR"], steps, infectious=["I"], beta=0)
        >>> run = je.simulate(je.Problem(model, initial_infected=1, days=730, step=1))
        >>> run.states[-1].sum(axis=0).round().tolist()  # 1000 / e are left.
        [368.0, 1632.0]
    """

    days: Value | None
    ages: tuple[int, ...] = eqx.field(static=True, repr=False)
    total_flows: ClassVar = ("ageing",)

    def __init__(self, days: Numbers | None = None, *, name: str | None = None):
        self.name = name
        self.arrows = ()
        self.shares = ()
        self.ages = ()
        with about(self.title):
            self.days = None if days is None else by_group("days", days, positive=True)

    def within(self, model: "CompartmentModel") -> "Ageing":
        population = model.population
        labels = _age_labels(population)
        if population.degrees is not None or len(labels) < 2:
            raise InputError("people can age only among two or more groups by age.")
        days = self.days
        if days is None:
            bands = age_bands(labels)
            if bands is None:
                raise InputError(f"{why_not_ages(labels)}. Correct the labels, or give days.")
            # Nobody leaves the last band, so any width will do for an open one.
            years = [high - low if high < math.inf else 1 for low, high in bands]
            days = floats("days", _DAYS_A_YEAR * np.resize(years, len(population.labels)))
        placed = copy.copy(self)
        vars(placed).update(days=days, ages=_youngest_first(model))
        return placed

    def hazard(self, source: str, exposure: Exposure) -> Value:
        assert self.days is not None
        return 1 / self.days

    def moves(self, people: Float[Array, "row group"]) -> tuple[Array, Array]:
        """Those a day who leave each group, and who reach it."""
        assert self.days is not None
        ages = np.array(self.ages)
        before = np.empty_like(ages)
        before[ages] = np.roll(ages, 1)  # The youngest follow the oldest, who stay.
        rates = jnp.broadcast_to(1 / self.days, people.shape[1:]).reshape(-1, len(ages))
        rates = jnp.where((np.arange(len(ages)) == ages[-1])[None], 0.0, rates)
        leaving = rates[None] * people.reshape(len(people), -1, len(ages))
        return leaving.reshape(people.shape), leaving[..., before].reshape(people.shape)

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return [] if self.days is None else [self.days]


def has_demography(model: "CompartmentModel") -> bool:
    """Whether people are born, die or age. Vectors that do so leave the groups as they are."""

    def changes_sizes(move: AbstractTransition) -> bool:
        ends = {end for arrow in move.arrows for end in arrow}
        return isinstance(move, Ageing) or (OUTSIDE in ends and not ends.isdisjoint(model.living))

    return any(map(changes_sizes, model.transitions))
