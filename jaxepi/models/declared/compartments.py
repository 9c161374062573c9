"""A model declared as compartments and transitions."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import floats, on_host, ratio, stack, traced, tracing
from ...compiling.programs import program
from ...errors import InputError, about, listing, position, warn
from ...population.indexed import in_group_order
from ...population.population import Population
from ...population.reproduction import contact_radius
from ..base import (
    AbstractModel,
    Allocation,
    Flows,
    Force,
    PerGroup,
    Scalar,
    State,
    by_name,
    people_rows,
    transmission_rate,
)
from ..schedule import Schedule, Value, value_at
from .checks import check_model
from .demography import Ageing, Birth, has_demography
from .next_generation import basic_weights, nobody_immune, strain_radius, unexplained_mix, weights
from .routes import Weights, dose, has_routes, strains, transmitters
from .stages import later_stages, stage_changes, staged
from .structure import edge_based_fault, of_kind
from .transitions import (
    OUTSIDE,
    AbstractTransition,
    Exposure,
    Infection,
    Intervention,
    Names,
    Shedding,
    weighted,
)


class CompartmentModel(AbstractModel):
    """Any model that can be told as compartments and transitions. Adjoints come by autodiff.

    Its flows are `"infection"`, each transition's name, and each arrow, as in `"I->R"`.

    Args:
        population: Who meets whom.
        compartments: Their names.
        transitions: `Infection`, `Progression`, `Intervention`, `Shedding`, `Birth`, `Death` and
            `Ageing` objects.
        infectious: The compartments that transmit any infection that has no `by` of its own. A
            mapping gives each a relative infectiousness.
        r0: The basic reproduction number: on day 0, without intervention and with nobody immune.
            Those who start where a dose or a recovery protects them are left out. With several
            strains it is that of the first. Give this or `beta`.
        beta: The transmission rate per contact and day.
        start: Where those not infected on day 0 are, as shares. The default is the first
            compartment.
        seed: Where the initially infected are, as shares. The default is the first infectious
            compartment.
        absent: Compartments, such as the dead, whose people nobody meets. The contacts that would
            have gone to them go to the rest of their group.
        reservoirs: Compartments that are not people, such as water or mosquitoes. A mapping gives
            what each holds on day 0, for each person. Otherwise they start empty.
        reservoirs_by: Who shares them. `"region"` is everyone, unless the groups are regions ×
            ages. With `"group"`, each has its own.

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
    infectious: dict[str, Value | Schedule]
    start: dict[str, Value]
    seed: dict[str, Value]
    compartments: tuple[str, ...] = eqx.field(static=True)
    resources: tuple[str, ...] = eqx.field(static=True)
    absent: tuple[str, ...] = eqx.field(static=True)
    reservoirs: dict[str, Value]
    reservoirs_by: str | None = eqx.field(static=True)

    def __init__(
        self,
        population: Population,
        compartments: Sequence[str],
        transitions: Sequence[AbstractTransition],
        *,
        infectious: Names | None = None,
        r0: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        start: Names | None = None,
        seed: Names | None = None,
        absent: Sequence[str] = (),
        reservoirs: Names = (),
        reservoirs_by: Literal["region", "group"] | None = None,
    ):
        if len(set(compartments) - {OUTSIDE}) != len(compartments) or len(compartments) < 2:
            raise InputError("A model needs at least two compartments, each with its own name.")
        labels = population.labels
        self.population = population
        self.compartments = tuple(compartments)
        self.absent = tuple(absent)
        self.reservoirs = in_group_order(_reservoirs(reservoirs, reservoirs_by), labels)
        self.reservoirs_by = reservoirs_by
        self.transitions = in_group_order(tuple(transitions), labels)
        self.transitions = _placed(self)
        self.resources = tuple(move.resource for move in of_kind(self, Intervention))
        spreading = {} if infectious is None else weighted("infectious", infectious)
        self.infectious = in_group_order(spreading, labels)
        first = next((name for name in compartments if name not in self.reservoirs), OUTSIDE)
        self.start = in_group_order(_on_day_0("start", start or first), labels)
        self.seed = in_group_order(_on_day_0("seed", seed or _usual_seed(self)), labels)
        # R0 is computed from the model itself, which must have every field by then.
        self.beta = floats("beta", 1.0)
        check_model(self)
        self.beta = transmission_rate(r0, beta, lambda: _r0_per_beta(self))
        if r0 is not None and len(self.start) > 1 and not traced(self) and not tracing():
            _warn_of_mixed_start(self)

    @property
    def r0(self) -> Scalar:
        """The spectral radius of the next-generation matrix, of the first strain."""
        return on_host(operator.mul, self.beta, _r0_per_beta(self))

    @property
    def r0_by_strain(self) -> dict[str, Scalar]:
        """Under the name of its first infection, or else of the compartments that transmit it."""
        return {name: self.beta * _r0_per_beta(self, at) for at, name in enumerate(strains(self))}

    @property
    def living(self) -> tuple[str, ...]:
        """The compartments of people who can be met."""
        others = *self.absent, *self.reservoirs
        return tuple(name for name in self.compartments if name not in others)

    def initial_state(self, infected: PerGroup) -> State:
        sizes = self.population.sizes
        others = sizes - infected
        rows = [
            self.reservoirs[name] * sizes
            if name in self.reservoirs
            else self.start.get(name, 0.0) * others + self.seed.get(name, 0.0) * infected
            for name in self.compartments
        ]
        later = sum(move.count - 1 for move in staged(self).values())
        return jnp.stack(rows + [jnp.zeros_like(sizes)] * later)

    def with_people(self, state: State, people: Float[Array, "compartment group"]) -> State:
        """Those who are added to a compartment are spread evenly over its stages."""
        added = by_name(self, jnp.maximum(people - people_rows(self, state), 0.0))
        moves = staged(self).items()
        later = [added[name] / move.count for name, move in moves for _ in range(move.count - 1)]
        return jnp.concatenate([people, stack(later, people[0])])

    def present(self, people: Mapping[str, PerGroup]) -> PerGroup:
        """Those in each group who can be met."""
        if has_demography(self):
            return total(people[name] for name in self.living)
        sizes = self.population.sizes
        return sizes - total(people[name] for name in self.absent) if self.absent else sizes

    def force_of_infection(self, time: Scalar, state: State) -> Force:
        people = by_name(self, state)
        present = self.present(people)
        if not has_routes(self):
            spreading = infectiousness(self.infectious, people, time)
            if present is self.population.sizes:
                return self.beta * self.population.mix(self.population.per_member(spreading))
            return self.beta * self.population.mix(ratio(spreading, present))

        def along(move: Infection) -> PerGroup:
            spreading = infectiousness(transmitters(self, [move]), people, time)
            met = dose(self, move, spreading, present)
            half = move.half_saturation
            return met if half is None else met / (value_at(half, time) + met)

        return self.beta * jnp.stack([along(move) for move in of_kind(self, Infection)])

    def outside_force(self, state: State) -> Force:
        """It brings the first strain, to people."""
        if not has_routes(self):
            return super().outside_force(state)
        first, *_ = strains(self).values()
        moves = enumerate(of_kind(self, Infection))
        reaches = [at in first and move.sources[0] not in self.reservoirs for at, move in moves]
        return jnp.outer(jnp.array(reaches, state.dtype), jnp.ones_like(state[0]))

    def _exposures(self, exposure: Exposure, force: Force) -> list[Exposure]:
        """One for each transition, in which an infection has its own force."""
        if not has_routes(self):
            return [exposure._replace(force=force)] * len(self.transitions)
        rows = iter(jnp.unstack(force))
        return [
            exposure._replace(force=next(rows)) if isinstance(move, Infection) else exposure
            for move in self.transitions
        ]

    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: Force
    ) -> tuple[State, Flows]:
        people = by_name(self, state)
        later = later_stages(self, state)
        nobody = jnp.zeros_like(self.population.sizes)
        change = dict.fromkeys([*self.compartments, OUTSIDE], nobody)
        taken = dict.fromkeys(later, nobody)
        flows: Flows = {}
        exposures = self._exposures(self.exposure_at(time, people, allocation, 0.0), force)
        for move, exposure in zip(self.transitions, exposures, strict=True):
            in_stages = getattr(move, "stages", None) is not None
            leaving = {name: later[name][-1] for name in move.sources} if in_stages else people
            along = zip(move.arrows, move.arrow_flows(exposure, leaving), strict=True)
            for (source, target), flow in along:
                change[target] += flow
                if move.depletes:
                    change[source] -= flow
                    if source in taken and not in_stages:
                        taken[source] += flow
                for name in _flow_names(self, move, source, target):
                    flows[name] = flows[name] + flow if name in flows else flow
        rows = [change[name] for name in self.compartments]
        for name, move in staged(self).items():
            rows += stage_changes(move, time, people[name], later[name], taken[name])
        return _with_ageing(self, state, jnp.stack(rows), flows)

    def eligible(self, state: State) -> Allocation:
        people = by_name(self, state)
        return stack([_pool(self, move, people) for move in of_kind(self, Intervention)], state[0])

    @property
    def limits_follow_state(self) -> bool:
        exposed = {source for move in of_kind(self, Infection) for source in move.sources}
        return any(
            has_demography(self)
            or len(move.eligible) < len(self.compartments)
            or exposed & set(move.sources)
            for move in of_kind(self, Intervention)
        )

    def safe_rate(self, time: Scalar, state: State, force: Force, step: Scalar) -> Allocation:
        # A step may empty a compartment at a total rate of 1 / step. What infection and progression
        # leave of that is shared evenly among the resources that draw on it.
        spare = dict.fromkeys(self.compartments, jnp.full_like(state[0], 1 / step))
        nothing = dict.fromkeys(self.resources, 0.0)
        exposures = self._exposures(Exposure(time, 0.0, nothing, nothing), force)
        for move, exposure in zip(self.transitions, exposures, strict=True):
            for source in self.living if isinstance(move, Ageing) else move.sources:
                if move.depletes and source != OUTSIDE:
                    spare[source] -= move.highest_hazard(source, exposure)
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
        return stack(rows, state[0])

    def exposure_at(
        self,
        time: Scalar,
        people: dict[str, PerGroup],
        allocation: Allocation,
        force: PerGroup | float,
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
        return self.reproduction_numbers(state, factor, 0.0)[0]

    def reproduction_numbers(
        self, state: State, factor: Scalar | PerGroup, time: Scalar | float
    ) -> list[Scalar]:
        """R of each strain in a state, with the force multiplied by a factor."""
        people = by_name(self, state)
        present = self.present(people)
        if has_routes(self):
            given = people, present, factor, time
            return [self.beta * strain_radius(self, own, *given) for own in strains(self).values()]
        shares = {name: ratio(count, present) for name, count in people.items()}
        at_risk = factor * weights(self, shares, time=time)
        return [self.beta * contact_radius(self.population, at_risk)]

    def as_declared(self, user: str) -> "CompartmentModel":
        return self

    def reservoir_compartments(self) -> tuple[str, ...]:
        return tuple(self.reservoirs)

    def sink_compartments(self) -> set[str]:
        # A subclass may read any. Births, and the size of a group that changes, count them all.
        if type(self) is not CompartmentModel or has_demography(self) or of_kind(self, Birth):
            return set()
        read = {name for move in self.transitions for name in move.sources}
        read |= {name for move in of_kind(self, Intervention) for name in move.eligible}
        return set(self.compartments) - read - {*transmitters(self), *self.absent}

    def transmissions_per_contact(self) -> tuple[np.ndarray, np.ndarray] | None:
        if edge_based_fault(self):
            return None
        mean = np.asarray(_basic_weights(self, jnp.zeros_like(self.beta)))
        # If the first transmission uses the contact up, their mean number is the chance of any.
        chance = np.asarray(_basic_weights(self, self.beta))
        return float(self.beta) * mean, float(self.beta) * chance


def total(terms: Iterable[PerGroup]) -> PerGroup:
    return functools.reduce(jnp.add, terms)


def infectiousness(by: Weights, people: Mapping[str, PerGroup], time: Scalar) -> PerGroup:
    return total(value_at(weight, time) * people[name] for name, weight in by.items())


def _on_day_0(key: str, names: Names) -> dict[str, Value]:
    found = weighted(key, names)
    fixed = {name: value for name, value in found.items() if not isinstance(value, Schedule)}
    if len(fixed) < len(found):
        raise InputError(f"{key} is for day 0, so it takes no schedule.")
    return fixed


def _reservoirs(given: Names, shared_by: str | None) -> dict[str, Value]:
    if shared_by is not None:
        position("value of reservoirs_by,", shared_by, ("region", "group"))
        if not given:
            raise InputError("reservoirs_by has no effect without reservoirs. Remove it.")
    if not isinstance(given, Mapping):
        given = dict.fromkeys([given] if isinstance(given, str) else given, 0.0)
    return _on_day_0("reservoirs", given) if given else {}


def _placed(model: CompartmentModel) -> tuple[AbstractTransition, ...]:
    placed = []
    for number, move in enumerate(model.transitions, 1):
        if not isinstance(move, AbstractTransition):
            raise InputError(f"transition {number} is no Infection, Progression or the like.")
        with about(f"transition {number}, {move.title}"):
            placed.append(move.within(model))
    return tuple(placed)


def _usual_seed(model: CompartmentModel) -> str:
    """The first people who transmit. If only reservoirs do, the first who are infected."""
    moves = of_kind(model, Infection)
    transmitting = [name for move in moves for name in move.by or ()]
    targets = [target for move in moves for _, target in move.arrows]
    named = *model.infectious, *transmitting, *targets, *model.compartments
    return next((name for name in named if name not in model.reservoirs), OUTSIDE)


def _flow_names(
    model: CompartmentModel, move: AbstractTransition, source: str, target: str
) -> list[str]:
    """Totals such as `"infection"` count people alone."""
    of_others = source in model.reservoirs or target in model.reservoirs
    totals = () if of_others and not isinstance(move, Shedding) else move.total_flows
    own = () if move.name is None or move.name in move.total_flows else (move.name,)
    return list(dict.fromkeys([*totals, *own, f"{source}->{target}"]))


def _with_ageing(
    model: CompartmentModel, state: State, change: State, flows: Flows
) -> tuple[State, Flows]:
    for move in of_kind(model, Ageing):
        later = [name for name, own in staged(model).items() for _ in range(own.count - 1)]
        is_living = np.isin([*model.compartments, *later], model.living)
        leaving, arriving = move.moves(jnp.where(is_living[:, None], state, 0.0))
        change += arriving - leaving
        aged = people_rows(model, leaving).sum(axis=0)
        for name in dict.fromkeys(["ageing", move.name or "ageing"]):
            flows[name] = flows.get(name, 0.0) + aged
    return change, flows


def _pool(model: CompartmentModel, move: Intervention, people: dict[str, PerGroup]) -> PerGroup:
    if len(move.eligible) == len(model.compartments) and not has_demography(model):
        return model.population.sizes
    return total(people[name] for name in move.eligible)


_basic_weights = program(basic_weights)
_unexplained_mix = program(unexplained_mix)


@program
def _r0_per_beta(model: CompartmentModel, strain: int = 0) -> Scalar:
    if not has_routes(model):
        return contact_radius(model.population, basic_weights(model))
    places = list(strains(model).values())[strain]
    return strain_radius(model, places, nobody_immune(model), model.population.sizes)


def _warn_of_mixed_start(model: CompartmentModel) -> None:
    if mixed := [name for name, found in _unexplained_mix(model).items() if found]:
        warn(
            f"People start in {listing(mixed)}, which differ in how they catch or spread "
            "infection, and no dose or recovery shows that either is protected. So r0 is taken to "
            "hold for this mix. If it is meant for nobody immune, give beta instead."
        )
