"""A controller of the user's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..control.allocator import project
from ..control.integrate import Observation, PerResource
from ..control.policy import AbstractPolicy
from ..control.problem import Problem
from ..models.base import Allocation, PerGroup, Scalar, by_name


class Controller(AbstractPolicy):
    """Any feedback rule, as a policy for `simulate`, `play`, `validate` or `sweep`.

    Args:
        rates: A JAX function `rates(time, people)`, where `people` maps each compartment to its
            count in every group. It returns the units wanted per eligible person and day, by group
            or by resource and group. These are projected onto the limits: if the budget is short,
            every rate is lowered by one amount, so the highest are served first.
    """

    rates: Callable[[Scalar, dict[str, PerGroup]], ArrayLike]

    def allocate(
        self, problem: Problem, observation: Observation, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        feasible, people = observation.feasible, by_name(problem.model, observation.state)
        wanted = jnp.asarray(self.rates(observation.info.time, people), feasible.eligible.dtype)
        wanted = jnp.broadcast_to(wanted, feasible.eligible.shape)
        rate, shift = jax.vmap(project)(wanted, feasible, memory)
        return rate * feasible.eligible, shift
