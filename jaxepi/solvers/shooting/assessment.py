"""How near a point of the programme is to a solution, and what breaking a row costs.

Constraints on outcomes are elastic: an excess is penalised and not forbidden (Curtis, 2012). Where
they cannot be met, a solver then converges to the plan of least penalty. But so it does where
breaking one is merely cheaper than meeting it, and the penalty must then be raised.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...control.definition import AbstractProblem
from ...models.base import Scalar
from .program import Decisions, Program, RowValues

_PENALTY_ON_SUPPLY = 1e15
_CURVATURE = 10.0
# A gap is a share of the loss, or of this share of the first loss if that is more.
LEAST_LOSS = 1e-4


class Assessment(NamedTuple):
    """How near an iterate is to the Karush-Kuhn-Tucker conditions. Its units are the loss's own.

    Attributes:
        gap: The duality gap of the programme made linear, as a share of the loss. It adds the
            residuals of stationarity and of complementarity.
        violation: The most by which a row is broken.
        residual: The same, beyond the excess that the penalty accepts.
        penalty: The sum over the rows of their violation, and of a multiple of its square.
        slope: The Lagrangian's derivative by each amount and strength.
        unit: That of the programme, and `rate` is its `penalty`.
    """

    shares: Decisions
    loss: Scalar
    gap: Scalar
    violation: Scalar
    residual: Scalar
    penalty: Scalar
    slope: Decisions
    multipliers: RowValues
    unit: Scalar
    rate: Scalar

    @classmethod
    def blank(cls, program: Program) -> "Assessment":
        zero = jnp.zeros_like(program.unit)
        shares = jnp.zeros_like(program.periods.ranges)
        rows = jnp.zeros(program.in_use.shape, zero.dtype)
        return cls(
            shares, zero, zero, zero, zero, zero, shares, rows, program.unit, program.penalty
        )


class Scale(NamedTuple):
    """The sizes of the loss.

    Attributes:
        unit: What the programme counts the loss in, and so what its penalty is a multiple of. It
            begins as the loss at the first start.
        worst: About the most that a plan can lose: that start's loss, or that of doing nothing.
    """

    unit: Scalar
    worst: Scalar

    @classmethod
    def of(cls, first: Scalar, nothing_done: Scalar) -> "Scale":
        unit = _size(first)
        return cls(unit, jnp.fmax(unit, jnp.where(jnp.isinf(nothing_done), 0, abs(nothing_done))))

    def is_too_mild(self, found: Assessment) -> Bool[Array, ""]:
        """Whether a plan that meets the constraints could lose more than this one is charged."""
        return found.rate * found.unit * found.penalty < 2 * self.worst

    def raised(self) -> "Scale":
        return Scale(jnp.maximum(10 * self.unit, self.worst), self.worst)


def slack(problem: AbstractProblem) -> float:
    """By what share a limit may be broken and still count as met."""
    return 1e-4 if problem.step.itemsize == 8 else 4e-4


def _size(loss: Scalar) -> Scalar:
    return jnp.where((loss == 0) | ~jnp.isfinite(loss), 1.0, jnp.abs(loss))


def penalty_rates(program: Program) -> tuple[Float[Array, "1 1 row"], Float[Array, "1 1 row"]]:
    """The slope of each row's penalty at 0, and the share by which that grows with the excess."""
    rates = jnp.where(program.on_outcomes, program.penalty, _PENALTY_ON_SUPPLY)
    rates = jnp.where(program.on_tail, program.tail_weight, rates)
    return rates, jnp.where(program.on_tail, 0.0, jnp.full_like(rates, _CURVATURE))


def penalty(excess: RowValues, curvature: Array | float) -> RowValues:
    """Of each row, before its rate."""
    return excess * (1 + curvature / 2 * excess)


def breaches(program: Program, rows: RowValues) -> tuple[Scalar, Scalar]:
    """An assessment's `violation` and `penalty`."""
    broken = jnp.where(program.on_tail, 0.0, jnp.maximum(rows, 0.0))
    return broken.max(), jnp.where(program.on_outcomes, penalty(broken, _CURVATURE), 0.0).sum()


def box_gap(shares: Decisions, slope: Decisions) -> Scalar:
    """What the best corner of the unknowns' box would save, if the Lagrangian were linear."""
    return jnp.sum(slope * jnp.where(slope > 0, shares, shares - 1))
