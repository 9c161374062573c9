"""Feedback policies: from what has been seen, and a memory, to amounts and strengths."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..errors import InputError, position
from ..models.base import Allocation, PerGroup, Scalar, by_name
from .limits.allocator import project
from .limits.base import PerResource
from .lowered.base import Observation
from .measures import Strength
from .problem import Problem


class AbstractPolicy(eqx.Module):
    """A controller that decides each step from what it observes. Subclass it, and give `allocate`.

    `simulate`, `play`, `validate` and `sweep` take one in place of a plan. It is asked at the start
    of each decision period, and its answers are cut to any shared capacity and then held.

    Examples:
        >>> class WhereTheForceIs(je.AbstractPolicy):
        ...     def allocate(self, problem, observation, memory):
        ...         box, value = observation.feasible, observation.force[None]
        ...         return je.sort_and_fill(value, box.lower, box.upper, box.budget), memory
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> je.simulate(problem, WhereTheForceIs()).allocation[0, 0].round().tolist()
        [20.0, 0.0]
    """

    def prepare(self, problem: Problem) -> "AbstractPolicy":
        """Check the policy against a problem, and do once whatever does not change with time."""
        return self

    def initial_memory(self, problem: Problem) -> Any:
        """The arrays that the policy remembers on day 0. By default, a 0 for each resource."""
        return jnp.zeros(len(problem.supplies), problem.step.dtype)

    @abc.abstractmethod
    def allocate(
        self, problem: Problem, observation: Observation, memory: Any
    ) -> tuple[Allocation, Any]:
        """Units a day by resource and group, within `observation.feasible`, and the next memory."""

    def choose_strength(self, problem: Problem, observation: Observation) -> Strength:
        """Each measure's strength, which is then cut to its limits. By default all are 0.

        It is asked before `allocate`, so `observation.info.strength` is still the last choice.
        """
        return jnp.zeros(len(problem.measures), problem.step.dtype)

    def set_measures(
        self, problem: Problem, observation: Observation, memory: Any
    ) -> tuple[Strength, Any]:
        """In place of `choose_strength`, for measures that depend on what was seen earlier.

        It is asked at every step, those of any history too, so its memory can keep a mean or a
        count of days. The strengths count only where a decision period starts.
        """
        return self.choose_strength(problem, observation), memory

    def is_open_loop(self, problem: Problem) -> bool:
        """Whether it gives the same amounts however the epidemic goes."""
        return False

    def thresholds_in_use(self) -> Any:
        """Arrays that its runs keep, so that a report can state what was tuned."""
        return None


class Controller(AbstractPolicy):
    """Any feedback rule, as a policy for `simulate`, `play`, `validate` or `sweep`.

    Attributes:
        rates: A JAX function `rates(time, people)`, where `people` maps each compartment to its
            count in every group. It returns the units wanted per eligible person and day, by group
            or by resource and group. These are projected onto the limits: if the budget is short,
            every rate is lowered by one amount, so the highest are served first. The default
            gives only the minimum rates.
        strength: A function of the same arguments that returns a mapping from the names of
            measures to their strengths.

    Examples:
        >>> town = je.Population([[8, 2], [2, 3]], [1000, 1000], ["young", "old"])
        >>> model = je.VaccinationModel(town, r0=2, infectious_days=5)
        >>> problem = je.Problem(model, je.Supply(20), initial_infected=5, days=100, step=1)
        >>> only_the_old = je.Controller(lambda time, people: np.array([0, 0.01]))
        >>> je.simulate(problem, only_the_old).allocation[0, 0].round().tolist()
        [0.0, 10.0]
    """

    rates: Callable[[Scalar, dict[str, PerGroup]], ArrayLike] | None = None
    strength: Callable[[Scalar, dict[str, PerGroup]], Mapping[str, ArrayLike]] | None = None

    def choose_strength(self, problem: Problem, observation: Observation) -> Strength:
        chosen = super().choose_strength(problem, observation)
        if self.strength is not None:
            people = by_name(problem.model, observation.state)
            for name, level in self.strength(observation.info.time, people).items():
                at = position("measure", name, tuple(problem.measures))
                chosen = chosen.at[at].set(jnp.asarray(level, chosen.dtype))
        return chosen

    def prepare(self, problem: Problem) -> "Controller":
        if self.strength is not None and not problem.measures:
            raise InputError("The controller sets strengths, but the problem has no measures.")
        return self

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        feasible = observation.feasible
        wanted = 0.0
        if self.rates is not None:
            wanted = self.rates(observation.info.time, by_name(problem.model, observation.state))
        wanted = jnp.asarray(wanted, feasible.eligible.dtype)
        wanted = jnp.broadcast_to(wanted, feasible.eligible.shape)
        rate, shift = jax.vmap(project)(wanted, feasible, memory)
        return rate * feasible.eligible, shift
