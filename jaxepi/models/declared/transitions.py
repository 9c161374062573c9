"""The ways in which people move between compartments."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._arrays import Numbers, floats, lesser, on_host, traced
from ...errors import InputError, about, check_count
from ...population.indexed import by_group
from ..base import PerGroup, Scalar
from ..initial import spread
from ..schedule import Reciprocal, Scaled, Schedule, Value, first_value, knots, value_at, varying

if TYPE_CHECKING:
    from .compartments import CompartmentModel

Targets = str | Mapping[str, Numbers | Schedule]
Names = str | Sequence[str] | Mapping[str, Numbers | Schedule]

OUTSIDE = ""
"""Where an arrow starts at a birth, and ends at a death."""
_MOST_STAGES = 50
# Imports dwindle once they would take everyone who is left within so many days.
_DAYS_LEFT_TO_IMPORT = 7.0


def weighted(what: str, names: Names) -> dict[str, Value | Schedule]:
    """Names with a number each, which is 1 where only names are given."""
    if not isinstance(names, Mapping):
        names = dict.fromkeys([names] if isinstance(names, str) else names, 1.0)
    if not names:
        raise InputError(f"{what} names no compartment.")
    return {name: varying(f"{what} of {name!r}", number) for name, number in names.items()}


def check_shares(shares: Sequence[Value | Schedule], whole: bool) -> None:
    if traced(shares):
        return
    if len({first_value(share).shape for share in shares} - {()}) > 1:
        raise InputError("its shares are lists of different lengths.")
    for day in knots(shares).tolist():
        now = (np.asarray(value_at(share, day)) for share in shares)
        total = np.sum(np.broadcast_arrays(*now), axis=0)
        # The margin allows for rounding in single precision.
        wrong = (total > 1 + 1e-6) | (whole & (total < 1 - 1e-6))
        if np.any(wrong):
            found = f"{np.asarray(total)[wrong].flat[0]:g}" + (f" on day {day:g}" if day else "")
            raise InputError(f"its shares sum to {found}, not to {'1' if whole else 'at most 1'}.")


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
    shares: tuple[Value | Schedule, ...]
    total_flows: ClassVar[tuple[str, ...]] = ()
    depletes: ClassVar[bool] = True

    @property
    def title(self) -> str:
        """How a message names this transition."""
        arrows = ", ".join(f"{source} -> {target}".strip() for source, target in self.arrows)
        kind = type(self).__name__.lower()
        named = f"{kind} {self.name!r}" if self.name else kind
        return f"{named} ({arrows})" if arrows else named

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(arrow.source for arrow in self.arrows))

    @property
    def varies(self) -> bool:
        """Whether a schedule changes it with time."""
        return any(isinstance(value, Schedule) for value in (*self.shares, *self.own_numbers()))

    def is_among(self, names: Sequence[str]) -> bool:
        """Whether any of these is its name, or that of the total of its kind."""
        return not {self.name, *self.total_flows}.isdisjoint(names)

    def cut(self, strength: Scalar) -> "AbstractTransition":
        """With its flows multiplied by 1 − strength."""

        def lowered(share: Value | Schedule) -> Value | Schedule:
            return (
                Scaled(share, 1 - strength)
                if isinstance(share, Schedule)
                else (1 - strength) * share
            )

        return eqx.tree_at(lambda move: move.shares, self, tuple(map(lowered, self.shares)))

    def within(self, model: "CompartmentModel") -> "AbstractTransition":
        """With whatever it must know of the model's compartments and groups."""
        return self

    @abc.abstractmethod
    def hazard(self, source: str, exposure: Exposure) -> Value | float:
        """The rate at which this transition reaches one person in a compartment it acts on."""

    def highest_hazard(self, source: str, exposure: Exposure) -> Value | float:
        """With the most that anything besides the `hazard` can take."""
        return self.hazard(source, exposure)

    def arrow_hazards(self, exposure: Exposure) -> Iterator[tuple[str, str, Value]]:
        for (source, target), share in zip(self.arrows, self.shares, strict=True):
            yield source, target, value_at(share, exposure.time) * self.hazard(source, exposure)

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
        by: The compartments that transmit it, if not the model's `infectious`. A mapping gives each
            a relative infectiousness. Infections that share none are different strains.
        half_saturation: The dose K at which the force is half its most: β × dose / (K + dose).
        imported: Infections a day from outside: one number, which is spread by size, one for each
            group, or a `Schedule`.
        name: A name for this flow, beside the total `"infection"`, and for its strain.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> steps = [je.Infection("S", "I", susceptibility=0.5), je.Progression("I", "R", days=5)]
        >>> model = je.CompartmentModel(town, ["S", "I", "R"], steps, infectious=["I"], beta=0.1)
        >>> round(float(model.r0), 3)
        2.5
    """

    susceptibility: Value | Schedule
    by: dict[str, Value | Schedule] | None
    half_saturation: Value | Schedule | None
    imported: Value | Schedule | None
    total_flows: ClassVar = ("infection",)

    def __init__(
        self,
        source: str,
        target: Targets,
        *,
        susceptibility: Numbers | Schedule = 1.0,
        by: Names | None = None,
        half_saturation: Numbers | Schedule | None = None,
        imported: Numbers | Schedule | None = None,
        name: str | None = None,
    ):
        self._connect(name, {source: target}, whole=True)
        with about(self.title):
            self.susceptibility = varying("susceptibility", susceptibility)
            self.by = None if by is None else weighted("by", by)
            self.imported = None if imported is None else varying("imported", imported)
            self.half_saturation = None
            if isinstance(half_saturation, Schedule):
                floats("half_saturation", half_saturation.values, positive=True)
                self.half_saturation = half_saturation
            elif half_saturation is not None:
                self.half_saturation = by_group("half_saturation", half_saturation, positive=True)

    def within(self, model: "CompartmentModel") -> "Infection":
        imported = self.imported
        if imported is None or first_value(imported).ndim:
            return self
        if isinstance(imported, Schedule):
            by_day = [spread(model.population, each) for each in imported.values]
            shared_out = Schedule(imported.days, jnp.stack(by_day))
        else:
            shared_out = spread(model.population, imported)
        return eqx.tree_at(lambda move: move.imported, self, shared_out)

    def arrow_flows(self, exposure: Exposure, people: Mapping[str, PerGroup]) -> list[PerGroup]:
        flows = super().arrow_flows(exposure, people)
        if self.imported is None:
            return flows
        most = people[self.sources[0]] / _DAYS_LEFT_TO_IMPORT
        imported = lesser(value_at(self.imported, exposure.time), most)
        shares = (value_at(share, exposure.time) for share in self.shares)
        return [flow + share * imported for flow, share in zip(flows, shares, strict=True)]

    def hazard(self, source: str, exposure: Exposure) -> Value:
        return value_at(self.susceptibility, exposure.time) * exposure.force

    def highest_hazard(self, source: str, exposure: Exposure) -> Value:
        hazard = self.hazard(source, exposure)
        return hazard if self.imported is None else hazard + 1 / _DAYS_LEFT_TO_IMPORT

    def own_numbers(self) -> Sequence[Value | Schedule]:
        optional = self.half_saturation, self.imported, *(self.by or {}).values()
        return [self.susceptibility, *(each for each in optional if each is not None)]


class Progression(AbstractTransition):
    """People leave `source` at a rate of their own, as in recovery or waning.

    Args:
        source: Who moves.
        target: Where they go: a compartment, or a share for each of several.
        rate: Per day: one number, one for each group, or a `Schedule`. Give this or `days`.
        days: The mean wait, 1 / rate, in the same forms.
        stages: The wait is Erlang with this many stages and the same mean, and not exponential.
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
    stages: int | None = eqx.field(static=True)

    def __init__(
        self,
        source: str,
        target: Targets,
        *,
        rate: Numbers | Schedule | None = None,
        days: Numbers | Schedule | None = None,
        stages: int = 1,
        name: str | None = None,
    ):
        self._connect(name, {source: target}, whole=True)
        with about(self.title):
            if rate is not None and days is None:
                self.rate = varying("rate", rate)
            elif isinstance(days, Schedule) and rate is None:
                floats("days", days.values, positive=True)
                self.rate = Reciprocal(days.days, days.values)
            elif days is not None and not isinstance(days, Schedule) and rate is None:
                self.rate = on_host(lambda mean: 1 / mean, by_group("days", days, positive=True))
            else:
                raise InputError("give exactly one of rate and days.")
            self.stages = stages if check_count("stages", stages, most=_MOST_STAGES) > 1 else None

    @property
    def count(self) -> int:
        """Of its stages."""
        return self.stages or 1

    def hazard(self, source: str, exposure: Exposure) -> Value:
        """With stages, that of someone in the last."""
        rate = value_at(self.rate, exposure.time)
        return rate if self.stages is None else self.stages * rate

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return [self.rate]


class Shedding(AbstractTransition):
    """Each person in `source` adds to a reservoir, such as water, and stays where they are.

    Args:
        source: Who sheds.
        target: The reservoir, or a share for each of several.
        rate: For each person and day: one number, one for each group, or a `Schedule`.
        name: A name for this flow, beside the total `"shedding"`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> steps = [je.Infection("S", "I", by="W"), je.Progression("I", "R", days=5)]
        >>> steps += [je.Shedding("I", "W", rate=2), je.Death(0.1, "W")]
        >>> model = je.CompartmentModel(town, [*"SIRW"], steps, reservoirs=["W"], beta=0.03)
        >>> round(float(model.r0), 3)  # 0.03 × 2 × 5 / 0.1
        3.0
    """

    rate: Value | Schedule
    total_flows: ClassVar = ("shedding",)
    depletes: ClassVar = False

    def __init__(
        self, source: str, target: Targets, *, rate: Numbers | Schedule, name: str | None = None
    ):
        self._connect(name, {source: target}, whole=True)
        with about(self.title):
            self.rate = varying("rate", rate)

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
            weights: dict[str, Any] = weighted("eligible", eligible)
            for weight in weights.values():
                if isinstance(weight, Schedule):
                    raise InputError("a relative chance of being picked takes no schedule.")
                floats("a relative chance", weight, positive=True)
        self.eligible = tuple(weights)
        self.weights = weights if isinstance(eligible, Mapping) else None

    def hazard(self, source: str, exposure: Exposure) -> Value | float:
        return self.weight(source) * exposure.rates[self.resource]

    def arrow_flows(self, exposure: Exposure, people: Mapping[str, PerGroup]) -> list[PerGroup]:
        if len(self.eligible) > 1:
            return super().arrow_flows(exposure, people)
        # Every unit lands here, even in a stage that has just emptied the compartment.
        units = exposure.units[self.resource]
        return [value_at(share, exposure.time) * units for share in self.shares]

    def own_numbers(self) -> Sequence[Value | Schedule]:
        return list((self.weights or {}).values())

    def weight(self, compartment: str) -> Value | float:
        return 1.0 if self.weights is None else self.weights[compartment]
