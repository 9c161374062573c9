"""What was really done before the day from which a plan starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class History(NamedTuple):
    """The steps that are past, and their amounts and strengths, which are 0 at all others."""

    past: Bool[Array, " step"]
    allocation: Float[Array, "step resource group"]
    strength: Float[Array, "step measure"]

    def with_steps(self, steps: int) -> "History":
        """On a grid whose steps are a whole multiple of these, or a whole part."""
        if steps >= len(self.past):
            return History(*(jnp.repeat(part, steps // len(part), axis=0) for part in self))
        past, *rest = (part.reshape(steps, len(part) // steps, *part.shape[1:]) for part in self)
        return History(past.any(axis=1), *(part.mean(axis=1) for part in rest))
