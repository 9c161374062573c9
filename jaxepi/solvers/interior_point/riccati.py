"""The Riccati recursion for a stage-wise quadratic programme (Rao, Wright and Rawlings, 1998).

It minimises Σ ½ wᵀ Q w − rᵀ u over the periods, where w = (x, u), the next x is F w, and the first
is 0. The time grows with the number of periods, and with the cube of the size of w.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ..._arrays import dot

Dynamics = Float[Array, "period carry both"]
Controls = Float[Array, "period decision"]


class Riccati(NamedTuple):
    """The factors. They hold NaN unless the Hessian by all the u is positive definite."""

    dynamics: Dynamics
    cholesky: Float[Array, "period decision decision"]
    gains: Float[Array, "period decision carry"]

    @classmethod
    def of(
        cls, dynamics: Dynamics, hessians: Float[Array, "period both both"], diagonal: Controls
    ) -> "Riccati":
        """`diagonal` is added to the Hessian by u."""
        size = dynamics.shape[1]

        def back(to_come: Array, given: tuple) -> tuple[Array, tuple]:
            moves, hessian, extra = given
            whole = hessian + dot(moves.T, dot(to_come, moves))
            factor = jnp.linalg.cholesky(whole[size:, size:] + jnp.diag(extra))
            gain = -cho_solve((factor, True), whole[size:, :size])
            to_come = whole[:size, :size] + dot(whole[:size, size:], gain)
            return (to_come + to_come.T) / 2, (factor, gain)

        last = jnp.zeros((size, size), dynamics.dtype)
        return cls(
            dynamics, *jax.lax.scan(back, last, (dynamics, hessians, diagonal), reverse=True)[1]
        )

    def solve(self, right: Controls) -> Controls:
        size = self.dynamics.shape[1]
        nothing = jnp.zeros(size, right.dtype)

        def back(slope: Array, given: tuple) -> tuple[Array, Array]:
            (moves, factor, gain), wanted = given
            by_state, by_control = jnp.split(dot(slope, moves), [size])
            by_control -= wanted
            return by_state + dot(by_control, gain), -cho_solve((factor, True), by_control)

        def forth(state: Array, given: tuple) -> tuple[Array, Array]:
            moves, gain, offset = given
            control = offset + dot(gain, state)
            return dot(moves, jnp.concatenate([state, control])), control

        _, offsets = jax.lax.scan(back, nothing, (self, right), reverse=True)
        return jax.lax.scan(forth, nothing, (self.dynamics, self.gains, offsets))[1]


def propagate(dynamics: Dynamics, controls: Controls) -> Float[Array, "period both"]:
    """Each period's w, from the u."""

    def forth(state: Array, given: tuple) -> tuple[Array, Array]:
        both = jnp.concatenate([state, given[1]])
        return dot(given[0], both), both

    return jax.lax.scan(forth, jnp.zeros_like(dynamics[0, :, 0]), (dynamics, controls))[1]


def pull_back(dynamics: Dynamics, slopes: Float[Array, "period both"]) -> Controls:
    """The transpose of `propagate`."""

    def back(costate: Array, given: tuple) -> tuple[Array, Array]:
        both = given[1] + dot(costate, given[0])
        return both[: costate.size], both[costate.size :]

    last = jnp.zeros_like(dynamics[0, :, 0])
    return jax.lax.scan(back, last, (dynamics, slopes), reverse=True)[1]
