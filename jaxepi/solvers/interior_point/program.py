"""A problem as a nonlinear programme, by single shooting over its decision periods.

The unknowns are each period's amounts and strengths, as shares of a range from 0. Every limit is a
row c ≤ 0 of one period, scaled to order 1. Limits that span periods read running totals, which are
carried beside the state. So the programme has the stage-wise form that a Riccati recursion needs.

Each draw has its own state and rows; a problem with no draws counts as one. The mean loss of the
worst share is a threshold plus each draw's excess over it (Rockafellar and Uryasev, 2000). So that
threshold is one more unknown of the last period, with a row in each draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import dot, ratio, select, stack
from ...control.constraints import Coverage, Limit
from ...control.draws import draw_count, map_draws, required, risk
from ...control.feasible.limits import sharing
from ...control.feasible.step import StepInfo, feasible_set, in_force, step_infos
from ...control.forcing import force_of_infection
from ...control.history import with_history
from ...control.integrate import heun_step, limit_levels, terminal_cost
from ...control.plan import Plan
from ...control.problem import Problem, plan_shape
from ...control.rows import scan_by_rows
from ...models.base import Scalar, State
from .periods import (
    Period,
    Rows,
    Vector,
    flat,
    limiting,
    of_kind,
    period_of,
    threshold_range,
    worst_share,
)

Decisions = Float[Array, "period decision"]
RowValues = Float[Array, "draw period row"]
Carries = Float[Array, "draw period carry"]


class Carry(NamedTuple):
    """Rows of the state; units and strength-days so far; each coverage; a loss for the tail."""

    state: State
    spent: Vector
    covered: Float[Array, "coverage group"]
    loss: Vector


class Program(eqx.Module):
    """The programme of a problem, with its loss in multiples of `unit`.

    A row that can never bind has a scale of 0, and reads -1.
    """

    problem: Problem
    unit: Scalar
    periods: Period

    def __init__(self, problem: Problem, unit: Scalar | None = None):
        grid, infos = problem.grid, step_infos(problem)
        self.unit = jnp.ones_like(problem.step) if unit is None else unit
        real = grid.real_steps
        counted = [each._days_counted(grid) for each in of_kind(problem, Coverage)]
        counted = grid.by_period(stack(counted, infos.time).T)
        # A stock can only run out just before a delivery, or at the end.
        received = limiting(infos.supply.received)
        runs_out = jnp.diff(received, axis=0, append=jnp.inf) > 0
        self.problem = problem
        self.periods = jax.vmap(lambda *given: period_of(problem, *given))(
            jax.tree.map(grid.by_period, infos),
            jnp.where(real, problem.step, 0.0),
            jnp.where(real[..., None], counted, 0.0).sum(axis=1),
            jnp.arange(len(real)) == len(real) - 1,
            grid.by_period(jnp.where(runs_out, received, 0.0)),
        )

    @property
    def carry_size(self) -> int:
        return jax.eval_shape(lambda program: program._first_carry(program.problem)[0], self).size

    def _first_carry(self, problem: Problem) -> tuple[Vector, Callable[[Vector], Carry]]:
        """A draw's first carry, flat, and the function that takes one apart."""
        model, state, (_, resources, _) = problem.model, problem.initial_state, plan_shape(problem)
        done = with_history(problem, jnp.zeros(plan_shape(problem), state.dtype))
        coverages = of_kind(problem, Coverage)
        covered = [dot(c._days_counted(problem.grid), c._rate(model, done)) for c in coverages]
        spent = jnp.zeros(resources + len(problem.measures), state.dtype)
        loss = 0 * worst_share(self.problem)
        return ravel_pytree(
            Carry(state[_rows_that_matter(problem)], spent, stack(covered, state[0]), loss)
        )

    def _rows_where(self, *kinds: str) -> Bool[Array, "1 1 row"]:
        scales = self.periods.scales._asdict()
        flags = (np.full(scale.shape[1:], kind in kinds).ravel() for kind, scale in scales.items())
        return jnp.asarray(np.concatenate(list(flags))[None, None])

    @property
    def on_outcomes(self) -> Bool[Array, "1 1 row"]:
        """The rows of the problem's constraints, which may be impossible to meet."""
        return self._rows_where("limit", "coverage")

    @property
    def on_tail(self) -> Bool[Array, "1 1 row"]:
        return self._rows_where("tail")

    @property
    def tail_weight(self) -> Scalar:
        """What a draw's excess over the threshold counts for."""
        share = worst_share(self.problem)
        return 1 / jnp.maximum(share.sum() * draw_count(self.problem), 1.0)

    @property
    def in_use(self) -> Bool[Array, "draw period row"]:
        """The rows that may bind. Those that are alike in every draw are kept in the first."""
        scales = self.periods.scales

        def in_draw(is_first: Array, steps: Array) -> Array:
            limit = jnp.where(self.problem.grid.by_period(steps)[..., None], scales.limit, 0.0)
            alike = self._rows_where("budget", "stock", "capacity", "total", "coverage")[0]
            return (jax.vmap(flat)(scales._replace(limit=limit)) > 0) & (is_first | ~alike)

        return jax.vmap(in_draw)(jnp.arange(draw_count(self.problem)) == 0, required(self.problem))

    @property
    def row_weights(self) -> RowValues:
        """Each row's share of the barrier. Rows that say much the same split one among them.

        Otherwise their number would drive the barrier down, and the steps would be short.
        """
        steps, draws = self.periods.days.shape[1], draw_count(self.problem)
        weights = jnp.ones(self.in_use.shape, self.unit.dtype)
        for kind, copies in (("upper", steps * draws), ("lower", draws), ("limit", steps * draws)):
            weights = jnp.where(self._rows_where(kind), 1 / copies, weights)
        return weights

    def by_kind(self, values: Float[Array, "period row"]) -> Rows:
        scales = self.periods.scales
        ends = np.cumsum([np.prod(scale.shape[1:], dtype=int) for scale in scales])
        parts = jnp.split(values, ends[:-1], axis=1)
        return Rows(*(part.reshape(s.shape) for part, s in zip(parts, scales, strict=True)))

    def split(self, decisions: Float[Array, "*batch decision"]) -> Plan:
        """Amounts by resource and group, and strengths."""
        _, resources, groups = plan_shape(self.problem)
        ends = np.cumsum([resources * groups, len(self.problem.measures)])
        amounts, strength, _ = jnp.split(decisions, ends, axis=-1)
        amounts = amounts.reshape(*decisions.shape[:-1], resources, groups)
        return Plan(amounts, strength if self.problem.measures else None)

    def plan(self, shares: Decisions) -> Plan:
        return self.split(self.problem.grid.held(shares * self.periods.ranges))

    def shares(self, plan: Plan) -> Decisions:
        """The unknowns that come nearest to a plan."""
        amounts = plan.allocation.reshape(self.problem.steps, -1)
        both = amounts if plan.strength is None else jnp.hstack([amounts, plan.strength])
        held = jnp.where(self.periods.days[..., None] > 0, self.problem.grid.by_period(both), 0.0)
        means = held.sum(axis=1) * (
            self.problem.step / self.periods.days.sum(axis=1, keepdims=True)
        )
        thresholds = jnp.zeros((len(means), worst_share(self.problem).size), means.dtype)
        return ratio(jnp.hstack([means, thresholds]), self.periods.ranges)

    def with_threshold(self, shares: Decisions) -> Decisions:
        """A start whose threshold for the worst share is one unit of the loss."""
        if not worst_share(self.problem).size:
            return shares
        return shares.at[:, -1].set(0.5 + 1 / threshold_range(self.problem))

    def totals(self, decision: Vector) -> Vector:
        """Units a day of each resource, and then the strengths."""
        amounts, strength = self.split(decision)
        return jnp.concatenate(
            [amounts.sum(axis=1), decision[:0] if strength is None else strength]
        )

    def supply_rows(self, spent: Vector, totals: Vector, period: Period) -> tuple[Vector, tuple]:
        """The running totals after a period, and the first four kinds of row, which are linear."""
        count, scales, elapsed = len(self.problem.supplies), period.scales, jnp.cumsum(period.days)
        so_far = spent[None] + elapsed[:, None] * totals[None]
        shared = jnp.where(sharing(self.problem), totals[None, :count], 0.0).sum(axis=1)
        used = totals[:count], so_far[:, :count], shared, so_far[-1, count:]
        return so_far[-1], tuple(ratio(a, b) - 1 for a, b in zip(used, scales[:4], strict=True))

    def stage(
        self, problem: Problem, start: Vector, decision: Vector, period: Period
    ) -> tuple[Vector, Scalar, Vector, Scalar]:
        """One period of one draw: the next flat `Carry`, the objective, the rows and the loss."""
        model, scales = problem.model, period.scales
        state, spent, covered, loss = self._first_carry(problem)[1](start)
        (amounts, chosen), rows_kept = self.split(decision), _rows_that_matter(problem).tolist()

        by_resource = list(amounts)  # Stacked within a step, so that they too travel as rows.

        def with_sinks(kept: Float[Array, "_ group"]) -> State:
            rows = dict(zip(rows_kept, kept, strict=True))
            return jnp.stack(
                [rows.get(row, 0 * model.population.sizes) for row in range(_row_count(problem))]
            )

        def advance(kept: Array, given: tuple[StepInfo, Scalar]) -> tuple[Array, tuple]:
            (info, days), state = given, with_sinks(kept)
            info = info._replace(strength=in_force(info.history, chosen))
            force = force_of_infection(problem, info.time, state, info.strength)
            feasible = feasible_set(problem, info, state, force)
            after = heun_step(problem, info, state, stack(by_resource, force), force)
            onward, cost = jnp.stack([after.state[row] for row in rows_kept]), after.cost
            if problem.grid.period_steps.size > problem.steps:
                onward, cost = select(days > 0, (onward, cost), (kept, 0 * cost))
            # A trial may overdraw the eligible, and must then still see the way back.
            upper = feasible.max_rate * model.eligible(state)
            return onward, (cost, feasible.lower, upper, limit_levels(problem, after))

        state, (costs, lower, upper, levels) = scan_by_rows(
            advance, state, (period.infos, period.days)
        )
        cost = costs.sum() + jnp.where(
            period.is_last, terminal_cost(problem, with_sinks(state)), 0.0
        )
        cost /= model.population.total * self.unit
        ends, coverages = period.infos.time + problem.step, of_kind(problem, Coverage)
        rates = stack([each._rate(model, amounts) for each in coverages], state[0])
        covered += period.days_counted[:, None] * rates
        spent, (budget, stock, capacity, total) = self.supply_rows(
            spent, self.totals(decision), period
        )
        threshold = decision[decision.size - loss.size :] - threshold_range(problem) / 2
        limits = enumerate(of_kind(problem, Limit))
        rows = Rows(
            budget,
            stock,
            capacity,
            total,
            ratio(lower[0] - amounts, scales.lower),
            ratio(amounts[None] - upper, scales.upper),
            stack([limit._excess(model, ends, levels[:, at]) for at, limit in limits], ends).T,
            stack([c._excess(model, covered[at]) for at, c in enumerate(coverages)], state[0]),
            loss + cost - threshold,
        )
        objective = jnp.where(period.is_last, threshold[0], 0.0) if loss.size else cost
        end = ravel_pytree(Carry(state, spent, covered, loss + cost))[0]
        return end, objective / draw_count(self.problem), flat(rows), cost

    def run(
        self, decisions: Decisions, nudges: Carries | None = None
    ) -> tuple[tuple[Scalar, RowValues], tuple[Scalar, Carries]]:
        """The objective and the rows; and then the loss, and where each period starts.

        `nudges` are added to where each ends, so the derivative by them is the costate there.
        """

        def in_draw(problem: Problem, nudges: Array | None) -> tuple[Array, ...]:
            def advance(start: Vector, given: tuple) -> tuple[Vector, tuple]:
                decision, period, nudge = given
                end, *results = self.stage(problem, start, decision, period)
                return end if nudge is None else end + nudge, (*results, start)

            start = self._first_carry(problem)[0]
            return jax.lax.scan(advance, start, (decisions, self.periods, nudges))[1]

        objectives, rows, losses, starts = map_draws(in_draw, self.problem, nudges)
        loss = risk(self.problem, losses.sum(axis=1))
        return (objectives.sum(), jnp.where(self.in_use, rows, -1.0)), (loss, starts)


def _row_count(problem: Problem) -> int:
    return jax.eval_shape(lambda p: p.initial_state, problem).shape[0]


def _rows_that_matter(problem: Problem) -> Int[np.ndarray, " row"]:
    """The rows of the state that anything depends on. The Hessians are spared the others."""
    model, objective = problem.model, problem.objective
    sinks = (
        model.sink_compartments()
        if objective.running is None and objective.final is None
        else set()
    )
    sinks -= {
        *objective.days_in,
        *(c for limit in of_kind(problem, Limit) for c in limit.people_in),
    }
    return np.setdiff1d(
        np.arange(_row_count(problem)), [model.compartments.index(c) for c in sinks]
    ).astype(int)
