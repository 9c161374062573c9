"""What every model provides."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import floats, ratio, traced
from ..compiling.programs import program
from ..errors import InputError
from ..population.population import Population

if TYPE_CHECKING:
    from .declared.compartments import CompartmentModel

Scalar = Float[Array, ""]
PerGroup = Float[Array, " group"]
State = Float[Array, "row group"]
Allocation = Float[Array, "resource group"]
Flows = dict[str, PerGroup]
Force = Float[Array, "... group"]
"""By group, with a row for each infection if those differ in who transmits them."""


class AbstractModel(eqx.Module):
    """An epidemic as a pure vector field. Subclass it for any dynamics at all.

    A state counts people by compartment and group. An allocation counts units a day by resource
    and group. A subclass gives the three attributes and four abstract methods; the rest have
    defaults.

    Attributes:
        population: Who meets whom.
        compartments: A name for each row of the state.
        resources: A name for each row of the allocation.

    Examples:
        >>> import jax.numpy as jnp
        >>> class SI(je.AbstractModel):
        ...     population: je.Population
        ...     compartments, resources = ("S", "I"), ()
        ...     def initial_state(self, infected):
        ...         return jnp.stack([self.population.sizes - infected, infected])
        ...     def force_of_infection(self, time, state):
        ...         return 0.01 * self.population.mix(state[1] / self.population.sizes)
        ...     def vector_field(self, time, state, allocation, force):
        ...         new = force * state[0]
        ...         return jnp.stack([-new, new]), {"infection": new}
        ...     def eligible(self, state):
        ...         return state[:0]
        >>> problem = je.Problem(SI(je.Population([[10]], [1000])), initial_infected=500, days=10)
        >>> round(float(je.simulate(problem)["I"][-1, 0]))  # 1000 / (1 + exp(-1))
        731
    """

    population: eqx.AbstractVar[Population]
    compartments: eqx.AbstractVar[tuple[str, ...]]
    resources: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def initial_state(self, infected: PerGroup) -> State:
        """The state on day 0, given how many of each group are infected."""

    @abc.abstractmethod
    def force_of_infection(self, time: Scalar, state: State) -> Force:
        """The rate at which a fully susceptible member of each group is infected.

        It is the costly part of a step, so it is computed once and handed to the other methods.
        """

    @abc.abstractmethod
    def vector_field(
        self, time: Scalar, state: State, allocation: Allocation, force: Force
    ) -> tuple[State, Flows]:
        """The rate of change of the state, and named flows in people a day.

        The flows must include `"infection"`. An objective can weigh any of them.
        """

    @abc.abstractmethod
    def eligible(self, state: State) -> Allocation:
        """How many people can receive each resource. Rate limits are per eligible person."""

    @property
    def limits_follow_state(self) -> bool:
        """Whether `eligible` or `safe_rate` reads the state. Saying it does not saves time."""
        return True

    def safe_rate(self, time: Scalar, state: State, force: Force, step: Scalar) -> Allocation:
        """The highest rate of each resource at which one step leaves nobody negative."""
        # In one step a compartment loses the share step × (force + rate), which may not pass 1.
        safe = jnp.maximum(1 / step - force, 0.0)
        return jnp.broadcast_to(safe, (len(self.resources), force.size))

    def hamiltonian_gradient(
        self,
        time: Scalar,
        state: State,
        allocation: Allocation,
        force: Force,
        costate: State,
        prices: Flows,
    ) -> tuple[State, Allocation]:
        """Optional hand-derived ∂H/∂x and ∂H/∂u, for H = Σ prices · flows + costate · dx/dt.

        The costate equations are dλ/dt = -∂H/∂x. The derivative must include the path through
        the force of infection. `check_gradients` judges the result.
        """
        raise InputError(
            f'{type(self).__name__} has no hand-derived costates. Use adjoint="autodiff", or '
            "give the model a hamiltonian_gradient method."
        )

    def outside_force(self, state: State) -> Force:
        """A force of 1, wherever infections from outside can come."""
        return jnp.ones_like(state[0])

    def reproduction_number_in(self, state: State, factor: Scalar | PerGroup) -> Scalar | None:
        """R in a state on day 0, with the force multiplied by a factor, if the model can tell."""
        return None

    def as_declared(self, user: str) -> "CompartmentModel":
        """The same model as a `CompartmentModel`. `user` says who needs it, for the message."""
        raise InputError(
            f"{user} cannot represent {type(self).__name__}, whose transitions it cannot see. "
            "Declare it as a CompartmentModel."
        )

    def with_people(self, state: State, people: Float[Array, "compartment group"]) -> State:
        """A state corrected to people who were counted: on day 0, or in a stochastic run."""
        return state.at[: len(people)].set(people)

    def forced_field(
        self,
        time: Scalar,
        state: State,
        allocation: Allocation,
        force: Force,
        factor: Scalar | PerGroup,
        imported: Scalar | PerGroup,
    ) -> tuple[State, Flows]:
        """The vector field when β is multiplied by a factor, and part of the force is imported.

        The force already allows for both, and most models need to know no more.
        """
        return self.vector_field(time, state, allocation, force)

    def reservoir_compartments(self) -> tuple[str, ...]:
        """Those that are not people."""
        return ()

    def sink_compartments(self) -> set[str]:
        """Compartments on which nothing in the model depends, such as the recovered may be."""
        return set()

    def transmissions_per_contact(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Transmissions along one contact in a whole infection: their mean, and the chance of any.

        None unless this is a mean-field model that has an edge-based form.
        """
        return None


def has_costates(model: AbstractModel) -> bool:
    return type(model).hamiltonian_gradient is not AbstractModel.hamiltonian_gradient


def by_name(model: AbstractModel, state: State) -> dict[str, PerGroup]:
    # The adjoint of this is one stack. That of slices would pad each row out to the whole state.
    return dict(zip(model.compartments, jnp.unstack(state), strict=False))


def people_rows(model: AbstractModel, state: Float[Array, "... row group"]) -> Array:
    """The rows that count people. A closure may keep working rows of its own below them."""
    return state[..., : len(model.compartments), :]


def transmission_rate(
    r0: ArrayLike | None, beta: ArrayLike | None, r0_per_beta: Callable[[], Scalar]
) -> Scalar:
    """β, given either itself or R0, which is proportional to it."""
    if (r0 is None) == (beta is None):
        raise InputError("Give exactly one of r0 and beta.")
    name, given = ("beta", beta) if r0 is None else ("r0", r0)
    value = floats(name, given)  # pyright: ignore[reportArgumentType]
    if value.ndim:
        raise InputError(f"{name} must be one number. To try several, use jax.vmap or sweep.")
    if r0 is None:
        return value
    slope = r0_per_beta()
    if not traced(slope, value) and float(value) > 0 and not 0 < float(slope) < np.inf:
        raise InputError(
            "No transmission rate gives that r0: either nobody has contacts that can spread "
            "the disease, or the infectious never recover. Check those, or give beta instead."
        )
    return _divide(value, slope)


_divide = program(ratio)
