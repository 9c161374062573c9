"""A model declared as compartments and transitions."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._arrays import Numbers, check_per_group, floats, ratio, stack, traced, tracing
from ..._programs import program
from ...errors import InputError, about, listing, position, warn
from ...population.indexed import in_group_order
from ...population.population import Population
from ...population.reproduction import contact_radius
from ..base import (
    AbstractModel,
    Allocation,
    Flows,
    PerGroup,
    Scalar,
    State,
    by_name,
    transmission_rate,
)
from ..schedule import Value, first_value
from .next_generation import basic_weights, unexplained_mix, weights
from .structure import edge_based_fault, leading_to, of_kind
from .transitions import (
    AbstractTransition,
    Exposure,
    Infection,
    Intervention,
    Progression,
    check_shares,
    weighted,
)

Names = str | Sequence[str] | Mapping[str, Numbers]


class CompartmentModel(AbstractModel):
    """Any model that can be told as compartments and transitions. Adjoints come by autodiff.

    Its flows are `"infection"`, each transition's name, and each arrow, as in `"I->R"`.

    Args:
        population: Who meets whom.
        compartments: Their names.
        transitions: `Infection`, `Progression` and `Intervention` objects.
        infectious: The compartments that transmit. A mapping gives each a relative infectiousness.
        r0: The basic reproduction number: on day 0, without intervention and with nobody immune.
            Those who start where a dose or a recovery protects them are left out. Give this or
            `beta`.
        beta: The transmission rate per contact and day.
        start: Where those not infected on day 0 are, as shares. The default is the first
            compartment.
        seed: Where the initially infected are, as shares. The default is the first infectious
            compartment.
        absent: Compartments, such as the dead, whose people nobody meets. The contacts that would
            have gone to them go to the rest of their group.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.CompartmentModel(
        ...     town,
        ...     ["S", "I", "R"],
        ...     [je.Infection("S", "I"), je.Progression("I", "R", days=5)],
        ...     infectious=["I"],
        ...     r0=2,
        ... )
        >>> problem = je.Problem(model, initial_infected=0.1, days=200)
        >>> round(float(je.simulate(problem).infected_fraction), 2)  # z = 1 - exp(-2z)
        0.8
    """

    population: Population
    beta: Scalar
    transitions: tuple[AbstractTransition, ...]
    infectious: dict[str, Value]
    start: dict[str, Value]
    seed: dict[str, Value]
    compartments: tuple[str, ...] = eqx.field(static=True)
    resources: tuple[str, ...] = eqx.field(static=True)
    absent: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        population: Population,
        compartments: Sequence[str],
        transitions: Sequence[AbstractTransition],
        *,
        infectious: Names,
        r0: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        start: Names | None = None,
        seed: Names | None = None,
        absent: Sequence[str] = (),
    ):
        if len(set(compartments)) != len(compartments) or len(compartments) < 2:
            raise InputError("A model needs at least two compartments, each with its own name.")
        self.population = population
        self.compartments = tuple(compartments)
        self.transitions = in_group_order(tuple(transitions), population.labels)
        self.absent = tuple(absent)
        self.resources = tuple(move.resource for move in of_kind(self, Intervention))
        spreading = weighted("infectious", infectious)
        starting = weighted("start", start or compartments[0])
        seeded = weighted("seed", seed or next(iter(spreading)))
        self.infectious = in_group_order(spreading, population.labels)
        self.start = in_group_order(starting, population.labels)
        self.seed = in_group_order(seeded, population.labels)
        # R0 is computed from the model itself, which must have every field by then.
        self.beta = floats("beta", 1.0)
        _check(self)
        self.beta = transmission_rate(r0, beta, lambda: _r0_per_beta(self))
        if r0 is not None and len(self.start) > 1 and not traced(self) and not tracing():
            _warn_of_mixed_start(self)

    @property
    def r0(self) -> Scalar:
        """The spectral radius of the next-generation matrix."""
        return self.beta * _r0_per_beta(self)

    def initial_state(self, infected: PerGroup) -> State:
        others = self.population.sizes - infected
        rows = (
            self.start.get(c, 0.0) * others + self.seed.get(c, 0.0) * infected
            for c in self.compartments
        )
        return jnp.stack(list(rows))

    def force_of_infection(self, time: Scalar, state: State) -> PerGroup:
        people = by_name(self, state)
        population = self.population
        spreading = total(weight * people[name] for name, weight in self.infectious.items())
        if not self.absent:
            return self.beta * population.mix(population.per_member(spreading))
        present = population.sizes - total(people[name] for name in self.absent)
        return self.beta * population.mix(ratio(spreading, present))

    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: PerGroup
    ) -> tuple[State, Flows]:
        people = by_name(self, state)
        change = dict.fromkeys(self.compartments, jnp.zeros_like(force))
        flows: Flows = {}
        exposure = self.exposure_at(time, people, allocation, force)
        for move in self.transitions:
            for (source, target), flow in zip(
                move.arrows, move.arrow_flows(exposure, people), strict=True
            ):
                change[source] -= flow
                change[target] += flow
                for name in dict.fromkeys([*move.total_flows, move.name, f"{source}->{target}"]):
                    if name is not None:
                        flows[name] = flows[name] + flow if name in flows else flow
        return jnp.stack(list(change.values())), flows

    def eligible(self, state: State) -> Allocation:
        people = by_name(self, state)
        return stack([_pool(self, move, people) for move in of_kind(self, Intervention)], state[0])

    @property
    def limits_follow_state(self) -> bool:
        exposed = {source for move in of_kind(self, Infection) for source in move.sources}
        return any(
            len(move.eligible) < len(self.compartments) or exposed & set(move.sources)
            for move in of_kind(self, Intervention)
        )

    def safe_rate(self, time: Scalar, state: State, force: PerGroup, step: Scalar) -> Allocation:
        # A step may empty a compartment at a total rate of 1 / step. What infection and progression
        # leave of that is shared evenly among the resources that draw on it.
        spare = dict.fromkeys(self.compartments, jnp.full_like(force, 1 / step))
        nothing = dict.fromkeys(self.resources, 0.0)
        for move in self.transitions:
            for source in move.sources:
                spare[source] -= move.hazard(source, Exposure(time, force, nothing, nothing))
        interventions = of_kind(self, Intervention)
        rows = []
        for move in interventions:
            # A unit a day for each eligible person reaches a source at its own weight over the
            # pool's mean weight, which is no lower than the least.
            least = functools.reduce(jnp.minimum, map(move.weight, move.eligible))
            caps = []
            for source in move.sources:
                sharers = sum(source in other.sources for other in interventions)
                caps.append(spare[source] * least / move.weight(source) / sharers)
            # If a pool of several compartments can drain, keep half of it for the second stage.
            margin = 0.5 if 1 < len(move.eligible) < len(self.compartments) else 1.0
            rows.append(margin * jnp.maximum(functools.reduce(jnp.minimum, caps), 0.0))
        return stack(rows, force)

    def exposure_at(
        self, time: Scalar, people: dict[str, PerGroup], allocation: Allocation, force: PerGroup
    ) -> Exposure:
        units = dict(zip(self.resources, allocation, strict=True))
        rates = {}
        for move in of_kind(self, Intervention):
            pool = _pool(self, move, people)
            if move.weights is not None:
                pool = total(weight * people[name] for name, weight in move.weights.items())
            rates[move.resource] = units[move.resource] * ratio(1.0, pool)
        return Exposure(time, force, units, rates)

    def reproduction_number_in(self, state: State, factor: Scalar | PerGroup) -> Scalar:
        people = by_name(self, state)
        present = self.population.sizes - sum(people[name] for name in self.absent)
        shares = {name: ratio(count, present) for name, count in people.items()}
        return self.beta * contact_radius(self.population, factor * weights(self, shares))

    def as_declared(self, user: str) -> "CompartmentModel":
        return self

    def sink_compartments(self) -> set[str]:
        if type(self) is not CompartmentModel:  # A subclass may read any.
            return set()
        read = {name for move in self.transitions for name in move.sources}
        read |= {name for move in of_kind(self, Intervention) for name in move.eligible}
        return set(self.compartments) - read - {*self.infectious, *self.absent}

    def transmissions_per_contact(self) -> tuple[np.ndarray, np.ndarray] | None:
        if edge_based_fault(self):
            return None
        mean = np.asarray(_basic_weights(self, jnp.zeros_like(self.beta)))
        # If the first transmission uses the contact up, their mean number is the chance of any.
        chance = np.asarray(_basic_weights(self, self.beta))
        return float(self.beta) * mean, float(self.beta) * chance


def total(terms: Iterable[PerGroup]) -> PerGroup:
    return functools.reduce(jnp.add, terms)


def _pool(model: CompartmentModel, move: Intervention, people: dict[str, PerGroup]) -> PerGroup:
    if len(move.eligible) == len(model.compartments):
        return model.population.sizes
    return total(people[name] for name in move.eligible)


_basic_weights = program(basic_weights)
_unexplained_mix = program(unexplained_mix)


@program
def _r0_per_beta(model: CompartmentModel) -> Scalar:
    return contact_radius(model.population, basic_weights(model))


def _warn_of_mixed_start(model: CompartmentModel) -> None:
    if mixed := [name for name, found in _unexplained_mix(model).items() if found]:
        warn(
            f"People start in {listing(mixed)}, which differ in how they catch or spread "
            "infection, and no dose or recovery shows that either is protected. So r0 is taken to "
            "hold for this mix. If it is meant for nobody immune, give beta instead."
        )


def _check(model: CompartmentModel) -> None:
    groups = len(model.population.labels)
    names = model.compartments
    for key in ("infectious", "start", "seed"):
        with about(key):
            for name, value in getattr(model, key).items():
                position("compartment", name, names)
                check_per_group(f"the number for {name!r}", value, groups)
            if key != "infectious":
                check_shares(list(getattr(model, key).values()), whole=True)
    with about("absent"):
        for name in model.absent:
            position("compartment", name, names)
    for number, move in enumerate(model.transitions, 1):
        if not isinstance(move, AbstractTransition):
            raise InputError(f"transition {number} is no Infection, Progression or Intervention.")
        with about(f"transition {number}, {move.title}"):
            _check_transition(model, move)
    if not of_kind(model, Infection):
        raise InputError("The model has no infection transition. Add one.")
    stages = leading_to(model, model.infectious, Progression)
    ending = leading_to(model, set(names) - set(stages), Progression)
    if endless := [name for name in stages if name not in ending]:
        raise InputError(
            f"No progression leads from {listing(endless)} out of infection, so R0 has no finite "
            "value. Add a recovery."
        )


def _check_transition(model: CompartmentModel, move: AbstractTransition) -> None:
    ends = [end for arrow in move.arrows for end in arrow]
    for name in (*ends, *getattr(move, "eligible", ())):
        position("compartment", name, model.compartments)
    for value in (*move.shares, *move.own_numbers()):
        check_per_group("each of its numbers", first_value(value), len(model.population.labels))
    if move.name == "infection" and not isinstance(move, Infection):
        raise InputError('the name "infection" is kept for the total of infections. Rename it.')
    if isinstance(move, Intervention):
        if outside := [source for source in move.sources if source not in move.eligible]:
            raise InputError(f"it moves {listing(outside)}, who are not eligible. Add them there.")
        if model.resources.count(move.resource) > 1:
            raise InputError(f"{move.resource!r} has another transition. Put all its moves in one.")
