"""The three ways in which people move between compartments."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ..._arrays import Numbers, floats, traced
from ...errors import InputError, about
from ...population.indexed import by_group
from ..base import PerGroup, Scalar
from ..schedule import Schedule, Value, value_at, varying

Targets = str | Mapping[str, Numbers]


def weighted(what: str, names: str | Sequence[str] | Mapping[str, Numbers]) -> dict[str, Value]:
    """Names with a number each, which is 1 where only names are given."""
    if not isinstance(names, Mapping):
        names = dict.fromkeys([names] if isinstance(names, str) else names, 1.0)
    if not names:
        raise InputError(f"{what} names no compartment.")
    return {name: by_group(f"{what} of {name!r}", number) for name, number in names.items()}


def check_shares(shares: Sequence[Value], whole: bool) -> None:
    if traced(shares):
        return
    if len({share.shape for share in shares} - {()}) > 1:
        raise InputError("its shares are lists of different lengths.")
    total = np.sum(np.broadcast_arrays(*map(np.asarray, shares)), axis=0)
    # The margin allows for rounding in single precision.
    wrong = (total > 1 + 1e-6) | (whole & (total < 1 - 1e-6))
    if np.any(wrong):
        wanted = "to 1" if whole else "to at most 1"
        raise InputError(f"its shares sum to {np.asarray(total)[wrong].flat[0]:g}, not {wanted}.")


class Arrow(NamedTuple):
    source: str
    target: str


class Exposure(NamedTuple):
    """What drives the transitions at one time.

    Attributes:
        force: The force of infection.
        units: Units a day of each resource.
        rates: The same for each eligible person whose relative chance is 1.
    """

    time: Scalar | float
    force: PerGroup | float
    units: Mapping[str, PerGroup | float]
    rates: Mapping[str, PerGroup | float]


class AbstractTransition(eqx.Module):
    """Arrows between compartments, each with the share of those who leave that take it."""

    name: str | None = eqx.field(static=True)
    arrows: tuple[Arrow, ...] = eqx.field(static=True)
    shares: tuple[Value, ...]
    total_flows: ClassVar[tuple[str, ...]] = ()

    @property
    def title(self) -> str:
        """How a message names this transition."""
        arrows = ", ".join(f"{source} -> {target}" for source, target in self.arrows)
        kind = type(self).__name__.lower()
        return f"{kind} {self.name!r} ({arrows})" if self.name else f"{kind} ({arrows})"

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(arrow.source for arrow in self.arrows))

    @property
    def varies(self) -> bool:
        """Whether a schedule changes it with time."""
        return any(isinstance(value, Schedule) for value in self.own_numbers())

    @abc.abstractmethod
    def hazard(self, source: str, exposure: Exposure) -> Value | float:
        """The rate at which this transition reaches one person in a compartment it acts on."""

    def arrow_hazards(self, exposure: Exposure) -> Iterator[tuple[str, str, Value]]:
        for (source, target), share in zip(self.arrows, self.shares, strict=True):
            yield source, target, share * self.hazard(source, exposure)

    def arrow_flows(self, exposure: Exposure, people: Mapping[str, PerGroup]) -> list[PerGroup]:
        """People a day along each arrow."""
        return [rate * people[source] for source, _, rate in self.arrow_hazards(exposure)]

    @abc.abstractmethod
    def own_numbers(self) -> Sequence[Value | Schedule]:
        """The transition's own numbers, whose shapes the model checks."""

    def _connect(self, name: str | None, moves: Mapping[str, Targets], whole: bool) -> None:
        tables = {s: {to: 1.0} if isinstance(to, str) else to for s, to in moves.items()}
        self.name = name
        self.arrows = tuple(Arrow(source, target) for source in tables for target in tables[source])
        with about(self.title):
            if not self.arrows:
                raise InputError("it moves nobody.")
            if any(source == target for source, target in self.arrows):
                raise InputError("it leads from a compartment to itself.")
            shares = [list(weighted("the share", table).values()) for table in tables.values()]
            for of_source in shares:
                check_shares(of_source, whole)
        self.shares = tuple(share for of_source in shares for share in of_source)


class Infection(AbstractTransition):
    """People in `source` are infected at the force of infection, times their susceptibility.

    Args:
        source: Who can be infected.
        target: Where they go: a compartment, or a share for each of several.
        susceptibility: One number, one for each group, or a `Schedule`.
        name: A name for this flow, beside the total `"infection"`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> steps = [je.Infection("S", "I", susceptibility=0.5), je.Progression("I", "R", days=5)]
        >>> model = je.CompartmentModel(town, ["S", "I", "R"], steps, infectious=["I"], beta=0.1)
        >>> round(float(model.r0), 3)
        2.5
    """

    susceptibility: Value | Schedule
    total_flows: ClassVar = ("infection",)

    def __init__(
        self,
        source: str,
        target: Targets,
        *,
        susceptibility: Numbers | Schedule = 1.0,
        name: str | None = None,
    ):
        self._connect(name, {source: target}, whole=True)
        with about(self.title):
            self.susceptibility = varying("susceptibility", susceptibility)

    def hazard(self, source: str, exposure: Exposure) -> Value:
        return value_at(self.susceptibility, exposure.time) * exposure.force

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return [self.susceptibility]


class Progression(AbstractTransition):
    """People leave `source` at a rate of their own, as in recovery or waning.

    Args:
        source: Who moves.
        target: Where they go: a compartment, or a share for each of several.
        rate: Per day: one number, one for each group, or a `Schedule`. Give this or `days`.
        days: The mean wait, 1 / rate.
        name: A name for this flow, for an objective to weigh.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> outcome = je.Progression("I", {"D": 0.1, "R": 0.9}, days=5)
        >>> steps = [je.Infection("S", "I"), outcome]
        >>> model = je.CompartmentModel(town, [*"SIRD"], steps, infectious=["I"], beta=0)
        >>> round(float(je.simulate(je.Problem(model, initial_infected=100, days=100))["D"][-1, 0]))
        10
    """

    rate: Value | Schedule

    def __init__(
        self,
        source: str,
        target: Targets,
        *,
        rate: Numbers | Schedule | None = None,
        days: Numbers | None = None,
        name: str | None = None,
    ):
        self._connect(name, {source: target}, whole=True)
        with about(self.title):
            if rate is not None and days is None:
                self.rate = varying("rate", rate)
            elif days is not None and rate is None:
                self.rate = 1 / by_group("days", days, positive=True)
            else:
                raise InputError("give exactly one of rate and days.")

    def hazard(self, source: str, exposure: Exposure) -> Value:
        return value_at(self.rate, exposure.time)

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return [self.rate]


class Intervention(AbstractTransition):
    """Each unit of a resource goes to an eligible member of a group, and may move that person.

    Args:
        resource: The resource, such as `"testing"` or `"vaccination"`.
        eligible: The compartments whose people can receive a unit. A mapping gives each a relative
            chance of being picked.
        moves: For each compartment that a unit acts on, where the person goes: a compartment, or
            a share for each of several. Any share that is left stays.
        name: A name for the flow of people moved. The default is the resource.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> treat = je.Intervention("drug", eligible=["I"], moves={"I": {"R": 0.5}})
        >>> steps = [je.Infection("S", "I"), je.Progression("I", "R", days=5), treat]
        >>> je.CompartmentModel(town, [*"SIR"], steps, infectious=["I"], r0=2).resources
        ('drug',)
    """

    resource: str = eqx.field(static=True)
    eligible: tuple[str, ...] = eqx.field(static=True)
    weights: dict[str, Value] | None

    def __init__(
        self,
        resource: str,
        *,
        eligible: Sequence[str] | Mapping[str, Numbers],
        moves: Mapping[str, Targets],
        name: str | None = None,
    ):
        self._connect(name or resource, moves, whole=False)
        self.resource = resource
        with about(self.title):
            weights = weighted("eligible", eligible)
            for weight in weights.values():
                floats("a relative chance", weight, positive=True)
        self.eligible = tuple(weights)
        self.weights = weights if isinstance(eligible, Mapping) else None

    def hazard(self, source: str, exposure: Exposure) -> Value | float:
        return self.weight(source) * exposure.rates[self.resource]

    def arrow_flows(self, exposure: Exposure, people: Mapping[str, PerGroup]) -> list[PerGroup]:
        if len(self.eligible) > 1:
            return super().arrow_flows(exposure, people)
        # Every unit lands here, even in a stage that has just emptied the compartment.
        return [share * exposure.units[self.resource] for share in self.shares]

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return list((self.weights or {}).values())

    def weight(self, compartment: str) -> Value | float:
        return 1.0 if self.weights is None else self.weights[compartment]
