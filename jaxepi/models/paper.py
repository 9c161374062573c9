"""The paper's two models, with hand-derived costate equations."""

import abc
import operator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._arrays import Numbers, check_per_group, floats, on_host
from ..compiling.programs import program
from ..population.indexed import ordered
from ..population.population import Population
from ..population.reproduction import contact_radius
from .base import AbstractModel, Allocation, Flows, PerGroup, Scalar, State, transmission_rate
from .declared.compartments import CompartmentModel
from .standard import Testing, Vaccination, standard_model


@program
def _r0_per_beta(population: Population, infectious_days: Scalar | PerGroup) -> Scalar:
    return contact_radius(population, jnp.broadcast_to(infectious_days, population.sizes.shape))


class AbstractPaperModel(AbstractModel):
    """What the two share: four compartments, of which the first two are S and I."""

    population: Population
    beta: Scalar
    infectious_days: Scalar | PerGroup

    def _set_disease(
        self, population: Population, days: Numbers, r0: ArrayLike | None, beta: ArrayLike | None
    ) -> None:
        self.population = population
        days = ordered("infectious_days", days, population.labels)
        self.infectious_days = floats("infectious_days", days, positive=True)
        check_per_group("infectious_days", self.infectious_days, len(population.labels))
        self.beta = transmission_rate(
            r0, beta, lambda: _r0_per_beta(population, self.infectious_days)
        )

    @property
    def r0(self) -> Scalar:
        """The spectral radius of the next-generation matrix."""
        return on_host(operator.mul, self.beta, _r0_per_beta(self.population, self.infectious_days))

    def initial_state(self, infected: PerGroup) -> State:
        nobody = jnp.zeros_like(infected)
        return jnp.stack([self.population.sizes - infected, infected, nobody, nobody])

    @abc.abstractmethod
    def _options(self) -> dict[str, Any]:
        """What makes `standard_model` the same model."""

    def reproduction_number_in(self, state: State, factor: Scalar | PerGroup) -> Scalar:
        days = self.infectious_days * self.population.per_member(state[0])
        return self.beta * contact_radius(self.population, factor * days)

    def as_declared(self, user: str) -> CompartmentModel:
        if type(self).__module__ != __name__:  # A subclass may have changed the equations.
            return super().as_declared(user)
        disease = {"infectious_days": self.infectious_days, "beta": self.beta}
        return standard_model(self.population, **disease, **self._options())

    def transmissions_per_contact(self) -> tuple[np.ndarray, np.ndarray]:
        mean = float(self.beta) * np.asarray(self.infectious_days, float)
        # Transmission races recovery, and wins with the chance β / (β + γ).
        return np.atleast_1d(mean), np.atleast_1d(mean / (1 + mean))


class TestingModel(AbstractPaperModel):
    """SIR in which tests go to anyone in a group, and isolate the infectious people they find.

    With u the tests a day, Q the isolated and q `isolated_transmission`, in each group:

        F = β C (I + q Q) / N
        S' = −F S
        I' = F S − γ I − u I / N
        Q' = u I / N − γ Q

    Args:
        population: Who meets whom.
        infectious_days: The mean time to recovery (1/γ), for all or for each group.
        r0: The basic reproduction number. Give this or `beta`.
        beta: The transmission rate per contact and day of an untested person (β^u).
        isolated_transmission: How infectious an isolated person is, relative to that (β*/β^u).

    Its compartments are `susceptible`, `infectious`, `isolated` and `recovered`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.TestingModel(town, beta=0.04, infectious_days=5)
        >>> round(float(model.r0), 3)  # β × contacts × days
        2.0
    """

    __test__ = False  # Its name would otherwise make pytest collect it.

    isolated_transmission: Scalar
    compartments: ClassVar = ("susceptible", "infectious", "isolated", "recovered")
    resources: ClassVar = ("testing",)

    def __init__(
        self,
        population: Population,
        *,
        infectious_days: Numbers,
        r0: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        isolated_transmission: Numbers = 0.1,
    ):
        self._set_disease(population, infectious_days, r0, beta)
        shielding = ordered("isolated_transmission", isolated_transmission, population.labels)
        self.isolated_transmission = floats("isolated_transmission", shielding)
        check_per_group("isolated_transmission", self.isolated_transmission, len(population.labels))

    def _options(self) -> dict[str, Any]:
        return {"testing": Testing(isolated_transmission=self.isolated_transmission)}

    def force_of_infection(self, time: Scalar, state: State) -> PerGroup:
        spreading = state[1] + self.isolated_transmission * state[2]
        return self.beta * self.population.mix(self.population.per_member(spreading))

    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: PerGroup
    ) -> tuple[State, Flows]:
        susceptible, infectious, isolated, _ = state
        gamma = 1 / self.infectious_days
        infection = force * susceptible
        found = self.population.per_member(allocation[0]) * infectious
        recovery = gamma * (infectious + isolated)
        change = [
            -infection,
            infection - found - gamma * infectious,
            found - gamma * isolated,
            recovery,
        ]
        return jnp.stack(change), {"infection": infection, "testing": found, "recovery": recovery}

    def eligible(self, state: State) -> Allocation:
        return self.population.sizes[None]

    @property
    def limits_follow_state(self) -> bool:
        return False

    def safe_rate(self, time: Scalar, state: State, force: PerGroup, step: Scalar) -> Allocation:
        # Tests draw on the infectious, whom recovery drains too.
        safe = jnp.maximum(1 / step - 1 / self.infectious_days, 0)
        return jnp.broadcast_to(safe, (1, force.size))

    def hamiltonian_gradient(
        self,
        time: Scalar,
        state: State,
        allocation: Allocation,
        force: PerGroup,
        costate: State,
        prices: Flows,
    ) -> tuple[State, Allocation]:
        susceptible, infectious, _, _ = state
        of_susceptible, of_infectious, of_isolated, of_recovered = costate
        population = self.population
        gamma = 1 / self.infectious_days
        # What one more person costs who is infected, who is found, and who recovers.
        infection = prices["infection"] + of_infectious - of_susceptible
        found = population.per_member(prices["testing"] + of_isolated - of_infectious)
        recovery = prices["recovery"] + of_recovered
        # The path through the force: what one more infectious person costs by infecting others.
        spread = self.beta * population.per_member(population.mix_back(infection * susceptible))
        by_state = [
            infection * force,
            spread + found * allocation[0] + gamma * (recovery - of_infectious),
            self.isolated_transmission * spread + gamma * (recovery - of_isolated),
            jnp.zeros_like(force),
        ]
        return jnp.stack(by_state), (found * infectious)[None]


class VaccinationModel(AbstractPaperModel):
    """SIR in which each dose goes to a susceptible person, and protects fully and at once.

    With u the doses a day, in each group:

        F = β C I / N
        S' = −F S − u
        I' = F S − γ I

    Args:
        population: Who meets whom.
        infectious_days: The mean time to recovery (1/γ), for all or for each group.
        r0: The basic reproduction number. Give this or `beta`.
        beta: The transmission rate per contact and day (β).

    Its compartments are `susceptible`, `infectious`, `recovered` and `vaccinated`.

    Examples:
        >>> town = je.Population([[10]], [1000])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(10), initial_infected=1, days=20, step=1)
        >>> round(float(je.simulate(problem, je.Uniform())["vaccinated"][-1, 0]))
        200
    """

    compartments: ClassVar = ("susceptible", "infectious", "recovered", "vaccinated")
    resources: ClassVar = ("vaccination",)

    def __init__(
        self,
        population: Population,
        *,
        infectious_days: Numbers,
        r0: ArrayLike | None = None,
        beta: ArrayLike | None = None,
    ):
        self._set_disease(population, infectious_days, r0, beta)

    def _options(self) -> dict[str, Any]:
        return {"vaccination": Vaccination()}

    def force_of_infection(self, time: Scalar, state: State) -> PerGroup:
        return self.beta * self.population.mix(self.population.per_member(state[1]))

    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: PerGroup
    ) -> tuple[State, Flows]:
        infection = force * state[0]
        doses = allocation[0]
        recovery = state[1] * (1 / self.infectious_days)
        change = jnp.stack([-infection - doses, infection - recovery, recovery, doses])
        return change, {"infection": infection, "vaccination": doses, "recovery": recovery}

    def eligible(self, state: State) -> Allocation:
        return state[:1]

    def hamiltonian_gradient(
        self,
        time: Scalar,
        state: State,
        allocation: Allocation,
        force: PerGroup,
        costate: State,
        prices: Flows,
    ) -> tuple[State, Allocation]:
        of_susceptible, of_infectious, of_recovered, of_vaccinated = costate
        population = self.population
        infection = prices["infection"] + of_infectious - of_susceptible
        recovery = (prices["recovery"] + of_recovered - of_infectious) * (1 / self.infectious_days)
        spread = self.beta * population.per_member(population.mix_back(infection * state[0]))
        nothing = jnp.zeros_like(force)
        by_state = jnp.stack([infection * force, spread + recovery, nothing, nothing])
        return by_state, (prices["vaccination"] + of_vaccinated - of_susceptible)[None]
