"""Starting a descent between the optima of two neighbouring scenarios, as a sweep can."""

import dataclasses

import jax.numpy as jnp

from ..._arrays import full_precision
from ...control.lowered.stages import Stages
from ...control.sensitivity.adjoint import ActiveSet
from ...models.base import Scalar
from ..loop import LoopState, first_loop
from ..search import first_state
from .solver import ProjectedGradient
from .starts import Coarse, aiming_at


@full_precision
def begin_between(
    stages: Stages, solver: ProjectedGradient, one: ActiveSet, other: ActiveSet, share: Scalar
) -> LoopState:
    """As `begin`, for a solver with no restarts, from a `share` of the way to the `other` optimum.

    That plan stands in for a coarse solve's. It claims no gain, so it is tried against every rule.
    """
    between = one._replace(
        rate=one.rate + share * (other.rate - one.rate),
        at_min=one.at_min & other.at_min,
        budget_spent=one.budget_spent | other.budget_spent,
    )
    local = solver.local_solver(stages)
    zero = jnp.zeros_like(share)
    # The state keeps the solver's usual form, so that the same programs go on with it.
    excess = None if local.coarse is None else jnp.zeros(0, share.dtype)
    guess = Coarse(aiming_at(stages, between), zero, zero, excess)
    local = dataclasses.replace(local, coarse=lambda: guess)
    return first_loop(stages, solver, first_state(stages, local))
