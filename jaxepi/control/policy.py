"""Feedback policies, and running them."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import select
from ..errors import InputError, position
from ..models.base import Allocation, PerGroup, Scalar, by_name
from .feasible.allocator import project
from .feasible.holding import held_allocation, held_strength, period_feasible_set, scaled_to_budget
from .feasible.reserve import with_reserve
from .feasible.step import PerResource
from .integrate import Allocations, Observation, Rollout, StrengthLaw, rollout
from .measures import Strength, Strengths
from .problem import Problem, plan_shape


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
        """The arrays that `allocate` gets at the first step. By default, a 0 for each resource."""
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

    def is_open_loop(self, problem: Problem) -> bool:
        """Whether it gives the same amounts however the epidemic goes."""
        return False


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
        feasible, people = observation.feasible, by_name(problem.model, observation.state)
        wanted = 0.0 if self.rates is None else self.rates(observation.info.time, people)
        wanted = jnp.broadcast_to(
            jnp.asarray(wanted, feasible.eligible.dtype), feasible.eligible.shape
        )
        rate, shift = jax.vmap(project)(wanted, feasible, memory)
        return rate * feasible.eligible, shift


def _nothing_held(problem: Problem) -> Allocation | None:
    return jnp.zeros(plan_shape(problem)[1:], problem.step.dtype) if problem.grid.period else None


def first_memory(problem: Problem, policy: AbstractPolicy) -> tuple[Any, Allocation | None]:
    """What `act` gets at the first step: the policy's own memory, and the amounts being held."""
    return policy.initial_memory(problem), _nothing_held(problem)


def act(
    problem: Problem, policy: AbstractPolicy, observation: Observation, memory: tuple
) -> tuple[Allocation, tuple]:
    """One step's amounts under a policy, and the next memory."""
    if not problem.supplies:
        return observation.feasible.eligible, memory
    own, previous = memory
    feasible = period_feasible_set(problem, observation)
    wanted, changed = policy.allocate(problem, observation._replace(feasible=feasible), own)
    allocation = held_allocation(problem, observation, wanted, previous)
    if previous is None:
        return allocation, (changed, None)
    asked = problem.grid.starts_period(observation.info.number)
    return allocation, (select(asked, changed, own), allocation)


def strength_law(problem: Problem, policy: AbstractPolicy) -> StrengthLaw:
    def choose(observation: Observation) -> Strength:
        wanted = policy.choose_strength(problem, observation)
        return held_strength(problem, observation.info, wanted)

    return choose


def run_policy(
    problem: Problem, policy: AbstractPolicy, reserve: Callable = with_reserve
) -> Rollout:
    """Run a policy that has been prepared for the problem."""

    def decide(observation: Observation, _: None, memory: Any) -> tuple[Allocation, None, Any]:
        allocation, memory = act(problem, policy, observation, memory)
        return allocation, None, memory

    memory = first_memory(problem, policy)
    law = strength_law(problem, policy) if problem.measures else None
    return reserve(problem, lambda problem: rollout(problem, decide, None, memory, law)[0])


def run_within_limits(
    problem: Problem, allocation: Allocations, strength: Strengths | None = None
) -> Rollout:
    """Run a plan, cut to every limit on its amounts and strengths, and held for each period."""

    def decide(observation: Observation, wanted: Allocation, previous: Allocation | None) -> tuple:
        wanted = scaled_to_budget(observation.feasible, observation.feasible.lower, wanted)
        given = held_allocation(problem, observation, wanted, previous)
        return given, None, None if previous is None else given

    def choose(observation: Observation) -> Strength:
        assert strength is not None
        return held_strength(problem, observation.info, strength[observation.info.number])

    memory, law = _nothing_held(problem), None if strength is None else choose
    return with_reserve(problem, lambda p: rollout(p, decide, allocation, memory, law)[0])
