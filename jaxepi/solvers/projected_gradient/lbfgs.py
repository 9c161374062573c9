"""Limited-memory BFGS by the two-loop recursion (Nocedal, 1980)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import ratio
from ...control.plan import Allocations
from ...models.base import Scalar

_PAIRS = 5


class History(NamedTuple):
    """The latest steps `s` and changes of gradient `y`, in a ring buffer."""

    s: Float[Array, "pair step resource group"]
    y: Float[Array, "pair step resource group"]
    added: Int[Array, ""]

    @classmethod
    def like(cls, point: Allocations) -> "History":
        # Not `lax.empty`: older JAX batches it under any `vmap`, which breaks `jacfwd` of a solve.
        pairs = jnp.zeros((_PAIRS, *point.shape), point.dtype)
        return cls(pairs, pairs, jnp.array(0))

    def add(self, s: Allocations, y: Allocations, condition: Bool[Array, ""]) -> "History":
        """In place. A branch around this would, under `vmap`, copy every pair."""
        at = self.added % _PAIRS
        s, y = (
            kept.at[at].set(jnp.where(condition, new, kept[at]))
            for kept, new in ((self.s, s), (self.y, y))
        )
        return History(s, y, jnp.where(condition, self.added + 1, self.added))

    @property
    def newest_step(self) -> Allocations:
        return self.s[(self.added - 1) % _PAIRS]

    def cleared(self, condition: Bool[Array, ""]) -> "History":
        return self._replace(added=jnp.where(condition, 0, self.added))


def inverse_hessian_product(
    history: History,
    vector: Allocations,
    scale: Scalar,
    dot: Callable[[Allocations, Allocations], Scalar],
    precondition: Callable[[Allocations], Allocations],
) -> tuple[Allocations, Scalar, Scalar]:
    """H · vector, the scale γ of the initial H = γI, and the newest pair's curvature sᵀy.

    γ is sᵀy / yᵀy for the newest pair, or `scale` if its curvature is not positive.
    Such pairs are skipped. `precondition` maps each y into the space in which `dot` measures.
    """
    kept = jnp.minimum(history.added, _PAIRS)

    def pair(age: Array) -> tuple[Allocations, Allocations]:
        at = (history.added - 1 - age) % _PAIRS
        return history.s[at], precondition(history.y[at])

    def newest_first(age: Array, carry: tuple) -> tuple:
        q, alphas, curvatures, scale = carry
        s, y = pair(age)
        curvature = dot(s, y)
        alpha = ratio(dot(s, q), curvature)
        gamma = ratio(curvature, dot(y, y))
        scale = jnp.where((age == 0) & (gamma > 0), gamma, scale)
        return q - alpha * y, alphas.at[age].set(alpha), curvatures.at[age].set(curvature), scale

    def oldest_first(index: Array, r: Allocations) -> Allocations:
        age = kept - 1 - index
        s, y = pair(age)
        return r + (alphas[age] - ratio(dot(y, r), curvatures[age])) * s

    unset = jnp.zeros(_PAIRS, vector.dtype)
    start = vector, unset, unset, scale
    q, alphas, curvatures, scale = jax.lax.fori_loop(0, kept, newest_first, start)
    scale = jnp.clip(scale, 1e-6, 1e4)
    return jax.lax.fori_loop(0, kept, oldest_first, scale * q), scale, curvatures[0]
