"""Measures that are switched on and off as an indicator crosses two thresholds."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import floats
from ..control.limits.outcomes import limited
from ..control.lowered.base import Observation
from ..control.lowered.forcing import vector_field
from ..control.measures import Strength
from ..control.observable import Observable
from ..control.problem import Problem
from ..models.base import PerGroup, Scalar, State


def watched(problem: Problem) -> Observable:
    """What the first limit bounds, or else new infections a day."""
    limits = limited(problem)
    return limits[0] if limits else Observable(flow="infection")


def indicator(
    problem: Problem, time: Scalar, state: State, force: PerGroup, strength: Strength | None
) -> Scalar:
    nothing = jnp.zeros_like(problem.model.eligible(state))
    _, flows = vector_field(problem, time, state, nothing, force, strength)
    return watched(problem).total(problem.model, state, flows)


class Trigger(eqx.Module):
    """Every measure goes to `share` of its ceiling at `on`, and stays there until below `off`."""

    on: Float[Array, "*batch"]
    off: Float[Array, "*batch"]
    share: Float[Array, "*batch"]

    @classmethod
    def never(cls) -> "Trigger":
        return cls(*(floats(name, 0.0) for name in ("on", "off", "share")))

    def strength(self, problem: Problem, observation: Observation) -> Strength:
        info, state, force, *_ = observation
        assert info.strength is not None and info.max_strength is not None
        level = indicator(problem, info.time, state, force, info.strength)
        active = level >= jnp.where(jnp.any(info.strength > 0), self.off, self.on)
        return jnp.where(active, self.share * info.max_strength, 0.0)
