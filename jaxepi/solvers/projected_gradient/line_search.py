"""Backtracking along the projection arc (Bertsekas, 1976), with one trial in each iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...models.base import Scalar

_CONTRACTION = 3.0
_EXPANSION = 4.0
_QUASI_NEWTON_TRIALS = 3
_MOST_REJECTIONS = 16


class Backtracking(NamedTuple):
    """Any lower loss is accepted. After three rejections it falls back on steepest descent.

    Attributes:
        scale: The length of a gradient step, for use where L-BFGS finds no positive curvature. It
            grows with each accepted step, so that negative curvature is followed ever faster.
        rejections: Trials since the last one accepted.
    """

    scale: Scalar
    rejections: Int[Array, ""]

    @property
    def falls_back(self) -> Bool[Array, ""]:
        return self.rejections >= _QUASI_NEWTON_TRIALS

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.rejections >= _MOST_REJECTIONS

    @property
    def step_size(self) -> Scalar:
        """The share of the direction to try next. It is 1 again on falling back."""
        trials = self.rejections - jnp.where(self.falls_back, _QUASI_NEWTON_TRIALS, 0)
        return _CONTRACTION ** -trials.astype(self.scale.dtype)

    def accept(self, scale: Scalar) -> "Backtracking":
        return Backtracking(scale * (_EXPANSION * self.step_size), 0 * self.rejections)

    def reject(self) -> "Backtracking":
        return self._replace(rejections=self.rejections + 1)
