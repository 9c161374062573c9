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

    def pair(self, age: Int[Array, ""] | int) -> tuple[Allocations, Allocations]:
        """The newest is of age 0."""
        at = (self.added - 1 - age) % _PAIRS
        return self.s[at], self.y[at]

    def cleared(self, condition: Bool[Array, ""]) -> "History":
        return self._replace(added=jnp.where(condition, 0, self.added))


def inverse_hessian_product(
    history: History,
    vector: Allocations,
    initial: Callable[[Allocations], Allocations],
    dot: Callable[[Allocations, Allocations], Scalar],
    precondition: Callable[[Allocations], Allocations],
) -> Allocations:
    """H · vector, where H is the `initial` one after an update by each pair of positive curvature.

    `precondition` maps each y into the space in which `dot` measures.
    """
    kept = jnp.minimum(history.added, _PAIRS)

    def newest_first(age: Array, carry: tuple) -> tuple:
        q, alphas, curvatures = carry
        s, y = history.pair(age)
        y = precondition(y)
        curvature = dot(s, y)
        alpha = ratio(dot(s, q), curvature)
        return q - alpha * y, alphas.at[age].set(alpha), curvatures.at[age].set(curvature)

    def oldest_first(index: Array, r: Allocations) -> Allocations:
        age = kept - 1 - index
        s, y = history.pair(age)
        return r + (alphas[age] - ratio(dot(precondition(y), r), curvatures[age])) * s

    unset = jnp.zeros(_PAIRS, vector.dtype)
    q, alphas, curvatures = jax.lax.fori_loop(0, kept, newest_first, (vector, unset, unset))
    return jax.lax.fori_loop(0, kept, oldest_first, initial(q))
