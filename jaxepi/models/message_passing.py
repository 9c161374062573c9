"""Dynamic message passing: the edge-based closure for each contact of a graph."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import ratio, stack
from ..errors import InputError
from ..population.individuals import PerEnd, PersonContacts, mirrored
from .base import AbstractModel, Allocation, Flows, PerGroup, Scalar, State, by_name, people_rows
from .closure import AbstractClosure
from .declared.compartments import total
from .declared.structure import of_kind
from .declared.transitions import Intervention


class MessagePassing(AbstractClosure):
    """A model of individuals, whose state gives each one's chance of being in each compartment.

    This is dynamic message passing (Karrer and Newman, 2010; Lokhov and Saad, 2017) in continuous
    time. For each contact j → i it follows θ, the chance that j has not yet transmitted to i, and
    φ, that j is infected and has not. The force on i is Σ_j β w φ / θ. It is exact on a tree, and
    overstates the spread where there are many short loops. Time and memory grow with the contacts.

    Args:
        model: A paper, standard or declared model, on the population of a network that is grouped
            by person. Its β is kept. Nobody may become susceptible again, and all who can be
            infected must be fully susceptible.

    Examples:
        Of two people, the second is infected with the chance β / (β + γ).

        >>> import networkx as nx
        >>> network = je.Network.from_graph(nx.path_graph(2)).grouped("person")
        >>> pair = je.Population.from_graph(network)
        >>> model = je.MessagePassing(je.VaccinationModel(pair, beta=0.2, infectious_days=5))
        >>> problem = je.Problem(model, initial_infected=["0"], days=50)
        >>> round(float(je.simulate(problem).infections.sum()), 2)
        0.5
    """

    def __init__(self, model: AbstractModel):
        if not model.population.by_person:
            raise InputError(
                'Message passing needs each person to be a group. Use network.grouped("person").'
            )
        self._close(model, "Message passing")

    @property
    def _contacts(self) -> PersonContacts:
        assert isinstance(self.population.operator, PersonContacts)
        return self.population.operator

    def _messages(self, state: State) -> tuple[dict[str, PerEnd], PerEnd]:
        """φ by stage, and θ, from the person in each contact's column to the one in its row."""
        count = len(self._stages) + 1
        ends = len(self._contacts.rows)
        packed = state[len(self.compartments) :].ravel()
        *waiting, silent = (packed[at * ends : (at + 1) * ends] for at in range(count))
        return dict(zip(self._stages, waiting, strict=True)), silent

    def _packed(self, people: Float[Array, "compartment group"], *messages: PerEnd) -> State:
        """The messages run on from row to row, below the people."""
        spare = jnp.zeros(-sum(map(len, messages)) % people.shape[1], people.dtype)
        return jnp.concatenate([people.ravel(), *messages, spare]).reshape(-1, people.shape[1])

    def _of_senders(self, value: Float[Array, "..."] | float) -> Float[Array, "..."] | float:
        return self._contacts.at_columns(jnp.asarray(value)) if jnp.ndim(value) else value

    def _transmitting(self, waiting: dict[str, PerEnd]) -> dict[str, PerEnd]:
        rates = self.beta * self._contacts.weights
        return {
            name: rates * self._of_senders(weight) * waiting[name]
            for name, weight in self._infectious.items()
        }

    def _before_any_transmission(self, people: Float[Array, "compartment group"]) -> State:
        """θ is 1, and φ is the sender's chance of being in each stage."""
        chances = by_name(self, people)
        waiting = [self._contacts.at_columns(chances[name]) for name in self._stages]
        return self._packed(people, *waiting, jnp.ones_like(self._contacts.weights))

    def initial_state(self, infected: PerGroup) -> State:
        return self._before_any_transmission(self.mean_field.initial_state(infected))

    def force_of_infection(self, time: Scalar, state: State) -> PerGroup:
        waiting, theta = self._messages(state)
        hazards = ratio(total(self._transmitting(waiting).values()), theta)
        return self._contacts.sum_by_row(hazards, state.shape[1])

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
        contacts = self._contacts
        waiting, theta = self._messages(state)
        people = by_name(model, people_rows(self, state))
        change, flows = model.vector_field(time, people_rows(self, state), allocation, force)
        leaving = self._transmitting(waiting)
        whole = self.force_of_infection(time, state)
        if factor is not None:
            on_receiver = factor[contacts.rows] if factor.ndim else factor
            leaving = {name: on_receiver * rate for name, rate in leaving.items()}
            whole = factor * whole + (0.0 if imported is None else imported)
        transmitting = total(leaving.values())
        # What j could pass on to i must have come from someone else, in a world without i.
        # So the force from i is taken out of that on j, and the factor θ of i → j out of the chance
        # that j is susceptible.
        returning = mirrored(ratio(transmitting, theta))
        on_sender = contacts.at_columns(whole)
        elsewhere = ratio(ratio(on_sender - returning, on_sender), mirrored(theta))
        moving = {name: -leaving.get(name, jnp.zeros_like(theta)) for name in waiting}
        exposure = model.exposure_at(time, people, allocation, force)
        for move in model.transitions:
            for source, target, rate in move.arrow_hazards(exposure):
                if source in waiting:
                    flow = self._of_senders(rate) * waiting[source]
                    moving[source] -= flow
                elif target in waiting:
                    flow = contacts.at_columns(rate * people[source]) * elsewhere
                else:
                    continue
                if target in waiting:
                    moving[target] += flow
        return self._packed(change, *moving.values(), -transmitting), flows

    def safe_rate(self, time: Scalar, state: State, force: PerGroup, step: Scalar) -> Allocation:
        """A resource that moves the infected shares the step with transmission, which drains φ."""
        model = self.mean_field
        ones = jnp.ones_like(force)
        heaviest = self._contacts.weights.max(initial=0.0)
        draining = self.beta * heaviest * reduce(jnp.maximum, self._infectious.values()) * ones
        moves = of_kind(model, Intervention)
        infected = [not set(move.sources).isdisjoint(self._infectious) for move in moves]
        shared = [draining if moved else 0 * ones for moved in infected]
        return jnp.maximum(model.safe_rate(time, state, force, step) - stack(shared, ones), 0.0)

    def with_people(self, state: State, people: Float[Array, "compartment group"]) -> State:
        """Once each person's state is known, no message of the past tells any more."""
        return self._before_any_transmission(people)
