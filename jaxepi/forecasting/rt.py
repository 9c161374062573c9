"""The instantaneous reproduction number (Fraser, 2007).

The renewal equation has it as infections over Σ past infections × their generation weights. In a
compartment model, that is the infectiousness that new infections will bring, over that which the
infectious are spending. Unlike a spectral radius it adds up over groups, so any region has one.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..control.definition import AbstractProblem
from ..control.lowered.forcing import local_force, reproduction_numbers, with_transitions_cut
from ..control.lowered.heun import StepInfo
from ..errors import InputError
from ..models.base import AbstractModel, State, by_name
from ..models.closure import AbstractClosure
from ..models.declared.compartments import infectiousness, total
from ..models.declared.next_generation import brought_by, infectious_days
from ..models.declared.routes import has_routes, strains, transmitters
from ..models.declared.structure import of_kind
from ..models.declared.transitions import Infection


def has_rt(model: AbstractModel) -> bool:
    """A closure uses contacts up, and a model of one's own does not show its stages."""
    try:
        model.as_declared("Rt")
    except InputError:
        return False
    return not isinstance(model, AbstractClosure)


def strain_names(model: AbstractModel) -> list[str]:
    return list(strains(model.as_declared("Rt")))


def brought_and_spent(
    problem: AbstractProblem, info: StepInfo, state: State
) -> Float[Array, "strain 2 group"]:
    """Infectious days a day. Imported infections are no one's here, and are left out.

    A reservoir's days are not a person's, so with one the ratio is the spectral radius instead.
    """
    model = with_transitions_cut(problem, info.strength).as_declared("Rt")
    if model.reservoirs:
        radii = reproduction_numbers(problem, info.time, state, info.strength)
        parts = jnp.stack([radii, jnp.ones_like(radii)], axis=1)
        return jnp.repeat(parts[..., None], state.shape[-1], axis=-1)
    people = by_name(problem.model, state)
    force = local_force(problem, info.time, state, info.strength)
    moves = of_kind(model, Infection)
    found = []
    for places in strains(model).values():
        own = [moves[at] for at in places]
        by = transmitters(model, own)
        days = infectious_days(model, by, 0.0, info.time)
        rows = [force[at] if has_routes(model) else force for at in places]
        brought = total(
            row * brought_by(move, people, days, info.time)
            for move, row in zip(own, rows, strict=True)
        )
        found.append(jnp.stack([brought, infectiousness(by, people, info.time)]))
    return jnp.stack(found)
