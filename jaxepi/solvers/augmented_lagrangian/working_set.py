"""The few futures that a descent sees, out of many.

Some stand for the loss, one from each stratum of it. The others are guards: they weigh nothing, and
are there because they come nearest to breaking a limit. Their number is fixed, so that one compiled
descent serves for every choice.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...control.definition import AbstractProblem, draw_count, has_chance
from ...control.limits.outcomes import PathLimit, limited
from ...control.lowered.future import Future
from ...control.lowered.risk import breaches_allowed, highest
from ...control.lowered.stages import Stages
from ..shooting.program import Decisions, Program

# The more things are uncertain, the more ways there are for futures of one loss to differ.
_STRATA_FOR_EACH = 4
_STRATA = 8, 64
# About one future can bind in each decision period.
_GUARDS = 16, 48
_GUARDS_FOR_EACH = 3
# With a correction, the strata need only give the loss about the right curvature, and one does.
_CORRECTED_STRATA = 1
_LEAST_THINNING = 3
# A limit is worth a guard in each period where some future comes within this share of it.
_NEAR = 0.05

Discarded = Bool[Array, "future constraint"]


def _guards_by_period(problem: AbstractProblem) -> int:
    return int(np.clip(len(problem.grid.ahead.real_steps), *_GUARDS))


def _sample_sizes(problem: AbstractProblem) -> tuple[int, int]:
    """How many strata and guards, if the strata alone must give the slope of the loss."""
    assert problem.uncertainty is not None
    regions = 0 if problem.drift is None else problem.drift.columns - 1
    strata = int(np.clip(_STRATA_FOR_EACH * (len(problem.uncertainty.keys) + regions), *_STRATA))
    guards = _guards_by_period(problem)
    count = draw_count(problem)
    return (count, 0) if count <= strata + guards else (strata, guards)


def _corrected_sizes(problem: AbstractProblem) -> tuple[int, int]:
    """The same, if that slope is corrected to that of all the futures."""
    assert problem.uncertainty is not None
    guards = _guards_by_period(problem)
    if problem.drift is None:
        # Only futures at an edge of the uncertain numbers can bind, and few numbers have few edges.
        limits = max(len(limited(problem)), 1)
        guards = min(guards, _GUARDS_FOR_EACH * len(problem.uncertainty.keys) * limits + 1)
    return _CORRECTED_STRATA, guards


def needs_working_set(problem: AbstractProblem) -> bool:
    """A chance does. Other draws gain by one if they are many, unless a worst share is wanted."""
    if problem.uncertainty is None or has_chance(problem):
        return has_chance(problem)
    is_many = draw_count(problem) >= _LEAST_THINNING * sum(_corrected_sizes(problem))
    return is_many and problem.uncertainty.worst_share is None


def _stratum_by_rank(futures: int, strata: int) -> Int[np.ndarray, " future"]:
    return np.arange(futures) * strata // futures


class WorkingSet(NamedTuple):
    """The futures in it, and of all futures, those that may break each constraint.

    Attributes:
        correction: The slope of the mean loss by each decision, less that of the strata's.
    """

    strata: Int[Array, " stratum"]
    guards: Int[Array, " guard"]
    discarded: Discarded
    correction: Decisions | None = None

    @classmethod
    def first(cls, program: Program, corrected: bool = False) -> "WorkingSet":
        problem = program.stages.problem
        strata, guards = _corrected_sizes(problem) if corrected else _sample_sizes(problem)
        correction = jnp.zeros_like(program.periods.ranges) if corrected else None
        slots = jnp.arange(strata + guards)
        return cls(slots[:strata], slots[strata:], _nobody(program.stages), correction)

    @property
    def futures(self) -> Int[Array, " slot"]:
        return jnp.concatenate([self.strata, self.guards])

    def weights(self, stages: Stages) -> Float[Array, " slot"]:
        stratum = _stratum_by_rank(stages.count, len(self.strata))
        members = np.bincount(stratum, minlength=len(self.futures))
        return jnp.asarray(members / stages.count, stages.step.dtype)

    def of(self, stages: Stages) -> Stages:
        few = stages.among(self.futures)
        discarded = self.discarded[self.futures]
        risk = few.risk._replace(weights=self.weights(stages), discarded=discarded)
        return dataclasses.replace(few, risk=risk)

    def narrowed(self, program: Program) -> Program:
        stages = self.of(program.stages)
        return dataclasses.replace(program, stages=stages, correction=self.correction)

    def left_out(self, stages: Stages) -> Float[Array, " future"]:
        """Each future's weight in the mean loss, less that which it has here."""
        equal = jnp.full(stages.count, 1 / stages.count, stages.step.dtype)
        return equal.at[self.futures].add(-self.weights(stages))


def _nobody(stages: Stages) -> Discarded:
    return jnp.zeros((stages.count, len(stages.problem.constraints)), bool)


class Survey(NamedTuple):
    """A plan's run in every future.

    Attributes:
        paths: The excess over each `Limit` at each step ahead, by its number among the constraints.
        rates: The highest row of the limits on rates, which follow who is left in each future.
    """

    losses: Float[Array, " future"]
    paths: dict[int, Float[Array, "future step"]]
    rates: Float[Array, "future period"]


def survey(program: Program, decisions: Decisions) -> Survey:
    plan = program.by_step(decisions)

    def in_future(future: Future) -> tuple:
        loss, by_limit = program.run_in(future, plan)
        paths = {}
        rates = []
        for limit, rows, scale in zip(program.limits, by_limit, program.row_scales, strict=True):
            if isinstance(limit, PathLimit):
                paths[limit.number] = rows[program.stages.problem.grid.ahead.real_steps]
            elif limit.follows_state:
                rates.append(jnp.where(scale.reshape(rows.shape) > 0, rows, -1.0))
        return loss, paths, jnp.hstack(rates).max(axis=1, initial=-1.0)

    return Survey(*program.stages.map(in_future))


def worst_futures(stages: Stages, found: Survey, fewer: Int[Array, " constraint"]) -> Discarded:
    """Those that each chance allows to break its limit, but for so many `fewer`."""
    risk = stages.risk.at(slice(stages.problem.grid.earliest, None))
    discarded = _nobody(stages)
    for number, excess in found.paths.items():
        allowed = breaches_allowed(stages.problem.constraints[number], stages.count)
        if allowed:
            count = jnp.maximum(allowed - fewer[number], allowed // 2)
            discarded = discarded.at[:, number].set(highest(risk.peaks(excess), count))
    return discarded


def path_excess(stages: Stages, found: Survey, discarded: Discarded) -> Float[Array, "future cell"]:
    """The most in each period and under each `Limit`, where a future answers for it."""
    grid = stages.problem.grid
    risk = stages.risk.at(slice(grid.earliest, None))
    cells = [found.rates[:, :0]]
    for number, excess in found.paths.items():
        counted = jnp.where(risk.without(discarded[:, number]), excess, -1.0)
        cells.append(jax.vmap(grid.ahead.by_period)(counted).max(axis=2))
    return jnp.hstack(cells)


def representatives(losses: Float[Array, " future"], strata: int) -> Int[Array, " stratum"]:
    """From each stratum, the future whose loss is nearest to its mean."""
    order = jnp.argsort(losses)
    ranked = losses[order][None]
    stratum = _stratum_by_rank(len(losses), strata)
    within = jnp.asarray(stratum[None] == np.unique(stratum)[:, None])
    means = jnp.mean(jnp.broadcast_to(ranked, within.shape), axis=1, where=within, keepdims=True)
    return order[jnp.where(within, jnp.abs(ranked - means), jnp.inf).argmin(axis=1)]


def best_guards(
    strata: Int[Array, " stratum"],
    before: WorkingSet,
    binding: Bool[Array, " slot"],
    paths: Float[Array, "future cell"],
    rates: Float[Array, "future period"],
) -> Int[Array, " guard"]:
    """The futures with the best claims to be guards.

    First come the worst in each period where a limit breaks, and then the guards that bind. Next
    are the worst in periods where it nearly breaks, and last the worst of all. Those would not do
    alone, since they may all break it in the same week.
    """
    old = before.guards
    if not len(old):
        return old
    cells = jnp.hstack([paths, rates])
    most = cells.max(axis=0)
    still_binds = binding & (cells.max(axis=1)[before.futures] > -_NEAR)
    tiers = jnp.zeros(len(cells), int).at[before.futures].set(jnp.where(still_binds, 2, 0))
    tiers = tiers.at[cells.argmax(axis=0)].max(jnp.select([most > 0, most > -_NEAR], [3, 1], 0))
    nearest = paths if paths.size else rates
    claims = tiers.astype(paths.dtype) + jnp.arctan(nearest.max(axis=1)) / jnp.pi
    chosen = jax.lax.top_k(claims.at[strata].set(-jnp.inf), len(old))[1].astype(old.dtype)

    # A guard that stays keeps its slot, and so its multipliers.
    stays = jnp.isin(old, chosen)
    newcomers = chosen[jnp.argsort(jnp.isin(chosen, old))]
    vacancy = jnp.cumsum((~stays).astype(old.dtype)) - 1
    return jnp.where(stays, old, newcomers[vacancy])


def renewed(program: Program, shares: Decisions, before: WorkingSet) -> WorkingSet:
    """The working set for plans near this one, where no multipliers tell which futures bind."""
    stages = program.stages
    found = survey(program, shares * program.periods.ranges)
    discarded = worst_futures(stages, found, jnp.zeros(before.discarded.shape[1], int))
    paths = path_excess(stages, found, discarded) if found.paths else found.rates
    strata = representatives(found.losses, len(before.strata))
    may_bind = jnp.ones(len(before.futures), bool)
    guards = best_guards(strata, before, may_bind, paths, found.rates[:, :0])
    return WorkingSet(strata, guards, discarded)
