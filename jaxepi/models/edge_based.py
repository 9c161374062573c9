"""The edge-based closure, which knows that a contact can pass infection on only once."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import ratio
from ..compiling.programs import program
from ..errors import InputError
from ..population.reproduction import contact_radius
from .base import AbstractModel, Allocation, Flows, PerGroup, Scalar, State, by_name, people_rows
from .closure import AbstractClosure
from .declared.compartments import total
from .declared.next_generation import basic_weights


class EdgeBased(AbstractClosure):
    """A model on degree classes, with the edge-based closure in place of the mean-field one.

    It is Miller and Volz's edge-based model with degree correlations, and with testing and
    vaccination that vary by degree and time. Below the people, its state holds for each degree
    φ, the infected who have not yet transmitted along a given contact, and θ, the chance that a
    contact has not yet transmitted. Both are scaled by the size of the group.

    Args:
        model: A paper, standard or declared model on a population with `degrees`. Its β is kept,
            so the two closures describe one disease. Nobody may become susceptible again, and all
            who can be infected must be fully susceptible.

    Examples:
        >>> town = je.Population.from_degrees({4: 1000})
        >>> model = je.VaccinationModel(town, beta=0.2, infectious_days=5)
        >>> round(float(model.r0), 3), round(float(je.EdgeBased(model).edge_based_r0), 3)
        (4.0, 1.5)
    """

    def __init__(self, model: AbstractModel):
        if model.population.by_person:
            raise InputError("The edge-based closure is for degree classes. Use MessagePassing.")
        self._close(model, "The edge-based closure")

    @property
    def edge_based_r0(self) -> Scalar:
        """The reproduction number on the network itself, which is lower."""
        return _edge_based_r0(self)

    @property
    def class_degrees(self) -> PerGroup:
        degrees = self.population.degrees
        assert degrees is not None
        return degrees

    def _edges(self, state: State) -> tuple[dict[str, PerGroup], PerGroup]:
        """φ by stage, still scaled by the size of the group, and θ, which no longer is."""
        *waiting, silent = state[len(self.compartments) :]
        return dict(zip(self._stages, waiting, strict=True)), self.population.per_member(silent)

    def initial_state(self, infected: PerGroup) -> State:
        people = by_name(self.mean_field, self.mean_field.initial_state(infected))
        return jnp.stack(
            [*people.values(), *(people[name] for name in self._stages), self.population.sizes]
        )

    def force_of_infection(self, time: Scalar, state: State) -> PerGroup:
        waiting, theta = self._edges(state)
        spreading = total(weight * waiting[name] for name, weight in self._infectious.items())
        return ratio(self.beta * self.population.mix(self.population.per_member(spreading)), theta)

    def forced_field(
        self,
        time: Scalar,
        state: State,
        allocation: Allocation,
        force: PerGroup,
        factor: Scalar | PerGroup | None,
        imported: Scalar | PerGroup | None,
    ) -> tuple[State, Flows]:
        model = self.mean_field
        waiting, theta = self._edges(state)
        beta = self.beta if factor is None else self.beta * factor
        change, flows = model.vector_field(time, people_rows(self, state), allocation, force)
        people = by_name(model, state)
        per_contact = ratio(1.0, self.class_degrees)
        # Someone who has not been infected by a given contact is at risk from the other k - 1.
        others = jnp.maximum(self.class_degrees - 1, 0.0) * per_contact
        along_contacts = force
        if imported is not None:  # An imported infection comes along none of the k.
            others += ratio(imported, force) * (1 - others)
            along_contacts = force - imported
        # The susceptible go as θ^k, and a neighbour who ignores the given contact as θ^(k - 1).
        others = ratio(others, theta)
        moving = {name: -beta * self._infectious.get(name, 0.0) * waiting[name] for name in waiting}
        exposure = model.exposure_at(time, people, allocation, force)
        for move in model.transitions:
            for source, target, rate in move.arrow_hazards(exposure):
                if source in waiting:
                    flow = rate * waiting[source]
                    moving[source] -= flow
                else:
                    flow = rate * people[source] * others
                if target in waiting:
                    moving[target] += flow
        # From S ∝ θ^k, the force along contacts is -k θ' / θ.
        transmitting = along_contacts * per_contact * state[-1]
        return jnp.stack([*change, *moving.values(), -transmitting]), flows

    def with_people(self, state: State, people: Float[Array, "compartment group"]) -> State:
        """A run has no θ and φ to show, so those of `state` are kept, with φ scaled to match."""
        expected = by_name(self.mean_field, state)
        counted = by_name(self.mean_field, people)
        edges, _ = self._edges(state)
        waiting = []
        for name, phi in edges.items():
            transmitted = ratio(expected[name] - phi, expected[name]).clip(0, 1)
            waiting.append(counted[name] * (1 - transmitted))
        return jnp.stack([*people, *waiting, state[-1]])


@program
def _edge_based_r0(model: EdgeBased) -> Scalar:
    transmissibility = model.beta * basic_weights(model.mean_field, model.beta)
    # Of a case's k contacts, the one that infected them is not at risk.
    onward = ratio(model.class_degrees - 1, model.class_degrees)
    return contact_radius(model.population, transmissibility * onward)
