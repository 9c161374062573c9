"""A problem as a nonlinear programme, by single shooting over its decision periods.

The unknowns are each period's amounts and strengths, as shares of a range from 0. Every limit is a
row c ≤ 0 of one period, scaled to order 1. Limits that span periods read running totals, which are
carried beside the state. So the programme has the stage-wise form that a Riccati recursion needs.

Each future has its own state and rows. The mean loss of the worst share is a threshold plus each
future's excess over it (Rockafellar and Uryasev, 2000). So that threshold is one more unknown of
the last period, and the last of its rows is the tail's.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..._arrays import ratio
from ...control.limits.base import AbstractLimit, Course
from ...control.limits.outcomes import PathLimit
from ...control.lowered.future import Future
from ...control.lowered.stages import Stages
from ...control.plan import Plan
from ...models.base import Scalar, State
from .periods import Period, Vector, periods_of, threshold_range
from .steps import rows_that_matter, run_steps, with_sinks

Decisions = Float[Array, "period decision"]
RowValues = Float[Array, "future period row"]
RowFlags = Bool[Array, "1 1 row"]
Carries = Float[Array, "future period carry"]

# The loss is scaled to 1 at the start, and an excess is a share of its limit.
PENALTY = 1e3


class Carry(NamedTuple):
    """Rows of the state, each limit's running total if it has one, and a loss for the tail."""

    state: State
    totals: tuple[Array, ...]
    loss: Vector


def rows_of(limit: AbstractLimit, by_step: Float[Array, "within ..."]) -> Array:
    """A limit's rows in one period, from values that are 0 at steps where it cannot bind."""
    return by_step.sum(axis=0, keepdims=True) if limit.once_a_period else by_step


def first_total(limit: AbstractLimit, scale: Float[Array, "within ..."]) -> Array:
    if limit.remembers:
        return limit.first_total()
    return jnp.zeros(scale.shape[1:] if limit.cumulative else 0, scale.dtype)


class Program(eqx.Module):
    """The programme of a problem, with its loss in multiples of `unit`.

    `penalty` is what breaking a constraint by the whole of its bound costs, in that unit. A row
    that can never bind has a scale of 0, and reads -1. Where a few futures stand for many, a
    `correction` is added to the loss's slope by each decision.
    """

    stages: Stages
    unit: Scalar
    penalty: Scalar
    periods: Period
    correction: Decisions | None = None

    @classmethod
    def of(cls, stages: Stages) -> "Program":
        one = jnp.ones_like(stages.step)
        return cls(stages, one, PENALTY * one, periods_of(stages))

    def in_units_of(self, unit: Scalar, penalty: Scalar | None = None) -> "Program":
        penalty = self.penalty if penalty is None else penalty
        return dataclasses.replace(self, unit=unit, penalty=penalty)

    @property
    def limits(self) -> tuple[AbstractLimit, ...]:
        """By period and step within it."""
        return self.periods.infos.limits

    @property
    def tails(self) -> int:
        """1 if there is a worst share, and else 0."""
        return 0 if self.stages.risk.worst_share is None else 1

    @property
    def carry_size(self) -> int:
        return jax.eval_shape(lambda p: p.first_carry(p.stages.first_future)[0], self).size

    def first_carry(self, future: Future) -> tuple[Vector, Callable[[Vector], Carry]]:
        """A future's first carry, flat, and the function that takes one apart."""
        pairs = zip(self.limits, self.periods.scales, strict=True)
        totals = tuple(first_total(limit, scale[0]) for limit, scale in pairs)
        loss = jnp.zeros(self.tails, self.unit.dtype)
        return ravel_pytree(Carry(future.start[rows_that_matter(future)], totals, loss))

    @property
    def row_scales(self) -> list[Float[Array, "period ..."]]:
        pairs = zip(self.limits, self.periods.scales, strict=True)
        return [jax.vmap(partial(rows_of, limit))(scale) for limit, scale in pairs]

    def _by_row(self, of_limit: Callable[[AbstractLimit], float], of_tail: float) -> np.ndarray:
        sizes = [math.prod(scale.shape[1:]) for scale in self.row_scales]
        values = [*map(of_limit, self.limits), of_tail]
        return np.repeat(values, [*sizes, self.tails])[None, None]

    def rows_where(self, test: Callable[[AbstractLimit], bool]) -> RowFlags:
        return jnp.asarray(self._by_row(test, False))

    @property
    def on_outcomes(self) -> RowFlags:
        """The rows of the problem's constraints, which may be impossible to meet."""
        return self.rows_where(lambda limit: limit.elastic)

    @property
    def on_tail(self) -> RowFlags:
        return jnp.asarray(self._by_row(lambda _: False, True))

    @property
    def tail_weight(self) -> Scalar:
        """What a future's excess over the threshold counts for."""
        share = self.stages.risk.worst_share
        if share is None:
            return jnp.ones_like(self.unit)
        return 1 / jnp.maximum(share * self.stages.count, 1.0)

    @property
    def in_use(self) -> Bool[Array, "future period row"]:
        """The rows that may bind. Those that are alike in every future are kept in the first."""
        grid = self.stages.problem.grid
        risk = self.stages.risk

        def in_future(is_first: Array, required: Array, discarded: Array | None) -> Array:
            columns = []
            for limit, scale in zip(self.limits, self.row_scales, strict=True):
                binds = scale > 0
                if not limit.follows_state:
                    binds &= is_first
                elif limit.elastic:
                    steps = required
                    if discarded is not None and isinstance(limit, PathLimit):
                        steps &= ~(discarded[limit.number] & risk.robust)
                    steps = grid.ahead.by_period(steps[grid.earliest :])
                    binds &= jnp.expand_dims(steps, tuple(range(2, scale.ndim)))
                columns.append(binds.reshape(len(scale), -1))
            return jnp.hstack([*columns, jnp.repeat(self.periods.is_last[:, None], self.tails, 1)])

        is_first = jnp.arange(self.stages.count) == 0
        return jax.vmap(in_future)(is_first, risk.required, risk.discarded)

    @property
    def row_weights(self) -> Float[Array, "1 1 row"]:
        """Rows that say much the same, at each step or in each future, split a weight of 1."""

        def weight(limit: AbstractLimit) -> float:
            steps = 1 if limit.once_a_period else self.periods.days.shape[1]
            return 1 / (steps * self.stages.count) if limit.follows_state else 1.0

        return jnp.asarray(self._by_row(weight, 1.0), self.unit.dtype)

    def by_limit(self, values: Float[Array, "period row"]) -> list[Float[Array, "period ..."]]:
        scales = self.row_scales
        ends = np.cumsum([math.prod(scale.shape[1:]) for scale in scales])
        *parts, _tail = jnp.split(values, ends, axis=1)
        return [part.reshape(scale.shape) for part, scale in zip(parts, scales, strict=True)]

    def split(self, decisions: Float[Array, "*batch decision"]) -> Plan:
        """Amounts by resource and group, and strengths."""
        _, resources, groups = self.stages.plan_shape
        measures = len(self.stages.problem.measures)
        ends = np.cumsum([resources * groups, measures])
        amounts, strength, _ = jnp.split(decisions, ends, axis=-1)
        amounts = amounts.reshape(*decisions.shape[:-1], resources, groups)
        return Plan(amounts, strength if measures else None)

    def plan(self, shares: Decisions) -> Plan:
        """For the steps ahead."""
        return self.by_step(shares * self.periods.ranges)

    def by_step(self, decisions: Decisions) -> Plan:
        return self.split(self.stages.problem.grid.ahead.held(self.periods.with_settled(decisions)))

    def shares(self, plan: Plan) -> Decisions:
        """The unknowns that come nearest to a plan for the steps ahead."""
        amounts = plan.allocation.reshape(len(plan.allocation), -1)
        both = amounts if plan.strength is None else jnp.hstack([amounts, plan.strength])
        days = self.periods.days[..., None]
        means = jnp.sum(days * self.stages.problem.grid.ahead.by_period(both), 1) / days.sum(1)
        return ratio(jnp.pad(means, ((0, 0), (0, self.tails))), self.periods.ranges)

    def limit_rows(
        self,
        future: Future,
        period: Period,
        course: Course,
        totals: tuple[Array, ...],
        which: Callable[[AbstractLimit], bool] = lambda _: True,
    ) -> tuple[Vector, tuple[Array, ...]]:
        """A period's rows for some kinds of limit, and the running totals after it."""
        rows = []
        after = []
        for limit, scale, total in zip(period.infos.limits, period.scales, totals, strict=True):
            if which(limit):
                excess, total = limit.excess(future.problem, course, period.days, total)
                rows.append(rows_of(limit, ratio(excess, scale)).ravel())
            after.append(total)
        return jnp.concatenate(rows), tuple(after)

    def stage(
        self, future: Future, start: Vector, decision: Vector, period: Period
    ) -> tuple[Vector, Scalar, Vector, Scalar]:
        """One period of one future: the next flat `Carry`, the objective, the rows and the loss."""
        before = self.first_carry(future)[1](start)
        plan = self.split(period.with_settled(decision))
        state, cost, course = run_steps(future, before.state, period.infos, plan)
        ends = future.past_cost + future.terminal_cost(with_sinks(future, state))
        loss = (cost + jnp.where(period.is_last, ends, 0.0)) / (future.people * self.unit)
        rows, totals = self.limit_rows(future, period, course, before.totals)
        so_far = before.loss + loss
        objective = loss
        if self.tails:
            threshold = decision[-1] - threshold_range(self.stages) / 2
            rows = jnp.append(rows, so_far - threshold)
            objective = jnp.where(period.is_last, threshold, 0.0)
        end, _ = ravel_pytree(Carry(state, totals, so_far))
        return end, objective / self.stages.count, rows, loss

    def run_in(self, future: Future, plan: Plan) -> tuple[Scalar, list[Float[Array, "period _"]]]:
        """The loss in one future, and each limit's rows, whether they are in use or not."""
        grid = self.stages.problem.grid.ahead
        days = jnp.full(grid.steps, self.stages.step)
        start = future.start[rows_that_matter(future)]
        state, cost, course = run_steps(future, start, future.infos, plan)
        cost += future.past_cost + future.terminal_cost(with_sinks(future, state))
        rows = []
        for limit, scale in zip(future.infos.limits, self.periods.scales, strict=True):
            excess, _ = limit.excess(future.problem, course, days, first_total(limit, scale[0]))
            by_period = jax.vmap(partial(rows_of, limit))(ratio(grid.by_period(excess), scale))
            rows.append(by_period.reshape(len(scale), -1))
        return cost / (future.people * self.unit), rows

    def run(self, decisions: Decisions) -> tuple[tuple[Scalar, RowValues], Scalar]:
        """The objective and the rows, and then the loss."""
        stages = self.stages
        plan = self.by_step(decisions)

        def in_future(future: Future) -> tuple[Scalar, Array]:
            loss, rows = self.run_in(future, plan)
            return loss, jnp.hstack(rows)

        losses, rows = stages.map(in_future)
        loss = stages.risk.loss(losses)
        objective = loss
        if self.correction is not None:
            objective += jnp.sum(self.correction * decisions) / self.unit
        if self.tails:
            objective = decisions[-1, -1] - threshold_range(stages) / 2
            tail = jnp.broadcast_to((losses - objective)[:, None, None], (*rows.shape[:2], 1))
            rows = jnp.concatenate([rows, tail], axis=-1)
        return (objective, jnp.where(self.in_use, rows, -1.0)), loss

    def run_by_period(
        self, decisions: Decisions, nudges: Carries
    ) -> tuple[tuple[Scalar, RowValues], tuple[Scalar, Carries]]:
        """As `run`, but by `stage`, which is slower. Beside the loss is where each period starts.

        `nudges` are added to where each ends, so the derivative by them is the costate there.
        """

        def in_future(future: Future, nudges: Array) -> tuple[Array, ...]:
            def advance(start: Vector, given: tuple) -> tuple[Vector, tuple]:
                decision, period, nudge = given
                end, *results = self.stage(future, start, decision, period)
                return end + nudge, (*results, start)

            start, _ = self.first_carry(future)
            return jax.lax.scan(advance, start, (decisions, self.periods, nudges))[1]

        objectives, rows, losses, starts = self.stages.map(in_future, nudges)
        loss = self.stages.risk.loss(losses.sum(axis=1))
        return (objectives.sum(), jnp.where(self.in_use, rows, -1.0)), (loss, starts)
