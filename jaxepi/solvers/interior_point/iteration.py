"""One primal-dual interior-point iteration (Wächter and Biegler, 2006), on elastic constraints.

A row c ≤ 0 becomes c + slack − excess = 0 with both above 0, and the excess is penalised. So there
is always an interior, and no restoration phase is needed. Steps are accepted by a funnel line
search (Kiessling, Leyffer and Vanaret, 2024).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._arrays import select
from ...models.base import Scalar
from ..shooting.assessment import LEAST_LOSS, Assessment, box_gap, breaches, penalty, penalty_rates
from ..shooting.program import Decisions, Program, RowValues
from .newton import NewtonSystem, Point

Expand = Callable[[Program, Point, RowValues], NewtonSystem]

# Each iteration aims at this share of the present gap.
_CENTRING = 0.1
# A step may go this share of the way to a bound.
_REACH = 0.995
_MOST_HALVINGS = 25
_MOST_SHIFTS = 30


class Primal(NamedTuple):
    """The unknowns, which lie between 0 and 1, and the room that each row has or lacks."""

    shares: Decisions
    slack: RowValues
    excess: RowValues

    @property
    def distances(self) -> tuple[Array, Array, Array, Array]:
        """All that must stay above 0. The multipliers come in the same order."""
        return self.shares, 1 - self.shares, self.slack, self.excess


class Iterate(NamedTuple):
    """The state of one descent.

    Attributes:
        barrier: μ, the product of a distance and its multiplier that is aimed for.
        shift: What was last added to the diagonal, to make the Hessian positive definite.
        funnel: The most by which a trial may miss c + slack − excess = 0, summed over the rows.
        failures: Line searches that have failed in a row.
    """

    primal: Primal
    duals: tuple[Decisions, Decisions, RowValues, RowValues]
    barrier: Scalar
    shift: Scalar
    funnel: Scalar
    failures: Int[Array, ""]
    iterations: Int[Array, ""]

    @classmethod
    def at(cls, program: Program, shares: Decisions, first_gap: Scalar) -> "Iterate":
        """A start, which the first iteration fills in. It first aims at about this gap."""
        rows = jnp.ones(program.in_use.shape, shares.dtype)
        zero = jnp.zeros_like(first_gap)
        count = jnp.array(0)
        duals = shares, shares, rows, rows
        barrier = first_gap / _pairs(program)
        return cls(Primal(shares, rows, rows), duals, barrier, zero, zero, count, count)


def _pairs(program: Program) -> Scalar:
    """How many distances have a multiplier, each counted by its weight in the barrier."""
    free = (program.periods.ranges > 0).sum().astype(program.unit.dtype)
    return 1 + free + 2 * jnp.where(program.in_use, program.row_weights, 0.0).sum()


def _barriers(program: Program, barrier: Scalar) -> tuple[Array, ...]:
    """What each distance times its multiplier is to be."""
    of_rows = barrier * program.row_weights
    return barrier, barrier, of_rows, of_rows


def _relaxed(program: Program, rows: RowValues) -> RowValues:
    """Leave a little room between limits that meet, as where nobody is eligible yet."""
    room = jnp.finfo(rows.dtype).eps ** 0.5 / 10
    return jnp.where(program.on_outcomes | program.on_tail, rows, rows - room)


def _centre(program: Program, state: Iterate, rows: RowValues) -> tuple[RowValues, RowValues]:
    """The slack and the excess that minimise the barrier function, given the rows."""
    rates, curvature = penalty_rates(program)
    least = state.barrier * program.row_weights / (rates * (1 + curvature * jnp.maximum(rows, 0.0)))
    smaller = least + least * (least / (jnp.hypot(least, rows / 2) + jnp.abs(rows) / 2))
    return smaller + jnp.maximum(-rows, 0.0), smaller + jnp.maximum(rows, 0.0)


def _centred(program: Program, state: Iterate, rows: RowValues) -> Iterate:
    """The iterate with its rows at their centre, and multipliers to match.

    A supply's row gets some slack even if it is broken, and the steps that follow must mend that.
    """
    barriers = _barriers(program, state.barrier)
    elastic = program.on_outcomes | program.on_tail
    room = jnp.minimum(jnp.sqrt(state.barrier), 0.01)
    centre = _centre(program, state, jnp.where(elastic, rows, jnp.minimum(rows, -room)))
    primal = Primal(state.primal.shares, *centre)
    missed = jnp.abs(rows + primal.slack - primal.excess).sum()
    duals = tuple(b / distance for b, distance in zip(barriers, primal.distances, strict=True))
    return state._replace(primal=primal, duals=duals, funnel=1 + 2 * missed)


def _merit(program: Program, state: Iterate, primal: Primal, loss: Scalar) -> Scalar:
    """The barrier function."""
    pairs = zip(_barriers(program, state.barrier), primal.distances, strict=True)
    logs = sum(jnp.sum(barrier * jnp.log(distance)) for barrier, distance in pairs)
    rates, curvature = penalty_rates(program)
    return loss + jnp.sum(rates * penalty(primal.excess, curvature)) - logs


def _longest(values: tuple, changes: tuple) -> Scalar:
    """The longest step, up to 1, that leaves a share of each value."""
    fastest = jnp.stack([jnp.max(-c / v) for v, c in zip(values, changes, strict=True)]).max()
    return 1 / jnp.maximum(fastest / _REACH, 1.0)


def iterate(
    program: Program, state: Iterate, expand: Expand, tolerance: Scalar
) -> tuple[Iterate, Assessment]:
    """Assess an iterate, and step on from it."""
    shares = state.primal.shares
    ranges = program.periods.ranges
    rates, curvature = penalty_rates(program)
    nudges = jnp.zeros((*state.primal.slack.shape[:2], program.carry_size), shares.dtype)
    (objective, rows), back, (loss, starts) = jax.vjp(
        program.run_by_period, shares * ranges, nudges, has_aux=True
    )
    rows = _relaxed(program, rows)
    violation, broken = breaches(program, rows)
    # A start that breaks the constraints has further to go, so its barrier starts higher.
    first = state.barrier * (1 + program.penalty * broken)
    state = state._replace(barrier=jnp.where(state.iterations == 0, first, state.barrier))
    afresh = (state.iterations == 0) | (state.failures > 0)
    state = select(afresh, _centred(program, state, rows), state)

    _, slack, excess = state.primal
    of_zero, of_one, multipliers, of_excess = state.duals
    by_decision, costates = back((jnp.ones_like(loss), multipliers))
    slope = by_decision * ranges
    price = rates * (1 + curvature * excess)
    unmet = multipliers * jnp.abs(rows - excess) + excess * jnp.abs(price - multipliers)
    gap = box_gap(shares, slope) + jnp.where(program.in_use, unmet, 0.0).sum()
    # No gap can be told apart from the round-off in a large penalty.
    round_off = 1e4 * jnp.finfo(loss.dtype).eps * program.penalty * broken
    size = jnp.maximum(jnp.maximum(jnp.abs(loss), LEAST_LOSS), round_off / tolerance)
    assessment = Assessment(
        shares=shares,
        loss=loss * program.unit,
        gap=gap / size,
        violation=violation,
        residual=jnp.max(rows - excess, initial=0.0),
        penalty=broken,
        slope=by_decision * program.unit,
        multipliers=jnp.where(program.in_use, multipliers * program.unit, 0.0),
        unit=program.unit,
        rate=program.penalty,
    )

    aim = jnp.maximum(_CENTRING * gap, 0.2 * tolerance * size) / _pairs(program)
    state = state._replace(barrier=jnp.minimum(state.barrier, aim))
    barrier = state.barrier * program.row_weights
    # Eliminating the slack, the excess and the multipliers leaves Δλ = Σ (J Δ + offset).
    give = 1 / (rates * curvature + of_excess / excess)
    pull = multipliers + barrier / excess - price
    stiffness = 1 / (slack / multipliers + give)
    offset = rows + barrier / multipliers - excess - give * pull
    point = Point(shares, starts, costates, multipliers, state.barrier * _pairs(program))
    system = expand(program, point, stiffness)
    repulsion = state.barrier / shares - state.barrier / (1 - shares)
    right = repulsion - slope - system.transpose(stiffness * offset)
    step, shift = _shifted(system, of_zero / shares + of_one / (1 - shares), right, state)
    moved = system.forward(step)
    of_rows = stiffness * (moved + offset)
    change = Primal(
        step, barrier / multipliers - slack * (1 + of_rows / multipliers), give * (pull + of_rows)
    )
    descent = jnp.sum((slope - repulsion) * step) - jnp.sum(multipliers * moved)
    descent += jnp.sum((price - barrier / excess) * change.excess - barrier / slack * change.slack)
    onward = _advance(program, state._replace(shift=shift), objective, rows, change, descent)
    return onward, assessment


def _shifted(
    system: NewtonSystem, diagonal: Decisions, right: Decisions, state: Iterate
) -> tuple[Decisions, Scalar]:
    """The Newton step, with about the least shift of the diagonal that makes it one of descent."""

    def attempt(carry: tuple) -> tuple:
        count, shift, *_ = carry
        raised = jnp.maximum(jnp.maximum(4 * shift, state.shift / 8), state.barrier)
        shift = jnp.where(count == 0, 0.0, raised)
        return count + 1, shift, *system.solve(diagonal + shift, right)

    _, shift, step, _ = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[0] < _MOST_SHIFTS),
        attempt,
        (jnp.array(0), state.shift, right, jnp.array(False)),
    )
    return step, shift


def _advance(
    program: Program, state: Iterate, loss: Scalar, rows: RowValues, change: Primal, descent: Scalar
) -> Iterate:
    """Halve a step until it lowers the barrier function or narrows the funnel."""
    primal = state.primal
    barriers = _barriers(program, state.barrier)
    merit = _merit(program, state, primal, loss)
    missed = jnp.abs(rows + primal.slack - primal.excess).sum()
    noise = 100 * jnp.finfo(loss.dtype).eps * (jnp.abs(merit) + 1)
    changes = change.shares, -change.shares, change.slack, change.excess
    # A broken row may be mended within a step. Each would else cut one step short, in its turn.
    broken = primal.excess > 10 * primal.slack
    blocking = *changes[:2], *(jnp.where(broken, 0.0, by) for by in changes[2:])

    def attempt(carry: tuple) -> tuple:
        count = carry[0]
        length = carry[1] / 2
        shares, slack, excess = jax.tree.map(lambda now, by: now + length * by, primal, change)
        (loss, rows), _ = program.run(shares * program.periods.ranges)
        rows = _relaxed(program, rows)
        crossed = broken & (jnp.minimum(excess / primal.excess, slack / primal.slack) < 1 - _REACH)
        slack, excess = select(crossed, _centre(program, state, rows), (slack, excess))
        # A row that is far from binding takes the slack that it turns out to have.
        trial = Primal(shares, jnp.where(excess - rows > slack / 2, excess - rows, slack), excess)
        misses = jnp.abs(rows + trial.slack - excess).sum()
        lowers = _merit(program, state, trial, loss) <= merit + 1e-4 * length * descent + noise
        for_loss = -length * descent >= missed**2
        narrows = misses <= jnp.maximum(0.99 * state.funnel, (1 - 0.01 * length) * missed)
        accepted = jnp.where(
            for_loss, lowers & (misses <= state.funnel), narrows & jnp.isfinite(loss)
        )
        funnel = jnp.where(for_loss, state.funnel, (state.funnel + misses) / 2)
        return count + 1, length, trial, crossed, funnel, accepted

    longest = _longest(primal.distances, blocking)
    _, _, trial, crossed, funnel, accepted = jax.lax.while_loop(
        lambda carry: ~carry[-1] & (carry[0] < _MOST_HALVINGS),
        attempt,
        (jnp.array(0), 2 * longest, primal, broken, state.funnel, jnp.array(False)),
    )
    afresh = False, False, crossed, crossed
    parts = zip(afresh, barriers, state.duals, primal.distances, changes, strict=True)
    of_duals = tuple(jnp.where(a, 0.0, (b - dual * by) / at - dual) for a, b, dual, at, by in parts)
    dual_length = _longest(state.duals, of_duals)
    parts = zip(afresh, barriers, state.duals, trial.distances, of_duals, strict=True)
    duals = tuple(jnp.where(a, b / at, dual + dual_length * by) for a, b, dual, at, by in parts)
    onward = state._replace(primal=trial, duals=duals, funnel=funnel, failures=0 * state.failures)
    state = select(accepted, onward, state._replace(failures=state.failures + 1))
    return state._replace(iterations=state.iterations + 1)
