"""A model declared as compartments and transitions."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import Numbers, check_per_group, floats, ratio
from ..errors import InputError, about, listing, position
from ..population.population import Population
from ..population.reproduction import contact_radius
from .base import (
    AbstractModel,
    Allocation,
    Flows,
    PerGroup,
    Scalar,
    State,
    by_name,
    transmission_rate,
)
from .transitions import (
    AbstractTransition,
    Infection,
    Intervention,
    Progression,
    Schedule,
    Value,
    check_shares,
    value_at,
    weighted,
)

Kind = TypeVar("Kind", bound=AbstractTransition)
Names = str | Sequence[str] | Mapping[str, Numbers]


class CompartmentModel(AbstractModel):
    """Any model that can be told as compartments and transitions. Adjoints come by autodiff.

    Its flows are `"infection"`, each transition's name, and each arrow, as in `"I->R"`.

    Args:
        population: Who meets whom.
        compartments: Their names.
        transitions: `Infection`, `Progression` and `Intervention` objects.
        infectious: The compartments that transmit. A mapping gives each a relative infectiousness.
        r0: The basic reproduction number, on day 0 and without intervention, if all who start
            uninfected were in the starting compartments that can be infected. Give this or `beta`.
        beta: The transmission rate per contact and day.
        start: Where those not infected on day 0 are, as shares. The default is the first
            compartment.
        seed: Where the initially infected are, as shares. The default is the first infectious
            compartment.
        absent: Compartments, such as the dead, whose people nobody meets. The contacts that would
            have gone to them go to the rest of their group.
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
        self.population, self.compartments = population, tuple(compartments)
        self.transitions, self.absent = tuple(transitions), tuple(absent)
        self.resources = tuple(move.resource for move in of_kind(self, Intervention))
        self.infectious = weighted("infectious", infectious)
        self.start = weighted("start", start or compartments[0])
        self.seed = weighted("seed", seed or next(iter(self.infectious)))
        self.beta = floats("beta", 1.0)
        _check(self)
        self.beta = transmission_rate(r0, beta, lambda: _r0_per_beta(self))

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
        people, population = by_name(self, state), self.population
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
        for move in self.transitions:
            rates = hazards(self, move, time, people, allocation, force)
            for (source, target), share in zip(move.arrows, move.shares, strict=True):
                flow = share * rates[source] * people[source]
                if isinstance(move, Intervention) and len(move.eligible) == 1:
                    # Every unit lands here, even in a stage that has just emptied the compartment.
                    flow = share * allocation[self.resources.index(move.resource)]
                change[source], change[target] = change[source] - flow, change[target] + flow
                kind = "infection" if isinstance(move, Infection) else None
                for name in dict.fromkeys([kind, move.name, f"{source}->{target}"]):
                    if name is not None:
                        flows[name] = flows[name] + flow if name in flows else flow
        return jnp.stack(list(change.values())), flows

    def eligible(self, state: State) -> Allocation:
        people = by_name(self, state)
        return jnp.stack([_pool(self, move, people) for move in of_kind(self, Intervention)])

    @property
    def limits_follow_state(self) -> bool:
        exposed = {source for move in of_kind(self, Infection) for source in move.sources}
        return any(
            len(move.eligible) < len(self.compartments) or exposed & set(move.sources)
            for move in of_kind(self, Intervention)
        )

    def safe_rate(self, time: Scalar, state: State, force: PerGroup, step: Scalar) -> Allocation:
        spare = dict.fromkeys(self.compartments, jnp.full_like(force, 1 / step))
        for move in of_kind(self, Infection):
            spare[move.sources[0]] -= value_at(move.susceptibility, time) * force
        for move in of_kind(self, Progression):
            spare[move.sources[0]] -= value_at(move.rate, time)
        interventions, rows = of_kind(self, Intervention), []
        for move in interventions:
            least = functools.reduce(jnp.minimum, map(move.weight, move.eligible))
            caps = [
                spare[source]
                * least
                / move.weight(source)
                / sum(source in m.sources for m in interventions)
                for source in move.sources
            ]
            # If a pool of several compartments can drain, keep half of it for the second stage.
            margin = 0.5 if 1 < len(move.eligible) < len(self.compartments) else 1.0
            rows.append(margin * jnp.maximum(functools.reduce(jnp.minimum, caps), 0.0))
        return jnp.stack(rows)


def total(terms: Iterable[PerGroup]) -> PerGroup:
    return functools.reduce(jnp.add, terms)


def of_kind(model: CompartmentModel, kind: type[Kind]) -> list[Kind]:
    return [move for move in model.transitions if isinstance(move, kind)]


def _pool(model: CompartmentModel, move: Intervention, people: dict[str, PerGroup]) -> PerGroup:
    if len(move.eligible) == len(model.compartments):
        return model.population.sizes
    return total(people[name] for name in move.eligible)


def hazards(
    model: CompartmentModel,
    move: AbstractTransition,
    time: Scalar,
    people: dict[str, PerGroup],
    allocation: Allocation,
    force: PerGroup,
) -> dict[str, Value]:
    """For each compartment that a transition acts on, the rate at which it reaches one person."""
    if isinstance(move, Infection):
        return {move.sources[0]: value_at(move.susceptibility, time) * force}
    if isinstance(move, Progression):
        return {move.sources[0]: value_at(move.rate, time)}
    assert isinstance(move, Intervention)
    pool = _pool(model, move, people)
    if move.weights is not None:
        pool = total(weight * people[name] for name, weight in move.weights.items())
    rate = allocation[model.resources.index(move.resource)] * ratio(1.0, pool)
    return {source: move.weight(source) * rate for source in move.sources}


def leading_to(model: CompartmentModel, ends: Iterable[str], *kinds: type) -> tuple[str, ...]:
    """These compartments, and those from which transitions of the given kinds lead to them."""
    found = set(ends)
    arrows = [
        arrow for move in model.transitions if isinstance(move, kinds) for arrow in move.arrows
    ]
    while more := {source for source, target in arrows if target in found} - found:
        found |= more
    return tuple(name for name in model.compartments if name in found)


def infectiousness_to_come(model: CompartmentModel, depletion: Scalar | float = 0.0) -> PerGroup:
    """For each group, the susceptibility of a member times the infectious days that then follow.

    `depletion` is the rate at which an infectious person uses up a contact, if that counts.
    """
    stages = leading_to(model, model.infectious, Progression)
    sizes, day_zero = model.population.sizes, jnp.zeros_like(model.beta)
    spread = jnp.stack(
        [model.infectious.get(name, 0.0) + jnp.zeros_like(sizes) for name in stages], 1
    )
    exits = depletion * spread[:, :, None] * jnp.eye(len(stages), dtype=sizes.dtype)[None]
    for move in of_kind(model, Progression):
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            if source in stages:
                at, rate = stages.index(source), share * value_at(move.rate, day_zero)
                exits = exits.at[:, at, at].add(rate)
                if target in stages:
                    exits = exits.at[:, at, stages.index(target)].add(-rate)
    to_come = jnp.linalg.solve(exits, spread[..., None])[..., 0]
    infections = of_kind(model, Infection)
    weights = jnp.zeros_like(sizes)
    for move in infections:
        for (source, target), share in zip(move.arrows, move.shares, strict=True):
            if source in model.start and target in stages:
                chance = model.start[source] * value_at(move.susceptibility, day_zero) * share
                weights += chance * to_come[:, stages.index(target)]
    sources = {move.sources[0] for move in infections}
    return ratio(
        weights, sum(share for name, share in model.start.items() if name in sources) + 0 * sizes
    )


@eqx.filter_jit
def _r0_per_beta(model: CompartmentModel) -> Scalar:
    return contact_radius(model.population, infectiousness_to_come(model))


def _check(model: CompartmentModel) -> None:
    groups, names = len(model.population.labels), model.compartments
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
    for name in (*(end for arrow in move.arrows for end in arrow), *getattr(move, "eligible", ())):
        position("compartment", name, model.compartments)
    for value in (*move.shares, *move._numbers()):
        value = value.values[0] if isinstance(value, Schedule) else value
        check_per_group("each of its numbers", value, len(model.population.labels))
    if move.name == "infection" and not isinstance(move, Infection):
        raise InputError('the name "infection" is kept for the total of infections. Rename it.')
    if isinstance(move, Intervention):
        if outside := [source for source in move.sources if source not in move.eligible]:
            raise InputError(f"it moves {listing(outside)}, who are not eligible. Add them there.")
        if model.resources.count(move.resource) > 1:
            raise InputError(f"{move.resource!r} has another transition. Put all its moves in one.")
