"""A controller of the user's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..control.allocator import project
from ..control.integrate import Moment, PerResource
from ..control.problem import Problem
from ..control.simulate import AbstractPolicy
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
        self, problem: Problem, moment: Moment, memory: PerResource
    ) -> tuple[Allocation, PerResource]:
        room, people = (
            moment.room,
            by_name(problem.model, moment.state),
        )
        wanted = jnp.zeros_like(room.eligible) + self.rates(moment.tick.time, people)
        rate, shift = jax.vmap(project)(wanted, room, memory)
        return rate * room.eligible, shift
