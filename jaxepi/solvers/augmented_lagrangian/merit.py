"""The augmented Lagrangian of the programme (Rockafellar, 1973), with elastic rows.

For a row c with multiplier λ, stiffness ρ and penalty p, its term is

    max over m ≥ 0, min over e ≥ 0, of   m (c − e) − (m − λ)² / 2ρ + p(e).

That is smooth in c, and its derivative m is the next estimate of the multiplier. The excess e is 0
until m reaches the penalty's rate, so a row that can be met is met exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...control.limits.rates import MaxRate
from ...models.base import Scalar
from ..shooting.assessment import LEAST_LOSS, Assessment, box_gap, breaches, penalty, penalty_rates
from ..shooting.program import Decisions, Program, RowValues

_BISECTIONS = 60


class Duals(NamedTuple):
    multipliers: RowValues
    stiffness: RowValues


class Evaluation(NamedTuple):
    """The merit function at a point, in the programme's units.

    Attributes:
        estimates: The next multipliers.
        unmet: By how much each row is broken, beyond the excess that the penalty accepts.
        stationarity: The part of the assessment's gap that is left for these multipliers to close.
        overdraft: The highest row of a rate's cap. Above 1, there are fewer than no eligible.
    """

    merit: Scalar
    gradient: Decisions
    estimates: RowValues
    unmet: RowValues
    stationarity: Scalar
    overdraft: Scalar
    assessment: Assessment


def _estimates(duals: Duals, rows: Array, rates: Array, curvature: Array) -> tuple[Array, Array]:
    """The m and the e of each row's term."""
    pull = duals.multipliers + duals.stiffness * rows
    excess = jnp.maximum(pull - rates, 0.0) / (duals.stiffness + rates * curvature)
    return jnp.clip(pull, 0.0, rates * (1 + curvature * excess)), excess


def _threshold_shift(program: Program, duals: Duals, rows: RowValues) -> Scalar:
    """How far the worst share's threshold is from its best, where the tail's weights add up to 1.

    Its range is far too wide for a quasi-Newton step, so it is solved for at every point.
    """
    multipliers, stiffness, tail = (part[:, -1, -1] for part in (*duals, rows))

    def bisect(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        weights = jnp.clip(multipliers + stiffness * (tail - middle), 0.0, program.tail_weight)
        too_low = weights.sum() > 1
        return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

    bracket = jnp.min(tail - 1 / stiffness), jnp.max(tail + multipliers / stiffness)
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, bracket)[1]


def evaluate(
    program: Program, duals: Duals, shares: Decisions, slack: float, leniency: float
) -> Evaluation:
    """A breach of a cap on a rate counts as `leniency` times less than it is."""
    ranges = program.periods.ranges
    (objective, rows), back, loss = jax.vjp(program.run, shares * ranges, has_aux=True)
    on_rates = program.rows_where(lambda limit: limit.follows_state and not limit.elastic)
    on_caps = program.rows_where(lambda limit: isinstance(limit, MaxRate))

    def counted(rows: RowValues) -> RowValues:
        return rows if leniency == 1 else jnp.where(on_caps, rows / leniency, rows)

    violation, broken = breaches(program, counted(rows))

    # The method nears a limit from outside. So it aims a little inside a limit on the epidemic,
    # which no cut to the finished plan could mend.
    on_paths = program.rows_where(lambda limit: limit.elastic and limit.follows_state)
    rows = jnp.where(on_paths, rows + slack / 2, rows)
    if program.tails:
        shift = _threshold_shift(program, duals, rows)
        objective += shift
        rows = rows.at[:, -1, -1].add(-shift)

    rates, curvature = penalty_rates(program)
    estimates, excess = _estimates(duals, rows, rates, curvature)
    accepted = jnp.sum(rates * penalty(excess, curvature))
    proximal = (estimates - duals.multipliers) ** 2 / (2 * duals.stiffness)
    merit = objective + accepted + jnp.sum(estimates * (rows - excess) - proximal)

    (by_decision,) = back((jnp.ones_like(loss), estimates))
    if program.tails:
        by_decision = by_decision.at[:, -1].set(0.0)
    gradient = by_decision * ranges
    size = jnp.maximum(jnp.abs(loss), LEAST_LOSS) + accepted
    stationarity = box_gap(shares, gradient) / size
    unmet = jnp.maximum(rows - excess, 0.0)
    assessment = Assessment(
        shares=shares,
        loss=loss * program.unit,
        gap=stationarity + jnp.sum(estimates * jnp.abs(rows - excess)) / size,
        violation=violation,
        residual=jnp.where(program.on_tail, 0.0, counted(unmet)).max(),
        penalty=broken,
        slope=by_decision * program.unit,
        multipliers=estimates * program.unit,
        unit=program.unit,
        rate=program.penalty,
    )
    overdraft = jnp.where(on_rates, rows, 0.0).max()
    return Evaluation(merit, gradient, estimates, unmet, stationarity, overdraft, assessment)
