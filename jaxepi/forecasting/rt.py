"""The instantaneous reproduction number (Fraser, 2007).

The renewal equation has it as infections over Σ past infections × their generation weights. In a
compartment model, that is the infectiousness that new infections will bring, over that which the
infectious are spending. Unlike a spectral radius it adds up over groups, so any region has one.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..control.definition import AbstractProblem
from ..control.lowered.forcing import local_force
from ..control.lowered.heun import StepInfo
from ..errors import InputError
from ..models.base import AbstractModel, State, by_name
from ..models.closure import AbstractClosure
from ..models.declared.next_generation import weights


def has_rt(model: AbstractModel) -> bool:
    """A closure uses contacts up, and a model of one's own does not show its stages."""
    try:
        model.as_declared("Rt")
    except InputError:
        return False
    return not isinstance(model, AbstractClosure)


def brought_and_spent(
    problem: AbstractProblem, info: StepInfo, state: State
) -> Float[Array, "2 group"]:
    """Infectious days a day. Imported infections are no one's here, and are left out."""
    model = problem.model.as_declared("Rt")
    people = by_name(problem.model, state)
    force = local_force(problem, info.time, state, info.strength)
    brought = force * weights(model, people, time=info.time)
    spent = sum(weight * people[name] for name, weight in model.infectious.items())
    return jnp.stack([brought, spent])
