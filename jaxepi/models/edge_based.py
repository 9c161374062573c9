"""The edge-based closure, which knows that a contact can pass infection on only once."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arrays import ratio, traced
from ..errors import InputError
from ..population.population import Population
from ..population.reproduction import contact_radius
from .base import AbstractModel, Allocation, Flows, PerGroup, Scalar, State, by_name, people_rows
from .compartments import (
    CompartmentModel,
    hazards,
    infectiousness_to_come,
    leading_to,
    of_kind,
    total,
)
from .standard import as_compartments
from .transitions import AbstractTransition, Infection, Intervention, Progression, Schedule


class EdgeBased(AbstractModel):
    """A model on degree classes, with the edge-based closure in place of the mean-field one.

    It is Miller and Volz's edge-based model with degree correlations, and with testing and
    vaccination that vary by degree and time. Below the people, its state holds for each degree
    φ, the infected who have not yet transmitted along a given contact, and θ, the chance that a
    contact has not yet transmitted. Both are scaled by the size of the group.

    Args:
        model: A paper, standard or declared model on a population with `degrees`. Its β is kept,
            so the two closures describe one disease. Nobody may become susceptible again, and all
            who can be infected must be fully susceptible.
    """

    mean_field: CompartmentModel
    _stages: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, model: AbstractModel):
        self.mean_field = as_compartments(model, "The edge-based closure")
        self._stages = leading_to(
            self.mean_field, self.mean_field.infectious, Progression, Intervention
        )
        _check(self.mean_field, self._stages)

    @property
    def population(self) -> Population:
        return self.mean_field.population

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.mean_field.compartments

    @property
    def resources(self) -> tuple[str, ...]:
        return self.mean_field.resources

    @property
    def limits_follow_state(self) -> bool:
        return self.mean_field.limits_follow_state

    @property
    def beta(self) -> Scalar:
        """The transmission rate per contact and day."""
        return self.mean_field.beta

    @property
    def r0(self) -> Scalar:
        """The mean-field R0, which sets β."""
        return self.mean_field.r0

    @property
    def edge_based_r0(self) -> Scalar:
        """The reproduction number on the network itself, which is lower."""
        return _edge_based_r0(self)

    @property
    def _degrees(self) -> PerGroup:
        degrees = self.population.degrees
        assert degrees is not None
        return degrees

    def _edges(self, state: State) -> tuple[dict[str, PerGroup], PerGroup]:
        *waiting, silent = state[len(self.compartments) :]
        return dict(zip(self._stages, waiting, strict=True)), self.population.per_member(silent)

    def initial_state(self, infected: PerGroup) -> State:
        people = by_name(self.mean_field, self.mean_field.initial_state(infected))
        return jnp.stack(
            [*people.values(), *(people[name] for name in self._stages), self.population.sizes]
        )

    def force_of_infection(self, time: Scalar, state: State) -> PerGroup:
        waiting, theta = self._edges(state)
        spreading = total(
            weight * waiting[name] for name, weight in self.mean_field.infectious.items()
        )
        return ratio(self.beta * self.population.mix(self.population.per_member(spreading)), theta)

    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: PerGroup
    ) -> tuple[State, Flows]:
        model, (waiting, theta) = self.mean_field, self._edges(state)
        change, flows = model.vector_field(time, people_rows(self, state), allocation, force)
        people, per_contact = by_name(model, state), ratio(1.0, self._degrees)
        # Someone who has not been infected by a given contact is at risk from the other k - 1.
        others = ratio(jnp.maximum(self._degrees - 1, 0.0) * per_contact, theta)
        moving = {
            name: -self.beta * model.infectious.get(name, 0.0) * waiting[name] for name in waiting
        }
        for move in model.transitions:
            rates = hazards(model, move, time, people, allocation, force)
            for (source, target), share in zip(move.arrows, move.shares, strict=True):
                if source in waiting:
                    flow = share * rates[source] * waiting[source]
                    moving[source] -= flow
                else:
                    flow = share * rates[source] * people[source] * others
                if target in waiting:
                    moving[target] += flow
        return jnp.stack([*change, *moving.values(), -force * per_contact * state[-1]]), flows

    def eligible(self, state: State) -> Allocation:
        return self.mean_field.eligible(state)

    def safe_rate(self, time: Scalar, state: State, force: PerGroup, step: Scalar) -> Allocation:
        return self.mean_field.safe_rate(time, state, force, step)

    def _with_people(self, state: State, people: State) -> State:
        """A state corrected to the people counted in a stochastic run, with φ scaled to match."""
        expected, counted = by_name(self.mean_field, state), by_name(self.mean_field, people)
        waiting = [
            counted[name] * (1 - ratio(expected[name] - edges, expected[name]).clip(0, 1))
            for name, edges in self._edges(state)[0].items()
        ]
        return jnp.stack([*people, *waiting, state[-1]])


@eqx.filter_jit
def _edge_based_r0(model: EdgeBased) -> Scalar:
    transmissibility = model.beta * infectiousness_to_come(model.mean_field, model.beta)
    return contact_radius(
        model.population, transmissibility * ratio(model._degrees - 1, model._degrees)
    )


def _fault(move: AbstractTransition, at_risk: set[str], stages: tuple[str, ...]) -> str | None:
    if isinstance(move, Infection):
        level = move.susceptibility
        if isinstance(level, Schedule) or (not traced(level) and np.any(np.asarray(level) != 1)):
            return "partial susceptibility, as with a leaky vaccine or false positives"
        return "infection of someone infected" if move.sources[0] in stages else None
    if any(target in at_risk and source not in at_risk for source, target in move.arrows):
        return "a return to susceptibility, as with waning immunity"
    return None


def _check(model: CompartmentModel, stages: tuple[str, ...]) -> None:
    remedy = 'Use closure = "mean-field".'
    if model.population.degrees is None:
        raise InputError(
            "The edge-based closure needs groups whose members share one degree: a network without "
            f"degree_bins, or a degree distribution. {remedy}"
        )
    if model.absent:
        raise InputError(f"The edge-based closure cannot represent absent compartments. {remedy}")
    at_risk = {move.sources[0] for move in of_kind(model, Infection)}
    for move in model.transitions:
        if fault := _fault(move, at_risk, stages):
            raise InputError(
                f"The edge-based closure cannot represent {fault}: {move.title}. {remedy}"
            )
